"""Carries the ledger's clock from one reading to the next, whatever the time of day does."""

from typing import NamedTuple

from fom.ledger.records import ClockReading

# The master writes the ledger's clock this often, in seconds.
TICK_SECONDS = 5.0
# A master that is heard leading has written the clock within this many seconds, or is about to be
# deposed.
SLACK_SECONDS = 3 * TICK_SECONDS


class MasterSighting(NamedTuple):
    """When this node last heard another one lead, on its own steady clock."""

    clock: str
    term: int
    steady: float


def elapsed(before: ClockReading, after: ClockReading, sighting: MasterSighting | None) -> float:
    if not before.wall_ns:
        return 0.0
    if before.clock and before.clock == after.clock:
        return max(0.0, after.steady - before.steady)
    # Two machines, or two boots, share only the time of day.
    by_day = (after.wall_ns - before.wall_ns) / 1e9
    if sighting is not None and (sighting.clock, sighting.term) == (after.clock, before.term):
        since = max(0.0, after.steady - sighting.steady)
        if not 0 <= by_day <= since + SLACK_SECONDS:
            return since
    return max(0.0, by_day)
