"""Opening and creating files. Most opens are local; these are the ones that need the primary."""

import errno
import os
import stat

import trio

from goldrush.pm.fuse.handlers.permissions import may_open, without_setuid
from goldrush.pm.fuse.kernel_cache.cache import KernelCache
from goldrush.pm.fuse.kernel_cache.nodes import Node
from goldrush.pm.fuse.transport.requests import CreateRequest, FuseRequest, OpenRequest
from goldrush.protocol.calls import NOW, CallError
from goldrush.protocol.locks import PROGRAM_END_SECONDS, Lock, LockMode, execution_ino
from goldrush.protocol.rows import Inode
from goldrush.protocol.snapshots.snapshot_rows import FIRST_SNAPSHOT_INO

_FOR_EXECVE = 0x20  # the kernel's own __FMODE_EXEC, which it leaves in the flags of that open
_MAX_LOST_RACES = 1024
_PROGRAM_POLL_SECONDS = 0.01


class Opener:
    def __init__(self, cache: KernelCache) -> None:
        self._cache = cache
        self._pm = cache.pm
        # By thread, the directory and name of its last create, if another mount made that first.
        self._lost_races: dict[int, tuple[int, bytes]] = {}

    async def open(self, request: OpenRequest, node: Node, flags: int) -> bytes:
        if flags & _FOR_EXECVE:
            return await self._open_program(node, flags)
        if flags & os.O_ACCMODE and node.ino >= FIRST_SNAPSHOT_INO:
            raise CallError(errno.EROFS)
        if flags & os.O_TRUNC:
            await self._truncate(node.ino, request, drop_setuid=request.drops_setuid)
        elif flags & os.O_ACCMODE and node.kernel_attrs.mode & 0o111:
            await self._check_not_running(node.ino)
        return self._cache.open(node, flags)

    async def create(
        self, request: CreateRequest, parent: int, name: bytes, mode: int, flags: int
    ) -> Inode:
        """Make a file, or return the one that another mount has made since the kernel's lookup."""
        second_try = self._lost_races.pop(request.pid, None) == (parent, name)
        append = bool(flags & os.O_APPEND)
        while True:
            try:
                return await self._pm.create(
                    parent, name, mode, request.uid, request.gid, append=append, umask=request.umask
                )
            except CallError as error:
                if error.errno != errno.EEXIST or flags & os.O_EXCL:
                    raise
            if not second_try:
                # On ESTALE the kernel looks the name up again and opens the file, but only once.
                if len(self._lost_races) > _MAX_LOST_RACES:
                    del self._lost_races[next(iter(self._lost_races))]
                self._lost_races[request.pid] = (parent, name)
                raise CallError(errno.ESTALE)
            if inode := await self._open_existing(parent, name, flags, request):
                return inode

    async def _open_program(self, node: Node, flags: int) -> bytes:
        """The kernel keeps this handle while the program runs, and other mounts get ETXTBSY."""
        owner = self._cache.handles.new_number()
        await self._pm.lock(Lock(execution_ino(node.ino), owner, LockMode.SHARED), False)
        return self._cache.open(node, flags, execution_owner=owner)

    async def _check_not_running(self, ino: int) -> None:
        """The primary would refuse each write anyway, but a local disk refuses the open."""
        give_up_at = trio.current_time() + PROGRAM_END_SECONDS
        while await self._pm.test_lock(Lock(execution_ino(ino), 0, LockMode.EXCLUSIVE)):
            if trio.current_time() > give_up_at:
                raise CallError(errno.ETXTBSY)
            await trio.sleep(_PROGRAM_POLL_SECONDS)

    async def _truncate(self, ino: int, request: FuseRequest, *, drop_setuid: bool) -> Inode:
        mode = without_setuid(await self._pm.getattr(ino), request) if drop_setuid else None
        inode = await self._pm.setattr(ino, mode=mode, size=0, mtime=NOW)
        if node := self._cache.nodes.get(ino):
            self._cache.note_truncated(node, 0)
            if mode is not None:
                self._cache.coherence.drop([node], lambda: None)
        return inode

    async def _open_existing(
        self, parent: int, name: bytes, flags: int, request: FuseRequest
    ) -> Inode | None:
        """Open a file that another mount created first, with the checks that the kernel skips."""
        inode = await self._pm.lookup(parent, name)
        if inode is None:
            return None
        if not stat.S_ISREG(inode.mode):
            raise CallError(errno.EISDIR if stat.S_ISDIR(inode.mode) else errno.ESTALE)
        if not may_open(inode, flags, request):
            raise CallError(errno.EACCES)
        if not flags & os.O_TRUNC:
            return inode
        try:
            return await self._truncate(inode.ino, request, drop_setuid=request.uid != 0)
        except CallError as error:
            if error.errno != errno.ESTALE:
                raise
            return None
