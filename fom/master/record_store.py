"""The records in the store. Every write swaps the master's key, which fences earlier masters."""

from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import TypeVar

import msgspec
import trio
from msgspec.structs import replace

from fom.base.formats import decode_stored
from fom.base.timings import Timings
from fom.master.transaction import Transaction
from fom.model.events import Event
from fom.model.records import ClusterRecord, ServiceEntry, Stamp
from fom.store.interface import Store, Stored, StoreUnavailable

T = TypeVar("T")

FORMAT = 1
MASTER_KEY = "master"
RECORDS = "records/"
CLUSTER = RECORDS + "cluster"
SERVICES = RECORDS + "service/"
EVENTS = "events/"
EVENTS_KEPT = 4096
TOKENS_KEPT = 256
# A master whose store does not answer for this many failure timeouts lets another node try.
STORE_WAIT_TIMEOUTS = 10
# Asking for this many events one by one is cheaper than listing them all.
FEW_EVENTS = 64


class MasterKey(msgspec.Struct, frozen=True):
    """The master's key. No two writes give it the same value."""

    node: str = ""
    incarnation: int = 0
    stamp: Stamp = Stamp()
    last_event: int = 0
    tokens: tuple[int, ...] = ()  # of the latest orders that took effect
    format: int = FORMAT


class Deposed(Exception):
    """This node is not the master, or cannot tell that it is."""


class FencedStore:
    """The store, as the master of one term reads and writes it.

    Invariant: `cluster` and `entries` are what the store held after this master's last write. Every
    write also swaps the master's key, so it fails with Deposed if another node has become master
    since.
    """

    def __init__(self, store: Store, timings: Timings) -> None:
        self.master_key = MasterKey()
        self.cluster: ClusterRecord | None = None
        self.entries: dict[str, ServiceEntry] = {}
        self._store = store
        self._timings = timings
        self._revision = 0

    async def read_master_key(self) -> MasterKey:
        stored = await self._retry(lambda: self._store.get(MASTER_KEY))
        self.master_key, self._revision = _master_key_of(stored), stored.revision if stored else 0
        return self.master_key

    async def claim(self, node: str, incarnation: int, term: int) -> None:
        """Become master, if the key is still as `read_master_key` found it. Raises Deposed."""
        await self._swap(
            replace(self.master_key, node=node, incarnation=incarnation, stamp=Stamp(term, 0)), {}
        )

    async def load(self) -> None:
        stored = await self._retry(lambda: self._store.list(RECORDS))
        if (cluster := stored.pop(CLUSTER, None)) is not None:
            self.cluster = msgspec.msgpack.decode(cluster.value, type=ClusterRecord)
        entries = [
            msgspec.msgpack.decode(each.value, type=ServiceEntry) for each in stored.values()
        ]
        entries.sort(key=lambda entry: entry.service.number)
        self.entries = {entry.service.id: entry for entry in entries}

    async def commit(self, txn: Transaction, tokens: Sequence[int]) -> list[Event]:
        """Write a transaction, and return its events as they were stored."""
        last, inherited = self.master_key.stamp, txn.cluster.inherited
        if inherited.term == last.term:  # an emptied store has given this term out again
            last = max(last, inherited)
        stamp = Stamp(last.term, last.serial + 1)
        view = txn.view
        events = [
            replace(event, number=number, time_ns=view.wall_ns, term=stamp.term, steady=view.now)
            for number, event in enumerate(txn.events, self.master_key.last_event + 1)
        ]
        write: dict[str, bytes | None] = {SERVICES + key: None for key in txn.purged}
        write |= {SERVICES + key: msgspec.msgpack.encode(e) for key, e in txn.changed.items()}
        write |= {_slot(event.number): msgspec.msgpack.encode(event) for event in events}
        cluster = replace(txn.cluster, stamp=stamp) if txn.cluster_changed else self.cluster
        if txn.cluster_changed:
            write[CLUSTER] = msgspec.msgpack.encode(cluster)
        master_key = replace(
            self.master_key,
            stamp=stamp,
            last_event=self.master_key.last_event + len(events),
            tokens=(*self.master_key.tokens, *tokens)[-TOKENS_KEPT:],
        )
        await self._swap(master_key, write)
        self.cluster = cluster
        self.entries |= txn.changed
        for key in txn.purged:
            del self.entries[key]
        return events

    async def _swap(self, master_key: MasterKey, write: Mapping[str, bytes | None]) -> None:
        """Every attempt expects the same revision, so at most one lands, however late."""
        value, expect = msgspec.msgpack.encode(master_key), {MASTER_KEY: self._revision}
        revision = await self._retry(lambda: self._store.swap(expect, {**write, MASTER_KEY: value}))
        if revision is None:
            stored = await self._retry(lambda: self._store.get(MASTER_KEY))
            if stored is None or stored.value != value:
                raise Deposed(
                    f"the master's key is now {_master_key_of(stored).node or 'nobody'}'s"
                )
            revision = stored.revision
        self.master_key, self._revision = master_key, revision

    async def _retry(self, call: Callable[[], Awaitable[T]]) -> T:
        problem = "it does not answer"
        with trio.move_on_after(STORE_WAIT_TIMEOUTS * self._timings.failure):
            while True:
                began = trio.current_time()
                try:
                    return await call()
                except StoreUnavailable as error:
                    problem = str(error)
                await trio.sleep_until(began + self._timings.heartbeat)
        raise Deposed(f"the store is unavailable: {problem}")


async def read_events(store: Store, after: int | None, limit: int) -> tuple[Event, ...]:
    master_key = await store.get(MASTER_KEY)
    last, since = _master_key_of(master_key).last_event, master_key.revision if master_key else 0
    first = max(1, last - EVENTS_KEPT + 1, (last - limit if after is None else after) + 1)
    numbers = range(first, min(first + limit, last + 1))
    stored: Mapping[str, Stored | None]
    if len(numbers) <= FEW_EVENTS:
        stored = {_slot(number): await store.get(_slot(number), since) for number in numbers}
    else:
        stored = await store.list(EVENTS)
    found = (stored.get(_slot(number)) for number in numbers)
    events = (msgspec.msgpack.decode(each.value, type=Event) for each in found if each is not None)
    return tuple(event for event in events if event.number in numbers)


async def read_entry(store: Store, service_id: str) -> ServiceEntry | None:
    stored = await store.get(SERVICES + service_id)
    return None if stored is None else msgspec.msgpack.decode(stored.value, type=ServiceEntry)


async def read_serials(store: Store) -> dict[str, int]:
    stored = (await store.list(SERVICES)).values()
    entries = (msgspec.msgpack.decode(each.value, type=ServiceEntry) for each in stored)
    return {entry.service.id: entry.serial for entry in entries}


def _slot(number: int) -> str:
    return f"{EVENTS}{number % EVENTS_KEPT:04}"


def _master_key_of(stored: Stored | None) -> MasterKey:
    if stored is None:
        return MasterKey()
    return decode_stored(stored.value, MasterKey, FORMAT, "the store")
