"""Answers other nodes and operators."""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any, TypeVar

import trio
from msgspec.structs import replace

from fom.base.identity import Identity, Role
from fom.master.ledger_writer import LedgerWriter
from fom.master.record_store import read_events, read_serials
from fom.model.disks import DiskState, DiskStatus
from fom.model.events import Cause, Operator
from fom.model.orders import KEEPS_DELETED, Barrier, Note, needs_kept_plexes
from fom.model.records import ServiceEntry
from fom.model.status import Status
from fom.node.certificates import use_of
from fom.node.disk_orders import DiskOrders
from fom.node.local_state import LocalState
from fom.node.overview import overview
from fom.node.plex_host import NodeContext
from fom.node.plexes import Plexes
from fom.node.recovery import NodeRecovery
from fom.node.relay import Relays
from fom.node.watchers import Watchers
from fom.protocol import messages
from fom.protocol.messages import (
    OWN_CERTIFICATE,
    CertificateUse,
    Inspection,
    OrderResult,
    Survey,
    cause_of,
)
from fom.protocol.metrics_snapshot import MetricsSnapshot
from fom.rpc.connection import Connection, Request
from fom.rpc.message import ConnectionLost, Message, Refused
from fom.store import membership
from fom.store.interface import Store, StoreUnavailable

R = TypeVar("R")

MAX_EVENTS = 500  # in one reply
MAX_CALLS = 10_000  # under way on one connection


class _Connection:
    """One connection. Its calls end with it, so an abandoned command does not run later."""

    def __init__(
        self, handlers: "NodeHandlers", connection: Connection, nursery: trio.Nursery
    ) -> None:
        self._handlers = handlers
        self._connection = connection
        self._nursery = nursery
        self._calls: dict[trio.CancelScope, None] = {}

    def handle(self, request: Request[Any]) -> None:
        if self._handlers.answer_at_once(request):
            return
        if len(self._calls) >= MAX_CALLS:
            self._connection.close("too many calls are under way")
            return
        scope = trio.CancelScope()
        self._calls[scope] = None
        self._nursery.start_soon(self._answer, request, scope)

    def closed(self, why: ConnectionLost) -> None:
        self._handlers.leave(self._connection)
        for scope in self._calls:
            scope.cancel()

    async def _answer(self, request: Request[Any], scope: trio.CancelScope) -> None:
        with scope:
            try:
                request.reply(await self._handlers.answer(request.message, self._connection))
            except Refused as refusal:
                request.refuse(str(refusal))
        del self._calls[scope]


