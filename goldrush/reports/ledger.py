"""The availability ledger in users' words: what `availability --json` prints."""

from collections import defaultdict
from collections.abc import Iterable
from datetime import UTC, datetime

import msgspec

from fom.ledger.records import Blame, LedgerOutage
from fom.ledger.statement import Balance, Line, Statement
from goldrush.reliability.estimates import Estimate, discretionary, ratio
from goldrush.reliability.fleet import Group, summarise
from goldrush.reliability.reports import CAUSES, OUTSIDE_CAUSES, Report, System

PLACES = 3


class VolumeAvailability(msgspec.Struct, frozen=True, kw_only=True):
    name: str
    id: str
    copies: int
    total_seconds: float
    availability: float
    without_power_and_operator: float
    product_share: Estimate | None
    discretionary: Estimate | None
    downtime_seconds: dict[str, float]
    planned_seconds: float
    waiting_seconds: float
    deferred_seconds: float
    outages: int

    def as_report(self, version: str = "", cluster_id: str = "") -> Report:
        system = System(self.id, version, cluster_id, self.name, clustered=self.copies > 1)
        return Report(system, self.total_seconds, tuple(self.downtime_seconds.values()))

    def as_group(self) -> Group:
        return msgspec.structs.replace(
            summarise([self.as_report()]), discretionary=self.discretionary
        )


class OutageReport(msgspec.Struct, frozen=True, kw_only=True):
    volume: str
    volume_id: str
    number: int
    began: datetime
    seconds_ago: float  # since it began, on the ledger's clock
    seconds: float
    ongoing: bool
    cause: Blame
    corrected: bool
    node: str
    evidence: str
    waiting_seconds: float
    deferred_seconds: float
    note: str


class LedgerReport(msgspec.Struct, frozen=True):
    volumes: list[VolumeAvailability]
    outages: list[OutageReport]  # oldest first


def ledger_report(
    statement: Statement, share: Estimate | None = None, seed: int = 0
) -> LedgerReport:
    """Without `share`, each volume's comes from the marks on its outages."""
    outages: defaultdict[str, list[LedgerOutage]] = defaultdict(list)
    for line in statement.lines:
        outages[line.service_id].append(line.outage)
    volumes = [
        _volume(each, share or marked_share(outages[each.service_id], statement.now, seed))
        for each in sorted(statement.balances, key=lambda each: each.name)
    ]
    return LedgerReport(volumes, [_outage(line, statement.now) for line in statement.lines])


def marked_share(outages: Iterable[LedgerOutage], now: float, seed: int = 0) -> Estimate | None:
    """The product's share of the downtime that it may have caused, if any of that is marked."""
    own = [
        each
        for each in outages
        if each.blame.value in CAUSES
        and each.blame.value not in OUTSIDE_CAUSES
        and each.seconds(now)
    ]
    if not any(each.waiting or each.deferred for each in own):
        return None
    left = [max(0.0, each.seconds(now) - each.waiting - each.deferred) for each in own]
    return ratio(left, [each.seconds(now) for each in own], seed)


def _volume(balance: Balance, share: Estimate | None) -> VolumeAvailability:
    sums, total = balance.sums, max(round(balance.total, PLACES), 10**-PLACES)
    downtime = {cause: round(sums.downtime.get(Blame(cause), 0.0), PLACES) for cause in CAUSES}
    own = sum(seconds for cause, seconds in downtime.items() if cause not in OUTSIDE_CAUSES)
    without = max(0.0, 1 - own / total)
    return VolumeAvailability(
        name=balance.name,
        id=balance.service_id,
        copies=balance.copies,
        total_seconds=total,
        availability=max(0.0, 1 - sum(downtime.values()) / total),
        without_power_and_operator=without,
        product_share=share,
        # The ledger has every outage, not a sample, so only the share is uncertain.
        discretionary=share and discretionary(Estimate(without, 0.0), share),
        downtime_seconds=downtime,
        planned_seconds=round(sums.downtime.get(Blame.PLANNED, 0.0), PLACES),
        waiting_seconds=round(sums.waiting, PLACES),
        deferred_seconds=round(sums.deferred, PLACES),
        outages=balance.outages,
    )


def _outage(line: Line, now: float) -> OutageReport:
    outage = line.outage
    return OutageReport(
        volume=line.name,
        volume_id=line.service_id,
        number=outage.number,
        began=datetime.fromtimestamp(round(outage.began_ns / 1e9, PLACES), UTC),
        seconds_ago=round(now - outage.began, PLACES),
        seconds=round(outage.seconds(now), PLACES),
        ongoing=outage.ended is None,
        cause=outage.blame,
        corrected=outage.corrected,
        node=outage.node,
        evidence="; ".join(filter(None, (outage.evidence, outage.sequel))),
        waiting_seconds=outage.waiting,
        deferred_seconds=outage.deferred,
        note=outage.note,
    )
