"""Builds the replies that the kernel may cache, passes recalls on to it, and bounds its cache."""

import contextlib
import itertools
import os
from collections.abc import Callable, Sequence
from functools import partial
from time import monotonic, monotonic_ns

import trio

from goldrush.pm.fuse.kernel_cache.acls import KernelAcls
from goldrush.pm.fuse.kernel_cache.coherence import Coherence
from goldrush.pm.fuse.kernel_cache.handles import Handle, Handles
from goldrush.pm.fuse.kernel_cache.moves import DirectoryMoves
from goldrush.pm.fuse.kernel_cache.nodes import DirectoryNode, Node, Nodes, bind
from goldrush.pm.fuse.kernel_cache.offsets import ListingOffsets
from goldrush.pm.fuse.kernel_cache.originals import OriginalPages
from goldrush.pm.fuse.kernel_cache.purges import Purges
from goldrush.pm.fuse.transport import replies, wire
from goldrush.pm.fuse.transport.channel import Channel
from goldrush.pm.manager import ProcessManager
from goldrush.pm.restart import notes
from goldrush.protocol.calls import CallError
from goldrush.protocol.features import ACLS
from goldrush.protocol.locks import Lock, LockMode, execution_ino
from goldrush.protocol.rows import ROOT, Inode
from goldrush.protocol.snapshots.snapshot_rows import LISTING_NAME


