"""What a node keeps on its own disk: the plexes' folders, and a copy of their records."""

import logging
from collections.abc import Collection
from contextlib import suppress

import msgspec
import trio

from fom.base.errors import UserError
from fom.base.formats import decode_stored
from fom.config import Config
from fom.disks.data_disk import DataDisk
from fom.disks.disk_set import DiskSet
from fom.machine import Machine
from fom.machine.disk import Disk
from fom.model.disks import DiskMap
from fom.model.records import ClusterRecord, ServiceEntry

log = logging.getLogger(__name__)

FORMAT = 2
# Records that name no further disk keep the first format. The first release would not look on such
# a disk, and must refuse the others.
ONE_DISK_FORMAT = 1
SAVE_RETRY_SECONDS = 10.0
MAX_DELETED = 1024  # among `others`


class _Saved(msgspec.Struct, frozen=True):
    cluster_id: str
    cluster: ClusterRecord
    entries: tuple[ServiceEntry, ...]
    format: int = ONE_DISK_FORMAT
    removing: tuple[str, ...] = ()
    others: tuple[ServiceEntry, ...] = ()
    prepared: int = 0
    founded: int = 0
    superseded_by: int = 0
    disks: DiskMap = DiskMap()


def plex_path(config: Config, node: str, service_id: str) -> str:
    """Where a plex lies if it is on the node's first disk."""
    return str(config.data_dir(node) / "plexes" / service_id)


async def saved_disks(files: Disk, config: Config, node: str) -> list[DataDisk]:
    """A node's further disks, by its config and its records. It changes nothing."""
    disks, saved = DiskSet(files, config, node, trio.lowlevel.checkpoint), DiskMap()
    with suppress(OSError, UserError, msgspec.DecodeError):
        if content := await files.read_file(config.data_dir(node) / "records"):
            saved = decode_stored(content, _Saved, FORMAT, "the records").disks
    with suppress(OSError):
        await disks.load(saved)
    return [disk for disk in disks.all.values() if not disk.first]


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
        self.disks = DiskSet(machine.disk, config, node, self.save)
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
            await self.disks.load(DiskMap() if content is None else self._adopt(content))
            await self.disks.first.measure()
            if await self._disk.read_file(self._stop_marker):
                self.clean_start = True
                await self._disk.replace_file(self._stop_marker, b"")
        except OSError as error:
            raise UserError(
                f"cannot use the data folder {self._folder}: {error.strerror}; "
                "check its disk and its owner"
            ) from None

    def _adopt(self, content: bytes) -> DiskMap:
        try:
            saved = decode_stored(content, _Saved, FORMAT, str(self._file))
        except msgspec.DecodeError as error:
            log.warning("%s is damaged (%s), and will be written anew", self._file, error)
            return DiskMap()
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
        return saved.disks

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

    async def remove(self, service_id: str) -> None:
        """Remove a plex's folder. It stays in `removing`, on disk too, until none of it is left."""
        self.removing.add(service_id)
        await self.try_to_save()  # on a full disk, this removal may be what makes room
        disk = self.disks.places.get(service_id, self.disks.first)
        if disk.state.works:
            await self._disk.remove_tree(disk.plexes / service_id)
            await disk.measure()
        else:  # What is left there is set aside when the disk works again.
            disk.is_tidy = False
        self.disks.places.pop(service_id, None)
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
            disks = self.disks.map
            saved = _Saved(
                self._cluster_id,
                self.cluster,
                entries,
                removing=removing,
                others=tuple(self.others.values()),
                prepared=self.prepared,
                founded=self.founded,
                superseded_by=self.superseded_by,
                format=FORMAT if disks.disks else ONE_DISK_FORMAT,
                disks=disks,
            )
            await self._disk.replace_file(self._file, msgspec.msgpack.encode(saved))
            self.disks.saved = disks
