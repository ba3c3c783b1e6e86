"""Tells the clients that watch a service where its primary is, whenever that changes."""

import math
from typing import Any

import trio

from fom.base.timings import Timings
from fom.machine.clock import Clock
from fom.model.orders import Accusation, Barrier
from fom.model.records import ServiceEntry
from fom.model.service import STALL_TIMEOUTS
from fom.node.certificates import CertificateTracker
from fom.node.master_link import MasterLink
from fom.peers.record_cache import RecordCache
from fom.protocol.health import Echo
from fom.protocol.messages import (
    Accuse,
    Catalog,
    CatalogEntry,
    Found,
    GetMembers,
    GetTime,
    Missing,
    Ping,
    Update,
    Waited,
    Watch,
    WatchCatalog,
)
from fom.rpc.connection import Connection, Request
from fom.rpc.generation import Generation
from fom.rpc.message import ConnectionLost

MAX_ECHO_BYTES = 16 << 10
ACCUSATION_INTERVAL_SECONDS = 60.0  # per client
# The next two count failure timeouts.
ACCUSATION_DELAY_TIMEOUTS = 2  # by then, heartbeats have dealt with a lost primary
CLIENT_SILENCE_TIMEOUTS = 100  # clients ping, so one that is this quiet has gone


class _Watcher:
    def __init__(self, owner: "Watchers", connection: Connection) -> None:
        self.connection = connection
        self.name = ""
        self.service_id = ""
        self.wants_catalog = False
        self.accused_at = -math.inf
        self.waits_since = trio.current_time()  # It is believed about no earlier time.
        self.tasks = trio.CancelScope()
        self._owner = owner

    def handle(self, request: Request[Any]) -> None:
        self._owner.handle(self, request)

    def closed(self, why: ConnectionLost) -> None:
        self.tasks.cancel()
        self._owner.remove(self)


