"""Works out the cluster's status from the records and from what the nodes have just answered."""

from collections.abc import Mapping

from fom.config import Config
from fom.master.placement import LOW_SPACE
from fom.model.records import ServiceEntry, Viability, holders
from fom.model.service import Condition, Service
from fom.model.status import CopyStatus, NodeStatus, ServiceState, ServiceStatus, Status
from fom.node.local_state import plex_path
from fom.peers.record_cache import RecordCache
from fom.protocol.messages import Inspection, PlexDetail

DAY = 86400
EXPIRY_WARNING = 30 * DAY
_OUT_OF_SERVICE = (Condition.FAILED, Condition.UNUSABLE)


def overview(
    config: Config,
    records: RecordCache,
    master: str | None,
    answers: Mapping[str, Inspection],
    absences: Mapping[str, str],
    now: float,
) -> Status:
    """`absences` says why a node has not answered, and `now` is in seconds since 1970."""
    sick = records.cluster.sick
    nodes = tuple(
        NodeStatus(
            member=member,
            up=name in answers,
            draining=name in records.cluster.draining,
            detail="" if name in answers else absences.get(name, "does not answer"),
            total_bytes=answers[name].total_bytes if name in answers else 0,
            free_bytes=answers[name].free_bytes if name in answers else 0,
            sick=sick[name].reason if name in sick else "",
        )
        for name, member in records.members.items()
    )
    entries = sorted(records.entries.values(), key=lambda entry: entry.service.number)
    orphans = sorted({name for answer in answers.values() for name in answer.orphans})
    return Status(
        master=master,
        paused=records.viability.paused,
        unrecorded=tuple(orphans),
        warnings=tuple(_warnings(nodes, master, orphans, answers, now)),
        nodes=nodes,
        services=tuple(
            _service(config, entry, answers, records.viability)
            for entry in entries
            if not entry.deleted
        ),
    )


def _service(
    config: Config, entry: ServiceEntry, answers: Mapping[str, Inspection], viability: Viability
) -> ServiceStatus:
    service = entry.service
    plexes = {
        node: plex
        for node in holders(service)
        if node in answers and (plex := answers[node].plexes.get(service.id)) is not None
    }
    primary = plexes.get(service.primary)
    catch_ups = {each.node: each for each in primary.status.catch_ups} if primary else {}
    copies = tuple(
        CopyStatus(
            node=node,
            in_sync=node in service.in_sync,
            path=plexes[node].path if node in plexes else plex_path(config, node, service.id),
            condition=plexes[node].status.condition if node in plexes else None,
            detail=plexes[node].status.detail if node in plexes else "",
            catch_up=catch_ups.get(node),
            counters=plexes[node].counters if node in plexes else {},
        )
        for node in holders(service)
    )
    if not _is_current(service, service.primary, plexes):
        state, reason, needs = _not_serving(service, plexes, answers)
    elif viability.paused:
        state, reason, needs = (
            ServiceState.UNAVAILABLE,
            f"the cluster is paused: {viability.paused}",
            (),
        )
    elif service.id in viability.unrecorded:
        state, reason, needs = ServiceState.DEGRADED, "it cannot fail over without its record", ()
    else:
        state, reason, needs = _serving(entry, plexes, answers)
    return ServiceStatus(
        service=service,
        state=state,
        reason=reason,
        needs=needs,
        used_bytes=primary.status.used_bytes if primary else 0,
        copies=copies,
    )


def _is_current(service: Service, node: str, plexes: Mapping[str, PlexDetail]) -> bool:
    role = Condition.SERVING if node == service.primary else Condition.FOLLOWING
    if node not in plexes or node not in service.in_sync:
        return False
    return (plexes[node].status.condition, plexes[node].status.epoch) == (role, service.epoch)


