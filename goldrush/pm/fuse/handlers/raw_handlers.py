"""The requests that pyfuse3 lacks or decodes only in part: locks, closing, holes and setxattr."""

import contextlib
import fcntl
import os
from collections.abc import Callable
from functools import partial

from goldrush.pm.fuse.handlers.interrupts import Interrupts
from goldrush.pm.fuse.handlers.operations import check_xattr_name
from goldrush.pm.fuse.kernel_cache.cache import KernelCache
from goldrush.pm.fuse.kernel_cache.handles import Handle
from goldrush.pm.fuse.transport import wire
from goldrush.pm.fuse.transport.channel import Channel, has_locks, request
from goldrush.pm.fuse.transport.dispatcher import Dispatcher
from goldrush.pm.fuse.transport.wire import Opcode
from goldrush.protocol.calls import CallError
from goldrush.protocol.locks import Lock, LockMode

_MODES = {
    fcntl.F_UNLCK: LockMode.NONE,
    fcntl.F_RDLCK: LockMode.SHARED,
    fcntl.F_WRLCK: LockMode.EXCLUSIVE,
}
_TYPES = {mode: kind for kind, mode in _MODES.items()}


class RawHandlers:
    """Each handler reads the current request at once, and answers now or leaves work to do."""

    def __init__(
        self, channel: Channel, cache: KernelCache, interrupts: Interrupts, dispatcher: Dispatcher
    ) -> None:
        self._channel = channel
        self._pm = cache.pm
        self._handles = cache.handles
        self._interrupts = interrupts
        self._dispatcher = dispatcher
        # By inode, the handles that were used for a lock. With none, the shim answers FLUSH itself.
        self._locking: dict[int, set[Handle]] = {}

    def handlers(self) -> dict[int, Callable[[], None]]:
        return {
            Opcode.FLUSH: self._flush,
            Opcode.RELEASE: self._release,
            Opcode.GETLK: self._test_lock,
            Opcode.SETLK: partial(self._lock, wait=False),
            Opcode.SETLKW: partial(self._lock, wait=True),
            Opcode.FALLOCATE: self._fallocate,
            Opcode.LSEEK: self._seek,
            Opcode.SETXATTR: self._setxattr,
            Opcode.INTERRUPT: self._interrupts.interrupt,
        }

    def _flush(self) -> None:
        """Closing any descriptor of a file ends that process's byte-range locks on it."""
        unique, number, owner = wire.FLUSH_IN.unpack_from(request)
        handle = self._handles.open[number]
        handle.lockers.discard((owner, False))
        if self._pm.holds_locks(handle.node.ino, owner, False):
            unlock = Lock(handle.node.ino, owner, LockMode.NONE)
            # A process that is exiting gets no more signals, so no interrupt will come.
            self._interrupts.watch(self._interrupts.start(partial(self._pm.lock, unlock, False)))
        else:
            self._channel.reply(unique)

    def _release(self) -> None:
        """No flush has removed the owners of flock and OFD locks, or of one won after a close."""
        unique, number = wire.RELEASE_IN.unpack_from(request)
        handle = self._handles.remove(number)
        self._channel.reply(unique)
        if handles := self._locking.get(handle.node.ino):
            handles.discard(handle)
            if not handles:
                del self._locking[handle.node.ino]
                has_locks.value = bool(self._locking)
        if handle.lockers:
            self._dispatcher.defer(self._unlock_all(handle))

    async def _unlock_all(self, handle: Handle) -> None:
        ino = handle.node.ino
        for owner, flock in handle.lockers:
            if any((owner, flock) in other.lockers for other in self._locking.get(ino, ())):
                continue  # the process has locked through that one too, and has yet to close it
            if self._pm.holds_locks(ino, owner, flock):
                with contextlib.suppress(CallError):  # nobody is left to hear of it
                    await self._pm.lock(Lock(ino, owner, LockMode.NONE, flock=flock), False)

    def _asked_lock(self) -> tuple[int, Lock]:
        number, owner, start, end, kind, pid, flags = wire.LOCK_IN.unpack_from(request)
        ino = wire.HEADER.unpack_from(request)[2]
        flock = bool(flags & wire.LOCK_FLOCK)
        return number, Lock(ino, owner, _MODES[kind], start, end, flock, pid)

    def _lock(self, wait: bool) -> None:
        number, lock = self._asked_lock()
        wait &= lock.mode is not LockMode.NONE
        self._locking.setdefault(lock.ino, set()).add(self._handles.open[number])
        has_locks.value = True

        async def work() -> None:
            handle = self._handles.use(number)
            lockers = () if lock.mode is LockMode.NONE else ((lock.owner, lock.flock),)
            handle.lockers.update(lockers)
            try:
                await self._pm.lock(lock, wait)
            finally:
                # Another thread may have closed the descriptor meanwhile. Then the call gives
                # EBADF, but the kernel sends no unlock for what it has won.
                handle.lockers.update(lockers)

        self._interrupts.start(work, eager=wait)

    def _test_lock(self) -> None:
        number, lock = self._asked_lock()

        async def work() -> bytes:
            self._handles.use(number)
            held = await self._pm.test_lock(lock)
            if held is None:
                return wire.LOCK_OUT.pack(0, 0, fcntl.F_UNLCK, 0)
            return wire.LOCK_OUT.pack(held.start, held.end, _TYPES[held.mode], held.pid)

        self._interrupts.start(work)

    def _fallocate(self) -> None:
        number, offset, length, mode = wire.FALLOCATE_IN.unpack_from(request)

        async def work() -> None:
            await self._pm.fallocate(self._handles.use(number).node.ino, mode, offset, length)

        self._interrupts.start(work)

    def _seek(self) -> None:
        number, offset, whence = wire.LSEEK_IN.unpack_from(request)

        async def work() -> bytes:
            ino = self._handles.use(number).node.ino
            return wire.LSEEK_OUT.pack(await self._pm.seek(ino, offset, whence == os.SEEK_DATA))

        self._interrupts.start(work)

    def _setxattr(self) -> None:
        """pyfuse3 would check XATTR_CREATE and XATTR_REPLACE itself, and race with other mounts."""
        length, _, ino, _ = wire.HEADER.unpack_from(request)
        size, flags = wire.SETXATTR_IN.unpack_from(request)
        name = request[wire.SETXATTR_IN.size : length - size - 1]
        value = request[length - size : length]

        async def work() -> None:
            check_xattr_name(name)
            await self._pm.setxattr(ino, name, value, flags)

        self._interrupts.start(work)
