"""The Host that one plex is given, and the loop that keeps that plex running."""

import logging
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

import trio
from msgspec.structs import replace

from fom.base.backoff import Backoff
from fom.base.errors import UserError, first_error
from fom.base.wakeup import Wakeup
from fom.config import Config
from fom.machine import Machine
from fom.machine.network import Address, Stream
from fom.model.host import Kind, for_own_users
from fom.model.orders import Note, PlexAsk
from fom.model.service import (
    AdmitPlex,
    Ask,
    Condition,
    DropPlex,
    Formatted,
    HandOver,
    NewEpoch,
    PlexStatus,
    Service,
)
from fom.model.traffic import Traffic
from fom.node.master_link import MasterLink
from fom.peers.heartbeats import Heartbeats
from fom.peers.record_cache import RecordCache
from fom.protocol.messages import PlexDetail, PlexReport, StallReport
from fom.rpc.connection import Connection, Handler
from fom.rpc.dialer import Dialer
from fom.rpc.handshake import Hello
from fom.rpc.message import ConnectionLost, Endpoint
from fom.rpc.server import RpcServer

log = logging.getLogger(__name__)

FIRST_RETRY_SECONDS = 1.0
LONGEST_RETRY_SECONDS = 30.0
MAX_DETAIL = 300


@dataclass(frozen=True)
class NodeContext:
    """What all of a node's plexes share."""

    machine: Machine
    config: Config
    heartbeats: Heartbeats
    records: RecordCache
    master_link: MasterLink
    dialer: Dialer
    server: RpcServer
    on_status: Callable[[], None]


