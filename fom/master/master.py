"""The master's loop: look, decide, write once, tell everyone."""

import logging
import math
from collections import deque
from dataclasses import dataclass, field

import trio
from msgspec.structs import replace

from fom.base.wakeup import Wakeup
from fom.config import Config
from fom.machine import Machine
from fom.master import commands, copies, nodes
from fom.master.asks import grant
from fom.master.failover import decide_primary
from fom.master.observer import Observer
from fom.master.record_store import FencedStore
from fom.master.transaction import Transaction
from fom.master.viability import assess, run_hook
from fom.master.view import ClusterView, about
from fom.model import orders
from fom.model.events import Event, EventKind
from fom.model.records import Stamp
from fom.peers.heartbeats import Heartbeats
from fom.peers.record_cache import RecordCache
from fom.protocol.messages import NodeReport, OrderResult, Update
from fom.rpc.message import Refused

log = logging.getLogger(__name__)

MAX_WAITING_ORDERS = 10_000
DELETED_KEPT = 256
MAX_TEXT = 1000
HOOKS_WAITING = 16
MAX_UNREAD = 32_768


@dataclass(eq=False)
class _Waiting:
    token: int
    order: orders.Order
    serial: int | None
    verdict: OrderResult = field(default=OrderResult(decided=False))
    answered: trio.Event = field(default_factory=trio.Event)


