"""A node's Prometheus metrics. They are gathered, and their library is imported, for a scrape."""

import logging
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import asynccontextmanager
from itertools import accumulate
from typing import NamedTuple

import trio

from fom.base.errors import UserError
from fom.config import Config
from fom.ledger.records import Blame
from fom.ledger.statement import Statement
from fom.machine.network import Address
from fom.model.service import Condition, SnapshotFigures
from fom.model.status import ServiceState, ServiceStatus, Status
from fom.model.traffic import LATENCY_BOUNDS, Traffic, total_of
from fom.protocol.metrics_snapshot import MetricsSnapshot
from fom.store.etcd.member import listening
from goldrush.protocol.settings import KIND, Settings
from goldrush.web import Get, WebPage, listen, serve

log = logging.getLogger(__name__)

PREFIX = "goldrush_"
CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

# A name that ends in _total is a counter. Downtime is not: a correction moves it between causes.
HELP = {
    "node_info": "Always 1; names the node and its cluster.",
    "node_is_master": "Whether this node is the master.",
    "node_hears_master": "Whether this node is, or hears, a master.",
    "node_hears_peer": "Whether this node hears the peer's heartbeats.",
    "node_disk_size_bytes": "Size of the file systems that hold this node's copies.",
    "node_disk_free_bytes": "Free space on them.",
    "disk_size_bytes": "Size of one of this node's disks.",
    "disk_free_bytes": "Free space on one of this node's disks.",
    "disk_failed": "Whether one of this node's disks is sick, failed or missing.",
    "disk_copies": "Copies on one of this node's disks.",
    "node_etcd_member_down": "Whether this node should have a voting etcd member, and has none.",
    "node_sick": "Whether the peer is kept out for being sick.",
    "certificate_expiry_timestamp_seconds": "When a certificate that is in use expires.",
    "cluster_paused": "Whether the cluster is paused, because a critical volume is lost.",
    "copy_failed": "Whether this node's copy has failed, by its disk or its program.",
    "copy_operations_total": "What this node's copy has done since it was opened.",
    "volume_call_seconds": "Time from a call's arrival at this node to its answer.",
    "volume_read_bytes_total": "File data that this node has sent to the volume's mounts.",
    "volume_written_bytes_total": "File data that this node has taken from the volume's mounts.",
    "volume_state": "1 for the volume's state, 0 for the others.",
    "volume_epoch": "The volume's epoch, which grows with each new primary.",
    "volume_copies_wanted": "Copies that the volume should have.",
    "volume_copies_in_sync": "Copies that hold every acknowledged call.",
    "volume_used_bytes": "Bytes that the volume holds.",
    "volume_size_bytes": "The volume's size, by its size limit or its fullest disk.",
    "volume_free_bytes": "Free space in it.",
    "quota_used_bytes": "Bytes that lie below a directory with a quota.",
    "quota_limit_bytes": "The most bytes that its quota allows.",
    "quota_used_files": "Files and directories that lie below it.",
    "quota_limit_files": "The most of those that its quota allows.",
    "volume_snapshots": "Snapshots that the volume has.",
    "volume_snapshot_bytes": "Bytes that only its snapshots hold.",
    "volume_newest_snapshot_timestamp_seconds": "When its newest snapshot was taken, or 0.",
    "volume_snapshot_interval_seconds": "How often its schedule takes one, or 0.",
    "volume_relayed_mounts": "Mounts that reach the primary only through another node.",
    "volume_catch_up_ratio": "How far a copy is with catching up.",
    "volume_in_service_seconds": "Time since the volume was made.",
    "volume_downtime_seconds": "Unplanned downtime since then, by cause.",
    "volume_planned_downtime_seconds": "Planned downtime since then.",
    "volume_outages_total": "Outages since then, planned ones included.",
    "volume_failovers_total": "Unplanned outages that another copy ended.",
}