class PlexHost:
    """The `Host` of one plex. When the plex fails, `run` starts it again after a pause."""

    def __init__(self, context: NodeContext, service_id: str, path: Path) -> None:
        self.machine = context.machine
        self.timings = context.config.timings
        self.cluster_id = context.config.cluster_id
        self.node = context.heartbeats.name
        self.path = path
        self.stopping = False
        self.was_cut_short = False  # It did not stop in time when it was asked to.
        self.refresh_counters: Callable[[], Awaitable[None]] | None = (
            None  # fetches a worker's counters
        )
        self._context = context
        self._id = service_id
        self._changed = Wakeup()
        self._status = PlexStatus(Condition.STARTING)
        self._crashed = False
        self._starting_since = self.machine.clock.now()
        self._stall: StallReport | None = None  # kept after its end, as there may be no master now
        self._resumed: tuple[int, dict[str, float]] = (0, {})
        self._counters: Callable[[], Mapping[str, int]] = dict
        self._traffic: Callable[[], Traffic] = dict
        self._unroutes: list[Callable[[], None]] = []
        self._moving = False
        self._scope = trio.CancelScope()
        self._attempt = trio.CancelScope()
        self._interruption = ""

    @property
    def service(self) -> Service:
        return self._context.records.entries[self._id].service

    @property
    def paused(self) -> bool:
        return bool(self._context.records.viability.paused)

    def is_down(self, node: str) -> bool:
        beats = self._context.heartbeats
        if beats.loss(node) is not None or node not in self._context.records.members:
            return True
        if self._shuns(node):
            return True
        # A mirror on a flapping cable would pause the service each time that it joined and was lost
        # again, so it counts as down until it has been steady.
        return beats.is_flapping(node) and node not in self.service.in_sync

    def nodes_lacking(self, capability: str) -> list[str]:
        return [node for node, knows in self.announced().items() if capability not in knows]

    def _shuns(self, node: str) -> bool:
        """Whether to do without a sick node. A primary that cannot serve yet may need its copy."""
        sick = self._context.records.cluster.sick
        if node not in sick or self.node in sick:
            return False
        return node not in self.service.in_sync or self._status.condition is Condition.SERVING

    async def changed(self) -> None:
        await self._changed.wait()

    def listen(self, endpoint: Endpoint, accept: Callable[[Connection], Handler]) -> None:
        guarded = for_own_users(self, accept)
        self._unroutes.append(self._context.server.route(endpoint, guarded, self._id))

    async def dial(self, node: str, endpoint: Endpoint, handler: Handler) -> Connection:
        if (member := self._context.records.members.get(node)) is None:
            await trio.lowlevel.checkpoint()
            raise ConnectionLost(f"{node} is not in the cluster")
        dialer = self._context.dialer
        return await dialer.dial(member.address, endpoint, handler, target=self._id, node=node)

    async def ask(self, change: Ask) -> Service:
        assert isinstance(change, Formatted | DropPlex | AdmitPlex | NewEpoch | HandOver)
        if isinstance(change, DropPlex) and (loss := self._context.heartbeats.loss(change.node)):
            # The master may still hear that node, and then cannot tell how long calls have waited.
            waited = self.machine.clock.now() - loss.noticed_at + loss.noticing
            change = replace(change, waited=max(change.waited, waited))
        await self._context.master_link.submit(PlexAsk(self._id, self.node, change))
        return self.service

    def publish(self, status: PlexStatus) -> None:
        before = self.report()
        if self._status.condition is not Condition.STARTING:
            self._starting_since = self.machine.clock.now()
        self._status, self._crashed = status, False
        self._note_stall()
        if self.report() != before:
            detail = status.detail and f" ({status.detail})"
            log.info(
                "%s: %s in %d%s", self.service.name, status.condition.value, status.epoch, detail
            )
            self._context.on_status()
            if self._context.records.cluster.sick:
                self.notify()  # `is_down` depends on the condition.

    def _note_stall(self) -> None:
        stall, last, now = self._status.stall, self._stall, self.machine.clock.now()
        if last is not None and last.ended is None:
            if stall is None:
                self._stall = replace(last, ended=now)
        elif stall is not None:
            log.warning("%s: %s", self.service.name, stall.reason)
            self._stall = StallReport(
                self.machine.random.getrandbits(63), stall, now - stall.seconds
            )
        # A failover has an outage of its own.
        if self._status.condition is not Condition.SERVING:
            self._stall = None

    def count(self, source: Callable[[], Mapping[str, int]]) -> None:
        self._counters = source

    def measure(self, source: Callable[[], Traffic]) -> None:
        self._traffic = source

    def record_event(self, text: str) -> None:
        self._context.master_link.post(Note(self._id, self.node, text))

    def record_resumed(self, epoch: int, steps: Mapping[str, float]) -> None:
        self._resumed = (epoch, dict(steps))
        self._context.on_status()

    # The rest is for the node, not for the plex.

    def divert(self, take: Callable[[Stream, Hello], None]) -> None:
        """In place of `listen`, for a plex that runs in a worker."""
        self._unroutes.append(self._context.server.divert(self._id, take))

    def addresses(self) -> dict[str, Address]:
        return {name: member.address for name, member in self._context.records.members.items()}

    def announced(self) -> dict[str, frozenset[str]]:
        """The capabilities of each other node that could hold a plex."""
        return {
            name: self._context.heartbeats.announced_by(name)
            for name, member in self._context.records.members.items()
            if name != self.node and not member.witness
        }

    def revoked(self) -> frozenset[int]:
        return self._context.server.revoked

    def report(self) -> PlexReport:
        status = self._status
        detail = status.detail[:MAX_DETAIL]
        return PlexReport(
            status.condition,
            status.epoch,
            detail,
            self._crashed,
            *self._resumed,
            needs=status.needs,
            stall=self._stall,
            moving=self._moving,
        )

    def detail(self) -> PlexDetail:
        is_starting = self._status.condition is Condition.STARTING
        lasted = self.machine.clock.now() - self._starting_since if is_starting else 0.0
        counters, traffic = dict(self._counters()), dict(self._traffic())
        return PlexDetail(self._status, str(self.path), counters, lasted, traffic)

    def is_current(self) -> bool:
        """Whether the plex is in sync, and at work in the present epoch."""
        status, service = self._status, self.service
        works = status.condition in (Condition.SERVING, Condition.FOLLOWING)
        return works and status.epoch == service.epoch and self.node in service.in_sync

    def has_stand_in(self) -> bool:
        """Whether the service seems able to go on without this plex."""
        return any(node != self.node and not self.is_down(node) for node in self.service.in_sync)

    def set_moving(self, moving: bool) -> None:
        self._moving = moving
        self._context.on_status()

    def interrupt(self, reason: str) -> None:
        """Fail the plex now, as its disk would in the end. It is tried again after a pause."""
        self._interruption = reason
        self._attempt.cancel()
        self._fail(OSError(reason))

    def notify(self) -> None:
        self._changed.notify()

    def stop(self) -> None:
        """Ask the plex to stop, and cancel it if its disk does not let it."""
        if not self.stopping:
            self.stopping = True
            self._scope.deadline = trio.current_time() + self.timings.disk
            self.notify()

    async def run(self, kind: Kind, prepare: Callable[["PlexHost"], Awaitable[None]]) -> None:
        """`prepare` sets the plex's path before each attempt, or raises OSError."""
        backoff = Backoff(FIRST_RETRY_SECONDS, LONGEST_RETRY_SECONDS)
        with self._scope:
            while not self.stopping:
                began = trio.current_time()
                await self._run_once(kind, prepare)
                with trio.move_on_after(backoff.next_pause(ran_for=trio.current_time() - began)):
                    while not self.stopping:
                        await self.changed()
        self.was_cut_short = self._scope.cancelled_caught

    async def _run_once(self, kind: Kind, prepare: Callable[["PlexHost"], Awaitable[None]]) -> None:
        try:
            with trio.CancelScope() as self._attempt:
                await prepare(self)
                await kind.run(self)
            if self._attempt.cancel_called:
                raise OSError(self._interruption)
        except Exception as error:
            self._fail(error)
        finally:
            self._counters, self._traffic, self.refresh_counters = dict, dict, None
            while self._unroutes:
                self._unroutes.pop()()

    def _fail(self, error: BaseException) -> None:
        """Mark the plex as FAILED, unless it has already published this very failure."""
        whole, error = error, first_error(error)
        if self._status.condition is Condition.FAILED and self._status.detail == str(error):
            return
        crashed = not isinstance(error, OSError | UserError)
        name = self.service.name
        log.error("%s: its copy has failed: %s", name, error, exc_info=whole if crashed else None)
        text = f"{type(error).__name__}: {error}" if crashed else str(error)
        self._status, self._crashed = PlexStatus(Condition.FAILED, detail=text), crashed
        self._stall = None
        self._context.on_status()
