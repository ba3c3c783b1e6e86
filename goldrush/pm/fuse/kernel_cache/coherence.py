"""Keeps the kernel's caches no staler than the mount's leases, without ever deadlocking.

Only attributes can be dropped with no lock in the kernel. That is enough: it checks a directory's
attributes before it uses any name in it, and a file's before it reads any page. So a recall drops
attributes and is acknowledged, and the *next attributes are withheld* until the names and pages
that they guard are gone.

FUSE_NOTIFY_INC_EPOCH is of no use here: it unhashes directories, which makes `getcwd` fail for a
moment and detaches whatever is mounted on them.
"""

import contextlib
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from time import monotonic

import trio

from goldrush.pm.fuse.kernel_cache.nodes import DirectoryNode, Expiry, Node
from goldrush.pm.fuse.kernel_cache.purges import PURGE_WAIT_SECONDS, NewEnd, Purges
from goldrush.pm.fuse.transport import wire
from goldrush.pm.fuse.transport.channel import Channel
from goldrush.protocol.acl import Rights
from goldrush.protocol.calls import CallError
from goldrush.protocol.rows import Inode

# The kernel rounds a timeout up, and starts it only when the caller runs again.
SLACK_SECONDS = 0.02
# This bounds the wait for names whose directory is locked by a waiting call.
NAME_TIMEOUT_SECONDS = 0.25
UNEXPIRABLE_NAME_TIMEOUT_SECONDS = 0.1  # before Linux 6.5, names can only be waited out
SETTLE_SECONDS = 0.05  # for a thread to put a name that it was given into the kernel's cache
RESIZE_QUIET_SECONDS = 0.1
_SWEEP_EVERY_NAMES = 1024

Read = Callable[[int, int, int], Awaitable[bytes]]


class Coherence:
    """Chooses the timeouts of replies, and invalidates attributes, names and pages.

    Its invariant is that the kernel holds valid attributes for an inode only while the mount's
    lease covers them, and while the names or pages that they guard are up to date.
    """

    def __init__(self, channel: Channel, purges: Purges, nursery: trio.Nursery) -> None:
        self._channel = channel
        self._nursery = nursery
        self._purges = purges
        self._postponed: set[Node] = set()

    def note_attributes(self, node: Node, inode: Inode, lease: float) -> float:
        """Note attributes that are about to go to the kernel, and return their timeout."""
        if inode is not node.kernel_attrs:
            self._note(node, inode)
        if inode.acl or inode.default_acl:
            self._channel.has_acls = True
        if node.opened:
            node.note_possible_size(inode.size)
        else:
            node.note_size(inode.size)
        if lease <= SLACK_SECONDS or node.broken:
            return 0.0
        now = monotonic()
        if isinstance(node, DirectoryNode):
            if node.pages_stale or (node.expiring is not None and node.expiring.until > now):
                return 0.0
        elif node.opened and (node.pages_stale or node.resized_at + SLACK_SECONDS > now):
            return 0.0  # a file that is not open loses its stale pages when it is opened
        if node in self._purges.running:
            return 0.0
        node.attrs_valid_until = max(node.attrs_valid_until, now + lease)
        return lease - SLACK_SECONDS

    def note_name(
        self, directory: DirectoryNode, name: bytes, lease: float, pid: int | None = None
    ) -> float:
        """Note a name that is about to go to the kernel, and return its timeout.

        `pid` is given if the kernel may not be holding the directory's lock for this request.
        """
        if lease <= SLACK_SECONDS:
            return 0.0
        longest = (
            NAME_TIMEOUT_SECONDS
            if self._channel.expires_names
            else UNEXPIRABLE_NAME_TIMEOUT_SECONDS
        )
        timeout = min(lease - SLACK_SECONDS, longest)
        now = monotonic()
        names = directory.cached_names
        if directory.names_valid_until < now:
            names.clear()
            directory.last_lookups.clear()
        elif len(names) % _SWEEP_EVERY_NAMES == _SWEEP_EVERY_NAMES - 1 and name not in names:
            names = directory.cached_names = {each: end for each, end in names.items() if end > now}
            directory.last_lookups = {
                each: at for each, at in directory.last_lookups.items() if at + SETTLE_SECONDS > now
            }
        until = names[name] = now + timeout + SLACK_SECONDS
        if until > directory.names_valid_until:
            directory.names_valid_until = until
        if pid is not None:
            directory.last_lookups[pid] = now
        return timeout

    def is_behind(self, node: Node, inode: Inode, reading: bool) -> bool:
        """Whether `catch_up` must come before a getattr is answered with `inode`."""
        if isinstance(node, DirectoryNode) and node.expiring is not None:
            return True
        if reading and node in self._purges.running:
            return True
        return _has_grown(node, inode) or _must_purge(node, inode, reading)

    async def catch_up(self, node: Node, inode: Inode, reading: bool, pid: int, read: Read) -> None:
        """Remove the stale pages or names that the kernel would use with these attributes."""
        if _has_grown(node, inode):
            last = await read(node.ino, inode.size - 1, 1)
            if last and _has_grown(node, inode):
                self._note(node, inode)
                self._purges.start(node, NewEnd(inode.size, last, inode.counter))
        elif _must_purge(node, inode, reading):
            self._note(node, inode)
            self._purges.start(node)
        if node in self._purges.running:
            await self._purges.running[node].wait()
        if isinstance(node, DirectoryNode) and node.expiring is not None:
            await self._expire(node, node.expiring, pid)

    def drop(self, nodes: Sequence[Node], done: Callable[[], None]) -> None:
        """Act on a recall.

        `done` runs once the pages of open files are gone, or after a short wait.
        """
        purges = []
        now = monotonic()
        for node in nodes:
            self.drop_attributes_and_names(node, now)
            if node.opened and node.has_pages:  # it may be mapped, and mapped pages are not checked
                if node.resized_at + RESIZE_QUIET_SECONDS < now:
                    purges.append(self._purges.start(node))
                elif node not in self._postponed:
                    self._postponed.add(node)
                    self._nursery.start_soon(self._purge_when_quiet, node)
        if purges:
            self._nursery.start_soon(_call_after, purges, done)
        else:
            done()

    def grown(self, node: Node, inode: Inode, read: Read, done: Callable[[], None]) -> None:
        """Give the kernel an open file's new size, which splicing and mappings never ask for."""
        finished = trio.Event()

        async def extend() -> None:
            with contextlib.suppress(CallError):
                last = await read(node.ino, inode.size - 1, 1)
                if last and inode.size > node.min_size:
                    await self._purges.start(node, NewEnd(inode.size, last, inode.counter)).wait()
            finished.set()

        self._nursery.start_soon(extend)
        # A write here may hold a page's lock while it waits for that same mount.
        if node.cached_writes:
            done()
        else:
            self._nursery.start_soon(_call_after, [finished], done)

    def drop_attributes_and_names(self, node: Node, now: float) -> None:
        if node.attrs_valid_until > now:
            node.attrs_valid_until = 0.0
            self._channel.drop_attributes(node.ino)
        if isinstance(node, DirectoryNode) and node.names_valid_until > now:
            names = [name for name, until in node.cached_names.items() if until > now]
            expiry = Expiry(names, node.names_valid_until, node.last_lookups)
            if node.expiring is not None and node.expiring.until > now:
                expiry.names += node.expiring.names
                expiry.until = max(expiry.until, node.expiring.until)
                expiry.last_lookups = node.expiring.last_lookups | expiry.last_lookups
            node.expiring = expiry
            node.cached_names, node.names_valid_until, node.last_lookups = {}, 0.0, {}

    def _note(self, node: Node, inode: Inode) -> None:
        if _changed_elsewhere(node, inode):
            node.pages_stale |= node.has_pages
            if inode.size != node.kernel_attrs.size and node.opened:
                node.resized_at = monotonic()
        node.kernel_attrs, node.own_writes = inode, 0

    async def _purge_when_quiet(self, node: Node) -> None:
        """Purge a little later.

        A purge now could make the kernel discard a size that is on its way.
        """
        while (left := node.resized_at + RESIZE_QUIET_SECONDS - monotonic()) > 0:
            await trio.sleep(left)
        self._postponed.remove(node)
        if node.has_pages:
            self._purges.start(node)

    async def _expire(self, directory: DirectoryNode, expiry: Expiry, pid: int) -> None:
        """Return once the names are expired or have timed out, whichever is first."""
        with trio.move_on_after(max(0.0, expiry.until - monotonic())):
            if not self._channel.expires_names:
                await trio.sleep_forever()
            # The asking thread has surely taken in its earlier answers; another may not have.
            latest = max(
                (at for each, at in expiry.last_lookups.items() if each != pid), default=0.0
            )
            await trio.sleep(max(0.0, latest + SETTLE_SECONDS - monotonic()))
            await self._purges.in_thread(partial(self._expire_names, directory.ino, expiry))
        if directory.expiring is expiry:
            directory.expiring = None

    def _expire_names(self, directory: int, expiry: Expiry) -> None:
        for name in expiry.names:
            if expiry.until < monotonic():
                return
            self._channel.drop_name(directory, name, wire.EXPIRE_ONLY)


