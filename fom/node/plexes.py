"""Starts and stops a node's plexes as the records say, and removes the folders of old ones."""

import logging
from collections.abc import Sequence
from pathlib import Path

import trio

from fom.base.wakeup import Wakeup
from fom.master.record_store import read_entry
from fom.model.host import Kind
from fom.model.records import ServiceEntry, holders
from fom.model.service import Condition, PlexStatus
from fom.node.local_state import LocalState, plex_path
from fom.node.plex_host import NodeContext, PlexHost
from fom.protocol.messages import Update
from fom.store.interface import Store, StoreUnavailable

log = logging.getLogger(__name__)

REMOVAL_RETRY = 5.0


class Plexes:
    def __init__(
        self,
        around: NodeContext,
        shelf: LocalState,
        store: Store,
        kinds: Sequence[Kind],
        nursery: trio.Nursery,
    ) -> None:
        self.running: dict[str, PlexHost] = {}
        self._around = around
        self._node = around.heartbeats.name
        self._shelf = shelf
        self._store = store
        self._kinds = {kind.name: kind for kind in kinds}
        self._nursery = nursery
        self._tended: set[str] = set()
        self._closing = False
        self._stopped = Wakeup()

    def on_news(self, news: Update) -> None:
        own = [entry for entry in news.entries if self._is_own(entry)]
        self._shelf.keep(news.cluster, own)
        for entry in own:
            key = entry.service.id
            if key not in self._tended:
                self._tended.add(key)
                self._nursery.start_soon(self._tend, key)
            elif key in self.running and self._is_wanted(entry):
                self.running[key].notify()
            elif key in self.running:
                self.running[key].stop()
        if news.outlook is not None or news.cluster is not None:
            self.notify_all()

    def notify_all(self) -> None:
        for host in self.running.values():
            host.notify()

    async def recount(self) -> None:
        """Freshen the counters of plexes in workers, but do not wait for a worker that is stuck."""
        with trio.move_on_after(self._around.config.timings.failure / 2):
            async with trio.open_nursery() as nursery:
                for host in self.running.values():
                    if host.recount is not None:
                        nursery.start_soon(host.recount)

    def idle_folders(self) -> tuple[str, ...]:
        return tuple(key for key in self._shelf.entries if key not in self.running)

    async def close(self) -> None:
        self._closing = True
        for host in self.running.values():
            host.stop()
        while self.running:
            await self._stopped.wait()

    def _is_own(self, entry: ServiceEntry) -> bool:
        """No plex runs on an older record than it once had, as from a store's backup."""
        saved = self._shelf.entries.get(entry.service.id)
        return self._is_wanted(entry) if saved is None else entry.serial >= saved.serial

    def _is_wanted(self, entry: ServiceEntry) -> bool:
        return not entry.deleted and self._node in holders(entry.service)

    async def _tend(self, key: str) -> None:
        """The only task that touches this folder, so a removal never meets a running plex."""
        entries = self._around.replica.entries
        while not self._closing and (self._is_wanted(entries[key]) or key in self._shelf.entries):
            if key in self._shelf.removing:
                # Even if it is wanted again: what is left could pass for a whole copy.
                if not await self._erase(key):
                    await trio.sleep(REMOVAL_RETRY)
            elif self._is_wanted(entries[key]):
                self._shelf.keep(None, [entries[key]])
                await self._run(key)
            elif not await self._remove(key):
                with trio.move_on_after(REMOVAL_RETRY):
                    while not self._is_wanted(entries[key]):
                        await trio.sleep(self._around.config.timings.failure)
        self._tended.remove(key)

    async def _run(self, key: str) -> None:
        host = self.running[key] = PlexHost(self._around, key)
        self._around.on_status()
        try:
            if (kind := self._kinds.get(host.service.kind)) is not None:
                await host.run(kind)
            else:
                detail = f"this program has no {host.service.kind!r}; upgrade it"
                host.publish(PlexStatus(Condition.FAILED, detail=detail))
                while not host.stopping:
                    await host.changed()
        finally:
            del self.running[key]
            self._stopped.notify()
        self._around.on_status()

    async def _remove(self, key: str) -> bool:
        """Only on the store's own word: this node's records may be stale."""
        known = self._around.replica.entries[key]
        if not known.deleted:
            try:
                stored = await read_entry(self._store, key)
            except StoreUnavailable:
                return False
            if stored is None or stored.serial < known.serial or self._is_wanted(stored):
                return False
        return await self._erase(key)

    async def _erase(self, key: str) -> bool:
        name = self._around.replica.entries[key].service.name
        path = Path(plex_path(self._around.config, self._node, key))
        try:
            await self._shelf.remove(key, path)
        except OSError as error:
            log.error("cannot remove %s: %s", path, error.strerror)
            return False
        log.info("%s: removed the copy in %s", name, path)
        self._around.on_status()
        return True
