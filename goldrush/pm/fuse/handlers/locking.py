"""The requests that take and test locks, and those that close files and so end locks."""

import contextlib
import fcntl
from functools import partial

from goldrush.pm.fuse.handlers.interrupts import Interrupts
from goldrush.pm.fuse.kernel_cache.cache import KernelCache
from goldrush.pm.fuse.kernel_cache.handles import Handle
from goldrush.pm.fuse.transport import wire
from goldrush.pm.fuse.transport.channel import Channel
from goldrush.pm.fuse.transport.dispatcher import Handler
from goldrush.pm.fuse.transport.requests import FlushRequest, HandleRequest, LockRequest
from goldrush.pm.fuse.transport.wire import Opcode
from goldrush.protocol.calls import CallError
from goldrush.protocol.locks import Lock, LockMode, execution_ino

_MODES = {
    fcntl.F_UNLCK: LockMode.NONE,
    fcntl.F_RDLCK: LockMode.SHARED,
    fcntl.F_WRLCK: LockMode.EXCLUSIVE,
}
_TYPES = {mode: kind for kind, mode in _MODES.items()}


class Locking:
    """Its invariant is that the owner of every held lock is noted in an open handle of the file."""

    def __init__(self, channel: Channel, cache: KernelCache, interrupts: Interrupts) -> None:
        self._channel = channel
        self._pm = cache.pm
        self._handles = cache.handles
        self._interrupts = interrupts
        self._cache = cache
        # By inode, the handles that were used for a lock.
        self._locking: dict[int, set[Handle]] = {}

    def handlers(self) -> dict[int, Handler]:
        return {
            Opcode.FLUSH: Handler(FlushRequest, self._flush, waits=False),
            Opcode.RELEASE: Handler(HandleRequest, self._release, waits=False, replies=False),
            Opcode.GETLK: Handler(LockRequest, self._test_lock),
            Opcode.SETLK: Handler(LockRequest, partial(self._lock, wait=False)),
            Opcode.SETLKW: Handler(LockRequest, partial(self._lock, wait=True)),
        }

    def resume(self) -> None:
        """Take over the handles of an earlier process, and finish the unlocks that it owed."""
        needed = set()
        for handle in self._handles.open.values():
            ino = handle.node.ino
            needed.add((execution_ino(ino), handle.execution_owner, False))
            needed.update((ino, *locker) for locker in handle.lockers)
            if handle.lockers:
                self._locking.setdefault(ino, set()).add(handle)
                self._channel.want_flush("locks", True)
            if handle.write_error:
                self._channel.want_flush("write errors", True)
        for key in self._pm.lock_owners() - needed:
            self._interrupts.late_writes.then(partial(self._unlock_quietly, *key))

    async def _flush(self, request: FlushRequest) -> None:
        """Closing any descriptor of a file ends that process's byte-range locks on it."""
        handle, owner = self._handles.open[request.handle], request.lock_owner
        if (owner, False) in handle.lockers:
            handle.lockers.remove((owner, False))
            self._handles.note(handle)
        ino, late = handle.node.ino, self._interrupts.late_writes
        if not (self._pm.holds_locks(ino, owner, False) or late.pending or handle.write_error):
            return
        # A process that is exiting gets no more signals, so no interrupt will come.
        self._interrupts.watch(request.unique)
        if late.pending:  # the caller may be killed while it waits for them
            late.then(partial(self._unlock_quietly, ino, owner, False))
            await late.wait()
        if self._pm.holds_locks(ino, owner, False):
            await self._pm.lock(Lock(ino, owner, LockMode.NONE), False)
        self._handles.report_write_error(handle)

    async def _release(self, request: HandleRequest) -> None:
        """The last close ends a file's flock and OFD locks, and any lock won after its FLUSH."""
        try:
            handle = self._cache.close(request.handle)
        finally:
            self._channel.reply(request.unique)
        if handles := self._locking.get(handle.node.ino):
            handles.discard(handle)
            if not handles:
                del self._locking[handle.node.ino]
                self._channel.want_flush("locks", bool(self._locking))
        if handle.lockers or handle.execution_owner:
            await self._unlock_all(handle)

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

    async def _lock(self, request: LockRequest, wait: bool) -> None:
        lock, handle = _lock_in(request), self._handles.use(request.handle)
        self._locking.setdefault(lock.ino, set()).add(handle)
        self._channel.want_flush("locks", True)
        self._note_owner(handle, lock)
        try:
            await self._pm.lock(lock, wait and not request.is_unlock)
        finally:
            # Another thread may have closed the descriptor meanwhile. Then the call gives EBADF,
            # but the kernel sends no unlock for what it has won.
            self._note_owner(handle, lock)

    def _note_owner(self, handle: Handle, lock: Lock) -> None:
        if lock.mode is not LockMode.NONE and (lock.owner, lock.flock) not in handle.lockers:
            handle.lockers.add((lock.owner, lock.flock))
            self._handles.note(handle)

    async def _test_lock(self, request: LockRequest) -> bytes:
        self._handles.use(request.handle)
        held = await self._pm.test_lock(_lock_in(request))
        if held is None:
            return wire.LOCK_OUT.pack(0, 0, fcntl.F_UNLCK, 0)
        return wire.LOCK_OUT.pack(held.start, held.end, _TYPES[held.mode], held.pid)


def _lock_in(request: LockRequest) -> Lock:
    mode, start, end = _MODES[request.type], request.start, request.end
    return Lock(request.ino, request.owner, mode, start, end, request.is_flock, request.owner_pid)
