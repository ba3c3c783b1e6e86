"""Decides when a request that waits for a server is given up."""

import errno
import logging
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, Concatenate, ParamSpec, Protocol, TypeVar

import trio
from pyfuse3 import FUSEError

from goldrush.pm.fuse.handlers.late_writes import LateWrites
from goldrush.pm.fuse.transport.callers import is_dying
from goldrush.pm.fuse.transport.channel import Channel, parse_current
from goldrush.pm.fuse.transport.dispatcher import Dispatcher
from goldrush.pm.fuse.transport.requests import FuseRequest, InterruptRequest
from goldrush.protocol.calls import CallError

log = logging.getLogger(__name__)

WATCH_INTERVAL_SECONDS = 0.1

RawWork = Callable[[], Awaitable[bytes | None]]  # returns the body of the reply


class Interrupts:
    """Tracks the running requests, and cancels those that a signal should end.

    A program that got EINTR would repeat a change that may have happened. So the invariant is that
    a request gets EINTR only if its caller is dying, or if it is a wait for a lock.
    """

    def __init__(
        self,
        channel: Channel,
        dispatcher: Dispatcher,
        nursery: trio.Nursery,
        late_writes: LateWrites,
        in_doubt: Callable[[], None],
    ) -> None:
        """`in_doubt` runs when a call is given up, since its change may still happen."""
        self.late_writes = late_writes
        self._in_doubt = in_doubt
        self._channel = channel
        self.dispatcher = dispatcher
        self._nursery = nursery
        self.scopes: dict[int, trio.CancelScope] = {}  # of all running requests, by number
        self.pids: dict[int, int] = {}  # the callers of the requests that only a fatal signal ends
        self._watched: set[int] = set()

    def start(self, request: FuseRequest, work: RawWork, *, any_signal: bool = False) -> None:
        """Answer a raw request with the result of `work`. With `any_signal`, any signal ends it."""
        unique = request.unique
        self.scopes[unique] = self.dispatcher.scope
        if not any_signal:
            self.pids[unique] = request.pid
        self.dispatcher.defer(self._answer(unique, work))

    def interrupt(self, request: InterruptRequest) -> None:
        unique = request.target
        if unique in self.pids:
            self.watch(unique)
        elif unique in self.scopes:
            self.scopes[unique].cancel()

    def watch(self, unique: int) -> None:
        """Poll for the caller's death.

        The kernel reports one signal only, and a fatal one may follow.
        """
        if not self._watched:
            self._nursery.start_soon(self._end_the_dying)
        self._watched.add(unique)

    async def _end_the_dying(self) -> None:
        while self._watched:
            await trio.sleep(WATCH_INTERVAL_SECONDS)
            self._watched &= self.pids.keys()
            for unique in self._watched:
                if is_dying(self.pids[unique]):
                    self.scopes[unique].cancel()
                    self._in_doubt()

    def errno_of(self, error: Exception) -> int:
        """The error number for an exception.

        A bug fails one call, where pyfuse3 would end the mount.
        """
        if isinstance(error, CallError) and error.errno == errno.EIO:
            self._in_doubt()
        if isinstance(error, CallError | FUSEError):
            return error.errno
        log.error("a request failed", exc_info=error)
        return errno.EIO

    async def _answer(self, unique: int, work: RawWork) -> None:
        body, code = None, errno.EINTR
        try:
            if self.late_writes.pending:
                await self.late_writes.wait()
            body, code = await work(), 0
        except trio.Cancelled:
            if not self.scopes[unique].cancel_called:
                raise
        except Exception as error:
            code = self.errno_of(error)
        finally:
            del self.scopes[unique]
            self.pids.pop(unique, None)
        self._channel.reply(unique, body or b"", code)


class HasInterrupts(Protocol):
    interrupts: Interrupts


Owner = TypeVar("Owner", bound=HasInterrupts)
Parsed = TypeVar("Parsed", bound=FuseRequest)
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def handler(
    kind: type[Parsed],
) -> Callable[
    [Callable[Concatenate[Owner, Parsed, Arguments], Coroutine[Any, Any, Result]]],
    Callable[Concatenate[Owner, Arguments], Coroutine[Any, Any, Result]],
]:
    """Make a pyfuse3 handler of a method whose first argument is its request, parsed as `kind`.

    pyfuse3 starts the handler right after it has read the request, so the request is still in the
    shim's buffer. The handler ends if its caller is killed, and raises nothing but FUSEError.
    """

    def decorate(
        method: Callable[Concatenate[Owner, Parsed, Arguments], Coroutine[Any, Any, Result]],
    ) -> Callable[Concatenate[Owner, Arguments], Coroutine[Any, Any, Result]]:
        async def run(owner: Owner, /, *args: Arguments.args, **named: Arguments.kwargs) -> Result:
            request = parse_current(kind)
            interrupts, unique = owner.interrupts, request.unique
            interrupts.pids[unique] = request.pid
            scope = interrupts.scopes[unique] = interrupts.dispatcher.scope
            try:
                if interrupts.late_writes.pending and not request.is_write_back:
                    await interrupts.late_writes.wait()
                return await method(owner, request, *args, **named)
            except trio.Cancelled:
                if not scope.cancel_called:
                    raise
                raise FUSEError(errno.EINTR) from None
            except Exception as error:
                raise FUSEError(interrupts.errno_of(error)) from None
            finally:
                del interrupts.scopes[unique], interrupts.pids[unique]

        return run

    return decorate
