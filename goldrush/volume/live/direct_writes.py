"""Long writes into holes, which go straight to their objects and so are written only once.

Such a write overwrites nothing, and the checksum rows say what is a hole. So until its frame is
in the journal it is invisible, and dropping the frame undoes it. The stored formats call such a
frame "streamed". `Watermarks.streams` lists the objects that may hold such data, so that recovery
can punch out whatever has no frame.
"""

import contextlib
import errno
from collections.abc import Iterable

from fom.base.buffer import Buffer
from fom.machine.disk import File, Folder
from goldrush.protocol.records import BLOCK, Extent, Record, blocks_in
from goldrush.protocol.rows import INODES, key_of, span
from goldrush.protocol.snapshots.snapshot_rows import CATALOG, CATALOG_OBJECT
from goldrush.volume.live.overlay import Piece
from goldrush.volume.live.rows import LiveRows
from goldrush.volume.ondisk.checksums import (
    CHECKSUMS,
    CHUNK,
    checksums_of,
    count_data,
    data_blocks,
    padded,
    place_of,
    runs,
)
from goldrush.volume.ondisk.disk_io import Steps
from goldrush.volume.ondisk.leaves import LeafStore
from goldrush.volume.ondisk.limits import PlexLimits
from goldrush.volume.ondisk.objects import PAGE, object_name, offset_of, read_blocks, remove_object

MAX_DIRECT_FILES = 16

_ROWS_PER_STEP = 4096


class DirectWrites:
    """Invariant: an object is in `files` only while `Watermarks.streams` durably lists it."""

    def __init__(self, live: LiveRows, limits: PlexLimits) -> None:
        self.files: dict[int, File] = {}
        self.wanted: set[int] = set()  # the inodes whose objects the checkpointer should open
        self.unsynced: dict[int, File] = {}
        self._live = live
        self._limits = limits

    def suits(self, record: Record) -> bool:
        if len(record.extents) != 1:
            return False
        extent = record.extents[0]
        return (
            extent.first * BLOCK >= self._limits.stream_after
            and extent.count == blocks_in(extent.length)
            # A pending punch or delete would destroy the new data when it is checkpointed.
            and extent.ino not in self._live.overlay.blocks.punched
            and record.rows.get(key_of(INODES, extent.ino), b"") is not None
            and not self._live.allocated(extent.ino, extent.first, extent.count)
        )

    def write(self, extent: Extent, data: Buffer) -> bytes | None:
        """Write to the object and return the checksums, or None if the journal must take it."""
        file, data = self.files[extent.ino], padded(data)
        try:
            file.write(offset_of(extent.first), data)
        except OSError as error:
            if error.errno != errno.ENOSPC:
                raise
            file.punch(offset_of(extent.first), len(data))
            return None
        self.unsynced[extent.ino] = file
        return checksums_of(data)


def streamed_data(folder: Folder, record: Record, checksums: bytes) -> bytes | None:
    """A streamed frame's data, if its object still has it."""
    extent = record.extents[0]
    data = read_blocks(folder, extent.ino, extent.first, extent.count)
    return data[: extent.length] if checksums_of(data) == checksums else None


def sweep(
    folder: Folder, leaves: LeafStore, ino: int, kept: Iterable[Piece], changed: list[str]
) -> Steps[None]:
    """Punch out of an object all that is neither in the checkpoint nor among `kept`.

    Even what reads as a hole is punched again: the last attempt's sync may have failed.
    """
    filled = [(piece.first, piece.count) for piece in kept]
    if not filled and not has_object(leaves, ino):
        remove_object(folder, ino, changed)
        return
    for count, (key, row) in enumerate(leaves.scan(*span(CHECKSUMS, ino)), 1):
        first = place_of(key)[1]
        filled += [(first, CHUNK)] if count_data(row) == CHUNK else runs(data_blocks(first, row))
        if count % _ROWS_PER_STEP == 0:
            yield None
    changed.append(object_name(ino))
    with contextlib.closing(folder.open(changed[-1], create=True)) as file:
        end = 0
        for first, count in sorted([*filled, (blocks_in(file.size() - PAGE), 0)]):
            if first > end:
                file.punch(offset_of(end), (first - end) * BLOCK)
            end = max(end, first + count)


def has_object(leaves: LeafStore, ino: int) -> bool:
    """Whether the checkpoint needs this object. In a full resync, blocks may precede the inode."""
    if ino == CATALOG_OBJECT:
        return any(leaves.scan(*span(CATALOG)))
    return leaves.get(key_of(INODES, ino)) is not None or any(leaves.scan(*span(CHECKSUMS, ino)))
