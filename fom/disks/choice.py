"""Chooses the disk for a plex, by free space and load. There is no I/O here."""

from collections.abc import Iterable

from fom.model.disks import DiskStatus
from fom.model.status import is_nearly_full

BUSY_OPERATIONS = 200  # A disk that does this many a second counts as twice as loaded.
SPARE_SHARE = 0.02  # A move must leave this share of the new disk free.


def choose_disk(disks: Iterable[DiskStatus], size: int = 0) -> DiskStatus | None:
    """The disk that leaves a plex of `size` bytes the most space for its share of the work."""

    def merit(disk: DiskStatus) -> tuple[bool, float]:
        free = disk.free_bytes - size
        load = (1 + len(disk.plexes)) * (1 + disk.operations_per_second / BUSY_OPERATIONS)
        return not is_nearly_full(disk.total_bytes, free), free / load

    fitting = (d for d in disks if not size or d.free_bytes - size >= SPARE_SHARE * d.total_bytes)
    return max(fitting, key=merit, default=None)
