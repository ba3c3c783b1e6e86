"""Decides who leads a service. Only an in-sync plex holds every acknowledged call."""

from msgspec.structs import replace

from fom.master.view import ClusterView, Load, ServiceChange, about
from fom.model.events import Cause, EventKind
from fom.model.records import Outage, ServiceEntry, Sickness, holders
from fom.model.service import Condition, Service
from fom.peers.heartbeats import Loss

# A mirror that still hears the primary delays a failover for this many failure timeouts. That is
# long enough for the primary to reach the master through another node.
MIRROR_VETO_TIMEOUTS = 4


def decide_primary(entry: ServiceEntry, view: ClusterView, load: Load) -> ServiceChange | None:
    service = entry.service
    if (loss := view.loss(service, service.primary)) is not None:
        return _fail_over(entry, loss, view, load)
    if entry.outage is not None:
        return _close_outage(entry, entry.outage, view)
    return _hand_over(entry, view, load) or _settle_dispute(entry, view)


def is_stranded(service: Service, view: ClusterView) -> bool:
    """Whether every in-sync plex is known to be out of service."""
    return all(view.loss(service, node) is not None for node in service.in_sync)


def promote(
    entry: ServiceEntry, node: str, loss: Loss, why: str, view: ClusterView
) -> ServiceChange:
    """Begin a new epoch under `node`. The old primary stays in sync until the new one drops it."""
    old = entry.service
    failed = loss.cause not in (Cause.PLANNED, Cause.RESTART, Cause.REBOOT)
    absent = old.primary not in view.nodes or view.nodes[old.primary].loss is not None
    service = replace(
        old,
        primary=node,
        epoch=old.epoch + 1,
        plexes=old.plexes if node in old.plexes else (*old.plexes, node),
        deposed=old.primary if node != old.primary and (failed or absent) else None,
    )
    outage = entry.outage or _open_outage(old, loss, view)
    text = f"{why}; {node} is primary in epoch {service.epoch}"
    return ServiceChange(
        replace(entry, service=service, outage=replace(outage, stranded=False)),
        about(service, EventKind.FAILOVER, text, old.primary, loss.cause, outage.steps),
    )


def _open_outage(service: Service, loss: Loss, view: ClusterView) -> Outage:
    began_at = loss.noticed_at - loss.noticing
    began_ns = view.wall_ns - int((view.now - began_at) * 1e9)
    steps = {"noticing": loss.noticing, "deciding": view.now - loss.noticed_at}
    return Outage(loss.cause, service.primary, service.epoch, began_ns, view.term, began_at, steps)


def _fail_over(
    entry: ServiceEntry, loss: Loss, view: ClusterView, load: Load
) -> ServiceChange | None:
    service = entry.service
    why = f"the primary {service.primary} {loss.text}"
    if service.blank and loss.cause is Cause.LOST_DATA:
        return None  # it has nothing to lose, and is about to format
    candidates = [node for node in holders(service) if _may_lead(service, node, view)]
    if candidates:
        best = min(candidates, key=lambda node: _fitness(entry, node, view, load))
        if _still_hears(best, service.primary, loss, view):
            return None
        if service.blank:
            entry = replace(entry, service=replace(service, in_sync=(best,)))
        return promote(entry, best, loss, why, view)
    if not is_stranded(service, view) or (entry.outage is not None and entry.outage.stranded):
        return None
    outage = replace(entry.outage or _open_outage(service, loss, view), stranded=True)
    text = f"{why}, and no copy in sync can take over; it needs {' or '.join(service.in_sync)}"
    return ServiceChange(
        replace(entry, outage=outage),
        about(service, EventKind.UNAVAILABLE, text, service.primary, loss.cause, outage.steps),
    )


def _may_lead(service: Service, node: str, view: ClusterView) -> bool:
    plex = view.plex(service, node)
    if plex is None or node == service.primary:
        return False
    if service.blank:
        return plex.condition is not Condition.FAILED
    # One that is still opening its folder may yet find it empty.
    return node in service.in_sync and not plex.is_opening and view.loss(service, node) is None


def _still_hears(mirror: str, primary: str, loss: Loss, view: ClusterView) -> bool:
    return (
        loss.cause is Cause.SILENCE
        and not view.nodes[mirror].has_lost(primary)
        and view.now - loss.noticed_at < MIRROR_VETO_TIMEOUTS * view.timings.failure
    )