class Watchers:
    def __init__(
        self,
        clock: Clock,
        timings: Timings,
        records: RecordCache,
        master_link: MasterLink,
        nursery: trio.Nursery,
    ) -> None:
        self.certificates = CertificateTracker()
        self._clock = clock
        self._timings = timings
        self._records = records
        self._master_link = master_link
        self._nursery = nursery
        self._watchers: dict[_Watcher, None] = {}
        self._catalog: dict[str, CatalogEntry] = {}  # by id
        self._relist(Update(tuple(records.entries.values())))

    def accept(self, connection: Connection) -> _Watcher:
        watcher = _Watcher(self, connection)
        self._watchers[watcher] = None
        self.certificates.opened(connection)
        return watcher

    def remove(self, watcher: _Watcher) -> None:
        del self._watchers[watcher]
        self.certificates.closed(watcher.connection, self._clock.wall_ns() / 1e9)

    def clients(self) -> dict[str, tuple[str, ...]]:
        """Who follows each service through this node, by the service's id."""
        found: dict[str, list[str]] = {}
        for watcher in self._watchers:
            caller = f"{watcher.connection.peer.name} on {watcher.connection.remote_host}"
            found.setdefault(watcher.service_id, []).append(caller)
        return {key: tuple(callers) for key, callers in found.items() if key}

    def drop_silent(self, now: float) -> None:
        for watcher in list(self._watchers):
            if now - watcher.connection.heard_at > CLIENT_SILENCE_TIMEOUTS * self._timings.failure:
                watcher.connection.close("the client is silent")

    def handle(self, watcher: _Watcher, request: Request[Any]) -> None:
        match request.message:
            case Ping():
                request.reply(self._master_link.in_touch)
            case Echo():
                request.reply(None, request.data[:MAX_ECHO_BYTES])
            case GetTime():
                request.reply(self._clock.wall_ns())
            case GetMembers():
                request.reply(tuple(self._records.members.values()))
            case Watch(name, service_id) if name and not watcher.name:
                self._start(watcher, name, service_id)
            case WatchCatalog() if not watcher.wants_catalog:
                watcher.wants_catalog = True
                self._push_catalog(watcher)
            case Waited(seconds) if watcher.service_id:
                self._note_wait(watcher, seconds)
            case Accuse(epoch, reason) if watcher.service_id:
                if trio.current_time() >= watcher.accused_at + ACCUSATION_INTERVAL_SECONDS:
                    watcher.accused_at = trio.current_time()
                    client = watcher.connection.peer.name
                    accusation = Accusation(watcher.service_id, epoch, client, reason[:200])
                    self._nursery.start_soon(self._accuse, accusation)

    def on_update(self, update: Update) -> None:
        changed = {entry.service.id for entry in update.entries}
        is_relisted = self._relist(update)
        for_all = update.cluster is not None or update.viability is not None
        for watcher in self._watchers:
            if watcher.name and (
                for_all or not watcher.service_id or watcher.service_id in changed
            ):
                self._push(watcher)
            if watcher.wants_catalog and (is_relisted or update.cluster or update.complete):
                self._push_catalog(watcher)

    def _relist(self, update: Update) -> bool:
        """Returns whether the catalog has changed. Most updates, as of a failover, leave it."""
        is_changed = False
        for entry in update.entries:
            service = entry.service
            before = self._catalog.pop(service.id, None)
            if not entry.deleted:
                listed = CatalogEntry(service.name, service.id, service.kind, service.settings)
                self._catalog[service.id] = listed
            is_changed |= before != self._catalog.get(service.id)
        return is_changed

    def _push_catalog(self, watcher: _Watcher) -> None:
        records, peer = self._records, watcher.connection.peer
        if records.informed:
            entries = tuple(each for each in self._catalog.values() if peer.may_use(each.name))
            generation = Generation.proven(records.cluster.generation, records.cluster.secret)
            watcher.connection.send(Catalog(entries, tuple(records.members.values()), generation))

    def _note_wait(self, watcher: _Watcher, seconds: float) -> None:
        now = trio.current_time()
        seconds = min(seconds, now - watcher.waits_since)
        if seconds >= STALL_TIMEOUTS * self._timings.failure:
            watcher.waits_since = now
            client = watcher.connection.peer.name
            self._master_link.post(Accusation(watcher.service_id, 0, client, "", waited=seconds))

    def _start(self, watcher: _Watcher, name: str, service_id: str) -> None:
        peer = watcher.connection.peer
        if not peer.may_use(name):
            text = f"the credential {peer.name} is not for {name[:100]!r}; issue one that is"
            watcher.connection.send(Missing(text))
            return
        watcher.name, watcher.service_id = name, service_id
        if not self._push(watcher) and not service_id:
            self._nursery.start_soon(self._confirm_missing, watcher)

    def _find(self, watcher: _Watcher) -> ServiceEntry | None:
        if not watcher.service_id:
            return self._records.named(watcher.name)
        entry = self._records.entries.get(watcher.service_id)
        return entry if entry is not None and entry.service.name == watcher.name else None

    def _push(self, watcher: _Watcher) -> bool:
        if (entry := self._find(watcher)) is None:
            return False
        watcher.service_id = entry.service.id
        records, viability = self._records, self._records.viability
        found = Found(
            entry.service,
            entry.serial,
            entry.deleted,
            viability.stamp,
            viability.paused,
            viability.failed.get(entry.service.id, ""),
            records.cluster.stamp,
            tuple(records.members.values()),
            Generation.proven(records.cluster.generation, records.cluster.secret),
        )
        watcher.connection.send(found)
        return True

    async def _confirm_missing(self, watcher: _Watcher) -> None:
        with watcher.tasks:
            await self._master_link.submit(Barrier())
            if not watcher.service_id:
                text = f"nothing is called {watcher.name[:100]!r}; `goldrush status` lists what is"
                watcher.connection.send(Missing(text))

    async def _accuse(self, accusation: Accusation) -> None:
        await trio.sleep(ACCUSATION_DELAY_TIMEOUTS * self._timings.failure)
        entry = self._records.entries.get(accusation.service_id)
        if entry is not None and entry.service.epoch == accusation.epoch:
            self._master_link.post(accusation)
