"""Availability reports, and the filtered differences between consecutive ones."""

import enum
from collections.abc import Iterable

import msgspec

CAUSES = ("disk", "hardware", "network", "software", "operator", "power", "likely_power")
# Nothing that the product could have prevented.
OUTSIDE_CAUSES = frozenset({"operator", "power", "likely_power"})
DAY = 86400
SETTLING_SECONDS = 28 * DAY
LONGEST_SECONDS = 90 * DAY
# Counters have fractions, so sums of their differences are rounded to this many places.
PLACES = 6


class System(msgspec.Struct, frozen=True):
    """A change to any of these, such as an upgrade or a move, begins a new system."""

    system_id: str
    version: str
    domain: str
    hostname: str
    clustered: bool


class Report(msgspec.Struct, frozen=True):
    """Seconds in service, and of downtime in the order of CAUSES: so far, or over one delta."""

    system: System
    total: float
    downtime: tuple[float, ...]


class Drop(enum.Enum):
    """Why a delta is left out. The first that applies is counted."""

    SETTLING = "first_28_days"
    NOT_POSITIVE = "not_positive"
    TOO_LONG = "over_90_days"
    NEGATIVE_DOWNTIME = "negative_downtime"
    EXCESS_DOWNTIME = "downtime_exceeds_total"


class Deltas(msgspec.Struct):
    sums: list[Report]  # of the kept deltas, for each system that has any
    kept: int
    dropped: dict[Drop, int]


def difference(reports: Iterable[Report]) -> Deltas:
    """Difference each system's consecutive reports, in the order given."""
    last: dict[System, Report] = {}
    sums: dict[System, Report] = {}
    kept, dropped = 0, dict.fromkeys(Drop, 0)
    for report in reports:
        system = report.system
        before, last[system] = last.get(system), report
        if before is None:
            continue
        delta = _add(report, before, -1)
        if reason := _reason_to_drop(before, delta):
            dropped[reason] += 1
        else:
            kept += 1
            sums[system] = _add(sums[system], delta, 1) if system in sums else delta
    return Deltas(list(sums.values()), kept, dropped)


def _add(one: Report, other: Report, sign: int) -> Report:
    downtime = tuple(a + sign * b for a, b in zip(one.downtime, other.downtime, strict=True))
    return Report(one.system, one.total + sign * other.total, downtime)


def _reason_to_drop(before: Report, delta: Report) -> Drop | None:
    # One cause may shrink, when an operator corrects it: only the sum has to make sense.
    total, down = round(delta.total, PLACES), round(sum(delta.downtime), PLACES)
    if before.total < SETTLING_SECONDS:
        return Drop.SETTLING
    if total <= 0:
        return Drop.NOT_POSITIVE
    if total > LONGEST_SECONDS:
        return Drop.TOO_LONG
    if down < 0:
        return Drop.NEGATIVE_DOWNTIME
    if down > total:
        return Drop.EXCESS_DOWNTIME
    return None