class NodeHandlers:
    """Answers the calls of the PEER and ADMIN endpoints. Orders are passed on to the master."""

    def __init__(
        self,
        context: NodeContext,
        plexes: Plexes,
        local_state: LocalState,
        store: Store,
        ledger: LedgerWriter,
        relays: Relays,
        watchers: Watchers,
        recovery: NodeRecovery,
        disk_orders: DiskOrders,
        nursery: trio.Nursery,
    ) -> None:
        self._context = context
        self._plexes = plexes
        self._local_state = local_state
        self._store = store
        self._ledger = ledger
        self._relays = relays
        self._nursery = nursery
        self._member_health = membership.health_of(store)
        self._measuring = False
        self._reported_free = local_state.disks.space()[1]
        self._disk_orders = disk_orders
        self._watchers = watchers
        self._recovery = recovery

    def accept_peer(self, connection: Connection) -> _Connection:
        self._context.heartbeats.add_listener(connection)
        return self.accept(connection)

    def accept(self, connection: Connection) -> _Connection:
        self._watchers.certificates.opened(connection)
        return _Connection(self, connection, self._nursery)

    def leave(self, connection: Connection) -> None:
        self._watchers.certificates.closed(connection, self._context.machine.clock.wall_ns() / 1e9)
        self._context.records.remove_follower(connection)

    def answer_at_once(self, request: Request[Any]) -> bool:
        match request.message:
            case messages.Follow(True):
                self._context.records.add_follower(request.connection)
            case messages.Follow(False):
                self._context.records.remove_follower(request.connection)
            case messages.NodeReport() as report:
                self._context.master_link.pass_on(report)
            case messages.Ping():
                # A sick node may be slow to hear news, so operators should ask another.
                beats = self._context.heartbeats
                request.reply(beats.master is not None and beats.name not in beats.sick)
            case messages.RecallRecords():
                request.reply(self._saved())
            case _:
                return False
        return True

    async def answer(self, message: Message[Any], caller: Connection) -> object:
        operator = Operator(caller.peer.name, caller.peer.serial, caller.remote_host)
        match message:
            case messages.Submit():
                return await self._context.master_link.forward(message)
            case messages.Execute(token, command):
                if needs_kept_plexes(command) and not self._everyone_knows(KEEPS_DELETED):
                    raise Refused("some nodes cannot keep deleted volumes; upgrade them first")
                await self._context.master_link.submit(command, token, operator)
                return OrderResult(decided=True)
            case messages.Inspect():
                await self._refresh()
                return self._inspection()
            case messages.GetStatus():
                await self._refresh()
                return await self._status()
            case messages.GetLedger():
                return await self._ledger.answer(message)
            case messages.CorrectLedger():
                return await self._correct_ledger(message, caller.peer, operator)
            case messages.GetMemory(disks):
                return await self._recovery.memory(disks)
            case messages.AddDisk() | messages.DrainDisk() | messages.RemoveDisk():
                await self._disk_orders.carry_out(message, operator)
                return True
            case messages.PrepareRecovery(generation):
                await self._recovery.prepare(generation)
                return None
            case messages.Refound():
                await self._recovery.refound(message, operator)
                return None
            case messages.GetStored():
                await self._context.master_link.submit(Barrier())  # waits for a store
                try:
                    return await read_serials(self._store)
                except StoreUnavailable as error:
                    raise Refused(f"{error}; run the command again once that is cured") from None
            case messages.GetSurvey():
                return await self._survey()
            case messages.ChangeVoter(member, joining):
                await self._context.master_link.submit(
                    Barrier(), operator=operator
                )  # refused if revoked
                change = membership.add_member if joining else membership.remove_member
                try:
                    await change(self._context.config, self._store, member)
                except StoreUnavailable as error:
                    raise Refused(f"{error}; run the command again once that is cured") from None
                return OrderResult(decided=True)
            case messages.GetEvents(after, limit):
                try:
                    return await read_events(self._store, after, max(0, min(limit, MAX_EVENTS)))
                except StoreUnavailable as error:
                    raise Refused(
                        f"the events are in the store, which is unavailable ({error}); "
                        "start most of the voters"
                    ) from None
        raise AssertionError(message)

    async def metrics_snapshot(self) -> MetricsSnapshot:
        """Gather this node's metrics. Only the master also asks the other nodes."""
        beats, records = self._context.heartbeats, self._context.records
        await self._refresh()
        status = await self._status() if beats.own.leads else None
        return MetricsSnapshot(
            master=beats.master,
            paused=bool(records.viability.paused),
            hears={name: beats.beat_of(name) is not None for name in records.members},
            services={key: host.service for key, host in self._plexes.running.items()},
            own=self._inspection(),
            status=status,
            statement=self._ledger.latest(None, 0),
        )

    async def measure_disk(self) -> None:
        """Measure the free space, and tell the master if it has changed much."""
        if self._measuring:  # A hung disk must not collect a thread for each caller.
            return
        self._measuring = True
        with suppress(OSError):  # the plexes report a failing disk themselves
            await self._local_state.disks.first.measure()  # Further disks have their probes.
        self._measuring = False
        total, free = self._local_state.disks.space()
        if abs(free - self._reported_free) > total // 1000:
            self._reported_free = free
            self._context.on_status()

    async def _refresh(self) -> None:
        """Bring the figures up to date, without waiting long for a disk or a worker."""
        measured = trio.Event()

        async def measure() -> None:
            await self.measure_disk()
            measured.set()

        self._nursery.start_soon(measure)
        with trio.move_on_after(self._context.config.timings.failure / 2):
            await self._plexes.refresh_counters()
            await measured.wait()

    async def _correct_ledger(
        self, message: messages.CorrectLedger, caller: Identity, operator: Operator
    ) -> object:
        answer = await self._ledger.answer(message)
        entry = self._context.records.named(message.change.name)
        if caller.role is Role.ADMIN and entry is not None:  # and not a node that passes it on
            note = Note(entry.service.id, "", message.change.in_words())
            await self._context.master_link.submit(note, operator=operator)
        return answer

    def _everyone_knows(self, capability: str) -> bool:
        beats = self._context.heartbeats
        return all(capability in beats.announced_by(name) for name in beats.heard())

    def _certificates(self) -> tuple[CertificateUse, ...]:
        context, beats = self._context, self._context.heartbeats
        identity = context.machine.network.identity() or Identity(beats.name, Role.NODE)
        own = use_of(identity, context.config.member(beats.name).address.host)
        reporting = [name for name in beats.heard() if OWN_CERTIFICATE in beats.announced_by(name)]
        revoked, now = set(context.records.cluster.revoked), context.machine.clock.wall_ns() / 1e9
        return self._watchers.certificates.in_use(own, revoked, reporting, now)

    def _inspection(self) -> Inspection:
        records, local_state = self._context.records, self._local_state
        orphans = tuple(
            entry.service.name
            for key, entry in local_state.all_entries().items()
            if records.informed
            and not entry.deleted
            and (
                key in records.viability.unrecorded
                or key not in records.entries
                or records.entries[key].serial < entry.serial
            )
        )
        plexes = {key: host.detail() for key, host in self._plexes.running.items()}
        certificates = self._certificates()
        soonest_last = sorted(certificates, key=lambda use: -use.expires)
        return Inspection(
            plexes,
            orphans,
            {use.holder: use.expires for use in soonest_last},
            *local_state.disks.space(),
            self._member_health.trouble,
            relays=self._relays.in_use(),
            certificates=certificates,
            clients=self._watchers.clients(),
            disks=self._disk_statuses(),
            unheard=self._context.heartbeats.lost(),
        )

    def _disk_statuses(self) -> tuple[DiskStatus, ...]:
        """A node's only disk is not probed for errors, so it is judged by its plexes."""
        disks = self._local_state.disks.statuses()
        reports = [host.report() for host in self._plexes.running.values()]
        if len(disks) == 1 and reports and all(cause_of(each) is Cause.DISK for each in reports):
            return (replace(disks[0], state=DiskState.FAILED, detail=reports[0].detail),)
        return disks

    def _saved(self) -> tuple[ServiceEntry, ...]:
        return tuple(self._local_state.all_entries().values())

    async def _status(self) -> Status:
        context = self._context
        beats = context.heartbeats
        answers = await self._ask_all(messages.Inspect(), self._inspection)
        absences = {
            name: loss.text_at(context.machine.clock.now())
            for name in beats.lost()
            if (loss := beats.loss(name))
        }
        master = beats.master if beats.master in answers and context.records.informed else None
        now = context.machine.clock.wall_ns() / 1e9
        status = overview(context.config, context.records, master, answers, absences, now)
        return replace(status, keeps_deleted=self._everyone_knows(KEEPS_DELETED))

    async def _survey(self) -> Survey:
        answers = await self._ask_all(messages.RecallRecords(), self._saved)
        newest = dict(self._context.records.entries)
        for entry in (entry for entries in answers.values() for entry in entries):
            if entry.service.id not in newest or entry.serial > newest[entry.service.id].serial:
                newest[entry.service.id] = entry
        members = self._context.records.members
        return Survey(
            tuple(entry for entry in newest.values() if not entry.deleted),
            tuple(name for name, m in members.items() if name not in answers and not m.witness),
        )

    async def _ask_all(self, message: Message[R], own: Callable[[], R]) -> dict[str, R]:
        """Ask every node now, so that one that died a moment ago is not shown as up."""
        beats = self._context.heartbeats
        answers: dict[str, R] = {}

        async def ask(name: str, call: Callable[[Message[R]], Awaitable[R]]) -> None:
            try:
                answers[name] = await call(message)
            except ConnectionLost:
                return

        with trio.move_on_after(2 * self._context.config.timings.failure):
            async with trio.open_nursery() as nursery:
                for name in beats.heard():
                    if (link := beats.link(name)) is not None:
                        nursery.start_soon(ask, name, link.call)
        return answers | {beats.name: own()}
