"""Times small synced writes to one disk, and says when it is sick beside its node's other disks."""

from collections import deque
from collections.abc import Iterable
from statistics import mean, median_low

from fom.health.verdict import BUSY_DISK_OPERATIONS, DISK_FAR_WORSE, HUNG_DISK_TIMEOUTS
from fom.health.vitals import TYPICAL_OF, WORST_OF


class DiskTimes:
    """The latest measurements. One write is started in each `period`, unless one is under way."""

    def __init__(self, period: float) -> None:
        self.period = period
        self.writes: deque[float] = deque([0.0] * TYPICAL_OF, maxlen=WORST_OF)
        self.operation_rates: deque[float] = deque([0.0], maxlen=HUNG_DISK_TIMEOUTS)
        # Waiting is counted in periods, so that a node that was itself stopped blames no disk.
        self.periods_waited: int | None = None  # None while no write is under way

    @property
    def waiting(self) -> float:
        return (self.periods_waited or 0) * self.period

    @property
    def worst(self) -> float:
        return max(self.waiting, *self.writes)

    @property
    def operations_per_second(self) -> int:
        return round(mean(self.operation_rates))


def sickness_of(own: DiskTimes, others: Iterable[DiskTimes]) -> str:
    """Why a disk is sick, or nothing. A disk that gets much work done is busy, and not sick."""
    best = min((each.worst for each in others), default=None)
    is_hung = own.waiting >= HUNG_DISK_TIMEOUTS * own.period
    seconds = own.waiting if is_hung else median_low(list(own.writes)[-TYPICAL_OF:])
    if best is None or seconds < max(own.period / 8, DISK_FAR_WORSE * best):
        return ""
    if own.operations_per_second >= BUSY_DISK_OPERATIONS:
        return ""
    return (
        f"a small synced write takes {'over ' * is_hung}{1000 * seconds:,.0f} ms, "
        f"against at most {max(1000 * best, 1):,.0f} ms on another of the node's disks"
    )
