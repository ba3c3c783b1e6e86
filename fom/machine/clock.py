"""What time it is."""

import time
from typing import Protocol


class Clock(Protocol):
    def now(self) -> float:
        """Seconds on a clock that never jumps and runs on while the machine is suspended."""

    def wall_ns(self) -> int:
        """The time of day. It can jump, so it labels things and decides nothing."""


class SystemClock:
    def now(self) -> float:
        return time.clock_gettime(time.CLOCK_BOOTTIME)

    def wall_ns(self) -> int:
        return time.time_ns()
