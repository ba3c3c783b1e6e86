"""The cluster's status in users' words: what `status --json` prints."""

from datetime import UTC, datetime

import msgspec

from fom.model.disks import DiskState, DiskStatus
from fom.model.service import SnapshotFigures
from fom.model.status import (
    CopyStatus,
    NodeStatus,
    Relay,
    ServiceState,
    ServiceStatus,
    Status,
    is_nearly_full,
)
from goldrush.protocol.settings import KIND, Durability, Retention, Settings


class DiskSummary(msgspec.Struct, frozen=True, kw_only=True):
    path: str
    state: DiskState
    detail: str
    first: bool  # it also holds the node's records and its etcd member
    total_bytes: int
    free_bytes: int
    nearly_full: bool
    operations_per_second: int
    volumes: tuple[str, ...]  # those with a copy on it; the id of one that has no record
    set_aside: tuple[str, ...]  # those whose given-up copy is still kept on it


class NodeSummary(msgspec.Struct, frozen=True, kw_only=True):
    name: str
    up: bool
    detail: str
    address: str
    zone: str
    witness: bool
    voter: bool
    draining: bool
    total_bytes: int
    free_bytes: int
    sick: str = ""  # what was measured, if it is kept out for being sick
    etcd_trouble: str = ""  # why its etcd member does not vote
    nearly_full: bool = False
    disks: tuple[DiskSummary, ...] = ()  # none if it is down, or runs the first release


class RelayedMount(msgspec.Struct, frozen=True):
    host: str
    via: str  # the node that passes its traffic on to the primary


class VolumeSummary(msgspec.Struct, frozen=True, kw_only=True):
    name: str
    state: ServiceState
    reason: str
    needs: tuple[str, ...]
    primary: str
    epoch: int
    copies: tuple[CopyStatus, ...]
    counters: dict[str, int]  # the primary's
    id: str
    kind: str  # other than "volume" for a service that is made with the library
    number: int
    wanted_copies: int
    critical: bool
    durability: Durability
    raw_size: int | None
    size_limit: int | None
    scrub_every: float | None  # seconds
    used_bytes: int
    total_bytes: int = 0  # as `df` shows it; 0 while no primary serves
    free_bytes: int = 0
    snapshots: int = 0
    snapshot_bytes: int = 0  # what only snapshots hold, which is part of `used_bytes`
    newest_snapshot: datetime | None = None
    snapshot_every: float | None = None  # seconds
    snapshot_keep: Retention | None = None
    relayed_mounts: tuple[RelayedMount, ...] = ()
    nearly_full: bool = False


class ClusterReport(msgspec.Struct, frozen=True, kw_only=True):
    master: str | None
    paused: str
    warnings: tuple[str, ...]
    nodes: tuple[NodeSummary, ...]
    volumes: tuple[VolumeSummary, ...]


def cluster_report(status: Status) -> ClusterReport:
    names = {each.service.id: each.service.name for each in status.services}
    names |= {each.service.id: f"{each.service.name} (deleted)" for each in status.deleted}
    return ClusterReport(
        master=status.master,
        paused=status.paused,
        warnings=status.warnings,
        nodes=tuple(_node(node, names) for node in status.nodes),
        volumes=tuple(_volume(each, status.relays) for each in status.services),
    )


def _disk(disk: DiskStatus, names: dict[str, str]) -> DiskSummary:
    return DiskSummary(
        path=disk.path,
        state=disk.state,
        detail=disk.detail,
        first=disk.first,
        total_bytes=disk.total_bytes,
        free_bytes=disk.free_bytes,
        nearly_full=is_nearly_full(disk.total_bytes, disk.free_bytes),
        operations_per_second=disk.operations_per_second,
        volumes=tuple(sorted(names.get(key, key) for key in disk.plexes)),
        set_aside=tuple(sorted(names.get(key, key) for key in disk.set_aside)),
    )


def _node(node: NodeStatus, names: dict[str, str]) -> NodeSummary:
    return NodeSummary(
        name=node.member.name,
        up=node.up,
        detail=node.detail,
        address=str(node.member.address),
        zone=node.member.zone,
        witness=node.member.witness,
        voter=node.member.voter,
        draining=node.draining,
        total_bytes=node.total_bytes,
        free_bytes=node.free_bytes,
        sick=node.sick,
        etcd_trouble=node.etcd_trouble,
        nearly_full=is_nearly_full(node.total_bytes, node.free_bytes),
        disks=tuple(_disk(disk, names) for disk in node.disks),
    )


def _volume(status: ServiceStatus, relays: tuple[Relay, ...]) -> VolumeSummary:
    service = status.service
    settings = Settings.decode(service.settings) if service.kind == KIND else Settings()
    snapshots = status.snapshots or SnapshotFigures(0, 0, 0)
    newest = datetime.fromtimestamp(snapshots.newest_ns // 10**9, UTC) if snapshots.count else None
    return VolumeSummary(
        name=service.name,
        state=status.state,
        reason=status.reason,
        needs=status.needs,
        primary=service.primary,
        epoch=service.epoch,
        copies=status.copies,
        counters=next(copy.counters for copy in status.copies if copy.node == service.primary),
        id=service.id,
        kind=service.kind,
        number=service.number,
        wanted_copies=service.copies,
        critical=service.critical,
        durability=settings.durability,
        raw_size=settings.raw_size,
        size_limit=settings.size_limit,
        scrub_every=settings.scrub_every,
        used_bytes=status.used_bytes,
        total_bytes=status.total_bytes,
        free_bytes=status.free_bytes,
        snapshots=snapshots.count,
        snapshot_bytes=snapshots.held_bytes,
        newest_snapshot=newest,
        snapshot_every=settings.snapshot_every,
        snapshot_keep=settings.snapshot_keep,
        relayed_mounts=tuple(
            RelayedMount(each.client, each.via) for each in relays if each.service == service.name
        ),
        nearly_full=is_nearly_full(status.total_bytes, status.free_bytes),
    )
