"""The requests that pyfuse3 lacks or decodes only in part: locks, closing, holes and setxattr."""

import contextlib
import fcntl
import os
from functools import partial

from goldrush.pm.fuse.handlers.interrupts import Interrupts
from goldrush.pm.fuse.handlers.operations import check_xattr_name
from goldrush.pm.fuse.handlers.writes import Writes
from goldrush.pm.fuse.kernel_cache.cache import KernelCache
from goldrush.pm.fuse.kernel_cache.handles import Handle
from goldrush.pm.fuse.transport import wire
from goldrush.pm.fuse.transport.channel import Channel, RawHandler
from goldrush.pm.fuse.transport.requests import (
    FallocateRequest,
    FlushRequest,
    FuseRequest,
    InterruptRequest,
    LockRequest,
    ReleaseRequest,
    SeekRequest,
    SetXattrRequest,
)
from goldrush.pm.fuse.transport.wire import Opcode
from goldrush.protocol.calls import CallError
from goldrush.protocol.locks import Lock, LockMode, execution_ino

_MODES = {
    fcntl.F_UNLCK: LockMode.NONE,
    fcntl.F_RDLCK: LockMode.SHARED,
    fcntl.F_WRLCK: LockMode.EXCLUSIVE,
}
_TYPES = {mode: kind for kind, mode in _MODES.items()}


class RawHandlers:
    """The shim calls these, so they cannot await. Each replies at once, or defers its work."""

    def __init__(
        self, channel: Channel, cache: KernelCache, interrupts: Interrupts, writes: Writes
    ) -> None:
        self._channel = channel
        self._pm = cache.pm
        self._handles = cache.handles
        self._interrupts = interrupts
        self._writes = writes
        self._cache = cache
        # By inode, the handles that were used for a lock.
        self._locking: dict[int, set[Handle]] = {}

    def handlers(self) -> dict[int, RawHandler]:
        return {
            Opcode.FLUSH: RawHandler(FlushRequest, self._flush),
            Opcode.RELEASE: RawHandler(ReleaseRequest, self._release),
            Opcode.GETLK: RawHandler(LockRequest, self._test_lock),
            Opcode.SETLK: RawHandler(LockRequest, partial(self._lock, wait=False)),
            Opcode.SETLKW: RawHandler(LockRequest, partial(self._lock, wait=True)),
            Opcode.FALLOCATE: RawHandler(FallocateRequest, self._fallocate),
            Opcode.LSEEK: RawHandler(SeekRequest, self._seek),
            Opcode.SETXATTR: RawHandler(SetXattrRequest, self._setxattr),
            Opcode.SYNCFS: RawHandler(FuseRequest, self._sync_all),
            Opcode.INTERRUPT: RawHandler(InterruptRequest, self._interrupts.interrupt),
        }

    def _flush(self, request: FlushRequest) -> None:
        """Closing any descriptor of a file ends that process's byte-range locks on it."""
        handle, owner = self._handles.open[request.handle], request.lock_owner
        handle.lockers.discard((owner, False))
        ino, late = handle.node.ino, self._interrupts.late_writes
        if not (self._pm.holds_locks(ino, owner, False) or late.pending or handle.write_error):
            self._channel.reply(request.unique)
            return
        if late.pending:  # the caller may be killed while it waits for them
            late.then(partial(self._unlock_quietly, ino, owner, False))

        async def work() -> None:
            if self._pm.holds_locks(ino, owner, False):
                await self._pm.lock(Lock(ino, owner, LockMode.NONE), False)
            handle.report_write_error()

        self._interrupts.start(request, work)
        # A process that is exiting gets no more signals, so no interrupt will come.
        self._interrupts.watch(request.unique)

    def _release(self, request: ReleaseRequest) -> None:
        """The last close ends a file's flock and OFD locks, and any lock won after its FLUSH."""
        handle = self._cache.close(request.handle)
        self._channel.reply(request.unique)
        if handles := self._locking.get(handle.node.ino):
            handles.discard(handle)
            if not handles:
                del self._locking[handle.node.ino]
                self._channel.want_flush("locks", bool(self._locking))
        if handle.lockers or handle.execution_owner:
            self._interrupts.dispatcher.defer(self._unlock_all(handle))

    async def _unlock_all(self, handle: Handle) -> None:
        ino = handle.node.ino
        await self._interrupts.late_writes.wait()
        if handle.execution_owner:
            await self._unlock_quietly(execution_ino(ino), handle.execution_owner, False)
        for owner, flock in handle.lockers:
            # The process may have locked through another handle too, and have yet to close that.
            if not any((owner, flock) in other.lockers for other in self._locking.get(ino, ())):
                await self._unlock_quietly(ino, owner, flock)

    async def _unlock_quietly(self, ino: int, owner: int, flock: bool) -> None:
        if self._pm.holds_locks(ino, owner, flock):
            with contextlib.suppress(CallError):  # the file is closed, so no caller is left
                await self._pm.lock(Lock(ino, owner, LockMode.NONE, flock=flock), False)

    def _lock(self, request: LockRequest, wait: bool) -> None:
        lock = _lock_in(request)
        wait &= lock.mode is not LockMode.NONE
        self._locking.setdefault(lock.ino, set()).add(self._handles.open[request.handle])
        self._channel.want_flush("locks", True)

        async def work() -> None:
            handle = self._handles.use(request.handle)
            lockers = () if lock.mode is LockMode.NONE else ((lock.owner, lock.flock),)
            handle.lockers.update(lockers)
            try:
                await self._pm.lock(lock, wait)
            finally:
                # Another thread may have closed the descriptor meanwhile. Then the call gives
                # EBADF, but the kernel sends no unlock for what it has won.
                handle.lockers.update(lockers)

        self._interrupts.start(request, work, any_signal=wait)

    def _test_lock(self, request: LockRequest) -> None:
        lock = _lock_in(request)

        async def work() -> bytes:
            self._handles.use(request.handle)
            held = await self._pm.test_lock(lock)
            if held is None:
                return wire.LOCK_OUT.pack(0, 0, fcntl.F_UNLCK, 0)
            return wire.LOCK_OUT.pack(held.start, held.end, _TYPES[held.mode], held.pid)

        self._interrupts.start(request, work)

    def _fallocate(self, request: FallocateRequest) -> None:

        async def work() -> None:
            await self._writes.fallocate(request, self._handles.use(request.handle).node)

        self._interrupts.start(request, work)

    def _seek(self, request: SeekRequest) -> None:

        async def work() -> bytes:
            ino = self._handles.use(request.handle).node.ino
            found = await self._pm.seek(ino, request.offset, request.whence == os.SEEK_DATA)
            return wire.LSEEK_OUT.pack(found)

        self._interrupts.start(request, work)

    def _sync_all(self, request: FuseRequest) -> None:
        self._interrupts.start(request, self._pm.fsync)

    def _setxattr(self, request: SetXattrRequest) -> None:
        """pyfuse3 would check XATTR_CREATE and XATTR_REPLACE itself, and race with other mounts."""

        async def work() -> None:
            check_xattr_name(request.name)
            await self._pm.setxattr(request.ino, request.name, request.value, request.flags)

        self._interrupts.start(request, work)


def _lock_in(request: LockRequest) -> Lock:
    mode, start, end = _MODES[request.type], request.start, request.end
    return Lock(request.ino, request.owner, mode, start, end, request.is_flock, request.owner_pid)
