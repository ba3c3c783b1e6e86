"""Works out the cluster's status from the records and from what the nodes have just answered."""

from collections.abc import Collection, Mapping

from fom.config import Config
from fom.model.records import ServiceEntry, Viability, holders
from fom.model.service import STALL_TIMEOUTS, Condition, Service
from fom.model.status import (
    LOW_SPACE,
    CopyStatus,
    DeletedService,
    NodeStatus,
    Relay,
    ServiceState,
    ServiceStatus,
    Status,
    is_nearly_full,
)
from fom.model.traffic import total_of
from fom.node.certificates import expiry_warnings
from fom.node.local_state import plex_path
from fom.peers.record_cache import RecordCache
from fom.protocol.messages import Inspection, PlexDetail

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
            etcd_trouble=answers[name].etcd_trouble if name in answers else "",
            sick=sick[name].reason if name in sick else "",
            disks=answers[name].disks if name in answers else (),
        )
        for name, member in records.members.items()
    )
    entries = sorted(records.entries.values(), key=lambda entry: entry.service.number)
    orphans = sorted({name for answer in answers.values() for name in answer.orphans})
    services = tuple(
        _service(config, entry, answers, records.viability, sick, has_master=master is not None)
        for entry in entries
        if not entry.deleted
    )
    relays = tuple(relay for answer in answers.values() for relay in answer.relays)
    return Status(
        master=master,
        paused=records.viability.paused,
        unrecorded=tuple(orphans),
        warnings=tuple(
            _warnings(nodes, master, orphans, answers, now)
            + _disk_warnings(nodes)
            + _space_warnings(nodes, services)
            + _relay_warnings(relays)
        ),
        nodes=nodes,
        services=services,
        relays=relays,
        deleted=tuple(
            DeletedService(entry.service, entry.kept_until_ns)
            for entry in sorted(entries, key=lambda entry: entry.kept_until_ns)
            if entry.kept_until_ns
        ),
    )


def _service(
    config: Config,
    entry: ServiceEntry,
    answers: Mapping[str, Inspection],
    viability: Viability,
    sick: Collection[str],
    *,
    has_master: bool,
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
        longest = STALL_TIMEOUTS * config.timings.failure
        state, reason, needs = _not_serving(
            service, plexes, answers, longest, has_master=has_master
        )
    elif viability.paused:
        state, reason, needs = (
            ServiceState.UNAVAILABLE,
            f"the cluster is paused: {viability.paused}",
            (),
        )
    elif stalled := _stalled(service, plexes, answers):
        state, (reason, needs) = ServiceState.UNAVAILABLE, stalled
    elif service.id in viability.unrecorded:
        state, reason, needs = ServiceState.DEGRADED, "it cannot fail over without its record", ()
    else:
        state, reason, needs = _serving(entry, plexes, answers, sick)
    return ServiceStatus(
        service=service,
        state=state,
        reason=reason,
        needs=needs,
        used_bytes=primary.status.used_bytes if primary else 0,
        snapshots=primary.status.snapshots if primary else None,
        quotas=primary.status.quotas if primary else (),
        copies=copies,
        total_bytes=primary.status.total_bytes if primary else 0,
        free_bytes=primary.status.free_bytes if primary else 0,
        clients=tuple(sorted({c for a in answers.values() for c in a.clients.get(service.id, ())})),
        traffic=total_of(primary.traffic.values()) if primary else None,
    )


def _stalled(
    service: Service, plexes: Mapping[str, PlexDetail], up: Mapping[str, object]
) -> tuple[str, tuple[str, ...]] | None:
    """Return why calls wait although the primary serves, and the nodes that they wait for."""
    status = plexes[service.primary].status
    # A lost mirror holds up every call for as long as the store lists it as in sync.
    lost = {
        node: why
        for node in service.in_sync
        if node in status.dropping and (why := _trouble(node, plexes, up))
    }
    if lost:
        reason = f"{'; '.join(lost.values())}, and calls wait until it is back or can be dropped"
        return reason, tuple(lost)
    return None if status.stall is None else (status.stall.reason, ())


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
    service: Service,
    plexes: Mapping[str, PlexDetail],
    up: Mapping[str, object],
    longest_start: float,
    *,
    has_master: bool,
) -> tuple[ServiceState, str, tuple[str, ...]]:
    troubles = {node: why for node in service.in_sync if (why := _trouble(node, plexes, up))}
    if len(troubles) == len(service.in_sync):
        advice, needs = _way_back(service, plexes, up)
        reason = f"{'; '.join(troubles.values())}; no other copy is in sync{advice}"
        return ServiceState.UNAVAILABLE, reason, needs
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
    reason = f"{service.primary} is starting epoch {service.epoch}"
    if not has_master:
        return ServiceState.UNAVAILABLE, f"{reason}, and there is no master", ()
    if status is not None and (lasted := plexes[service.primary].lasted) >= longest_start:
        reason += f", and has been for {lasted:.0f} s{_aside(status.detail)}"
        return ServiceState.UNAVAILABLE, reason, ()
    return ServiceState.RECOVERING, reason, ()


