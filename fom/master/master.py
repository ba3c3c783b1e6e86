"""The master's loop: observe, decide, write to the store once, and tell every node."""

import logging
import math
from collections import deque
from dataclasses import dataclass, field

import trio
from msgspec.structs import replace

from fom.base.wakeup import Wakeup
from fom.config import Config
from fom.machine import Machine
from fom.master import copies, eviction, notices
from fom.master.asks import grant
from fom.master.cluster_record import current_record
from fom.master.commands import nodes, services, trash
from fom.master.failover import decide_primary
from fom.master.observer import Observer
from fom.master.record_store import FencedStore
from fom.master.transaction import Transaction
from fom.master.viability import assess, run_hook
from fom.master.view import ClusterView, about
from fom.model import orders
from fom.model.events import Event, EventKind
from fom.model.records import Stamp
from fom.model.service import DropPlex
from fom.peers.heartbeats import Heartbeats
from fom.peers.record_cache import RecordCache
from fom.protocol.messages import NodeReport, OrderResult, Submit, Update
from fom.rpc.message import Refused

log = logging.getLogger(__name__)

MAX_WAITING_ORDERS = 10_000
DELETED_KEPT = 256
MAX_TEXT = 1000
HOOKS_WAITING = 16
MAX_UNREAD = 32_768
# A request to drop a mirror is put off for at most this many failure timeouts.
DISTRUSTED_DROP_TIMEOUTS = 12


@dataclass(eq=False)
class _Waiting:
    submit: Submit
    arrived_at: float
    verdict: OrderResult = field(default=OrderResult(decided=False))
    answered: trio.Event = field(default_factory=trio.Event)