class Master:
    """One term of office."""

    def __init__(
        self,
        machine: Machine,
        config: Config,
        heartbeats: Heartbeats,
        replica: RecordCache,
        books: FencedStore,
    ) -> None:
        # For the ledger, which takes the events out. It finds any that it missed in the store.
        self.unread: deque[Event] = deque(maxlen=MAX_UNREAD)
        self.last_event = 0  # of this term
        self.committing = False
        self.committed = Wakeup()
        self._boot_id = machine.boot_id
        self._clock = machine.clock
        self._config = config
        self._heartbeats = heartbeats
        self._replica = replica
        self._books = books
        self._term = books.seat.stamp.term
        self._observer = Observer(machine, config, heartbeats, self._term)
        self._outlook = replace(replica.outlook, stamp=Stamp(self._term, 0))
        self._queue: deque[_Waiting] = deque()
        self._poked = trio.Event()
        self._storing: dict[str, float] = {}  # seconds that each failover spent in the store
        self._hooks, self._hooks_due = trio.open_memory_channel[str](HOOKS_WAITING)

    def poke(self) -> None:
        self._poked.set()

    def hear(self, report: NodeReport) -> None:
        self._observer.hear(report)
        self.poke()

    async def submit(self, token: int, order: orders.Order, serial: int | None) -> OrderResult:
        if len(self._queue) >= MAX_WAITING_ORDERS:
            return OrderResult(decided=False)
        waiting = _Waiting(token, order, serial)
        self._queue.append(waiting)
        self.poke()
        try:
            await waiting.answered.wait()
        finally:
            waiting.answered.set()  # so that an order whose sender has given up is skipped
        return waiting.verdict

    async def run(self, why: str) -> None:
        """Lead until cancelled. Raises Deposed."""
        try:
            await self._books.load()
            self._forget_stale_entries()
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._run_hooks)
                await self._lead(why)
        finally:
            for waiting in self._queue:
                waiting.answered.set()

    def _forget_stale_entries(self) -> None:
        """A store put back from a backup may call a plex in sync that no longer is."""
        entries = self._books.entries
        for key, known in self._replica.entries.items():
            if key in entries and entries[key].serial < known.serial:
                log.error("the store's record of %s is out of date", known.service.name)
                del entries[key]

    async def _lead(self, why: str) -> None:
        node = self._books.seat.node
        draft = self._draft()
        draft.cluster = replace(draft.cluster)  # written anew, in case the store has lost it
        event = Event(EventKind.MASTER, f"{node} is master: {why}", node=node)
        uptime = self._heartbeats.steady_for(node)
        draft.events.append(replace(event, seconds=uptime, boot_id=self._boot_id))
        first = True
        while True:
            taken = self._take_orders(draft)
            rest = self._decide(draft) if self._heartbeats.has_quorum() else math.inf
            if draft.is_empty and not taken:
                self._tell(Update())
                with trio.move_on_after(rest):
                    await self._poked.wait()
            else:
                await self._commit(draft, taken, complete=first)
            draft, first = self._draft(), False

    def _draft(self) -> Transaction:
        self._poked = trio.Event()
        cluster, known = self._books.cluster, self._replica.cluster
        if cluster is None or cluster.stamp < known.stamp:
            cluster = known
        return Transaction(cluster, self._books.entries, self._observer.view(cluster))

    def _take_orders(self, draft: Transaction) -> dict[_Waiting, OrderResult]:
        taken: dict[_Waiting, OrderResult] = {}
        done = set(self._books.seat.tokens)
        for waiting in self._queue:
            if draft.is_full or draft.cluster_changed:  # the view may no longer fit the members
                break
            if waiting.answered.is_set() or not self._can_judge(waiting.order, draft.view):
                continue
            try:
                if waiting.token not in done:
                    # The node that took the order may not have heard of the revocation.
                    if waiting.serial is not None and waiting.serial in draft.cluster.revoked:
                        raise Refused("this credential has been revoked; use another")
                    self._execute(draft, waiting.order)
            except Refused as refusal:
                taken[waiting] = OrderResult(True, str(refusal))
            else:
                taken[waiting] = OrderResult(True)
                done.add(waiting.token)
        return taken

    def _can_judge(self, order: orders.Order, view: ClusterView) -> bool:
        """Operators' commands wait until a new master has heard of every node, or lost it."""
        return not isinstance(order, orders.Command) or all(
            node.report is not None
            or node.loss is not None
            or node.steady_for > view.timings.failure
            for node in view.nodes.values()
        )

    def _execute(self, draft: Transaction, order: orders.Order) -> None:
        match order:
            case orders.PlexAsk(key, node, ask):
                if key not in draft.live:
                    raise Refused("the master has no record of this service")
                draft.apply(grant(draft.live[key], node, ask, draft.view), new_version=True)
            case orders.Note(key, node, text) if key in draft.live:
                service = draft.live[key].service
                draft.events.append(about(service, EventKind.NOTE, text[:MAX_TEXT], node))
            case orders.Accusation(key) if key in draft.live:
                _weigh(draft, order)
            case orders.CreateService():
                commands.create(draft, order)
            case orders.Configure():
                commands.configure(draft, order)
            case orders.Move():
                commands.move(draft, order)
            case orders.Delete():
                commands.delete(draft, order)
            case orders.ForcePromote():
                commands.force_promote(draft, order)
            case orders.Restore():
                commands.restore(draft, order)
            case orders.Drain():
                nodes.drain(draft, order)
            case orders.AddNode():
                nodes.add(draft, order, own_etcd=self._config.store is None)
            case orders.RemoveNode():
                nodes.remove(draft, order)
            case orders.Revoke():
                nodes.revoke(draft, order)

    def _decide(self, draft: Transaction) -> float:
        """Add the master's own decisions. Returns how long it may rest if nothing happens."""
        view = draft.view
        nodes.note_presence(draft)
        for decide in (decide_primary, copies.decide_copies):
            for entry in list(draft.live.values()):
                if not draft.is_full and (change := decide(entry, view, draft.load)):
                    draft.apply(change)
        self._judge_viability(draft)
        _purge(draft)
        whole = all(node.report is not None for node in view.nodes.values())
        if not whole or not all(copies.is_at_rest(entry, view) for entry in draft.live.values()):
            return view.timings.failure
        if (wait := copies.steady_in(view)) > 0:
            return max(wait, view.timings.heartbeat)
        if draft.is_empty and (change := copies.balance(draft.live.values(), view, draft.load)):
            draft.apply(change)
        return math.inf

    def _judge_viability(self, draft: Transaction) -> None:
        before = self._outlook
        unrecorded = tuple(
            key
            for key, known in self._replica.entries.items()
            if not (known.deleted or key in self._books.entries)
        )
        outlook = replace(assess(draft.live.values(), draft.view, before), unrecorded=unrecorded)
        if outlook == before:
            return
        self._outlook = replace(outlook, stamp=Stamp(self._term, before.stamp.serial + 1))
        self._tell(Update())  # calls fail or wait without the store's help
        if bool(outlook.paused) != bool(before.paused):
            if outlook.paused:
                event = Event(EventKind.PAUSED, f"the cluster pauses: {outlook.paused}")
            else:
                event = Event(EventKind.UNPAUSED, "the cluster resumes: nothing critical is lost")
            draft.events.append(event)
            try:
                self._hooks.send_nowait(outlook.paused)
            except trio.WouldBlock:
                log.error("the hook is too far behind, and misses this: %s", event.text)

    async def _run_hooks(self) -> None:
        async for paused in self._hooks_due:
            if self._config.hook is not None:
                await run_hook(self._config.hook, paused)

    async def _commit(
        self, draft: Transaction, taken: dict[_Waiting, OrderResult], complete: bool
    ) -> None:
        """Even a refusal waits for the write, which proves that these records are the latest."""
        draft.events = [self._with_store_time(event) for event in draft.events]
        tokens = [waiting.token for waiting, verdict in taken.items() if not verdict.refusal]
        self.committing = True
        events = await self._books.commit(draft, tokens)
        self.committing, self.last_event = False, self._books.seat.last_event
        self.unread += events
        self.committed.notify()
        entries = self._books.entries if complete else draft.changed
        self._tell(Update(tuple(entries.values()), self._books.cluster, complete=complete))
        for event in events:
            log.info("%s%s", event.service and f"{event.service}: ", event.text)
            if event.kind is EventKind.FAILOVER:
                self._storing[event.service_id] = self._clock.now() - draft.view.now
        for waiting, verdict in taken.items():
            waiting.verdict = verdict
            waiting.answered.set()
        self._queue = deque(waiting for waiting in self._queue if not waiting.answered.is_set())

    def _with_store_time(self, event: Event) -> Event:
        """A write cannot hold its own duration, so the event that ends the outage has it."""
        if event.kind is not EventKind.RESUMED:
            return event
        deciding = event.steps["deciding"] + self._storing.pop(event.service_id, 0.0)
        return replace(event, steps=event.steps | {"deciding": deciding})

    def _tell(self, update: Update) -> None:
        self._replica.merge(replace(update, outlook=self._outlook))


def _weigh(draft: Transaction, order: orders.Accusation) -> None:
    """One client's trouble moves nothing: heartbeats tell when a primary is lost."""
    service = draft.live[order.service_id].service
    if order.epoch == service.epoch and draft.view.is_current(service, service.primary):
        text = (
            f"{order.client} cannot reach the primary {service.primary} ({order.reason}); "
            "the master hears that it serves, and keeps it"
        )
        draft.events.append(about(service, EventKind.KEPT, text[:MAX_TEXT], service.primary))


def _purge(draft: Transaction) -> None:
    """Forget the oldest deleted service, once no node can still have a plex of it."""
    reports = [node.report for node in draft.view.nodes.values()]
    if len(draft.deleted) > DELETED_KEPT and not draft.is_full:
        key = next(iter(draft.deleted))
        if all(r is not None and key not in (*r.plexes, *r.idle_folders) for r in reports):
            draft.purged.append(key)
