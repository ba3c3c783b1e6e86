"""Decides when a request that waits for a server is given up."""

import errno
import logging
from collections.abc import Callable

import trio

from goldrush.pm.fuse.handlers.late_writes import LateWrites
from goldrush.pm.fuse.kernel_cache.handles import HandleError
from goldrush.pm.fuse.transport.callers import is_dying
from goldrush.pm.fuse.transport.dispatcher import Dispatcher
from goldrush.pm.fuse.transport.requests import FuseRequest, InterruptRequest, LockRequest
from goldrush.pm.fuse.transport.wire import Opcode
from goldrush.protocol.calls import CallError

log = logging.getLogger(__name__)

WATCH_INTERVAL_SECONDS = 0.1


class Interrupts:
    """Cancels the requests that a signal should end, and turns exceptions into error numbers.

    A program that got EINTR would repeat a change that may have happened. So the invariant is that
    a request gets EINTR only if its caller is dying, or if it is a wait for a lock.
    """

    def __init__(
        self,
        dispatcher: Dispatcher,
        nursery: trio.Nursery,
        late_writes: LateWrites,
        in_doubt: Callable[[], None],
    ) -> None:
        """`in_doubt` runs when a call is given up, since its change may still happen."""
        self.late_writes = late_writes
        self._in_doubt = in_doubt
        self._running = dispatcher.running
        self._nursery = nursery
        self._watched: set[int] = set()
        self._is_watching = False

    async def interrupt(self, request: InterruptRequest) -> None:
        self.signalled(request.target)

    def signalled(self, unique: int) -> None:
        """The caller of this request has had a signal."""
        if (slot := self._running.get(unique)) is None:
            return
        slot.note_interrupt()
        if slot.opcode == Opcode.SETLKW and not LockRequest.parse(slot.request).is_unlock:
            slot.scope.cancel()
        else:
            self.watch(unique)

    def watch(self, unique: int) -> None:
        """Poll for the caller's death.

        The kernel reports one signal only, and a fatal one may follow.
        """
        if (slot := self._running.get(unique)) is not None:
            slot.note_interrupt()  # so that a process which takes over watches it too
        if not self._is_watching:
            self._is_watching = True
            self._nursery.start_soon(self._end_the_dying)
        self._watched.add(unique)

    async def _end_the_dying(self) -> None:
        while self._watched:
            await trio.sleep(WATCH_INTERVAL_SECONDS)
            self._watched &= self._running.keys()
            for unique in self._watched:
                slot = self._running[unique]
                if is_dying(FuseRequest.parse(slot.request).pid):
                    slot.scope.cancel()
                    self._in_doubt()
        self._is_watching = False

    def errno_of(self, error: Exception) -> int:
        """The error number for an exception. A bug fails one call, and the mount goes on."""
        if isinstance(error, CallError):
            if error.errno == errno.EIO and not isinstance(error, HandleError):
                self._in_doubt()
            return error.errno
        log.error("a request failed", exc_info=error)
        return errno.EIO
