"""The requests that pyfuse3 decodes: names, attributes, listings and data."""

import contextlib
import errno
import os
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

from goldrush.pm.fuse.handlers.callers import is_renaming
from goldrush.pm.fuse.handlers.interrupts import Interrupts, handler
from goldrush.pm.fuse.handlers.permissions import may_open, without_setuid
from goldrush.pm.fuse.kernel_cache.cache import KernelCache
from goldrush.pm.fuse.kernel_cache.nodes import DirectoryNode, Node, bind
from goldrush.pm.fuse.transport.requests import (
    FuseRequest,
    GetAttrRequest,
    OpenRequest,
    SetAttrRequest,
    TransferRequest,
)
from goldrush.protocol.calls import NOW, CallError
from goldrush.protocol.records import BLOCK
from goldrush.protocol.rows import MAX_NAME, ROOT, Inode

CAPABILITY = b"security.capability"
_SETID = stat.S_ISUID | stat.S_ISGID
_DIRENT_BYTES = 152  # the bytes of a listed entry, without its name

Context = pyfuse3.RequestContext  # unused, since the parsed request names the caller too


class Operations(pyfuse3.Operations):
    """The handlers that pyfuse3 calls.

    No await may come between getting a result and noting it in the kernel cache. A recall could
    pass in between, and the kernel would then cache stale state.
    """

    supports_dot_lookup = False

    def __init__(self, cache: KernelCache, interrupts: Interrupts) -> None:
        self.interrupts = interrupts
        self._cache = cache
        self._pm = cache.pm
        self._nodes = cache.nodes
        self._handles = cache.handles
        # By thread, the directory and name of its last create, if another mount made that first.
        self._lost_create_races: dict[int, tuple[int, bytes]] = {}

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
            if error.errno == errno.ENOENT:  # perhaps replaced since the kernel last_lookups it up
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
        await self._pm.rename(parent, name, new_parent, new, flags)
        source, target = self._nodes.directory(parent), self._nodes.directory(new_parent)
        self._cache.moved(source, name, target, new, bool(flags & pyfuse3.RENAME_EXCHANGE))

    @handler(FuseRequest)
    async def create(
        self, request: FuseRequest, parent: int, name: bytes, mode: int, flags: int, _: Context
    ) -> tuple[FileInfo, EntryAttributes]:
        directory = self._nodes.directory(parent)
        second_try = self._lost_create_races.pop(request.pid, None) == (parent, name)
        append = bool(flags & os.O_APPEND)
        inode = None
        while inode is None:
            try:
                inode = await self._pm.create(
                    parent, name, mode, request.uid, request.gid, append=append
                )
            except CallError as error:
                if error.errno != errno.EEXIST or flags & os.O_EXCL:
                    raise
                if not second_try:
                    # The kernel looks the name up again and opens the file, but only once.
                    if len(self._lost_create_races) > 1024:
                        del self._lost_create_races[next(iter(self._lost_create_races))]
                    self._lost_create_races[request.pid] = (parent, name)
                    raise FUSEError(errno.ESTALE) from None
                inode = await self._open_existing(directory, name, flags, request)
        entry = self._cache.entry(directory, name, inode)
        return self._open(self._nodes[inode.ino], flags), entry

    @handler(OpenRequest)
    async def open(self, request: OpenRequest, ino: int, flags: int, _: Context) -> FileInfo:
        node = self._nodes[ino]
        if flags & os.O_TRUNC:
            await self._truncate(ino, request, drop_setuid=request.drops_setuid)
        return self._open(node, flags)

    @handler(TransferRequest)
    async def read(self, request: TransferRequest, fh: int, off: int, size: int) -> bytes:
        node = self._handles.use(fh).node
        if request.is_direct:
            return await self._pm.read(node.ino, off, size, direct=True)
        node.note_pages()
        node.reads += 1
        try:
            return await self._pm.read(node.ino, off, size)
        finally:
            node.reads -= 1

    @handler(TransferRequest)
    async def write(self, request: TransferRequest, fh: int, off: int, buf: bytes) -> int:
        handle = self._handles.use(fh)
        node = handle.node
        direct, flags = request.is_direct, request.open_flags
        sync = direct and bool(flags & os.O_DSYNC)  # the kernel follows other writes with fsync
        drop_setuid = request.drops_setuid
        if not direct:
            node.note_pages()
        elif handle.may_have_capability:  # which the kernel removes only on the other path
            handle.may_have_capability = False
            with contextlib.suppress(CallError):
                await self._pm.getxattr(node.ino, CAPABILITY)
                await self._pm.removexattr(node.ino, CAPABILITY)
        if flags & os.O_APPEND:
            # The kernel's offset comes from the size that it last saw.
            if await self._pm.append(node.ino, buf, sync=sync, drop_setuid=drop_setuid) == off:
                node.own_writes += 1
        else:
            await self._pm.write(node.ino, off, buf, sync=sync, drop_setuid=drop_setuid)
            node.own_writes += 1
        if drop_setuid and node.kernel_attrs.mode & _SETID:
            self._cache.drop([node.ino], lambda: None)
        return len(buf)

    @handler(FuseRequest)
    async def fsync(self, request: FuseRequest, fh: int, datasync: bool) -> None:
        self._handles.use(fh)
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
        page = await self._pm.listing(
            directory.ino, after if after > 2 else 0, room // _DIRENT_BYTES
        )
        up = (
            directory.names[-1][0].ino if directory.names else directory.kernel_attrs.parent or ROOT
        )
        for cookie, name, ino in ((1, b".", directory.ino), (2, b"..", up))[after:]:
            dots = EntryAttributes()
            dots.st_ino, dots.st_mode = ino, stat.S_IFDIR
            pyfuse3.readdir_reply(token, name, dots, cookie)
            room -= _DIRENT_BYTES + 8
        for listed in page:
            room -= (_DIRENT_BYTES + len(listed.name) + 7) & ~7
            if room < 0:
                break
            entry = self._cache.entry(directory, listed.name, listed.inode)
            pyfuse3.readdir_reply(token, listed.name, entry, listed.cookie)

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

    def _open(self, node: Node, flags: int) -> FileInfo:
        keep_pages = not node.pages_stale
        if not node.opened:
            node.has_pages &= keep_pages
        # Through the page cache an append would be cut at page boundaries. A file that is only
        # written gains nothing from it, and each write would first ask for CAPABILITY.
        only_writes = flags & (os.O_ACCMODE | os.O_DIRECT) == os.O_WRONLY
        direct = only_writes or bool(flags & os.O_APPEND and flags & os.O_ACCMODE)
        return FileInfo(fh=self._handles.add(node), direct_io=direct, keep_cache=keep_pages)

    async def _truncate(self, ino: int, request: FuseRequest, *, drop_setuid: bool) -> Inode:
        mode = None
        if drop_setuid:
            mode = without_setuid(await self._pm.getattr(ino), request)
        inode = await self._pm.setattr(ino, mode=mode, size=0, mtime=NOW)
        if mode is not None:
            self._cache.drop([ino], lambda: None)
        return inode

    async def _open_existing(
        self, directory: DirectoryNode, name: bytes, flags: int, request: FuseRequest
    ) -> Inode | None:
        """Open a file that another mount created first, with the checks that the kernel skips."""
        inode = await self._pm.lookup(directory.ino, name)
        if inode is None:
            return None
        if not stat.S_ISREG(inode.mode):
            raise FUSEError(errno.EISDIR if stat.S_ISDIR(inode.mode) else errno.ESTALE)
        if not may_open(inode, flags, request):
            raise FUSEError(errno.EACCES)
        if not flags & os.O_TRUNC:
            return inode
        try:
            return await self._truncate(inode.ino, request, drop_setuid=request.uid != 0)
        except CallError as error:
            if error.errno != errno.ESTALE:
                raise
            return None


def check_xattr_name(name: bytes) -> None:
    """Access control lists would be stored but not obeyed, so they are refused."""
    if not name.startswith((b"user.", b"trusted.", b"security.")):
        raise FUSEError(errno.EOPNOTSUPP)


def _time(nanoseconds: int, now: bool) -> int:
    return NOW if now else max(nanoseconds, NOW + 1)
