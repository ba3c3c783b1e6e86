"""Virtual time: the world's queue of events, and each host's own imperfect clock."""

import heapq
import itertools
import math
from collections.abc import Callable

import trio
from trio.testing import MockClock

START_OF_WALL = 1_800_000_000.0


class EventQueue:
    """Callbacks at set times. They run between tasks' steps, which is far cheaper than a task."""

    def __init__(self, clock: MockClock, fail: Callable[[BaseException], None]) -> None:
        self._clock = clock
        self._fail = fail
        self._events: list[tuple[float, int, Callable[[], None]]] = []
        self._order = itertools.count()

    def at(self, when: float, callback: Callable[[], None]) -> None:
        heapq.heappush(self._events, (when, next(self._order), callback))

    def advance(self, deadline: float) -> bool:
        """With every task asleep, go to the next event or to `deadline`. False if neither comes."""
        events = self._events
        when = min(events[0][0], deadline) if events else deadline
        if when == math.inf:
            return False
        self._clock.jump(max(0.0, when - self._clock.current_time()))
        try:
            while events and events[0][0] <= when:
                heapq.heappop(events)[2]()
        except BaseException as error:
            self._fail(error)
        return True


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
