"""Runs one node's failover manager, and the plexes that the records give it."""

import dataclasses
import logging
from collections.abc import Sequence

import trio

from fom.config import Config
from fom.health.monitor import HealthMonitor
from fom.machine import Machine
from fom.master.election import Election
from fom.master.ledger_writer import LedgerWriter
from fom.model.host import Kind, capabilities_of
from fom.model.records import is_short_of_space
from fom.model.service import Condition, Service
from fom.node.disk_keeper import DiskKeeper
from fom.node.disk_orders import DiskOrders
from fom.node.handlers import NodeHandlers
from fom.node.local_state import LocalState
from fom.node.master_link import MasterLink
from fom.node.plex_host import NodeContext, PlexHost
from fom.node.plex_mover import PlexMover
from fom.node.plexes import Plexes
from fom.node.recovery import NodeRecovery
from fom.node.relay import Relays
from fom.node.watchers import Watchers
from fom.peers.heartbeats import Heartbeats
from fom.peers.record_cache import RecordCache
from fom.protocol.health import PROBES
from fom.protocol.messages import ADMIN, DIRECTORY, PEER, NodeReport, Stage, Update
from fom.rpc.dialer import Dialer
from fom.rpc.relay import RELAY
from fom.rpc.server import RpcServer
from fom.store import membership
from fom.store.interface import Store

log = logging.getLogger(__name__)

MAINTENANCE_SECONDS = 30.0
SPACE_CHECK_SECONDS = 1.0
# A stopping node waits at most this many failure timeouts for others to take over.
HAND_OVER_TIMEOUTS = 5


async def run_node(
    machine: Machine,
    config: Config,
    name: str,
    store: Store,
    kinds: Sequence[Kind],
    *,
    stop: trio.Event,
    task_status: trio.TaskStatus[NodeHandlers] = trio.TASK_STATUS_IGNORED,
) -> None:
    """Run one node. It counts as started once it listens.

    When `stop` is set, the node hands its work over to the others and returns.
    """
    member = config.member(name)
    local_state = LocalState(machine, config, member.name)
    await local_state.load()
    async with trio.open_nursery() as nursery:
        node = _Node(machine, config, member.name, store, kinds, local_state, nursery)
        await nursery.start(node.server.serve, member.address)
        log.info("%s listens on %s", member.name, member.address)
        node.start()
        task_status.started(node.handlers)
        await stop.wait()
        await node.leave()
        nursery.cancel_scope.cancel()


