"""Schedules pyfuse3's request loops, so that a request that need not wait switches no task.

pyfuse3 reaches trio through one replaceable name (that is how it runs on asyncio), and a `Pump`
takes that name. Left to itself, pyfuse3 wakes another task for each request, which costs more
than most handlers do. Here one task waits for requests, and hands that job on if its handler
blocks. A task that has just answered takes the next request itself, if there is one.
There is no limit on blocked handlers, so unlocks and interrupts always get in.
"""

import contextlib
import types
from collections.abc import AsyncIterator, Callable, Coroutine, Generator
from functools import partial
from typing import Any

import pyfuse3
import trio
from trio.lowlevel import Task, current_task

from goldrush.pm.fuse.channel import may_linger, request

MOST_IDLE = 32
LONGEST_RUN = 16  # requests in a row before other tasks get their turn
_NEVER = (1 << 31) - 1

Work = Coroutine[Any, Any, None]


class Pump:
    _nursery: trio.Nursery

    def __init__(self) -> None:
        self._loop: Callable[[], Work] | None = None
        self._reader: Task | None = None
        self._last: Task | None = None  # that read
        self._waiting = False  # whether the task that is running waits for a request
        self._blocked = 0  # handlers
        self._run = 0
        self._idle = trio.lowlevel.ParkingLot()
        self._deferred: Work | None = None

    async def run(self) -> None:
        """Handle requests until the volume is unmounted."""
        pyfuse3.trio = types.SimpleNamespace(  # type: ignore[attr-defined]
            ClosedResourceError=trio.ClosedResourceError,
            Lock=contextlib.nullcontext,
            open_nursery=self._open_nursery,
            lowlevel=types.SimpleNamespace(
                current_task=current_task,
                current_trio_token=trio.lowlevel.current_trio_token,
                wait_readable=self._next_request,
            ),
        )
        await pyfuse3.main(min_tasks=_NEVER, max_tasks=0)

    def defer(self, work: Work) -> None:
        """From a screened request's handler: start `work` before the next request is read."""
        self._deferred = work

    def start_soon(self, loop: Callable[..., Work], *args: object, name: str) -> None:
        """pyfuse3 asks for more loops after some have ended, but only one may read."""
        if self._loop is None:
            self._loop = partial(loop, *args)
            self._nursery.start_soon(self._work)

    @contextlib.asynccontextmanager
    async def _open_nursery(self) -> AsyncIterator["Pump"]:
        async with trio.open_nursery() as self._nursery:
            yield self

    async def _work(self) -> None:
        assert self._loop is not None
        task = self._reader = current_task()
        await self._drive(self._loop(), task)
        if self._reader is task:  # it read that the mount has ended
            self._nursery.cancel_scope.cancel()

    @types.coroutine
    def _drive(self, loop: Work, task: Task) -> Generator[Any, Any, None]:
        """`await loop`, but notice when it blocks on anything but the next request."""
        outcome = None
        with contextlib.suppress(StopIteration):
            while True:
                trap = loop.send(outcome)
                blocks, self._waiting, self._run = not self._waiting, False, 0
                if blocks and self._reader is task:
                    self._reader = None
                    if not self._idle.unpark():
                        self._nursery.start_soon(self._work)
                self._blocked += blocks
                outcome = yield trap
                self._blocked -= blocks

    async def _next_request(self, fd: int) -> None:
        if self._deferred is not None:
            work, self._deferred = self._deferred, None
            await work
        task = current_task()
        has_answered = request[4] or self._last is not task  # else its last read found nothing
        if has_answered and self._run < LONGEST_RUN:
            self._run += 1
        else:
            if self._reader is not task:
                if len(self._idle) >= MOST_IDLE:
                    raise trio.ClosedResourceError  # ends this loop
                self._waiting = True
                await self._idle.park()
                self._reader = task
            self._waiting = True
            await trio.lowlevel.wait_readable(fd)
        self._last = task
        may_linger.value = not self._blocked
