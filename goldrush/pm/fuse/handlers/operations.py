"""The requests that pyfuse3 decodes: names, attributes, listings and data."""

import errno
import stat
from collections.abc import Sequence

import pyfuse3
from pyfuse3 import (
    EntryAttributes,
    FileInfo,
    FUSEError,
    ReaddirToken,
    SetattrFields,
    StatvfsData,
)

from goldrush.pm.fuse.handlers.interrupts import Interrupts, handler
from goldrush.pm.fuse.handlers.opening import Opener
from goldrush.pm.fuse.handlers.permissions import without_setuid
from goldrush.pm.fuse.handlers.writes import Writes
from goldrush.pm.fuse.kernel_cache.cache import KernelCache
from goldrush.pm.fuse.kernel_cache.nodes import bind
from goldrush.pm.fuse.transport.callers import is_renaming
from goldrush.pm.fuse.transport.requests import (
    FuseRequest,
    GetAttrRequest,
    OpenRequest,
    SetAttrRequest,
    TransferRequest,
)
from goldrush.protocol.calls import LISTING_PAGE, NOW, CallError
from goldrush.protocol.records import BLOCK
from goldrush.protocol.rows import MAX_NAME, ROOT

_DIRENT_BYTES = 152  # the bytes of a listed entry, without its name

Context = pyfuse3.RequestContext  # unused, since the parsed request names the caller too


