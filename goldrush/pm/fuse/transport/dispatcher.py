"""Schedules pyfuse3's request loops, so that a request switches tasks only to wait for a server.

pyfuse3 reaches trio through one module attribute, which is meant to be replaced: that is how it
runs on asyncio. `Dispatcher.run` replaces it with an object whose `wait_readable` and nursery are
ours. Left to itself, pyfuse3 wakes another task for each request. Here a loop that has just
answered reads the next request itself, and an idle loop is woken only when a request is waiting.
"""

import contextlib
import types
from collections.abc import AsyncIterator, Callable, Coroutine
from functools import partial
from typing import Any

import pyfuse3
import trio
from trio.lowlevel import Abort, Task, current_task

from fom.machine.linux.readiness import ReadinessWatch
from goldrush.pm.fuse.transport.channel import last_read_found_request, may_spin

MAX_IDLE_LOOPS = 32
MAX_REQUESTS_IN_A_ROW = 16  # then other tasks get their turn
_NEVER = (1 << 31) - 1

Work = Coroutine[Any, Any, None]


class Dispatcher:
    """Runs one loop for each request that is being handled, and keeps some idle ones.

    Its invariant is that a waiting request is always read, however many handlers are blocked. An
    unlock or an interrupt therefore always gets in.
    """

    _nursery: trio.Nursery
    # The cancel scope of the loop that read the current request. Cancelling it gives up that
    # request, and ends the loop once it has answered. A new scope for each request would cost more
    # than most requests do.
    scope: trio.CancelScope

    def __init__(self) -> None:
        self._loop: Callable[[], Work] | None = None
        self._scopes: dict[Task, trio.CancelScope] = {}
        self._idle: list[Task] = []
        self._last_reader: Task | None = None
        self._in_a_row = 0
        self._deferred: Work | None = None

    async def run(self, fd: int) -> None:
        """Handle requests until the volume is unmounted."""
        pyfuse3.trio = types.SimpleNamespace(  # type: ignore[attr-defined]
            ClosedResourceError=trio.ClosedResourceError,
            Lock=contextlib.nullcontext,
            open_nursery=partial(self._open_nursery, fd),
            lowlevel=types.SimpleNamespace(
                current_task=current_task,
                current_trio_token=trio.lowlevel.current_trio_token,
                wait_readable=self._next_request,
            ),
        )
        await pyfuse3.main(min_tasks=_NEVER, max_tasks=0)

    def defer(self, work: Work) -> None:
        """For a raw handler, which cannot await: start `work` before the next request is read."""
        self._deferred = work

    def start_soon(self, loop: Callable[..., Work], *args: object, name: str) -> None:
        """Stand in for pyfuse3's nursery.

        Only note its loop, since `_readable` decides when one starts.
        """
        self._loop = self._loop or partial(loop, *args)

    @contextlib.asynccontextmanager
    async def _open_nursery(self, fd: int) -> AsyncIterator["Dispatcher"]:
        async with trio.open_nursery() as self._nursery:
            self._nursery.start_soon(ReadinessWatch(fd, self._readable).run)
            yield self

    def _readable(self) -> None:
        self._in_a_row = 0
        if self._idle:
            trio.lowlevel.reschedule(self._idle.pop())
        else:
            self._nursery.start_soon(self._run_loop)

    async def _run_loop(self) -> None:
        assert self._loop is not None
        task = current_task()
        with trio.CancelScope() as scope:
            self._scopes[task] = scope
            await self._loop()
        del self._scopes[task]
        if not scope.cancel_called:  # it saw that the mount has ended
            self._nursery.cancel_scope.cancel()

    async def _next_request(self, fd: int) -> None:
        """Stand in for `wait_readable`, which each of pyfuse3's loops awaits before it reads."""
        if self._deferred is not None:
            work, self._deferred = self._deferred, None
            await work
        task = current_task()
        scope = self._scopes[task]
        if scope.cancel_called:
            raise trio.ClosedResourceError  # ends this loop
        has_answered = last_read_found_request() or self._last_reader is not task
        if has_answered and self._in_a_row < MAX_REQUESTS_IN_A_ROW:
            self._in_a_row += 1
        else:
            await self._sleep(task, scope)
        self._last_reader, self.scope = task, scope
        may_spin.value = len(self._scopes) - len(self._idle) == 1

    async def _sleep(self, task: Task, scope: trio.CancelScope) -> None:
        if len(self._idle) >= MAX_IDLE_LOOPS:
            scope.cancel()
            raise trio.ClosedResourceError

        def abort(_: object) -> Abort:
            self._idle.remove(task)
            return Abort.SUCCEEDED

        self._idle.append(task)
        await trio.lowlevel.wait_task_rescheduled(abort)
