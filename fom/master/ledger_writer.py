"""Keeps the ledger while this node is the master, a step behind its decisions."""

import logging
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import trio

from fom.base.timings import Timings
from fom.ledger import statement
from fom.ledger.clock import TICK_SECONDS, MasterSighting, elapsed
from fom.ledger.fold import Ledger, clock_of
from fom.ledger.records import ClockReading
from fom.ledger.statement import Statement
from fom.ledger.storage import Storage
from fom.machine import Machine
from fom.master.election import Election
from fom.master.master import Master
from fom.master.record_store import EVENTS_KEPT, read_events
from fom.model.events import Event, EventKind
from fom.peers.heartbeats import Heartbeats
from fom.peers.record_cache import RecordCache
from fom.protocol.messages import CorrectLedger, GetLedger
from fom.rpc.message import ConnectionLost, Message
from fom.store.interface import Store, StoreUnavailable

log = logging.getLogger(__name__)

# Events are safe in the store, so the ledger waits this long to stay out of a failover's way.
DELAY_SECONDS = 1.0


class LedgerUnavailable(Exception):
    """This node is not the master, or its store does not answer."""


class LedgerWriter:
    def __init__(
        self,
        machine: Machine,
        timings: Timings,
        store: Store,
        heartbeats: Heartbeats,
        records: RecordCache,
        election: Election,
    ) -> None:
        self._clock = machine.clock
        self._own_clock = clock_of(heartbeats.name, machine.boot_id)
        self._timings = timings
        self._store = store
        self._storage = Storage(store)
        self._heartbeats = heartbeats
        self._records = records
        self._election = election
        self._ledger: Ledger | None = None
        self._in_doubt = True  # the records may have changed with no event that the ledger saw
        self._sighting: MasterSighting | None = None
        self._lock = trio.Lock()

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._watch_masters)
            while True:
                if (master := self._election.master) is None:
                    async with self._lock:
                        self._ledger = None
                    while self._election.master is None:
                        await self._heartbeats.changed.wait()
                    continue
                with trio.move_on_after(TICK_SECONDS - DELAY_SECONDS):
                    if not master.unread:
                        await master.committed.wait()
                await trio.sleep(DELAY_SECONDS)
                try:
                    await self._update()
                except LedgerUnavailable as why:
                    log.debug("the ledger waits: %s", why)

    async def answer(self, message: Message[Any]) -> object:
        """Answer GetLedger or CorrectLedger at the master, waiting for one. Raises Refused."""
        beats = self._heartbeats
        while True:
            with suppress(LedgerUnavailable, ConnectionLost):
                if (master := self._election.master) is None:
                    if beats.master and (link := beats.link(beats.master)):
                        return await link.call(message)
                elif isinstance(message, CorrectLedger):
                    await self._update(lambda ledger: statement.correct(ledger, message.change))
                    return True
                else:
                    assert isinstance(message, GetLedger)
                    if master.unread or self._ledger is None or self._lock.locked():
                        await self._update()
                    if (found := self.latest(message.name, message.limit)) is not None:
                        return found
            await trio.sleep(self._timings.heartbeat)

    def latest(self, name: str | None, limit: int) -> Statement | None:
        """What this node has in memory, if it is the master."""
        if self._ledger is None or self._election.master is None:
            return None
        cluster = self._ledger.cluster
        now = cluster.now + elapsed(cluster.reading, self._reading(), None)
        return statement.make_statement(self._ledger, self._records.entries, now, name, limit)

    async def _watch_masters(self) -> None:
        beats = self._heartbeats
        while True:
            led, term = beats.master not in (None, beats.name), beats.own.term
            await beats.changed.wait()
            if led:
                self._sighting = MasterSighting(self._own_clock, term, self._clock.now())

    def _reading(self) -> ClockReading:
        term = self._heartbeats.own.term
        return ClockReading(self._own_clock, term, self._clock.now(), self._clock.wall_ns())

    async def _update(self, edit: Callable[[Ledger], None] | None = None) -> None:
        async with self._lock:
            if (master := self._election.master) is None:
                raise LedgerUnavailable("this node is not the master")
            ledger = self._ledger
            try:
                if ledger is None:
                    ledger, self._in_doubt = await self._storage.load(), True
                await self._catch_up(ledger, master)
                if edit is not None:
                    edit(ledger)
                await self._storage.save(ledger)
            except BaseException as error:
                self._ledger = None  # nobody knows what the store has: the next update loads it
                if isinstance(error, StoreUnavailable):
                    raise LedgerUnavailable(str(error)) from None
                raise
            self._ledger = ledger

    async def _catch_up(self, ledger: Ledger, master: Master) -> None:
        cluster, unread = ledger.cluster, master.unread
        if self._in_doubt or (unread and unread[0].number > cluster.applied + 1):
            for event in await read_events(self._store, cluster.applied, EVENTS_KEPT):
                self._enter(ledger, event)
        # No await from here on: the records are as of the master's last event.
        while unread:
            self._enter(ledger, unread.popleft())
        reading = self._reading()
        if master is not self._election.master or not master.last_event:
            raise LedgerUnavailable("this node has not taken office")
        if cluster.reading.term != reading.term:
            raise LedgerUnavailable("there is a later master")
        # Not during a commit, or the clock would pass events that are still to come.
        if not master.committing:
            ledger.advance(reading, self._sighting)
        if self._in_doubt and cluster.applied == master.last_event:
            records, self._in_doubt = self._records, False
            ledger.reconcile(records.entries, records.members, bool(records.viability.paused))

    def _enter(self, ledger: Ledger, event: Event) -> None:
        if event.number > ledger.cluster.applied:
            missed = event.number > ledger.cluster.applied + 1
            self._in_doubt |= missed or event.kind in (EventKind.MEMBERSHIP, EventKind.MASTER)
            ledger.apply(event, self._sighting)