class Operations(pyfuse3.Operations):
    """The handlers that pyfuse3 calls.

    No await may come between getting a result and noting it in the kernel cache. A recall could
    pass in between, and the kernel would then cache stale state.
    """

    supports_dot_lookup = False

    def __init__(self, cache: KernelCache, interrupts: Interrupts, writes: Writes) -> None:
        self.interrupts = interrupts
        self._cache = cache
        self._pm = cache.pm
        self._nodes = cache.nodes
        self._handles = cache.handles
        self._opener = Opener(cache)
        self._writes = writes

    @handler(FuseRequest)
    async def lookup(
        self, request: FuseRequest, parent: int, name: bytes, _: Context
    ) -> EntryAttributes:
        directory = self._nodes.directory(parent)
        inode = await self._pm.lookup(parent, name)
        if inode is None:
            return self._cache.missing(directory, name)
        if self._cache.has_moved(directory, name, inode) and is_renaming(request.pid):
            return self._cache.alias_entry(directory, name, inode)
        return self._cache.entry(directory, name, inode, request.pid)

    async def forget(self, inode_list: Sequence[tuple[int, int]]) -> None:
        for ino, lookups in inode_list:
            self._cache.forget(ino, lookups)

    @handler(GetAttrRequest)
    async def getattr(self, request: GetAttrRequest, ino: int, _: Context) -> EntryAttributes:
        reading = request.is_for_read
        node = self._handles.use(request.handle).node if reading else self._nodes[ino]
        node.short_reads.pop(request.pid, None)
        inode = await self._pm.getattr(ino)
        coherence = self._cache.coherence
        if coherence.is_behind(node, inode, reading):
            await coherence.catch_up(node, inode, reading, request.pid, self._pm.read)
            if node.kernel_attrs.counter > inode.counter:
                inode = node.kernel_attrs
        return self._cache.attributes(node, inode)

    @handler(SetAttrRequest)
    async def setattr(
        self,
        request: SetAttrRequest,
        ino: int,
        attr: EntryAttributes,
        fields: SetattrFields,
        fh: int | None,
        _: Context,
    ) -> EntryAttributes:
        node = self._nodes[ino] if fh is None else self._handles.use(fh).node
        mode = stat.S_IMODE(attr.st_mode) if fields.update_mode else None
        if mode is None and request.drops_setuid:
            mode = without_setuid(await self._pm.getattr(ino), request)
        atime = _time(attr.st_atime_ns, request.atime_is_now) if fields.update_atime else None
        mtime = _time(attr.st_mtime_ns, request.mtime_is_now) if fields.update_mtime else None
        inode = await self._pm.setattr(
            ino,
            mode=mode,
            uid=attr.st_uid if fields.update_uid else None,
            gid=attr.st_gid if fields.update_gid else None,
            size=attr.st_size if fields.update_size else None,
            atime=atime,
            mtime=mtime,
        )
        if fields.update_size:
            self._cache.note_truncated(node, inode.size)
        return self._cache.attributes(node, inode)

    @handler(FuseRequest)
    async def readlink(self, request: FuseRequest, ino: int, _: Context) -> bytes:
        return self._nodes[ino].kernel_attrs.target

    @handler(FuseRequest)
    async def mknod(
        self, request: FuseRequest, parent: int, name: bytes, mode: int, rdev: int, _: Context
    ) -> EntryAttributes:
        inode = await self._pm.create(parent, name, mode, request.uid, request.gid, rdev=rdev)
        return self._cache.entry(self._nodes.directory(parent), name, inode)

    @handler(FuseRequest)
    async def mkdir(
        self, request: FuseRequest, parent: int, name: bytes, mode: int, _: Context
    ) -> EntryAttributes:
        inode = await self._pm.create(parent, name, mode, request.uid, request.gid)
        return self._cache.entry(self._nodes.directory(parent), name, inode)

    @handler(FuseRequest)
    async def symlink(
        self, request: FuseRequest, parent: int, name: bytes, target: bytes, _: Context
    ) -> EntryAttributes:
        mode = stat.S_IFLNK | 0o777
        inode = await self._pm.create(parent, name, mode, request.uid, request.gid, target=target)
        return self._cache.entry(self._nodes.directory(parent), name, inode)

    @handler(FuseRequest)
    async def link(
        self, request: FuseRequest, ino: int, parent: int, name: bytes, _: Context
    ) -> EntryAttributes:
        try:
            inode = await self._pm.link(ino, parent, name)
        except CallError as error:
            if error.errno == errno.ENOENT:  # perhaps replaced since the kernel looked it up
                raise FUSEError(errno.ESTALE if self._nodes[ino].names else errno.ENOENT) from None
            raise
        return self._cache.entry(self._nodes.directory(parent), name, inode)

    @handler(FuseRequest)
    async def unlink(self, request: FuseRequest, parent: int, name: bytes, _: Context) -> None:
        await self._pm.unlink(parent, name)
        bind(self._nodes.directory(parent), name, None)

    @handler(FuseRequest)
    async def rmdir(self, request: FuseRequest, parent: int, name: bytes, _: Context) -> None:
        await self._pm.rmdir(parent, name)
        bind(self._nodes.directory(parent), name, None)

    @handler(FuseRequest)
    async def rename(
        self,
        request: FuseRequest,
        parent: int,
        name: bytes,
        new_parent: int,
        new: bytes,
        flags: int,
        _: Context,
    ) -> None:
        if flags & ~(pyfuse3.RENAME_EXCHANGE | pyfuse3.RENAME_NOREPLACE):
            raise FUSEError(errno.EINVAL)
        self._cache.moves.own_renames += 1
        try:
            await self._pm.rename(parent, name, new_parent, new, flags)
        finally:
            self._cache.moves.own_renames -= 1
        source, target = self._nodes.directory(parent), self._nodes.directory(new_parent)
        self._cache.moved(source, name, target, new, bool(flags & pyfuse3.RENAME_EXCHANGE))

    @handler(FuseRequest)
    async def create(
        self, request: FuseRequest, parent: int, name: bytes, mode: int, flags: int, _: Context
    ) -> tuple[FileInfo, EntryAttributes]:
        inode = await self._opener.create(request, parent, name, mode, flags)
        entry = self._cache.entry(self._nodes.directory(parent), name, inode)
        return self._cache.open(self._nodes[inode.ino], flags), entry

    @handler(OpenRequest)
    async def open(self, request: OpenRequest, ino: int, flags: int, _: Context) -> FileInfo:
        return await self._opener.open(request, self._nodes[ino], flags)

    @handler(TransferRequest)
    async def read(self, request: TransferRequest, fh: int, off: int, size: int) -> bytes:
        node = self._handles.use(fh).node
        if request.is_direct:
            return await self._pm.read(node.ino, off, size, direct=True)
        return await self._cache.read_pages(node, off, size, request.pid)

    @handler(TransferRequest)
    async def write(self, request: TransferRequest, fh: int, off: int, buf: bytes) -> int:
        await self._writes.write(request, self._handles.use(fh), off, buf)
        return len(buf)

    @handler(FuseRequest)
    async def fsync(self, request: FuseRequest, fh: int, datasync: bool) -> None:
        self._handles.use(fh).report_write_error()
        await self._pm.fsync()

    @handler(FuseRequest)
    async def fsyncdir(self, request: FuseRequest, fh: int, datasync: bool) -> None:
        await self._pm.fsync()

    async def opendir(self, inode: int, _: Context) -> int:
        """Refuse, after which the kernel opens directories without asking, and caches listings."""
        raise FUSEError(errno.ENOSYS)

    @handler(TransferRequest)
    async def readdir(
        self, request: TransferRequest, fh: int, after: int, token: ReaddirToken
    ) -> None:
        directory = self._nodes.directory(request.ino)
        room = request.size
        directory.has_pages = True
        offsets, limit = self._cache.offsets, room // _DIRENT_BYTES
        page = await self._pm.listing(directory.ino, offsets.cookie_at(after), limit)
        # An entry's offset depends on the next entry. So the last of a full page is left for later.
        following: list[int | None] = [listed.cookie for listed in page[1:]]
        if len(page) < min(limit, LISTING_PAGE):
            following.append(None)
        up = (
            directory.names[-1][0].ino if directory.names else directory.kernel_attrs.parent or ROOT
        )
        for cookie, name, ino in ((1, b".", directory.ino), (2, b"..", up))[after:]:
            dots = EntryAttributes()
            dots.st_ino, dots.st_mode = ino, stat.S_IFDIR
            pyfuse3.readdir_reply(token, name, dots, cookie)
            room -= _DIRENT_BYTES + 8
        for listed, next_cookie in zip(page, following, strict=False):
            room -= (_DIRENT_BYTES + len(listed.name) + 7) & ~7
            if room < 0:
                break
            entry = self._cache.entry(directory, listed.name, listed.inode)
            pyfuse3.readdir_reply(
                token, listed.name, entry, offsets.offset_of(listed.cookie, next_cookie)
            )

    @handler(FuseRequest)
    async def statfs(self, request: FuseRequest, _: Context) -> StatvfsData:
        usage = await self._pm.statfs()
        answer = StatvfsData()
        answer.f_bsize = answer.f_frsize = BLOCK
        answer.f_blocks = usage.total_bytes // BLOCK
        answer.f_bfree = answer.f_bavail = usage.free_bytes // BLOCK
        answer.f_ffree = answer.f_favail = usage.free_bytes // BLOCK  # an inode takes a block
        answer.f_files = usage.inodes + answer.f_ffree
        answer.f_namemax = MAX_NAME
        return answer

    @handler(FuseRequest)
    async def getxattr(self, request: FuseRequest, ino: int, name: bytes, _: Context) -> bytes:
        check_xattr_name(name)
        return await self._pm.getxattr(ino, name)

    @handler(FuseRequest)
    async def listxattr(self, request: FuseRequest, ino: int, _: Context) -> Sequence[bytes]:
        names = await self._pm.listxattr(ino)
        return [name for name in names if request.uid == 0 or not name.startswith(b"trusted.")]

    @handler(FuseRequest)
    async def removexattr(self, request: FuseRequest, ino: int, name: bytes, _: Context) -> None:
        check_xattr_name(name)
        await self._pm.removexattr(ino, name)


def check_xattr_name(name: bytes) -> None:
    """Access control lists would be stored but not obeyed, so they are refused."""
    if not name.startswith((b"user.", b"trusted.", b"security.")):
        raise FUSEError(errno.EOPNOTSUPP)


def _time(nanoseconds: int, now: bool) -> int:
    return NOW if now else max(nanoseconds, NOW + 1)
