"""Keeps the kernel's caches no staler than the mount's leases, without ever deadlocking.

Only attributes can be dropped with no lock in the kernel. That is enough: it checks a folder's
attributes before it uses any name in it, and a file's before it reads any page. So a recall drops
attributes and is acknowledged, and the *next attributes are withheld* until the names and pages
that they guard are gone.

FUSE_NOTIFY_INC_EPOCH is of no use here: it unhashes folders, which makes `getcwd` fail for a
moment and detaches whatever is mounted on them.
"""

from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from time import monotonic

import trio

from goldrush.pm.fuse.kernel_cache.nodes import DirectoryNode, Expiry, Node, Nodes
from goldrush.pm.fuse.transport import wire
from goldrush.pm.fuse.transport.channel import Channel
from goldrush.protocol.rows import Inode

SLACK = 0.02  # the kernel rounds a timeout up, and starts it only when the caller runs again
NAME_TIMEOUT = 0.25  # the longest wait for names whose folder is locked by a waiting call
NAME_TIMEOUT_WITHOUT_EXPIRY = 0.1  # before Linux 6.5, names can only be waited out
SETTLE = 0.05  # for a thread to put a name that it was given into the kernel's cache
PURGE_WAIT = 0.05  # a recall waits this long for mapped pages to go
RESIZE_QUIET = 0.1
_SWEEP_AT = 1024

Read = Callable[[int, int, int], Awaitable[bytes]]


class Coherence:
    def __init__(self, channel: Channel, nodes: Nodes, nursery: trio.Nursery) -> None:
        self._channel = channel
        self._nodes = nodes
        self._nursery = nursery
        self._threads = trio.CapacityLimiter(64)
        self._purges: dict[Node, trio.Event] = {}  # the latest, while it runs
        self._put_off: set[Node] = set()

    def tell(self, node: Node, inode: Inode, lease: float) -> float:
        """Note attributes that are about to go to the kernel, and return their timeout."""
        if inode is not node.told:
            self._note(node, inode)
        if lease <= SLACK or node.broken:
            return 0.0
        now = monotonic()
        if isinstance(node, DirectoryNode):
            if node.stale or (node.expiring is not None and node.expiring.until > now):
                return 0.0
        elif node.opened and (node.stale or node.resized_at + SLACK > now):
            return 0.0  # a file that is not open loses its stale pages when it is opened
        if self._purges and node in self._purges:
            return 0.0
        node.told_until = max(node.told_until, now + lease)
        return lease - SLACK

    def trust(
        self, folder: DirectoryNode, name: bytes, lease: float, pid: int | None = None
    ) -> float:
        """Note a name that is about to go to the kernel, and return its timeout.

        `pid` is given if the kernel may not be holding the folder's lock for this request.
        """
        if lease <= SLACK:
            return 0.0
        longest = NAME_TIMEOUT if self._channel.expires_names else NAME_TIMEOUT_WITHOUT_EXPIRY
        timeout = min(lease - SLACK, longest)
        now = monotonic()
        trusted = folder.trusted
        if folder.trusted_until < now:
            trusted.clear()
            folder.looked.clear()
        elif len(trusted) % _SWEEP_AT == _SWEEP_AT - 1 and name not in trusted:
            trusted = folder.trusted = {each: end for each, end in trusted.items() if end > now}
            folder.looked = {each: at for each, at in folder.looked.items() if at + SETTLE > now}
        until = trusted[name] = now + timeout + SLACK
        if until > folder.trusted_until:
            folder.trusted_until = until
        if pid is not None:
            folder.looked[pid] = now
        return timeout

    def is_behind(self, node: Node, inode: Inode, reading: bool) -> bool:
        """Whether `catch_up` must come before a getattr is answered with `inode`."""
        if isinstance(node, DirectoryNode) and node.expiring is not None:
            return True
        if reading and node in self._purges:
            return True
        return _has_grown(node, inode) or _must_purge(node, inode, reading)

    async def catch_up(self, node: Node, inode: Inode, reading: bool, pid: int, read: Read) -> None:
        if _has_grown(node, inode):
            last = await read(node.ino, inode.size - 1, 1)
            if last and _has_grown(node, inode):
                self._note(node, inode)
                self._start_purge(
                    node, partial(self._channel.store, node.ino, inode.size - 1, last)
                )
        elif _must_purge(node, inode, reading):
            self._note(node, inode)
            self._start_purge(node)
        if node in self._purges:
            await self._purges[node].wait()
        if isinstance(node, DirectoryNode) and node.expiring is not None:
            await self._expire(node, node.expiring, pid)

    def drop(self, nodes: Sequence[Node], done: Callable[[], None]) -> None:
        purges = []
        now = monotonic()
        for node in nodes:
            self.drop_attributes_and_names(node, now)
            if node.opened and node.paged:  # it may be mapped, and then nothing is checked
                if node.resized_at + RESIZE_QUIET < now:
                    purges.append(self._start_purge(node))
                elif node not in self._put_off:
                    self._put_off.add(node)
                    self._nursery.start_soon(self._purge_when_quiet, node)
        if purges:
            self._nursery.start_soon(_call_after, purges, done)
        else:
            done()

    def drop_attributes_and_names(self, node: Node, now: float) -> None:
        if node.told_until > now:
            node.told_until = 0.0
            self._channel.drop_attributes(node.ino)
        if isinstance(node, DirectoryNode) and node.trusted_until > now:
            names = [name for name, until in node.trusted.items() if until > now]
            expiry = Expiry(names, node.trusted_until, node.looked)
            if node.expiring is not None and node.expiring.until > now:
                expiry.names += node.expiring.names
                expiry.until = max(expiry.until, node.expiring.until)
                expiry.looked = node.expiring.looked | expiry.looked
            node.expiring = expiry
            node.trusted, node.trusted_until, node.looked = {}, 0.0, {}

    async def in_thread(self, work: Callable[[], None]) -> None:
        await trio.to_thread.run_sync(work, abandon_on_cancel=True, limiter=self._threads)

    def _note(self, node: Node, inode: Inode) -> None:
        if _changed_elsewhere(node, inode):
            node.stale |= node.paged
            if inode.size != node.told.size and node.opened:
                node.resized_at = monotonic()
        node.told, node.own_writes = inode, 0

    def _start_purge(self, node: Node, first: Callable[[], None] = lambda: None) -> trio.Event:
        node.paged = node.stale = False
        node.told_until = 0.0
        earlier = self._purges.get(node)
        finished = self._purges[node] = trio.Event()

        def work() -> None:
            first()
            self._channel.drop_pages(node.ino)

        async def purge() -> None:
            if earlier is not None:
                await earlier.wait()
            # A purge would make the kernel take a short read for zeros, not for the file's end.
            with trio.move_on_after(PURGE_WAIT):
                while node.reads:
                    await trio.sleep(0.001)
            await self.in_thread(work)
            finished.set()
            if self._purges[node] is finished:
                del self._purges[node]

        self._nursery.start_soon(purge)
        return finished

    async def _purge_when_quiet(self, node: Node) -> None:
        """A purge now could make the kernel discard the new size that it has just been sent."""
        while (left := node.resized_at + RESIZE_QUIET - monotonic()) > 0:
            await trio.sleep(left)
        self._put_off.remove(node)
        if node.paged:
            self._start_purge(node)

    async def _expire(self, folder: DirectoryNode, expiry: Expiry, pid: int) -> None:
        """Return once the names are expired or have timed out, whichever is first."""
        with trio.move_on_after(max(0.0, expiry.until - monotonic())):
            if not self._channel.expires_names:
                await trio.sleep_forever()
            # The asking thread has surely taken in its earlier answers; another may not have.
            latest = max((at for each, at in expiry.looked.items() if each != pid), default=0.0)
            await trio.sleep(max(0.0, latest + SETTLE - monotonic()))
            await self.in_thread(partial(self._expire_names, folder.ino, expiry))
        if folder.expiring is expiry:
            folder.expiring = None

    def _expire_names(self, folder: int, expiry: Expiry) -> None:
        for name in expiry.names:
            if expiry.until < monotonic():
                return
            self._channel.drop_name(folder, name, wire.EXPIRE_ONLY)