class Sample(NamedTuple):
    name: str
    value: float
    labels: dict[str, str] | None = None


@asynccontextmanager
async def serving_metrics(
    config: Config, node: str, read: Callable[[], Awaitable[MetricsSnapshot]]
) -> AsyncIterator[None]:
    """If the node has a `metrics_port`. A busy one is no reason to keep its volumes down."""
    member = config.member(node)
    async with trio.open_nursery() as nursery:
        if member.metrics_port is not None:
            try:
                address = listening(Address(member.address.host, member.metrics_port))
                listeners = await listen(address, "metrics")
                nursery.start_soon(serve, Metrics(config.cluster_id, node, read).answer, listeners)
            except UserError as error:
                log.error("%s", error)
        yield
        nursery.cancel_scope.cancel()


class Metrics:
    def __init__(
        self, cluster_id: str, node: str, read: Callable[[], Awaitable[MetricsSnapshot]]
    ) -> None:
        self._info = Sample("node_info", 1, {"cluster_id": cluster_id, "node": node})
        self._node = node
        self._read = read
        self._one_at_a_time = trio.Lock()

    async def answer(self, request: Get) -> WebPage:
        if request.path != "/metrics":
            return WebPage(b"The metrics are at /metrics.\n", status=404)
        async with self._one_at_a_time:
            readings = await self._read()
            # With many volumes this takes long enough to delay heartbeats.
            return WebPage(await trio.to_thread.run_sync(self._render, readings), CONTENT_TYPE)

    def _render(self, readings: MetricsSnapshot) -> bytes:
        from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
        from prometheus_client.core import Metric

        families: dict[str, Metric] = {}
        for name, value, labels in (self._info, *_samples(self._node, readings)):
            family = name if name in HELP else name.rpartition("_")[0]
            if family not in families:
                kind = "counter" if name.endswith("_total") else "gauge"
                kind = kind if family == name else "histogram"
                families[family] = Metric(
                    PREFIX + family.removesuffix("_total"), HELP[family], kind
                )
            families[family].add_sample(PREFIX + name, labels or {}, float(value))

        class Collected:
            def collect(self) -> Iterator[Metric]:
                return iter(families.values())

        registry = CollectorRegistry()
        registry.register(Collected())
        ProcessCollector(registry=registry)
        return generate_latest(registry)


def _samples(node: str, readings: MetricsSnapshot) -> Iterator[Sample]:
    own = readings.own
    yield Sample("node_is_master", readings.master == node)
    yield Sample("node_hears_master", readings.master is not None)
    for peer, heard in readings.hears.items():
        if peer != node:
            yield Sample("node_hears_peer", heard, {"peer": peer})
    yield Sample("node_disk_size_bytes", own.total_bytes)
    yield Sample("node_disk_free_bytes", own.free_bytes)
    for disk in own.disks:
        which = {"disk": disk.path}
        yield Sample("disk_size_bytes", disk.total_bytes, which)
        yield Sample("disk_free_bytes", disk.free_bytes, which)
        yield Sample("disk_failed", not disk.state.works, which)
        yield Sample("disk_copies", len(disk.plexes), which)
    yield Sample("node_etcd_member_down", bool(own.etcd_trouble))
    for use in own.certificates:
        labels = {"holder": use.holder, "host": use.host, "serial": f"{use.serial:x}"}
        yield Sample("certificate_expiry_timestamp_seconds", use.expires, labels)
    yield Sample("cluster_paused", readings.paused)
    for key, plex in own.plexes.items():
        volume = {"volume": readings.services[key].name}
        yield Sample("copy_failed", plex.status.condition is Condition.FAILED, volume)
        for operation, count in plex.counters.items():
            yield Sample("copy_operations_total", count, volume | {"operation": operation})
        yield from _traffic(plex.traffic, volume)
    if readings.status is not None:
        for each in readings.status.nodes:
            yield Sample("node_sick", bool(each.sick), {"peer": each.member.name})
        yield from _volumes(readings.status)
    if readings.statement is not None:
        yield from _ledger(readings.statement)