def _way_back(
    service: Service, plexes: Mapping[str, PlexDetail], up: Mapping[str, object]
) -> tuple[str, tuple[str, ...]]:
    """Say what could bring back a service whose in-sync plexes are all out of service.

    A node whose plex is known to be empty is of no use, whatever the record says of it.
    """
    empty = [node for node, plex in plexes.items() if plex.status.condition is Condition.UNUSABLE]
    if needs := tuple(node for node in service.in_sync if node not in empty):
        return "", needs
    stale = tuple(node for node in holders(service) if node not in empty)
    if not stale:
        step = f"`goldrush volume delete {service.name}`, and restore it from a backup"
        return f"; every copy is lost, so run {step}", ()
    node = stale[0] if len(stale) == 1 else "NODE"
    step = f"`goldrush volume promote {service.name} {node}`"
    return f"; only an older copy is left, on {' and '.join(stale)}, which {step} serves", stale


def _serving(
    entry: ServiceEntry,
    plexes: Mapping[str, PlexDetail],
    up: Mapping[str, Inspection],
    sick: Collection[str],
) -> tuple[ServiceState, str, tuple[str, ...]]:
    service = entry.service
    # A primary does not resync a sick host, unless it is sick itself.
    kept_out = () if service.primary in sick else sick
    unheard = up[service.primary].unheard
    behind = [node for node in service.plexes if not _is_current(service, node, plexes)]
    broken = tuple(
        node
        for node in behind
        if node not in up
        or node in kept_out
        or node in unheard
        or (node in plexes and plexes[node].status.condition is Condition.FAILED)
    )
    if catching_up := [node for node in behind if node not in broken]:
        return ServiceState.RECOVERING, f"{' and '.join(catching_up)} catching up", ()
    if broken:
        reasons = (
            _trouble(node, plexes, up)
            or (f"{node} is sick" if node in kept_out else f"{service.primary} cannot reach {node}")
            for node in broken
        )
        return ServiceState.DEGRADED, "; ".join(reasons), broken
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


def _disk_warnings(nodes: tuple[NodeStatus, ...]) -> list[str]:
    warnings = []
    for node in nodes:
        for disk in node.disks if len(node.disks) > 1 else ():
            which = f"the disk {disk.path} of {node.member.name}"
            if disk.detail:
                warnings.append(f"{which} is {disk.state.value}: {disk.detail}")
            if is_nearly_full(disk.total_bytes, disk.free_bytes):
                warnings.append(f"{which} has under {LOW_SPACE:.0%} free")
    return warnings


def _space_warnings(
    nodes: tuple[NodeStatus, ...], services: tuple[ServiceStatus, ...]
) -> list[str]:
    full = [
        node.member.name
        for node in nodes
        if len(node.disks) <= 1 and is_nearly_full(node.total_bytes, node.free_bytes)
    ]
    return [f"{name} has under {LOW_SPACE:.0%} of its disk free" for name in full] + [
        f"{each.service.name} is nearly full: under {LOW_SPACE:.0%} of its space is free"
        for each in services
        if is_nearly_full(each.total_bytes, each.free_bytes)
    ]


def _relay_warnings(relays: tuple[Relay, ...]) -> list[str]:
    return [
        f"the mount of {each.service} on {each.client} cannot use its link to {each.primary}, "
        f"and goes through {each.via}"
        for each in relays
    ]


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
            "there is no master, so nothing can fail over; it takes most voters, and the store; "
            "if most are lost for good, run `goldrush cluster recover`"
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
    voters = [node for node in nodes if node.member.voter]
    down = [node.member.name for node in voters if not node.up]
    if 2 * len(down) >= len(voters) and any(node.etcd_trouble for node in nodes):
        warnings.append(f"etcd has no quorum, so nothing can fail over; start {' or '.join(down)}")
    else:
        warnings += [
            f"{node.member.name} does not vote, so etcd can lose one node fewer: its member "
            f"{node.etcd_trouble}"
            for node in nodes
            if node.etcd_trouble
        ]
    return warnings + expiry_warnings(answers, now)
