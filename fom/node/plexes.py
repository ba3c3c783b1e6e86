"""Starts and stops a node's plexes as the records say, and removes the folders of old ones."""

import logging
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager
from pathlib import Path

import trio

from fom.base.wakeup import Wakeup
from fom.master.record_store import read_entry
from fom.model.host import Kind, examiner_of
from fom.model.memory import CopyOnDisk
from fom.model.records import ServiceEntry, holders
from fom.model.service import Condition, PlexStatus
from fom.node.local_state import LocalState
from fom.node.plex_host import NodeContext, PlexHost
from fom.protocol.messages import Update
from fom.store.interface import Store, StoreUnavailable

log = logging.getLogger(__name__)

REMOVAL_RETRY_SECONDS = 5.0


class Plexes:
    """Invariant: each plex's directory is changed by one task at a time.

    That is the task which runs or removes the plex, or else one that has `paused` it.
    """

    def __init__(
        self,
        context: NodeContext,
        local_state: LocalState,
        store: Store,
        kinds: Sequence[Kind],
        prepare: Callable[[PlexHost], Awaitable[None]],
        nursery: trio.Nursery,
    ) -> None:
        self.running: dict[str, PlexHost] = {}
        self._context = context
        self._node = context.heartbeats.name
        self._local_state = local_state
        self._store = store
        self._kinds = {kind.name: kind for kind in kinds}
        self._nursery = nursery
        self._managed: set[str] = set()
        self._prepare = prepare
        self._paused: set[str] = set()
        self._erasing: set[str] = set()
        self._closing = False
        self._stopped = Wakeup()
        self._updated = Wakeup()

    def on_update(self, update: Update) -> None:
        own = [entry for entry in update.entries if self._is_own(entry)]
        self._local_state.keep(update.cluster, own)
        self.remember(update.entries)
        self._updated.notify()
        for entry in own:
            key = entry.service.id
            if key not in self._managed:
                self._managed.add(key)
                self._nursery.start_soon(self._manage, key)
            elif key in self.running and self._is_wanted(entry):
                self.running[key].notify()
            elif key in self.running:
                self.running[key].stop()
        if update.viability is not None or update.cluster is not None:
            self.notify_all()

    def remember(self, entries: Sequence[ServiceEntry]) -> None:
        """Save records without acting on them."""
        own = self._local_state.entries
        self._local_state.keep(None, [each for each in entries if each.service.id in own])
        self._local_state.keep_others([each for each in entries if each.service.id not in own])

    def keeps_deleted(self) -> bool:
        return any(entry.kept_until_ns for entry in self._local_state.entries.values())

    def notify_all(self) -> None:
        for host in self.running.values():
            host.notify()

    async def refresh_counters(self) -> None:
        """Refresh the counters of plexes in workers, without waiting for a worker that is stuck."""
        with trio.move_on_after(self._context.config.timings.failure / 2):
            async with trio.open_nursery() as nursery:
                for host in self.running.values():
                    if host.refresh_counters is not None:
                        nursery.start_soon(host.refresh_counters)

    def idle_folders(self) -> tuple[str, ...]:
        return tuple(key for key in self._local_state.entries if key not in self.running)

    async def examine(self, key: str, path: Path) -> CopyOnDisk | None:
        """Tell what a directory holds of a service. Its plex may be running."""
        machine, timeout = self._context.machine, self._context.config.timings.disk
        entry = self._local_state.entries.get(key) or self._local_state.others.get(key)
        # If this node has lost its records, each kind is asked whether the directory is its own.
        kinds = [self._kinds.get(entry.service.kind)] if entry else list(self._kinds.values())
        examiners = [None if kind is None else examiner_of(kind) for kind in kinds]
        try:
            if not await machine.disk.list_folder(path):
                return None
            for examine in filter(None, examiners):
                if (copy := await examine(machine, path, timeout)) is not None:
                    return copy
            return None if all(examiners) else CopyOnDisk(True)
        except OSError as error:
            return CopyOnDisk(usable=False, unreadable=str(error))

    @asynccontextmanager
    async def paused(self, key: str) -> AsyncIterator[PlexHost | None]:
        """Stop a plex, and leave its directory to the caller. Gives its host, if it was running."""
        await self._stopped.until(lambda: key not in self._paused)
        self._paused.add(key)
        try:
            if (host := self.running.get(key)) is not None:
                host.stop()
            await self._stopped.until(lambda: key not in self.running and key not in self._erasing)
            yield host
        finally:
            self._paused.remove(key)
            self._stopped.notify()

    async def close(self) -> None:
        self._closing = True
        for host in self.running.values():
            host.stop()
        while self.running:
            await self._stopped.wait()

    def _is_own(self, entry: ServiceEntry) -> bool:
        """Whether to act on a record: not if it is older than one seen, as from a backup."""
        saved = self._local_state.entries.get(entry.service.id)
        return self._is_wanted(entry) if saved is None else entry.serial >= saved.serial

    def _is_wanted(self, entry: ServiceEntry) -> bool:
        return not entry.deleted and self._node in holders(entry.service)

    async def _manage(self, key: str) -> None:
        """Run or remove one plex as its record says, until nothing of it is left here."""
        entries = self._context.records.entries
        while not self._closing and (
            self._is_wanted(entries[key]) or key in self._local_state.entries
        ):
            if key in self._paused:
                await self._stopped.wait()
            elif key in self._local_state.removing:
                # Finish a removal even if the plex is wanted again: what is left of it could pass
                # for a complete copy.
                if not await self._erase(key):
                    await trio.sleep(REMOVAL_RETRY_SECONDS)
            elif self._is_wanted(entries[key]):
                self._local_state.keep(None, [entries[key]])
                await self._run(key)
            elif entries[key].kept_until_ns and self._node in holders(entries[key].service):
                await self._updated.wait()
            elif not await self._remove(key):
                with trio.move_on_after(REMOVAL_RETRY_SECONDS):
                    while not self._is_wanted(entries[key]):
                        await trio.sleep(self._context.config.timings.failure)
        self._managed.remove(key)

    async def _run(self, key: str) -> None:
        path = self._local_state.disks.path_of(key)
        host = self.running[key] = PlexHost(self._context, key, path)
        self._context.on_status()
        try:
            if (kind := self._kinds.get(host.service.kind)) is not None:
                await host.run(kind, self._prepare)
            else:
                detail = f"this program has no {host.service.kind!r}; upgrade it"
                host.publish(PlexStatus(Condition.FAILED, detail=detail))
                while not host.stopping:
                    await host.changed()
        finally:
            del self.running[key]
            self._stopped.notify()
        self._context.on_status()

    async def _remove(self, key: str) -> bool:
        """Remove a plex only if the store confirms it, because this node's records may be stale."""
        known = self._context.records.entries[key]
        if not known.deleted:
            try:
                stored = await read_entry(self._store, key)
            except StoreUnavailable:
                return False
            if stored is None or stored.serial < known.serial or self._is_wanted(stored):
                return False
        return await self._erase(key)

    async def _erase(self, key: str) -> bool:
        if key in self._paused:
            return False
        name = self._context.records.entries[key].service.name
        path = self._local_state.disks.path_of(key)
        self._erasing.add(key)
        try:
            await self._local_state.remove(key)
        except OSError as error:
            log.error("cannot remove %s: %s", path, error.strerror)
            return False
        finally:
            self._erasing.remove(key)
            self._stopped.notify()
        log.info("%s: removed the copy in %s", name, path)
        self._context.on_status()
        return True