def _has_grown(node: Node, inode: Inode) -> bool:
    """Whether to set the size by storing the file's last byte, as the reply may be discarded.

    Any invalidation, write or other reply that overlaps the request would cause that.
    """
    told = node.told
    if not (node.opened and inode.size > told.size and inode.counter > told.counter):
        return False
    return _changed_elsewhere(node, inode) and _same_rights(inode, told)


def _must_purge(node: Node, inode: Inode, reading: bool) -> bool:
    """A purge makes the kernel discard the reply, so what it is asking for must be the same.

    Otherwise the reply goes with no timeout, and the kernel asks again. Pages of a file whose size
    has changed it drops by itself.
    """
    if not (node.stale or (node.paged and _changed_elsewhere(node, inode))):
        return False
    if isinstance(node, DirectoryNode):
        return _same_rights(inode, node.told)
    return reading and inode.size == node.told.size


def _same_rights(one: Inode, other: Inode) -> bool:
    return (one.mode, one.uid, one.gid) == (other.mode, other.uid, other.gid)


def _changed_elsewhere(node: Node, inode: Inode) -> bool:
    """Whether the contents may have changed other than by writes that the kernel saw."""
    changes = inode.counter - node.told.counter
    if isinstance(node, DirectoryNode):
        return changes != 0
    return inode.data_version != node.told.data_version and changes != node.own_writes


async def _call_after(purges: list[trio.Event], done: Callable[[], None]) -> None:
    """A purge may wait for a read of ours that waits for another mount: hence the limit."""
    with trio.move_on_after(PURGE_WAIT):
        for purge in purges:
            await purge.wait()
    done()
