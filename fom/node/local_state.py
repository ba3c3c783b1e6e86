"""What a node keeps on its own disk: the plexes' folders, and a copy of their records."""

import logging
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

import msgspec
import trio

from fom.base.errors import UserError
from fom.base.formats import decode_stored
from fom.config import Config
from fom.machine import Machine
from fom.model.records import ClusterRecord, ServiceEntry

log = logging.getLogger(__name__)

FORMAT = 1
SAVE_RETRY_SECONDS = 10.0
MAX_DELETED = 1024  # among `others`


class _Saved(msgspec.Struct, frozen=True):
    cluster_id: str
    cluster: ClusterRecord
    entries: tuple[ServiceEntry, ...]
    format: int = FORMAT
    removing: tuple[str, ...] = ()
    others: tuple[ServiceEntry, ...] = ()
    prepared: int = 0
    founded: int = 0
    superseded_by: int = 0


def plex_path(config: Config, node: str, service_id: str) -> str:
    return str(config.data_dir(node) / "plexes" / service_id)


class LocalState:
    """The node's copy on disk of the cluster record and of the service records.

    Invariant: a saved record never goes back to an older one. The saved service records may be
    stale, so no plex is run from them; they serve to rebuild the store. Only the members and the
    revoked certificates are used as they are, until newer ones arrive.
    """

    def __init__(self, machine: Machine, config: Config, node: str) -> None:
        self.cluster = ClusterRecord()
        self.entries: dict[str, ServiceEntry] = {}  # of the plexes that may have a folder here
        self.removing: set[str] = set()  # ids of plexes whose folders may be half removed
        self.others: dict[str, ServiceEntry] = {}  # so that a lost service can at least be named
        self.prepared = 0  # the latest generation that this node has promised to help found
        self.founded = 0  # and the latest that it has founded
        self.superseded_by = 0  # a generation that has replaced this node, if it has met one
        self.total_bytes = self.free_bytes = 0
        self.clean_start = False  # the last run ended on request
        self._disk = machine.disk
        self._cluster_id = config.cluster_id
        self._folder = config.data_dir(node)
        self._file = self._folder / "records"
        self._stop_marker = self._folder / "stopped"
        self._unsaved = trio.Event()
        self._saving = trio.Lock()

    async def load(self) -> None:
        try:
            content = await self._disk.read_file(self._file)
            if content is None:
                await self.save()
            await self.measure()
            if await self._disk.read_file(self._stop_marker):
                self.clean_start = True
                await self._disk.replace_file(self._stop_marker, b"")
        except OSError as error:
            raise UserError(
                f"cannot use the data folder {self._folder}: {error.strerror}; "
                "check its disk and its owner"
            ) from None
        if content is not None:
            self._adopt(content)

    def _adopt(self, content: bytes) -> None:
        try:
            saved = decode_stored(content, _Saved, FORMAT, str(self._file))
        except msgspec.DecodeError as error:
            log.warning("%s is damaged (%s), and will be written anew", self._file, error)
            return
        if saved.cluster_id != self._cluster_id:
            raise UserError(
                f"{self._folder} belongs to the cluster {saved.cluster_id}, not to "
                f"{self._cluster_id}; give this node its own disk, or move that folder away"
            )
        self.cluster = saved.cluster
        self.entries = {entry.service.id: entry for entry in saved.entries}
        self.removing = set(saved.removing)
        self.others = {entry.service.id: entry for entry in saved.others}
        self.prepared, self.founded = saved.prepared, saved.founded
        self.superseded_by = saved.superseded_by
        if self.superseded_by:
            raise UserError(self.why_superseded())

    def why_superseded(self) -> str:
        return (
            f"the cluster was recovered without this node (generation {self.superseded_by}), so "
            f"it must not run on {self._folder} again; its copies may hold changes that the "
            "cluster has lost, which `goldrush salvage` can read; then move that directory away, "
            "and use `goldrush cluster add`"
        )

    def all_entries(self) -> dict[str, ServiceEntry]:
        both = sorted((*self.others.values(), *self.entries.values()), key=lambda e: e.serial)
        return {entry.service.id: entry for entry in both}

    def keep_others(self, entries: Collection[ServiceEntry]) -> None:
        """Remember the records of services that have no plex here."""
        for entry in entries:
            known = self.others.get(entry.service.id)
            if known is None or entry.serial > known.serial:
                self.others[entry.service.id] = entry
                self._unsaved.set()
        if any(entry.deleted for entry in entries):
            for key in [key for key, e in self.others.items() if e.deleted][:-MAX_DELETED]:
                del self.others[key]

    def keep(self, cluster: ClusterRecord | None, entries: Collection[ServiceEntry]) -> None:
        if cluster is not None:
            self.cluster = cluster
        for entry in entries:
            known = self.entries.get(entry.service.id)
            if known is None or entry.serial > known.serial:
                self.entries[entry.service.id] = entry
        if cluster is not None or entries:
            self._unsaved.set()

    async def remove(self, service_id: str, path: Path) -> None:
        """Remove a plex's folder. It stays in `removing`, on disk too, until none of it is left."""
        self.removing.add(service_id)
        await self.try_to_save()  # on a full disk, this removal may be what makes room
        await self._disk.remove_tree(path)
        await self.measure()
        self.removing.remove(service_id)
        entry = self.entries.pop(service_id)
        self.keep_others([entry])
        try:
            await self.save()
        except OSError:
            self.removing.add(service_id)
            self.entries.setdefault(service_id, entry)
            raise

    async def note_stop(self) -> None:
        """Record on disk that this stop was requested, since there may be no master to tell."""
        try:
            await self._disk.replace_file(self._stop_marker, b"on request\n")
        except OSError as error:
            log.error("cannot write %s: %s", self._stop_marker, error.strerror)

    async def measure(self) -> None:
        self.total_bytes, self.free_bytes = await self._disk.space(self._folder)

    async def run(self) -> None:
        """Save in the background: a slow disk must not hold up a failover."""
        while True:
            await self._unsaved.wait()
            self._unsaved = trio.Event()
            try:
                await self.save()
            except OSError as error:
                log.error("cannot write %s: %s", self._file, error.strerror)
                self._unsaved.set()
                await trio.sleep(SAVE_RETRY_SECONDS)

    async def try_to_save(self) -> None:
        with suppress(OSError):
            await self.save()

    async def save(self) -> None:
        async with self._saving:
            entries, removing = tuple(self.entries.values()), tuple(sorted(self.removing))
            saved = _Saved(
                self._cluster_id,
                self.cluster,
                entries,
                removing=removing,
                others=tuple(self.others.values()),
                prepared=self.prepared,
                founded=self.founded,
                superseded_by=self.superseded_by,
            )
            await self._disk.replace_file(self._file, msgspec.msgpack.encode(saved))
