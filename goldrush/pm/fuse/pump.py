"""Schedules pyfuse3's request loops, so that a request that need not wait switches no task.

pyfuse3 reaches trio through one replaceable name (that is how it runs on asyncio), and a `Pump`
takes that name. Left to itself, pyfuse3 wakes another task for each request, which costs more
than most handlers do. Here one task reads, and hands the job on only when its handler blocks.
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

from goldrush.pm.fuse.channel import request

MOST_IDLE = 32
LONGEST_RUN = 16  # requests in a row before other tasks get their turn
_NEVER = (1 << 31) - 1

Work = Coroutine[Any, Any, None]


class Pump:
    _nursery: trio.Nursery

    def __init__(self) -> None:
        self._loop: Callable[[], Work] | None = None
        self._reader: Task | None = None
        self._polling = False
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
                if self._reader is task and not self._polling:
                    self._reader = None
                    if not self._idle.unpark():
                        self._nursery.start_soon(self._work)
                outcome = yield trap

    async def _next_request(self, fd: int) -> None:
        if self._deferred is not None:
            work, self._deferred = self._deferred, None
            await work
        task = current_task()
        if self._reader is not task:
            if len(self._idle) >= MOST_IDLE:
                raise trio.ClosedResourceError  # ends this loop
            await self._idle.park()
            self._reader = task
        elif request[4] and self._run < LONGEST_RUN:  # the last read found a request
            self._run += 1
            return
        self._run = 0
        self._polling = True
        try:
            await trio.lowlevel.wait_readable(fd)
        finally:
            self._polling = False