def _trouble(node: str, plexes: Mapping[str, PlexDetail], up: Mapping[str, object]) -> str:
    if node not in up:
        return f"{node} is down"
    if node in plexes and plexes[node].status.condition in _OUT_OF_SERVICE:
        status = plexes[node].status
        return f"the copy on {node} is {status.condition.value}" + _aside(status.detail)
    return ""


def _not_serving(
    service: Service, plexes: Mapping[str, PlexDetail], up: Mapping[str, object]
) -> tuple[ServiceState, str, tuple[str, ...]]:
    troubles = {node: why for node in service.in_sync if (why := _trouble(node, plexes, up))}
    if len(troubles) == len(service.in_sync):
        reason = f"{'; '.join(troubles.values())}; no other copy is in sync"
        return ServiceState.UNAVAILABLE, reason, service.in_sync
    if service.primary in troubles:
        return (
            ServiceState.UNAVAILABLE,
            f"{troubles[service.primary]}; the master has yet to act",
            (),
        )
    status = plexes[service.primary].status if service.primary in plexes else None
    if status is not None and status.condition is Condition.WAITING:
        reason = f"{service.primary} waits" + _aside(status.detail)
        return ServiceState.UNAVAILABLE, reason, tuple(troubles)
    return ServiceState.RECOVERING, f"{service.primary} is starting epoch {service.epoch}", ()


def _serving(
    entry: ServiceEntry, plexes: Mapping[str, PlexDetail], up: Mapping[str, object]
) -> tuple[ServiceState, str, tuple[str, ...]]:
    service = entry.service
    behind = [node for node in service.plexes if not _is_current(service, node, plexes)]
    broken = tuple(
        node
        for node in behind
        if node not in up or (node in plexes and plexes[node].status.condition is Condition.FAILED)
    )
    if catching_up := [node for node in behind if node not in broken]:
        return ServiceState.RECOVERING, f"{' and '.join(catching_up)} catching up", ()
    if broken:
        return (
            ServiceState.DEGRADED,
            "; ".join(_trouble(node, plexes, up) for node in broken),
            broken,
        )
    dropping = plexes[service.primary].status.dropping
    if leaving := [node + _aside(dropping[node]) for node in service.plexes if node in dropping]:
        reason = f"{service.primary} has asked to go on without {' and '.join(leaving)}"
        return ServiceState.DEGRADED, reason, ()
    if len(service.plexes) < service.copies:
        return ServiceState.DEGRADED, f"no node is free for copy {len(service.plexes) + 1}", ()
    if len(holders(service)) > service.copies or entry.wanted not in ("", service.primary):
        return ServiceState.RECOVERING, "it is being moved", ()
    return ServiceState.HEALTHY, "", ()


def _aside(detail: str) -> str:
    return f" ({detail})" if detail else ""


def _warnings(
    nodes: tuple[NodeStatus, ...],
    master: str | None,
    orphans: list[str],
    answers: Mapping[str, Inspection],
    now: float,
) -> list[str]:
    warnings = []
    if master is None:
        warnings.append(
            "there is no master, so nothing can fail over; it takes most voters, and the store"
        )
    warnings += [
        f"{node.member.name} is sick, and is kept out until it is well: {node.sick}"
        for node in nodes
        if node.sick
    ]
    if orphans:
        warnings.append(
            f"the store has no current record of {', '.join(orphans)}; "
            "run `goldrush cluster rebuild`"
        )
    warnings += [
        f"{node.member.name} has under {LOW_SPACE:.0%} of its disk free"
        for node in nodes
        if node.free_bytes < LOW_SPACE * node.total_bytes
    ]
    expiries: dict[str, float] = {}
    for answer in answers.values():
        expiries |= answer.expiries
    warnings += [
        f"the certificate of {holder} expires in {max(0, int((expires - now) / DAY))} days; "
        "run `goldrush credential renew`"
        for holder, expires in sorted(expiries.items())
        if expires - now < EXPIRY_WARNING
    ]
    return warnings
