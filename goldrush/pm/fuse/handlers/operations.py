"""The requests about names, attributes, listings and data."""

import errno
import os
import stat

from goldrush.pm.fuse.handlers.opening import Opener
from goldrush.pm.fuse.handlers.permissions import without_setuid
from goldrush.pm.fuse.handlers.writes import Writes
from goldrush.pm.fuse.kernel_cache.cache import KernelCache
from goldrush.pm.fuse.kernel_cache.nodes import Node
from goldrush.pm.fuse.transport import replies, requests, wire
from goldrush.pm.fuse.transport.callers import is_renaming
from goldrush.pm.fuse.transport.dispatcher import Handler
from goldrush.pm.fuse.transport.replies import DIRENT_BYTES
from goldrush.pm.fuse.transport.wire import Opcode
from goldrush.protocol.calls import LISTING_PAGE, RENAME_EXCHANGE, CallError
from goldrush.protocol.rows import ROOT, Inode
from goldrush.protocol.snapshots.snapshot_rows import LISTING_NAME


class Operations:
    """Each method handles one kind of request, and returns the body of its reply.

    No await may come between getting a result and noting it in the kernel cache. A recall could
    pass in between, and the kernel would then cache stale state.
    """

    def __init__(self, cache: KernelCache, writes: Writes) -> None:
        self._cache = cache
        self._pm = cache.pm
        self._nodes = cache.nodes
        self._handles = cache.handles
        self._opener = Opener(cache)
        self._writes = writes

    def handlers(self) -> dict[int, Handler]:
        return {
            Opcode.LOOKUP: Handler(requests.NameRequest, self.lookup),
            Opcode.FORGET: Handler(requests.ForgetRequest, self.forget, waits=False, replies=False),
            Opcode.BATCH_FORGET: Handler(
                requests.BatchForgetRequest, self.forget_many, waits=False, replies=False
            ),
            Opcode.GETATTR: Handler(requests.GetAttrRequest, self.getattr),
            Opcode.STATX: Handler(requests.FuseRequest, self.statx),
            Opcode.SETATTR: Handler(requests.SetAttrRequest, self.setattr),
            Opcode.READLINK: Handler(requests.FuseRequest, self.readlink),
            Opcode.MKNOD: Handler(requests.MknodRequest, self.mknod),
            Opcode.MKDIR: Handler(requests.MkdirRequest, self.mkdir),
            Opcode.SYMLINK: Handler(requests.SymlinkRequest, self.symlink),
            Opcode.LINK: Handler(requests.LinkRequest, self.link),
            Opcode.UNLINK: Handler(requests.NameRequest, self.unlink),
            Opcode.RMDIR: Handler(requests.NameRequest, self.rmdir),
            Opcode.RENAME: Handler(requests.RenameRequest, self.rename),
            Opcode.RENAME2: Handler(requests.Rename2Request, self.rename),
            Opcode.CREATE: Handler(requests.CreateRequest, self.create),
            Opcode.TMPFILE: Handler(requests.CreateRequest, self.tmpfile),
            Opcode.OPEN: Handler(requests.OpenRequest, self.open),
            Opcode.READ: Handler(requests.TransferRequest, self.read),
            Opcode.WRITE: Handler(requests.WriteRequest, self.write),
            Opcode.FALLOCATE: Handler(requests.FallocateRequest, self.fallocate),
            Opcode.LSEEK: Handler(requests.SeekRequest, self.seek),
            Opcode.FSYNC: Handler(requests.HandleRequest, self.fsync),
            Opcode.FSYNCDIR: Handler(requests.FuseRequest, self.sync_all),
            Opcode.SYNCFS: Handler(requests.FuseRequest, self.sync_all),
            Opcode.READDIRPLUS: Handler(requests.TransferRequest, self.readdir),
            Opcode.STATFS: Handler(requests.FuseRequest, self.statfs),
        }

    async def lookup(self, request: requests.NameRequest) -> bytes:
        if request.name in (b".", b".."):
            return await self._find_by_handle(request)
        directory, name = self._nodes.directory(request.ino), request.name
        inode = await self._pm.lookup(request.ino, name)
        if inode is None and name == LISTING_NAME and request.ino == ROOT:
            inode = await self._pm.newer.snapshots_of(ROOT)
        if inode is None:
            return self._cache.missing(directory, name)
        if self._cache.has_moved(directory, name, inode) and is_renaming(request.pid):
            return self._cache.alias_entry(directory, name, inode)
        return self._cache.entry(directory, name, inode, request.pid)

    async def _find_by_handle(self, request: requests.NameRequest) -> bytes:
        """The kernel asks for "." of a file handle's inode, and ".." to find a directory's path.

        A handle is the inode's number, which a volume never uses twice. An unlinked inode may be
        freed at any moment, unless this mount still holds it.
        """
        inode = None
        if 0 < request.ino < 1 << 63:
            inode = await self._pm.getattr(request.ino)
        if inode is not None and request.name == b"..":
            inode = await self._pm.getattr(inode.parent) if inode.parent and inode.nlink else None
        if inode is None or not (inode.nlink or inode.ino in self._nodes):
            raise CallError(errno.ESTALE)
        return self._cache.nameless_entry(inode)

    async def forget(self, request: requests.ForgetRequest) -> None:
        self._cache.forget(request.ino, request.lookups)

    async def forget_many(self, request: requests.BatchForgetRequest) -> None:
        for ino, lookups in request.forgotten:
            self._cache.forget(ino, lookups)

    async def getattr(self, request: requests.GetAttrRequest) -> bytes:
        reading = request.is_for_read
        node = self._handles.use(request.handle).node if reading else self._nodes[request.ino]
        node.short_reads.pop(request.pid, None)
        inode = await self._pm.getattr(request.ino)
        coherence = self._cache.coherence
        if coherence.is_behind(node, inode, reading):
            await coherence.catch_up(node, inode, reading, request.pid, self._pm.read)
            if node.kernel_attrs.counter > inode.counter:
                inode = node.kernel_attrs
        return self._cache.attributes(node, inode)

    async def statx(self, request: requests.FuseRequest) -> bytes:
        """The kernel sends this in place of GETATTR if the caller asks for the birth time."""
        node = self._nodes[request.ino]
        inode = await caught_up(self._cache, node, request.pid)
        lease = self._pm.attr_lease(inode)
        return replies.statx(inode, self._cache.coherence.note_attributes(node, inode, lease))

    async def setattr(self, request: requests.SetAttrRequest) -> bytes:
        ino, handle, mode, size = request.ino, request.handle, request.mode, request.size
        node = self._nodes[ino] if handle is None else self._handles.use(handle).node
        if mode is None and request.drops_setuid:
            mode = without_setuid(await self._pm.getattr(ino), request)
        inode = await self._pm.setattr(
            ino,
            mode=mode,
            uid=request.new_uid,
            gid=request.new_gid,
            size=size,
            atime=request.atime,
            mtime=request.mtime,
        )
        if size is not None:
            self._cache.note_truncated(node, inode.size)
        return self._cache.attributes(node, inode)

    async def readlink(self, request: requests.FuseRequest) -> bytes:
        return self._nodes[request.ino].kernel_attrs.target

    async def mknod(self, request: requests.MknodRequest) -> bytes:
        parent, name, mode, rdev = request.ino, request.name, request.mode, request.rdev
        inode = await self._pm.create(
            parent, name, mode, request.uid, request.gid, rdev=rdev, umask=request.umask
        )
        return self._cache.entry(self._nodes.directory(parent), name, inode)

    async def mkdir(self, request: requests.MkdirRequest) -> bytes:
        parent, name, mode = request.ino, request.name, stat.S_IFDIR | stat.S_IMODE(request.mode)
        inode = await self._pm.create(
            parent, name, mode, request.uid, request.gid, umask=request.umask
        )
        return self._cache.entry(self._nodes.directory(parent), name, inode)

    async def symlink(self, request: requests.SymlinkRequest) -> bytes:
        parent, name, mode, target = request.ino, request.name, stat.S_IFLNK | 0o777, request.target
        inode = await self._pm.create(parent, name, mode, request.uid, request.gid, target=target)
        return self._cache.entry(self._nodes.directory(parent), name, inode)

    async def link(self, request: requests.LinkRequest) -> bytes:
        ino, parent, name = request.source, request.ino, request.name
        try:
            inode = await self._pm.link(ino, parent, name)
        except CallError as error:
            if error.errno == errno.ENOENT:  # perhaps replaced since the kernel looked it up
                raise CallError(errno.ESTALE if self._nodes[ino].names else errno.ENOENT) from None
            raise
        return self._cache.entry(self._nodes.directory(parent), name, inode)

    async def unlink(self, request: requests.NameRequest) -> None:
        await self._pm.unlink(request.ino, request.name)
        self._cache.bind(self._nodes.directory(request.ino), request.name, None)

    async def rmdir(self, request: requests.NameRequest) -> None:
        await self._pm.rmdir(request.ino, request.name)
        self._cache.bind(self._nodes.directory(request.ino), request.name, None)

    async def rename(self, request: requests.RenameRequest | requests.Rename2Request) -> None:
        parent, name, flags = request.ino, request.name, request.flags
        new_parent, new = request.new_directory, request.new_name
        self._cache.moves.own_renames += 1
        try:
            await self._pm.rename(parent, name, new_parent, new, flags, request.uid, request.gid)
        finally:
            self._cache.moves.own_renames -= 1
        source, target = self._nodes.directory(parent), self._nodes.directory(new_parent)
        self._cache.moved(source, name, target, new, bool(flags & RENAME_EXCHANGE))

    async def create(self, request: requests.CreateRequest) -> bytes:
        parent, name, flags = request.ino, request.name, request.flags
        inode = await self._opener.create(request, parent, name, request.mode, flags)
        entry = self._cache.entry(self._nodes.directory(parent), name, inode)
        return entry + self._cache.open(self._nodes[inode.ino], flags)

    async def tmpfile(self, request: requests.CreateRequest) -> bytes:
        mode, flags = request.mode, request.flags
        inode = await self._pm.newer.create_unnamed(
            request.ino,
            mode,
            request.uid,
            request.gid,
            umask=request.umask,
            linkable=not flags & os.O_EXCL,
        )
        return self._cache.nameless_entry(inode) + self._cache.open(self._nodes[inode.ino], flags)

    async def open(self, request: requests.OpenRequest) -> bytes:
        return await self._opener.open(request, self._nodes[request.ino], request.flags)

    async def read(self, request: requests.TransferRequest) -> bytes:
        node = self._handles.use(request.handle).node
        if request.is_direct:
            return await self._pm.read(node.ino, request.offset, request.size, direct=True)
        return await self._cache.read_pages(node, request.offset, request.size, request.pid)

    async def write(self, request: requests.WriteRequest) -> bytes:
        handle = self._handles.use(request.handle)
        await self._writes.write(request, handle, request.offset, request.data)
        return replies.size(request.size)

    async def fallocate(self, request: requests.FallocateRequest) -> None:
        await self._writes.fallocate(request, self._handles.use(request.handle).node)

    async def seek(self, request: requests.SeekRequest) -> bytes:
        ino = self._handles.use(request.handle).node.ino
        found = await self._pm.seek(ino, request.offset, request.whence == os.SEEK_DATA)
        return wire.LSEEK_OUT.pack(found)

    async def fsync(self, request: requests.HandleRequest) -> None:
        self._handles.report_write_error(self._handles.use(request.handle))
        await self._pm.fsync(request.ino)

    async def sync_all(self, request: requests.FuseRequest) -> None:
        await self._pm.fsync(request.ino)

    async def readdir(self, request: requests.TransferRequest) -> bytes:
        directory = self._nodes.directory(request.ino)
        room, after = request.size, request.offset
        directory.has_pages = True
        offsets, limit = self._cache.offsets, room // DIRENT_BYTES
        page = await self._pm.listing(directory.ino, offsets.cookie_at(after), limit)
        # An entry's offset depends on the next entry. So the last of a full page is left for later.
        following: list[int | None] = [listed.cookie for listed in page[1:]]
        if len(page) < min(limit, LISTING_PAGE):
            following.append(None)
        up = (
            directory.names[-1][0].ino if directory.names else directory.kernel_attrs.parent or ROOT
        )
        parts = []
        for offset, name, ino in ((1, b".", directory.ino), (2, b"..", up))[after:]:
            parts.append(replies.listed(replies.NO_ENTRY, name, ino, stat.S_IFDIR, offset))
            room -= DIRENT_BYTES + 8
        for listed, next_cookie in zip(page, following, strict=False):
            name, inode = listed.name, listed.inode
            room -= (DIRENT_BYTES + len(name) + 7) & ~7
            if room < 0:
                break
            entry = self._cache.entry(directory, name, inode)
            offset = offsets.offset_of(listed.cookie, next_cookie)
            parts.append(replies.listed(entry, name, inode.ino, inode.mode, offset))
        return b"".join(parts)

    async def statfs(self, request: requests.FuseRequest) -> bytes:
        return replies.statfs(await self._pm.statfs(request.ino))


async def caught_up(cache: KernelCache, node: Node, pid: int) -> Inode:
    """The inode, once the kernel has lost the stale pages or names that it would use with it."""
    inode = await cache.pm.getattr(node.ino)
    if cache.coherence.is_behind(node, inode, False):
        await cache.coherence.catch_up(node, inode, False, pid, cache.pm.read)
        if node.kernel_attrs.counter > inode.counter:
            return node.kernel_attrs
    return inode