class KernelCache:
    """The `Kernel` of a real mount.

    Its invariant is that every inode which the kernel knows has a node here, and is held in the
    process manager until the kernel forgets it. That needs no await between a call's result and the
    reply.
    """

    pm: ProcessManager  # set later, because it is constructed with this cache

    def __init__(
        self, channel: Channel, nursery: trio.Nursery, max_inodes: int, max_bytes: int
    ) -> None:
        self.nodes = Nodes()
        self.handles = Handles(channel.log)
        self.acls = KernelAcls(channel, self.nodes)
        self.purges = Purges(channel, nursery)
        self.coherence = Coherence(channel, self.purges, nursery)
        self.moves = DirectoryMoves(self.nodes, nursery)
        self.offsets = ListingOffsets(lambda cookie: self._stage(notes.SharedOffset(cookie)))
        self.originals = OriginalPages(max_bytes)
        # Until then the kernel may use names that an earlier process of this mount gave it.
        self.unknown_names_until = 0.0
        self._stage = channel.log.staged.append
        self._channel = channel
        self._nursery = nursery
        self._max_inodes = max_inodes
        self._shrinking = False
        # The kernel may still know the aliases of an earlier process.
        self.new_alias_number = itertools.count((1 << 63) + monotonic_ns()).__next__
        self._to_revalidate: set[Node] = set()
        self._unlinked: list[Node] = []

    def attributes(self, node: Node, inode: Inode) -> bytes:
        """The reply that gives the kernel an inode's attributes."""
        timeout = self.coherence.note_attributes(node, inode, self.pm.attr_lease(inode))
        return replies.attributes(inode, timeout)

    def entry(
        self, directory: DirectoryNode | None, name: bytes, inode: Inode, pid: int | None = None
    ) -> bytes:
        """The reply that gives the kernel a name. It counts as one lookup of the inode."""
        node = self.nodes.get(inode.ino)
        if node is None:
            node = self.nodes.add(inode)
            self.pm.hold(inode.ino)
            if len(self.nodes) > self._max_inodes and not self._shrinking:
                self._shrinking = True
                self._nursery.start_soon(self._shrink)
        node.lookups += 1
        parent = directory.ino if directory else 0
        self._stage(notes.LookedUp(inode.ino, inode.mode, inode.target, parent, name))
        attr_timeout = self.coherence.note_attributes(node, inode, self.pm.attr_lease(inode))
        if directory is None:
            return replies.entry(inode.ino, inode, 0.0, attr_timeout)
        bind(directory, name, node)
        lease = self.pm.name_lease(directory.ino, name, inode.ino)
        name_timeout = self.coherence.note_name(directory, name, lease, pid)
        return replies.entry(inode.ino, inode, name_timeout, attr_timeout)

    def nameless_entry(self, inode: Inode) -> bytes:
        """The same without a name, as for a file handle or an O_TMPFILE."""
        return self.entry(None, b"", inode)

    def bind(self, directory: DirectoryNode, name: bytes, node: Node | None) -> Node | None:
        """Note where a name leads in the kernel after this reply, and return where it led."""
        before = bind(directory, name, node)
        if before is not node:
            self._stage(notes.Bound(directory.ino, name, node.ino if node else 0))
        return before

    def missing(self, directory: DirectoryNode, name: bytes) -> bytes:
        """The reply that tells the kernel that a name does not exist."""
        self.bind(directory, name, None)
        # The first snapshot makes this name appear, and recalls nothing.
        lease = 0.0 if name == LISTING_NAME else self.pm.name_lease(directory.ino, name, None)
        return replies.missing(self.coherence.note_name(directory, name, lease))

    def has_moved(self, directory: DirectoryNode, name: bytes, inode: Inode) -> bool:
        """Whether the kernel knows the inode by a name that it has lost."""
        node = self.nodes.get(inode.ino)
        if node is None:
            return False
        others = len(node.names) - (directory.children.get(name) is node)
        return others >= (1 if isinstance(node, DirectoryNode) else max(inode.nlink, 1))

    def alias_entry(self, directory: DirectoryNode, name: bytes, inode: Inode) -> bytes:
        """A reply that shows an inode under a made-up number, for the duration of one rename.

        If both names of a rename lead to one inode, the kernel reports success without asking us.
        They do when another mount moves the file between the kernel's two lookups.
        """
        self.bind(directory, name, None)
        number = self.new_alias_number()
        self.acls.note(number, inode)
        return replies.entry(number, inode, 0.0, 60.0)

    def moved(
        self, source: DirectoryNode, name: bytes, target: DirectoryNode, new: bytes, swap: bool
    ) -> None:
        """Note a rename by this mount. The kernel moves its own entries, with their timeouts."""
        mover = self.bind(source, name, None)
        replaced = self.bind(target, new, mover)
        self._carry_timeout(source, target, new, mover)
        if swap:
            self.bind(source, name, replaced)
            self._carry_timeout(target, source, name, replaced)

    def forget(self, ino: int, lookups: int) -> None:
        node = self.nodes.get(ino)
        if node is None:
            self.acls.forget(ino)  # It is an alias.
        elif ino != ROOT:
            node.lookups -= lookups
            self._stage(notes.Forgot(ino, lookups))
            if node.lookups <= 0:
                self.nodes.remove(node)
                self.originals.forget(ino)
                self.acls.forget(ino)
                self.pm.release(ino)

    # Open files

    def open(self, node: Node, flags: int, execution_owner: int = 0) -> bytes:
        """The reply that gives the kernel a new handle."""
        handle = Handle(node, flags)
        handle.execution_owner = execution_owner
        keep_pages = not node.pages_stale
        may_map = flags & os.O_ACCMODE == os.O_RDWR
        if may_map and node.has_unnoted_pages and node.min_size <= self.originals.max_bytes:
            keep_pages = node.has_unnoted_pages = False  # so that they are read again, and noted
        if not node.opened:
            node.has_pages &= keep_pages
        number = self.handles.add(handle)
        if node.size_users and not node.followed:
            size = self.pm.leased_size(node.ino)
            if size is None or size > node.min_size:
                self._follow_size(node)
        return replies.opened(number, direct_io=handle.direct_io, keep_pages=keep_pages)

    def close(self, number: int) -> Handle:
        handle = self.handles.remove(number)
        node = handle.node
        if handle.flags & os.O_ACCMODE:
            self.pm.newer.closed_after_writing(node.ino)
        if not node.size_users:
            node.short_reads.clear()
            if node.followed:
                node.followed = False
                self.pm.follow(node.ino, None)
        return handle

    async def read_pages(self, node: Node, offset: int, size: int, pid: int) -> bytes:
        """Read for the kernel's page cache."""
        node.note_pages()
        node.reads += 1
        node.reads_begun += 1
        try:
            data = await self.pm.read(node.ino, offset, size)
        finally:
            node.reads -= 1
        if len(data) < size:
            node.note_short_read(pid, offset + len(data), monotonic())
        if node.mappable:
            self.originals.note_read(node.ino, offset, size, data)
        else:
            self.originals.forget(node.ino)
            node.has_unnoted_pages = True
        return data

    def note_truncated(self, node: Node, size: int) -> None:
        """The kernel is about to apply this mount's own truncation to its size and pages."""
        node.note_size(size)
        self.originals.note_zeroed(node.ino, size)

    def change_in_doubt(self) -> None:
        """A call was given up. Its change may still happen, and the kernel would not know."""
        self.drop_all(lambda: None)
        self.moves.check_all(self.pm)

    # What the process manager calls

    def drop(self, inos: Sequence[int], done: Callable[[], None]) -> None:
        nodes = [self.nodes[ino] for ino in inos if ino in self.nodes]
        for node in nodes:
            if node.size_users and not node.followed:
                self._follow_size(node)  # which reaches the primary before `done` does
        self.coherence.drop(nodes, done)

    def grown(self, inode: Inode, done: Callable[[], None]) -> None:
        node = self.nodes.get(inode.ino)
        if node is None or not node.size_users:
            done()
        else:
            self.coherence.grown(node, inode, partial(self.pm.read, direct=True), done)

    def directories_moved(self, inos: Sequence[int], done: Callable[[], None]) -> None:
        self.moves.moved(self.pm, inos, done)

    def acls_changed(self, inode: Inode, done: Callable[[], None]) -> None:
        self.acls.changed_elsewhere(inode)
        done()

    def attached(self) -> None:
        if self.pm.newer.was_on(ACLS):
            self._channel.note_acls()
        self.acls.drop_all()
        self._nursery.start_soon(self._resume)

    def drop_all(self, done: Callable[[], None]) -> None:
        now = monotonic()
        for node in self.nodes.values():
            if node.attrs_valid_until > now or isinstance(node, DirectoryNode):
                self.coherence.drop_attributes_and_names(node, now)
        self.acls.drop_all()
        has_pages = {each.node for each in self.handles.open.values() if each.node.has_pages}
        if has_pages and not self._to_revalidate:
            self._nursery.start_soon(self._check_mappings)
        self._to_revalidate |= has_pages
        if self.unknown_names_until > now:
            self._nursery.start_soon(_call_later, self.unknown_names_until - now, done)
        else:
            done()

    def unlinked(self, ino: int) -> None:
        node = self.nodes.get(ino)
        if node is not None and node.names:
            if not self._unlinked:
                self._nursery.start_soon(self._drop_names_of_unlinked)
            self._unlinked.append(node)

    def session_lost(self, inos: frozenset[int] | None) -> None:
        self.handles.break_on(inos)
        for node in self.nodes.values():  # Pages may hold lost changes, whose versions will recur.
            if inos is None or node.ino in inos:
                node.pages_stale |= node.has_pages
        broken = {each.node for each in self.handles.open.values() if each.broken}
        self.coherence.drop(list(broken), lambda: None)

    def _follow_size(self, node: Node) -> None:
        """No lease covers this open file any more, so no recall would announce its growth."""
        node.followed = True
        self.pm.follow(node.ino, node.min_size)

    async def _resume(self) -> None:
        for node in {handle.node for handle in self.handles.open.values()}:
            if node.size_users:
                self._follow_size(node)
        self.moves.check_all(self.pm)
        # If the session expired, the running programs have lost their locks.
        for number, handle in list(self.handles.open.items()):
            ino, owner = execution_ino(handle.node.ino), handle.execution_owner
            if owner and number in self.handles.open and not self.pm.holds_locks(ino, owner, False):
                with contextlib.suppress(CallError):
                    await self.pm.lock(Lock(ino, owner, LockMode.SHARED), False)

    def _carry_timeout(
        self, source: DirectoryNode, target: DirectoryNode, name: bytes, node: Node | None
    ) -> None:
        """Carry a moved name's timeout to its new directory, or expire it if it has no lease."""
        now = monotonic()
        recalled = source.expiring is not None and source.expiring.until > now
        until = max(source.names_valid_until, source.expiring.until if source.expiring else 0.0)
        if until > now:
            target.cached_names[name] = until
            target.names_valid_until = max(target.names_valid_until, until)
            lease = self.pm.name_lease(target.ino, name, node.ino) if node else 0.0
            if recalled or now + lease < until:
                self.coherence.drop_attributes_and_names(target, now)

    async def _check_mappings(self) -> None:
        """Revalidate open files after a reconnect, since mapped pages are used without any check.

        A new primary does not know that this mount has those pages, and would not recall them.
        """
        while self._to_revalidate:
            node = next(iter(self._to_revalidate))
            with contextlib.suppress(CallError):
                inode = await self.pm.getattr(node.ino)
                if inode.data_version != node.kernel_attrs.data_version or not self.pm.attr_lease(
                    inode
                ):
                    self.coherence.drop([node], lambda: None)
            self._to_revalidate.remove(node)

    async def _drop_names_of_unlinked(self) -> None:
        nodes, self._unlinked = self._unlinked, []

        def work() -> None:
            for node in nodes:
                self._drop_names(node)

        await self.purges.in_thread(work)

    async def _shrink(self) -> None:
        while (excess := len(self.nodes) - self._max_inodes) > 0:
            count = excess + self._max_inodes // 8
            victims = list(itertools.islice(self.nodes.oldest_idle(), count))
            for node in victims:  # move them to the back, in case the kernel keeps them
                self.nodes[node.ino] = self.nodes.pop(node.ino)
            await self.purges.in_thread(partial(self._evict, victims))
            await trio.sleep(0.2)
        self._shrinking = False

    def _evict(self, victims: list[Node]) -> None:
        for node in victims:
            if self._channel.minor >= wire.PRUNE_MINOR:
                self._channel.prune(node.ino)
            elif not isinstance(node, DirectoryNode):
                # Dropping a directory's name would break getcwd in it, and detach mounts on it.
                self._drop_names(node)

    def _drop_names(self, node: Node) -> None:
        for directory, name in node.names:
            self._channel.drop_name(directory.ino, name)


async def _call_later(seconds: float, done: Callable[[], None]) -> None:
    await trio.sleep(seconds)
    done()
