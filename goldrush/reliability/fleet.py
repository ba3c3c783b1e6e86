"""The availability of a fleet from its reports, after Lancaster and Rowe."""

import math
from collections.abc import Iterable, Sequence

import msgspec

from goldrush.reliability.estimates import Estimate, availability, discretionary
from goldrush.reliability.reports import CAUSES, OUTSIDE_CAUSES, PLACES, Drop, Report, difference


class Group(msgspec.Struct, frozen=True):
    systems: int
    total_seconds: float
    downtime_seconds: dict[str, float]
    availability: Estimate
    without_power_and_operator: Estimate
    discretionary: Estimate | None


class Fleet(msgspec.Struct, frozen=True):
    deltas_kept: int
    deltas_dropped: dict[Drop, int]
    product_share: Estimate | None
    clustered: Group | None
    standalone: Group | None

    def groups(self) -> dict[str, Group]:
        both = {"clustered": self.clustered, "standalone": self.standalone}
        return {name: group for name, group in both.items() if group}


def analyse(reports: Iterable[Report], share: Estimate | None = None, seed: int = 0) -> Fleet:
    """`share` is the product's share of the downtime, if it is known."""
    deltas = difference(reports)

    def group(clustered: bool) -> Group | None:
        systems = [each for each in deltas.sums if each.system.clustered == clustered]
        return summarise(systems, share, seed) if systems else None

    return Fleet(deltas.kept, deltas.dropped, share, group(True), group(False))


def summarise(systems: Sequence[Report], share: Estimate | None = None, seed: int = 0) -> Group:
    """Pool systems, each given as the sum of its deltas."""
    totals = [each.total for each in systems]
    own = availability([_own_downtime(each) for each in systems], totals, seed)
    by_cause = zip(CAUSES, zip(*(each.downtime for each in systems), strict=True), strict=True)
    return Group(
        systems=len(systems),
        total_seconds=round(math.fsum(totals), PLACES),
        downtime_seconds={cause: round(math.fsum(each), PLACES) for cause, each in by_cause},
        availability=availability([_downtime(each) for each in systems], totals, seed),
        without_power_and_operator=own,
        discretionary=discretionary(own, share) if share else None,
    )


def _downtime(system: Report) -> float:
    return round(sum(system.downtime), PLACES)


def _own_downtime(system: Report) -> float:
    pairs = zip(CAUSES, system.downtime, strict=True)
    own = sum(seconds for cause, seconds in pairs if cause not in OUTSIDE_CAUSES)
    # Correcting the cause of an outage from before the first kept delta can overshoot either way.
    return min(max(own, 0), _downtime(system))