class Master:
    """The master, for one term.

    Invariant: no node hears of a changed record, and no order is answered, before the change is in
    the store. An order with a token that was seen recently is not carried out again.
    """

    def __init__(
        self,
        machine: Machine,
        config: Config,
        heartbeats: Heartbeats,
        records: RecordCache,
        fenced_store: FencedStore,
    ) -> None:
        # The events that the ledger has yet to take. It reads any that overflow from the store.
        self.unread: deque[Event] = deque(maxlen=MAX_UNREAD)
        self.last_event = 0  # of this term
        self.committing = False
        self.committed = Wakeup()
        self._boot_id = machine.boot_id
        self._clock = machine.clock
        self._random = machine.random
        self._config = config
        self._heartbeats = heartbeats
        self._records = records
        self._fenced_store = fenced_store
        self._term = fenced_store.master_key.stamp.term
        self._observer = Observer(machine, config, heartbeats, self._term)
        self._viability = replace(records.viability, stamp=Stamp(self._term, 0))
        self._queue: deque[_Waiting] = deque()
        self._woken = trio.Event()
        self._client_waits = notices.ClientWaits()
        self._storing: dict[str, float] = {}  # seconds that each failover spent in the store
        self._hooks, self._hooks_due = trio.open_memory_channel[str](HOOKS_WAITING)

    def wake(self) -> None:
        self._woken.set()

    def hear(self, report: NodeReport) -> None:
        self._observer.hear(report)
        self.wake()

    async def submit(self, submit: Submit) -> OrderResult:
        if len(self._queue) >= MAX_WAITING_ORDERS:
            return OrderResult(decided=False)
        waiting = _Waiting(submit, self._clock.now())
        self._queue.append(waiting)
        self.wake()
        try:
            await waiting.answered.wait()
        finally:
            waiting.answered.set()  # so that an order whose sender has given up is skipped
        return waiting.verdict

    async def run(self, why: str) -> None:
        """Lead until cancelled. Raises Deposed."""
        try:
            await self._fenced_store.load()
            self._forget_stale_entries()
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._run_hooks)
                await self._lead(why)
        finally:
            for waiting in self._queue:
                waiting.answered.set()

    def _forget_stale_entries(self) -> None:
        """A store put back from a backup may call a plex in sync that no longer is."""
        entries = self._fenced_store.entries
        for key, known in self._records.entries.items():
            if key in entries and entries[key].serial < known.serial:
                log.error("the store's record of %s is out of date", known.service.name)
                del entries[key]

    async def _lead(self, why: str) -> None:
        node = self._fenced_store.master_key.node
        txn = self._begin_transaction()
        txn.cluster = replace(txn.cluster)  # written anew, in case the store has lost it
        event = Event(EventKind.MASTER, f"{node} is master: {why}", node=node)
        uptime = self._heartbeats.steady_for(node)
        txn.events.append(replace(event, seconds=uptime, boot_id=self._boot_id))
        first = True
        while True:
            notices.note_stalls(txn)  # first, because they began before the orders that end them
            taken = self._take_orders(txn)
            rest = math.inf
            if self._heartbeats.has_quorum():
                rest = min(trash.expire(txn), self._decide(txn))
            if txn.is_empty and not taken:
                self._tell(Update())
                with trio.move_on_after(rest):
                    await self._woken.wait()
            else:
                await self._commit(txn, taken, complete=first)
            txn, first = self._begin_transaction(), False

    def _begin_transaction(self) -> Transaction:
        self._woken = trio.Event()
        stored, known = self._fenced_store.cluster, self._records.cluster
        cluster, events = current_record(stored, known, self._observer.remembered(), self._random)
        txn = Transaction(stored or known, self._fenced_store.entries, self._observer.view(cluster))
        txn.cluster, txn.events = cluster, events
        return txn

    def _take_orders(self, txn: Transaction) -> dict[_Waiting, OrderResult]:
        taken: dict[_Waiting, OrderResult] = {}
        done = set(self._fenced_store.master_key.tokens)
        for waiting in self._queue:
            if txn.is_full or txn.cluster_changed:  # the view may no longer fit the members
                break
            submit = waiting.submit
            if waiting.answered.is_set() or not self._can_judge(submit.order, txn.view):
                continue
            if _is_put_off(waiting, txn):
                continue
            try:
                if submit.token not in done:
                    self._execute_for(txn, submit)
            except Refused as refusal:
                taken[waiting] = OrderResult(True, str(refusal))
            else:
                taken[waiting] = OrderResult(True)
                done.add(submit.token)
        return taken

    def _can_judge(self, order: orders.Order, view: ClusterView) -> bool:
        """Whether an order can be decided. An operator's waits until every node is up or lost."""
        return not isinstance(order, orders.Command) or all(
            node.report is not None
            or node.loss is not None
            or node.steady_for > view.timings.failure
            for node in view.nodes.values()
        )

    def _execute_for(self, txn: Transaction, submit: Submit) -> None:
        """Carry out an order, and mark the events that it causes with who gave it."""
        # The node that took the order may not have heard of the revocation.
        if submit.serial is not None and submit.serial in txn.cluster.revoked:
            raise Refused("this credential has been revoked; use another")
        first = len(txn.events)
        self._execute(txn, submit.order)
        txn.events[first:] = [replace(new, operator=submit.operator) for new in txn.events[first:]]

    def _execute(self, txn: Transaction, order: orders.Order) -> None:
        match order:
            case orders.PlexAsk(key, node, ask):
                if key not in txn.live:
                    raise Refused("the master has no record of this service")
                txn.apply(grant(txn.live[key], node, ask, txn.view), new_version=True)
            case orders.Note(key, node, text) if key in txn.live:
                service = txn.live[key].service
                txn.events.append(about(service, EventKind.NOTE, text[:MAX_TEXT], node))
            case orders.Note("", node, text):
                txn.events.append(Event(EventKind.MEMBERSHIP, text[:MAX_TEXT], node=node))
            case orders.Accusation(key) if key in txn.live and order.waited:
                self._client_waits.note(txn, order)
            case orders.Accusation(key) if key in txn.live:
                _log_accusation(txn, order)
            case orders.CreateService():
                services.create(txn, order)
            case orders.Configure():
                services.configure(txn, order)
            case orders.Move():
                services.move(txn, order)
            case orders.Delete():
                trash.delete(txn, order)
            case orders.Undelete():
                trash.undelete(txn, order)
            case orders.Erase():
                trash.erase(txn, order)
            case orders.ForcePromote():
                services.force_promote(txn, order)
            case orders.Restore():
                services.restore(txn, order)
            case orders.Drain():
                nodes.drain(txn, order)
            case orders.AddNode():
                nodes.add(txn, order, own_etcd=self._config.store is None)
            case orders.RemoveNode():
                nodes.remove(txn, order)
            case orders.Revoke():
                nodes.revoke(txn, order)

    def _decide(self, txn: Transaction) -> float:
        """Add the master's own decisions, and return how long it may sleep if nothing happens."""
        view = txn.view
        nodes.note_presence(txn)
        nodes.note_disks(txn)
        notices.note_node_troubles(txn)
        eviction.decide_evictions(txn)
        for decide in (decide_primary, copies.decide_copies):
            for entry in list(txn.live.values()):
                if not txn.is_full and (change := decide(entry, view, txn.load)):
                    txn.apply(change)
        self._judge_viability(txn)
        _purge(txn)
        whole = all(node.report is not None and not node.sickness for node in view.nodes.values())
        if self._queue:
            return view.timings.failure
        if not whole or not all(copies.is_at_rest(entry, view) for entry in txn.live.values()):
            return view.timings.failure
        if (wait := copies.steady_in(view)) > 0:
            return max(wait, view.timings.heartbeat)
        if txn.is_empty and (change := copies.balance(txn.live.values(), view, txn.load)):
            txn.apply(change)
        return math.inf

    def _judge_viability(self, txn: Transaction) -> None:
        before = self._viability
        unrecorded = tuple(
            key
            for key, known in self._records.entries.items()
            if not (known.deleted or key in self._fenced_store.entries)
        )
        viability = replace(assess(txn.live.values(), txn.view, before), unrecorded=unrecorded)
        if viability == before:
            return
        self._viability = replace(viability, stamp=Stamp(self._term, before.stamp.serial + 1))
        self._tell(Update())  # calls fail or wait without the store's help
        if bool(viability.paused) != bool(before.paused):
            if viability.paused:
                event = Event(EventKind.PAUSED, f"the cluster pauses: {viability.paused}")
            else:
                event = Event(EventKind.UNPAUSED, "the cluster resumes: nothing critical is lost")
            txn.events.append(event)
            try:
                self._hooks.send_nowait(viability.paused)
            except trio.WouldBlock:
                log.error("the hook is too far behind, and misses this: %s", event.text)

    async def _run_hooks(self) -> None:
        async for paused in self._hooks_due:
            if self._config.hook is not None:
                await run_hook(self._config.hook, paused)

    async def _commit(
        self, txn: Transaction, taken: dict[_Waiting, OrderResult], complete: bool
    ) -> None:
        """Write, and then answer the orders.

        Even a refusal waits for the write, which proves that it was based on the latest records.
        """
        txn.events = [self._with_store_time(event) for event in txn.events]
        tokens = [waiting.submit.token for waiting, verdict in taken.items() if not verdict.refusal]
        self.committing = True
        events = await self._fenced_store.commit(txn, tokens)
        self.committing, self.last_event = False, self._fenced_store.master_key.last_event
        self.unread += events
        self.committed.notify()
        entries = self._fenced_store.entries if complete else txn.changed
        self._tell(Update(tuple(entries.values()), self._fenced_store.cluster, complete=complete))
        for event in events:
            log.info("%s%s", event.service and f"{event.service}: ", event.text)
            if event.kind is EventKind.FAILOVER:
                self._storing[event.service_id] = self._clock.now() - txn.view.now
        for waiting, verdict in taken.items():
            waiting.verdict = verdict
            waiting.answered.set()
        self._queue = deque(waiting for waiting in self._queue if not waiting.answered.is_set())

    def _with_store_time(self, event: Event) -> Event:
        """Add the time of a failover's write to the event that ends the outage.

        The failover's own event cannot hold it, being part of that write.
        """
        if event.kind is not EventKind.RESUMED or event.stall:
            return event
        deciding = event.steps["deciding"] + self._storing.pop(event.service_id, 0.0)
        return replace(event, steps=event.steps | {"deciding": deciding})

    def _tell(self, update: Update) -> None:
        self._records.merge(replace(update, viability=self._viability))