def _has_grown(node: Node, inode: Inode) -> bool:
    """Whether another mount has extended an open file, so that we must store its last byte.

    Storing sets the kernel's size for certain. A reply does not: the kernel discards its attributes
    if any invalidation, write or other reply overlaps the request.
    """
    known = node.kernel_attrs
    if not (
        node.opened
        and inode.size > max(known.size, node.min_size)
        and inode.counter > known.counter
    ):
        return False
    return _changed_elsewhere(node, inode) and _same_rights(inode, known)


def _must_purge(node: Node, inode: Inode, reading: bool) -> bool:
    """Whether to purge before replying with these attributes.

    A purge makes the kernel discard the reply, so it is safe only if the fields that the kernel is
    asking for have not changed. Otherwise the reply goes with no timeout, and the kernel asks
    again. The kernel itself drops the pages of a file whose size has changed.
    """
    if not (node.pages_stale or (node.has_pages and _changed_elsewhere(node, inode))):
        return False
    if isinstance(node, DirectoryNode):
        return _same_rights(inode, node.kernel_attrs)
    return reading and inode.size in (node.kernel_attrs.size, node.min_size)


def _same_rights(one: Inode, other: Inode) -> bool:
    return Rights.of(one) == Rights.of(other)


def _changed_elsewhere(node: Node, inode: Inode) -> bool:
    """Whether the contents may have changed other than by writes that the kernel saw."""
    changes = inode.counter - node.kernel_attrs.counter
    if isinstance(node, DirectoryNode):
        return changes != 0
    return inode.data_version != node.kernel_attrs.data_version and changes != node.own_writes


async def _call_after(purges: list[trio.Event], done: Callable[[], None]) -> None:
    """Wait for purges, but not for long: one may wait for a read that waits for another mount."""
    with trio.move_on_after(PURGE_WAIT_SECONDS):
        for purge in purges:
            await purge.wait()
    done()
