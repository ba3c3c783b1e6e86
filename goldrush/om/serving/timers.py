"""Runs callbacks at later times. All share one task, which is much cheaper than one each."""

import heapq
import itertools
import math
from collections.abc import Callable

import trio

from fom.machine.clock import Clock

GRAIN_SECONDS = 0.02  # what falls due within this many seconds shares one wake-up


class Timers:
    def __init__(self, clock: Clock) -> None:
        self.now = clock.now
        self._heap: list[tuple[float, int, Callable[[], None]]] = []
        self._order = itertools.count()
        self._sleep = trio.CancelScope()
        self._wakes_at = -math.inf

    def at(self, when: float, action: Callable[[], None]) -> None:
        heapq.heappush(self._heap, (when, next(self._order), action))
        if when + GRAIN_SECONDS < self._wakes_at:
            self._wakes_at = -math.inf
            self._sleep.cancel()

    def after(self, seconds: float, action: Callable[[], None]) -> None:
        self.at(self.now() + seconds, action)

    async def run(self) -> None:
        while True:
            now = self.now()
            while self._heap and self._heap[0][0] <= now:
                heapq.heappop(self._heap)[2]()
            self._wakes_at = self._heap[0][0] + GRAIN_SECONDS if self._heap else math.inf
            with trio.CancelScope() as self._sleep:
                await trio.sleep(max(self._wakes_at - self.now(), 0))
            self._wakes_at = -math.inf


class CoalescedTimer:
    """An action that runs a little after it is first asked for, however often that was."""

    def __init__(self, timers: Timers, delay: float, action: Callable[[], None]) -> None:
        self._timers, self._delay, self._action = timers, delay, action
        self._due = False

    def ask(self) -> None:
        if not self._due:
            self._due = True
            self._timers.after(self._delay, self._run)

    def _run(self) -> None:
        self._due = False
        self._action()