def _is_put_off(waiting: _Waiting, txn: Transaction) -> bool:
    match waiting.submit.order:
        case orders.PlexAsk(key, _, DropPlex() as ask) if key in txn.live:
            service, view = txn.live[key].service, txn.view
            return (
                ask.epoch == service.epoch
                and view.now - waiting.arrived_at < DISTRUSTED_DROP_TIMEOUTS * view.timings.failure
                and eviction.distrusts_drop(service, ask.node, view)
            )
    return False


def _log_accusation(txn: Transaction, order: orders.Accusation) -> None:
    """Log a client's complaint. It moves nothing: only heartbeats show that a primary is lost."""
    service = txn.live[order.service_id].service
    if order.epoch == service.epoch and txn.view.is_current(service, service.primary):
        text = (
            f"{order.client} cannot reach the primary {service.primary} ({order.reason}); "
            "the master hears that it serves, and keeps it"
        )
        txn.events.append(about(service, EventKind.KEPT, text[:MAX_TEXT], service.primary))


def _purge(txn: Transaction) -> None:
    """Forget the oldest deleted service, once no node can still have a plex of it."""
    reports = [node.report for node in txn.view.nodes.values()]
    erased = [key for key, entry in txn.deleted.items() if not entry.kept_until_ns]
    if len(erased) <= DELETED_KEPT or txn.is_full or (key := erased[0]) in txn.changed:
        return
    if all(r is not None and key not in (*r.plexes, *r.idle_folders) for r in reports):
        txn.purged.append(key)
