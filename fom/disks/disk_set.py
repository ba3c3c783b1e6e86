"""All of a node's disks, and the place of each of its plexes."""

from collections.abc import Awaitable, Callable
from pathlib import Path

from fom.config import Config
from fom.disks.choice import choose_disk
from fom.disks.data_disk import DataDisk
from fom.machine.disk import Disk
from fom.model.disks import DiskMap, DiskRecord, DiskStatus

MAX_REMOVED = 1024


class DiskSet:
    """Invariant: a plex runs only once the saved map names its place.

    So after any crash the map leads to the newest directory of each plex. A node with one disk has
    an empty map, and saves nothing.
    """

    def __init__(
        self, files: Disk, config: Config, node: str, save: Callable[[], Awaitable[None]]
    ) -> None:
        self._files = files
        self._config = config
        self._node = node
        self._save = save
        self.first = self.new_disk(DiskRecord(str(config.data)), first=True)
        self.all = {self.first.path: self.first}
        self.places: dict[str, DataDisk] = {}  # by service id
        self.removed: tuple[DiskRecord, ...] = ()
        self.saved = DiskMap()  # what the node's records on disk are known to say

    async def load(self, saved: DiskMap) -> None:
        """Take the saved map, and the disks that are new in the config. Raises OSError."""
        self.saved, self.removed = saved, saved.removed
        self.first.draining = saved.first_is_draining
        for record in saved.disks:
            self.all.setdefault(record.path, self.new_disk(record))
        self.places = dict.fromkeys(await self._files.list_folder(self.first.plexes), self.first)
        self.places |= {key: self.all[path] for key, path in saved.places.items()}
        for path in map(str, self._config.more_data):
            if disk := self.hear_of(path):
                disk.may_label = True
        self.first.is_tidy = self.first.was_looked_at = not self.is_many

    @property
    def is_many(self) -> bool:
        return len(self.all) > 1

    @property
    def map(self) -> DiskMap:
        return DiskMap(
            tuple(disk.record for disk in self.all.values() if not disk.first),
            {key: disk.path for key, disk in self.places.items() if not disk.first},
            self.first.draining,
            self.removed,
        )

    def new_disk(self, record: DiskRecord, *, first: bool = False) -> DataDisk:
        return DataDisk(self._files, self._config.cluster_id, self._node, record, first=first)

    def hear_of(self, path: str) -> DataDisk | None:
        """Add a disk that the config or the cluster names, unless it is known or was removed."""
        if path in self.all or any(path == each.path for each in self.removed):
            return None
        disk = self.all[path] = self.new_disk(DiskRecord(path))
        return disk

    def remove(self, disk: DataDisk) -> None:
        """Forget a disk, and give up the plexes on it."""
        del self.all[disk.path]
        self.places = {key: place for key, place in self.places.items() if place is not disk}
        self.removed = (*self.removed, disk.record)[-MAX_REMOVED:]

    def removed_paths(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(r.path for r in self.removed if r.path not in self.all))

    def path_of(self, key: str) -> Path:
        return self.places.get(key, self.first).plexes / key

    def plexes_on(self, disk: DataDisk) -> list[str]:
        return [key for key, place in self.places.items() if place is disk]

    def choose(self, size: int = 0) -> DataDisk | None:
        """The best disk for a plex of this many bytes, among those that take new ones."""
        chosen = choose_disk((s for s in self.statuses() if self.all[s.path].accepts), size)
        return None if chosen is None else self.all[chosen.path]

    async def commit(self) -> None:
        """Make the map durable, if it has changed. Raises OSError."""
        while self.map != self.saved:
            await self._save()

    async def check_writable(self) -> None:
        """Raise OSError if a change of the map could not be saved now."""
        await self._save()

    def space(self) -> tuple[int, int]:
        """The total and the free bytes of the working disks. Each file system counts once."""
        disks = [each for each in self.statuses() if each.state.works and not each.shares_with]
        return sum(each.total_bytes for each in disks), sum(each.free_bytes for each in disks)

    def statuses(self) -> tuple[DiskStatus, ...]:
        found = []
        devices: dict[int | None, str] = {}
        for disk in self.all.values():
            is_measured = disk.device is not None and disk.state.works
            earlier = devices.setdefault(disk.device, disk.path) if is_measured else disk.path
            found.append(
                DiskStatus(
                    path=disk.path,
                    state=disk.state,
                    detail=disk.trouble or disk.sickness or disk.holdup,
                    first=disk.first,
                    draining=disk.draining,
                    total_bytes=0 if disk.trouble else disk.total_bytes,
                    free_bytes=0 if disk.trouble else disk.free_bytes,
                    operations_per_second=disk.operations_per_second,
                    plexes=tuple(self.plexes_on(disk)),
                    set_aside=tuple(sorted(disk.set_aside)),
                    shares_with="" if earlier == disk.path else earlier,
                    unread=disk.is_unread,
                )
            )
        return tuple(found)