class _Node:
    """Wires the parts together."""

    def __init__(
        self,
        machine: Machine,
        config: Config,
        name: str,
        store: Store,
        kinds: Sequence[Kind],
        local_state: LocalState,
        nursery: trio.Nursery,
    ) -> None:
        self._machine = machine
        self._config = config
        self._store = store
        self._member_health = membership.health_of(store)
        self._timings = timings = config.timings
        self._local_state = local_state
        self._nursery = nursery
        self._report_due = trio.Event()
        self._cluster_changed = trio.Event()
        self.server = RpcServer(machine)
        self._dialer = dialer = Dialer(machine, nursery)
        self._records = records = RecordCache(config, local_state.cluster)
        self._beats = beats = Heartbeats(machine, timings, dialer, name, records.merge)
        self._health = HealthMonitor(machine, config, store, dialer, beats, records)
        self._election = Election(machine, config, store, beats, records)
        self._master_link = master_link = MasterLink(machine, timings, beats, self._election)
        context = NodeContext(
            machine, config, beats, records, master_link, dialer, self.server, self._on_status
        )
        self._plexes = Plexes(context, local_state, store, kinds, self._prepare_plex, nursery)
        self._disks = disks = local_state.disks
        self._disk_keeper = keeper = DiskKeeper(context, disks, self._plexes, nursery)
        self._mover = PlexMover(context, disks, self._plexes, keeper)
        self._watchers = Watchers(machine.clock, timings, records, master_link, nursery)
        self._ledger = LedgerWriter(machine, timings, store, beats, records, self._election)
        relays = Relays(machine.network, name, records, master_link.post)
        self._recovery = NodeRecovery(context, local_state, self._plexes, store, keeper)
        self.handlers = NodeHandlers(
            context,
            self._plexes,
            local_state,
            store,
            self._ledger,
            relays,
            self._watchers,
            self._recovery,
            DiskOrders(context, disks, self._plexes, keeper, self._mover),
            nursery,
        )
        self._revoke()
        of_kinds = [name for kind in kinds for name in capabilities_of(kind)]
        self._peer_endpoint = dataclasses.replace(
            PEER, capabilities=(*PEER.capabilities, *of_kinds)
        )
        self.server.route(self._peer_endpoint, self.handlers.accept_peer)
        self.server.route(PROBES, lambda _: self._health.prober)
        self.server.route(ADMIN, self.handlers.accept)
        self.server.route(DIRECTORY, self._watchers.accept)
        self.server.route_streams(RELAY, relays.serve)
        records.observe(self._on_update)

    def start(self) -> None:
        self._follow_cluster_record()
        self._nursery.start_soon(self._recovery.run)
        self._nursery.start_soon(self._watch_space)
        self._nursery.start_soon(self._master_link.run, self._report)
        for task in (
            self._beats.run,
            self._health.run,
            self._election.run,
            self._local_state.run,
            self._revoke_in_store,
        ):
            self._nursery.start_soon(task)
        for task in (
            self._send_reports,
            self._pass_on_losses,
            self._report_member_health,
            self._run_maintenance,
            self._ledger.run,
            self._mover.run,
        ):
            self._nursery.start_soon(task)

    async def leave(self) -> None:
        log.info("stopping: handing over")
        self._beats.announce(stage=Stage.LEAVING)
        with trio.move_on_after(HAND_OVER_TIMEOUTS * self._timings.failure):
            while self._can_be_relieved() and (self._beats.own.leads or self._has_primaries()):
                await trio.sleep(self._timings.heartbeat / 10)
        relieved = self._can_be_relieved()
        self._beats.announce(stage=Stage.GONE)
        await self._plexes.close()
        # The primaries need the store to go on without this node, and it may be etcd's leader.
        with trio.move_on_after(self._timings.failure):
            while relieved and any(self._is_awaited(service) for service in self._services()):
                await trio.sleep(self._timings.heartbeat / 10)
        with trio.move_on_after(self._timings.disk):
            await self._local_state.note_stop()
        log.info("stopped")

    async def _prepare_plex(self, host: PlexHost) -> None:
        await self._disk_keeper.prepare(host)

    def _can_be_relieved(self) -> bool:
        return self._beats.has_successor() and self._beats.has_quorum()

    def _services(self) -> list[Service]:
        return [entry.service for entry in self._records.entries.values() if not entry.deleted]

    def _has_primaries(self) -> bool:
        """Whether a service could still be handed over, or its new primary is not serving yet."""
        for key, host in self._plexes.running.items():
            service, plex = host.service, host.report()
            if service.primary != self._beats.name:
                outage = self._records.entries[key].outage
                if outage is not None and outage.node == self._beats.name and not service.deposed:
                    return True
            elif plex.condition is Condition.SERVING and any(
                self._beats.is_staying(node) for node in service.in_sync
            ):
                return True
        return False

    def _is_awaited(self, service: Service) -> bool:
        return self._beats.name in service.in_sync and self._beats.is_staying(service.primary)

    def _on_update(self, update: Update) -> None:
        if not self._recovery.on_update(update):
            return
        self._watchers.on_update(update)
        self._plexes.on_update(update)
        if update.cluster is not None:
            self._revoke()
            if self._beats.name not in self._records.members:
                log.error("this node has been removed from the cluster, and can be stopped")
            self._follow_cluster_record()
            self._on_status()
            self._health.judge()
        if update.complete:
            self._beats.announce(informed=True)

    def _follow_cluster_record(self) -> None:
        self._beats.set_members(self._records.members, self._nursery)
        self._disk_keeper.watch_all(self._records.cluster.disks.get(self._beats.name, ()))
        # A master whose store was emptied must move past every term that a node remembers.
        if (term := self._records.cluster.stamp.term) > self._beats.own.term:
            self._beats.announce(term=term)

    def _revoke(self) -> None:
        serials = frozenset(self._records.cluster.revoked)
        self.server.revoke(serials)
        self._dialer.revoke(serials)
        self._cluster_changed.set()

    async def _revoke_in_store(self) -> None:
        told: tuple[int, ...] = ()
        while True:
            await self._cluster_changed.wait()
            self._cluster_changed = trio.Event()
            cluster = self._records.cluster
            try:
                await membership.remember(self._store, cluster.added, cluster.removed)
                if cluster.revoked != told:
                    name = self._beats.name
                    await membership.revoke(self._config, self._store, name, cluster.revoked)
                    told = cluster.revoked
            except OSError as error:
                log.error("cannot tell etcd of the members and revoked certificates: %s", error)

    def _on_status(self) -> None:
        self._report_due.set()

    def _report(self) -> NodeReport:
        return NodeReport(
            self._beats.name,
            self._beats.own.incarnation,
            self._machine.boot_id,
            self._beats.own.stage is not Stage.RUNNING,
            self._beats.lost(),
            {key: host.report() for key, host in self._plexes.running.items()},
            self._plexes.idle_folders(),
            *self._disks.space(),
            clean_start=self._local_state.clean_start,
            knows=self._peer_endpoint.server_knows,
            etcd_trouble=self._member_health.verdict,
            remembered=self._records.cluster if self._records.remembers_more else None,
            disks=self._disks.statuses() if self._disks.is_many else (),
            removed_disks=self._disks.removed_paths(),
        )

    async def _send_reports(self) -> None:
        while True:
            await self._report_due.wait()
            self._report_due = trio.Event()
            self._master_link.send_report()

    async def _report_member_health(self) -> None:
        while True:
            await self._member_health.changed.wait()
            self._on_status()

    async def _pass_on_losses(self) -> None:
        while True:
            await self._beats.changed.wait()
            self._plexes.notify_all()

    async def _watch_space(self) -> None:
        """Tell the master promptly when the plexes of deleted services are in the way."""
        while True:
            await trio.sleep(SPACE_CHECK_SECONDS)
            if self._plexes.keeps_deleted():
                await self.handlers.measure_disk()
                disks = self._disks.all.values()
                if any(is_short_of_space(disk.total_bytes, disk.free_bytes) for disk in disks):
                    self._on_status()

    async def _run_maintenance(self) -> None:
        while True:
            await trio.sleep(MAINTENANCE_SECONDS)
            self._watchers.drop_silent(self._machine.clock.now())
            await self.handlers.measure_disk()