def _traffic(traffic: Traffic, volume: dict[str, str]) -> Iterator[Sample]:
    """A histogram appears with the first call of its kind, so idle volumes have none."""
    total = total_of(traffic.values())
    yield Sample("volume_read_bytes_total", total.read_bytes, volume)
    yield Sample("volume_written_bytes_total", total.written_bytes, volume)
    for kind, tally in traffic.items():
        labels = volume | {"kind": kind}
        bounds = (*(str(float(bound)) for bound in LATENCY_BOUNDS), "+Inf")
        for bound, count in zip(bounds, accumulate(tally.buckets), strict=False):
            yield Sample("volume_call_seconds_bucket", count, labels | {"le": bound})
        yield Sample("volume_call_seconds_count", tally.calls, labels)
        yield Sample("volume_call_seconds_sum", tally.seconds, labels)


def _volumes(status: Status) -> Iterator[Sample]:
    relayed = Counter(relay.service for relay in status.relays)
    for each in status.services:
        volume = {"volume": each.service.name}
        for state in ServiceState:
            yield Sample("volume_state", each.state is state, volume | {"state": state.value})
        yield Sample("volume_epoch", each.service.epoch, volume)
        yield Sample("volume_copies_wanted", each.service.copies, volume)
        yield Sample("volume_copies_in_sync", len(each.service.in_sync), volume)
        yield Sample("volume_used_bytes", each.used_bytes, volume)
        yield Sample("volume_relayed_mounts", relayed[each.service.name], volume)
        if each.total_bytes:
            yield Sample("volume_size_bytes", each.total_bytes, volume)
            yield Sample("volume_free_bytes", each.free_bytes, volume)
        yield from _snapshots(each, volume)
        yield from _quotas(each, volume)
        for copy in each.copies:
            if copy.catch_up is not None:
                yield Sample(
                    "volume_catch_up_ratio", copy.catch_up.share, volume | {"copy": copy.node}
                )


def _snapshots(status: ServiceStatus, volume: dict[str, str]) -> Iterator[Sample]:
    if status.service.kind != KIND:
        return
    figures = status.snapshots or SnapshotFigures(0, 0, 0)
    if status.total_bytes:  # Otherwise no primary has said.
        yield Sample("volume_snapshots", figures.count, volume)
        yield Sample("volume_snapshot_bytes", figures.held_bytes, volume)
        yield Sample("volume_newest_snapshot_timestamp_seconds", figures.newest_ns / 1e9, volume)
    every = Settings.decode(status.service.settings).snapshot_every
    yield Sample("volume_snapshot_interval_seconds", every or 0, volume)


def _quotas(status: ServiceStatus, volume: dict[str, str]) -> Iterator[Sample]:
    for quota in status.quotas:
        labels = volume | {"directory": quota.path}
        yield Sample("quota_used_bytes", quota.used_bytes, labels)
        yield Sample("quota_used_files", quota.files, labels)
        if quota.max_bytes is not None:
            yield Sample("quota_limit_bytes", quota.max_bytes, labels)
        if quota.max_files is not None:
            yield Sample("quota_limit_files", quota.max_files, labels)


def _ledger(statement: Statement) -> Iterator[Sample]:
    for balance in statement.balances:
        volume = {"volume": balance.name}
        yield Sample("volume_in_service_seconds", balance.total, volume)
        for blame in Blame:
            seconds = balance.sums.downtime.get(blame, 0.0)
            if blame is Blame.PLANNED:
                yield Sample("volume_planned_downtime_seconds", seconds, volume)
            else:
                yield Sample("volume_downtime_seconds", seconds, volume | {"cause": blame.value})
        yield Sample("volume_outages_total", balance.outages, volume)
        yield Sample("volume_failovers_total", balance.sums.pauses.count, volume)
