"""Carries the ledger's clock from one reading to the next, whatever the time of day does."""

from typing import NamedTuple

from fom.ledger.records import ClockReading

# The master writes the ledger's clock this often, in seconds.
TICK = 5.0
# A master that is heard leading has written it within this long, or is about to be deposed.
SLACK = 3 * TICK


class Witness(NamedTuple):
    """When this node last heard another one lead, on its own steady clock."""

    clock: str
    term: int
    steady: float


def elapsed(before: ClockReading, after: ClockReading, witness: Witness | None) -> float:
    if not before.wall_ns:
        return 0.0
    if before.clock and before.clock == after.clock:
        return max(0.0, after.steady - before.steady)
    # Two machines, or two boots, share only the time of day.
    by_day = (after.wall_ns - before.wall_ns) / 1e9
    if witness is not None and (witness.clock, witness.term) == (after.clock, before.term):
        since = max(0.0, after.steady - witness.steady)
        if not 0 <= by_day <= since + SLACK:
            return since
    return max(0.0, by_day)
