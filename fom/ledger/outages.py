"""Opens, explains and closes the outages of one account."""

from fom.ledger.attribution import INITIAL_BLAME, explain
from fom.ledger.records import Absence, Account, Blame, ClusterAccount, LedgerOutage
from fom.model.events import Cause, Event, EventKind

MAX_EVIDENCE = 300
# News of one failure reaches the master by several ways, within this many seconds.
SAME_FAILURE_SECONDS = 2.0
# After an election, nodes say within this many seconds whether they have started anew.
FIRST_REPORT_SECONDS = 10.0

_RETURNS = (Cause.RESTART, Cause.REBOOT)
_OF_A_NODE = (None, Cause.SILENCE, Cause.RESET, *_RETURNS)


def lead_time(event: Event) -> float:
    """Seconds from a failure to the event that tells of it."""
    return event.steps.get("noticing", 0.0) + event.steps.get("deciding", 0.0)


def begin(
    account: Account, cluster: ClusterAccount, event: Event, seconds_ago: float
) -> LedgerOutage:
    number = account.outages[-1].number + 1 if account.outages else 1
    blame, evidence = INITIAL_BLAME[event.cause], event.text[:MAX_EVIDENCE]
    outage = LedgerOutage(
        number, cluster.now, event.time_ns, event.node, event.cause, blame, evidence
    )
    account.outages.append(outage)
    _backdate(account, outage, cluster.now - seconds_ago)
    review(account, cluster, outage.node)
    return outage


def lose_primary(account: Account, cluster: ClusterAccount, event: Event) -> None:
    outage, ago = account.open, lead_time(event)
    if outage and outage.blame is Blame.PLANNED and event.cause not in (Cause.PLANNED, *_RETURNS):
        # A real failure in planned work is not planned. The event's steps are still the plan's.
        absence = cluster.absences.get(event.node)
        failed_at = absence.since if absence and absence.until is None else cluster.now
        outage.ended = max(outage.began, failed_at)
        ago, outage = cluster.now - outage.ended, None
    if outage is None:
        outage = begin(account, cluster, event, ago)
        outage.failover = event.cause not in _RETURNS
    outage.failover &= event.kind is EventKind.FAILOVER
    outage.by_pause = False


def lose_mirror(account: Account, cluster: ClusterAccount, event: Event) -> None:
    """Count the pause from when a mirror fails until the store shows it out of sync."""
    if account.open is not None:
        return
    last = account.outages[-1] if account.outages else None
    absence = cluster.absences.get(event.node)
    away = absence is not None and absence.until is None
    if last and last.node == event.node and away and absence and last.absence == absence.since:
        last.ended = cluster.now  # the new primary was still waiting to go on without the old one
    elif event.seconds is not None or away:
        outage = begin(account, cluster, event, event.seconds or 0.0)
        outage.ended, outage.failover = cluster.now, True


def add_client_wait(account: Account, cluster: ClusterAccount, event: Event) -> None:
    """Count a wait that has just ended. If it overlaps the last outage, it widens that one."""
    seconds = event.seconds or 0.0
    last = account.outages[-1] if account.outages else None
    if last is None or (last.ended is not None and last.ended < cluster.now - seconds):
        begin(account, cluster, event, seconds).ended = cluster.now
    else:
        _backdate(account, last, cluster.now - seconds)
        if last.ended is not None:
            last.ended = cluster.now


def resume(account: Account, cluster: ClusterAccount, seconds_ago: float = 0.0) -> None:
    if (outage := account.open) is not None:
        outage.by_pause = cluster.paused
        outage.ended = None if cluster.paused else max(outage.began, cluster.now - seconds_ago)


def review(account: Account, cluster: ClusterAccount, node: str) -> bool:
    """Bring in what is now known of a node's absence. Returns whether any outage was its."""
    if (absence := cluster.absences.get(node)) is None:
        return False
    found = False
    for outage in reversed(account.outages):
        if outage.ended is not None and outage.ended < absence.since - SAME_FAILURE_SECONDS:
            break
        if outage.node != node:
            continue
        if outage.absence is None and _explains(absence, account, outage):
            outage.absence = absence.since
            _backdate(account, outage, absence.since)
        if outage.absence == absence.since:
            blame, outage.sequel = explain(node, cluster.absences)
            outage.blame = outage.blame if outage.corrected else blame
            found = True
    return found


def trim(account: Account, keep: int) -> None:
    while len(account.outages) > keep:
        account.earlier.add(account.outages.pop(0), 0.0)


def _explains(absence: Absence, account: Account, outage: LedgerOutage) -> bool:
    if outage.seen not in _OF_A_NODE:
        return False
    if absence.until is None:
        return True
    if outage.seen in _RETURNS:
        # Every change of primary is an outage, so this node has led since the last one.
        return absence.back in _RETURNS and absence.until > _floor(account, outage)
    return absence.lost is None and absence.until > outage.began - FIRST_REPORT_SECONDS


def _backdate(account: Account, outage: LedgerOutage, to: float) -> None:
    began = max(_floor(account, outage), min(outage.began, to))
    outage.began_ns -= round((outage.began - began) * 1e9)
    outage.began = began


def _floor(account: Account, outage: LedgerOutage) -> float:
    """Return the earliest time at which an outage can begin, so no second is counted twice."""
    place = outage.number - account.outages[0].number
    return (account.outages[place - 1].ended if place else None) or account.born
