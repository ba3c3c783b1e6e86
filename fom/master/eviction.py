"""Keeps sick hosts out of service, and lets them back in once they have been well for a while.

Being in `ClusterRecord.sick` is all that an eviction is. The other decisions do the rest:
`failover.py` hands the host's primaries over, each primary drops its copy there, and `copies.py`
places a new copy and gives up the old one only after that is in sync.
"""

from collections.abc import Mapping

from msgspec.structs import replace

from fom.health.verdict import is_minority
from fom.master.transaction import Transaction
from fom.master.view import ClusterView
from fom.model.events import Event, EventKind
from fom.model.records import Eviction, Sickness
from fom.model.service import Service

# In failure timeouts:
FIRST_PROBATION_TIMEOUTS = 50  # It doubles with each eviction of the same host,
LONGEST_PROBATION_TIMEOUTS = 6000
FORGIVEN_TIMEOUTS = 6000  # unless the host has been in service for this long since the last.
# A host that has been well or down for this long gives its place to one that is sick now.
GIVES_WAY_TIMEOUTS = 8


def probation(eviction: Eviction, view: ClusterView) -> float:
    """For how many seconds on end the host has to be well before it is let back in."""
    timeouts = FIRST_PROBATION_TIMEOUTS * 2 ** min(eviction.count - 1, 20)
    return min(timeouts, LONGEST_PROBATION_TIMEOUTS) * view.timings.failure


def decide_evictions(txn: Transaction) -> None:
    view = txn.view
    for name, node in view.nodes.items():
        eviction = txn.cluster.evictions.get(name)
        if txn.is_full:
            return
        if eviction is not None and not eviction.ended_ns:
            if has_recovered(node.well_for, probation(eviction, view)):
                why = f"has been well for {probation(eviction, view):,.0f} s, and takes work again"
                _readmit(txn, name, why)
        # A witness holds no copies, and the nodes already keep a sick one from being the master.
        elif node.diagnosis is not None and not node.member.witness and _make_room_for(txn, name):
            _evict(txn, name, node.diagnosis, eviction)


def has_recovered(well_for: float, probation_seconds: float) -> bool:
    return well_for >= probation_seconds


def distrusts_drop(service: Service, mirror: str, view: ClusterView) -> bool:
    """Whether to put off a primary's request to drop a mirror, as the primary may be at fault.

    A primary with a bad link finds its mirrors silent. If it dropped them it would hold the last
    copy in sync, and could not be evicted.
    """
    primary = service.primary
    if primary not in view.nodes or not view.is_current(service, mirror):
        return False
    if view.nodes[mirror].sickness is not None or mirror not in service.plexes:
        return False
    return view.nodes[primary].sickness is not None or any(
        name != mirror for name in view.nodes[primary].doubted_by
    )


def _make_room_for(txn: Transaction, name: str) -> bool:
    """Whether one more host may be kept out. If need be, this ends another's probation early.

    Otherwise a host that is mended, or one that has died, would protect a sick one for an hour or
    for ever.
    """
    view = txn.view
    out = [each for each in txn.cluster.sick if each in view.nodes]
    if is_minority(len(out) + 1, len(view.nodes)):
        return True
    if not is_minority(len(out), len(view.nodes)):
        return False
    long_enough = GIVES_WAY_TIMEOUTS * view.timings.failure
    for other in out:
        node = view.nodes[other]
        is_down = node.loss is not None and view.now - node.loss.noticed_at >= long_enough
        if is_down or node.well_for >= long_enough:
            state = "is down" if is_down else "is well"
            _readmit(txn, other, f"{state}, and its probation ends so that {name} can be kept out")
            return True
    return False


def _evict(txn: Transaction, name: str, diagnosis: Sickness, last: Eviction | None) -> None:
    view = txn.view
    memory_ns = FORGIVEN_TIMEOUTS * view.timings.failure * 1e9
    earlier = last.count if last is not None and view.wall_ns - last.ended_ns < memory_ns else 0
    eviction = Eviction(diagnosis, count=earlier + 1)
    text = (
        f"{name} is sick: {diagnosis.reason}; "
        f"it is kept out until it has been well for {probation(eviction, view):,.0f} s"
    )
    _record(txn, {name: eviction}, Event(EventKind.MEMBERSHIP, text, node=name))


def _readmit(txn: Transaction, name: str, why: str) -> None:
    ended = replace(txn.cluster.evictions[name], ended_ns=txn.view.wall_ns)
    _record(txn, {name: ended}, Event(EventKind.MEMBERSHIP, f"{name} {why}", node=name))


def _record(txn: Transaction, change: Mapping[str, Eviction], event: Event) -> None:
    kept = {name: each for name, each in txn.cluster.evictions.items() if name in txn.view.nodes}
    txn.cluster = replace(txn.cluster, evictions={**kept, **change})
    txn.events.append(event)
