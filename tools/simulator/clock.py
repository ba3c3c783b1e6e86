"""Virtual time: the world's agenda, and each host's own imperfect clock."""

import heapq
import itertools
import math
from collections.abc import Callable

import trio

START_OF_WALL = 1_800_000_000.0


class Agenda:
    """Callbacks at set times, all on one task, which is cheaper than a task for each."""

    def __init__(self) -> None:
        self._events: list[tuple[float, int, Callable[[], None]]] = []
        self._order = itertools.count()
        self._sleep = trio.CancelScope()

    def at(self, when: float, callback: Callable[[], None]) -> None:
        heapq.heappush(self._events, (when, next(self._order), callback))
        if when < self._sleep.deadline:
            self._sleep.deadline = when

    async def run(self) -> None:
        events = self._events
        while True:
            now = trio.current_time()
            while events and events[0][0] <= now:
                heapq.heappop(events)[2]()
            with trio.CancelScope(deadline=events[0][0] if events else math.inf) as self._sleep:
                await trio.sleep_forever()


class SimClock:
    """One host's clocks. Sleeps and timeouts stay on true time: only readings drift."""

    def __init__(self, uptime: float) -> None:
        self._rate = 1.0
        self._offset = uptime - trio.current_time()
        self._wall_offset = START_OF_WALL - self._offset

    def now(self) -> float:
        return self._offset + self._rate * trio.current_time()

    def wall_ns(self) -> int:
        return int((self.now() + self._wall_offset) * 1e9)

    def drift(self, share: float) -> None:
        """From now on run fast by this share, or slow if it is negative."""
        reading, self._rate = self.now(), 1.0 + share
        self._offset += reading - self.now()

    def jump(self, seconds: float) -> None:
        """Set the time of day forward, or back. `now` never jumps."""
        self._wall_offset += seconds

    def reboot(self) -> None:
        """`now` starts again from zero, while the time of day goes on."""
        uptime = self.now()
        self._offset -= uptime
        self._wall_offset += uptime