def _fitness(
    entry: ServiceEntry, node: str, view: ClusterView, load: Load
) -> tuple[bool, bool, bool, int]:
    """Rank a candidate for primary. Lower is better."""
    return (
        not view.is_current(entry.service, node),
        not view.nodes[node].settled or node not in entry.service.plexes or node in entry.retiring,
        node != entry.wanted,
        load.primaries[node],
    )


def _hand_over(entry: ServiceEntry, view: ClusterView, load: Load) -> ServiceChange | None:
    """Move a working primary on purpose, and only to a plex that can serve at once."""
    service = entry.service
    if entry.wanted and (entry.wanted == service.primary or entry.wanted not in service.plexes):
        return ServiceChange(replace(entry, wanted=""), None)
    primary = view.nodes[service.primary]
    stays = primary.settled and not _is_moving(service, service.primary, view)
    if (stays and not entry.wanted) or not view.is_current(service, service.primary):
        return None
    ready = [
        node
        for node in service.plexes
        if node != service.primary
        and view.is_current(service, node)
        and not view.nodes[node].is_leaving
        and not _is_moving(service, node, view)
        and (view.nodes[node].sickness is None or primary.is_leaving)
    ]
    if ready and primary.sickness is not None:
        return _evict_primary(entry, ready, primary.sickness, view, load)
    if entry.wanted in ready:
        best, why = entry.wanted, f"the primary was to move to {entry.wanted}"
    elif ready and primary.settled and not stays:
        best = min(ready, key=lambda node: _fitness(entry, node, view, load))
        why = f"the primary {service.primary} moves its copy to another disk"
    elif ready and not primary.settled:
        best = min(ready, key=lambda node: _fitness(entry, node, view, load))
        stopping = primary.is_leaving
        if not stopping and view.nodes[best].draining:
            return None
        why = f"the primary {service.primary} is {'stopping' if stopping else 'being drained'}"
    else:
        return None
    entry = replace(entry, wanted="" if best == entry.wanted else entry.wanted)
    return promote(entry, best, Loss(Cause.PLANNED, why, view.now), why, view)


def _is_moving(service: Service, node: str, view: ClusterView) -> bool:
    plex = view.plex(service, node)
    return plex is not None and plex.moving


def _evict_primary(
    entry: ServiceEntry, ready: list[str], sickness: Sickness, view: ClusterView, load: Load
) -> ServiceChange:
    """This counts as a failure, so the new primary does not wait for the old one's copy."""
    best = min(ready, key=lambda node: _fitness(entry, node, view, load))
    why = f"the primary {entry.service.primary} is sick ({sickness.reason})"
    loss = Loss(sickness.cause, why, view.now, noticing=sickness.stalled)
    return promote(entry, best, loss, why, view)


def _settle_dispute(entry: ServiceEntry, view: ClusterView) -> ServiceChange | None:
    """Say once why the primary stays, when it and a mirror accuse each other."""
    service, primary = entry.service, view.nodes[entry.service.primary]
    accusers = [
        node
        for node in service.plexes
        if primary.has_lost(node)
        and node in view.nodes
        and view.nodes[node].has_lost(service.primary)
        # A node that has just returned reaches its peers one after the other.
        and min(primary.steady_for, view.nodes[node].steady_for) > 3 * view.timings.failure
    ]
    if bool(accusers) == entry.disputed:
        return None
    text = (
        f"{service.primary} and {' and '.join(accusers)} accuse each other; "
        f"the master hears both, and keeps the primary {service.primary}"
    )
    event = about(service, EventKind.KEPT, text, service.primary) if accusers else None
    return ServiceChange(replace(entry, disputed=bool(accusers)), event)


def _close_outage(entry: ServiceEntry, outage: Outage, view: ClusterView) -> ServiceChange | None:
    service = entry.service
    plex = view.plex(service, service.primary)
    if plex is None or not view.is_current(service, service.primary):
        return None
    new_epoch = service.epoch != outage.epoch
    if new_epoch and plex.resumed_epoch != service.epoch:
        return None
    if outage.term == view.term:
        seconds = view.now - outage.began_at
    else:
        seconds = max(0.0, (view.wall_ns - outage.began_ns) / 1e9)
    steps = outage.steps | (plex.steps if new_epoch else {})
    text = f"{service.primary} serves in epoch {service.epoch}, after {seconds:.3f} s"
    return ServiceChange(
        replace(entry, outage=None),
        about(service, EventKind.RESUMED, text, outage.node, outage.cause, steps, seconds),
    )
