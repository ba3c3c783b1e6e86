"""The rows as they are after the newest record: the overlay on top of the checkpoint."""

from collections.abc import Callable, Iterator, Sequence
from itertools import islice

from fom.base.buffer import Buffer
from goldrush.protocol.records import BLOCK, MAX_BLOCKS, Extent, Record, blocks_in, spared_by
from goldrush.protocol.rows import INODES, number_in
from goldrush.protocol.view import PlexFailure
from goldrush.volume.live.overlay import Overlay, OverlayRecord, Piece
from goldrush.volume.ondisk.checksums import (
    CHUNK,
    WIDTH,
    checksums_key,
    checksums_of,
    count_data,
    data_blocks,
    padded,
    place_of,
    spliced,
)
from goldrush.volume.ondisk.disk_io import DISK_ERRORS
from goldrush.volume.ondisk.layout import Cursor
from goldrush.volume.ondisk.leaves import LeafStore
from goldrush.volume.ondisk.objects import PAGE

_INODE = INODES[0]
_FRAME_WEIGHT = 300
_ROW_WEIGHT = 200
_BLOCK_WEIGHT = 100
_STREAMED_WEIGHT = BLOCK // 16  # it takes no memory, but must be read again after a crash
_ROWS_PER_SCAN = 256


class LiveRows:
    """Invariant: a row in the overlay, even a deleted one, hides that row of the checkpoint.

    So a checkpoint can write the overlay's rows while reads go on.
    """

    def __init__(self, fail: Callable[[Exception], Exception]) -> None:
        self._fail = fail  # turns an error of the database into the exception to raise
        self.overlay = Overlay()
        self.leaves: LeafStore | None = None

    def get(self, key: bytes) -> bytes | None:
        rows = self.overlay.rows
        if key in rows:
            return rows[key]
        try:
            return self.checkpoint().get(key)
        except DISK_ERRORS as error:
            raise self._fail(error) from error

    def scan(self, start: bytes, end: bytes, limit: int) -> list[tuple[bytes, bytes]]:
        hidden = self.overlay.rows
        newer = self.overlay.scan(start, end, limit)
        if newer and len(newer) == limit:
            end = newer[-1][0]
        try:
            stored = self.checkpoint().scan(start, end)
            older = list(islice((row for row in stored if row[0] not in hidden), limit))
        except DISK_ERRORS as error:
            raise self._fail(error) from error
        return sorted(older + newer)[:limit] if older and newer else older or newer

    def checkpoint(self) -> LeafStore:
        if self.leaves is None:
            raise PlexFailure("the plex has no rows: it is empty, damaged or closed")
        return self.leaves

    def checksums(self, ino: int, first: int, count: int) -> bytes:
        """The checksums of a short run of blocks."""
        chunk, skip = divmod(first, CHUNK)
        rows = [
            (self.get(checksums_key(ino, each)) or b"").ljust(CHUNK * WIDTH, b"\0")
            for each in range(chunk, (first + count - 1) // CHUNK + 1)
        ]
        return b"".join(rows)[skip * WIDTH : (skip + count) * WIDTH]

    def allocated(self, ino: int, first: int, count: int) -> int:
        if count <= 8 * CHUNK:
            return count_data(self.checksums(ino, first, count))
        end = first + count
        return sum(
            count_data(row[max(first - start, 0) * WIDTH : (end - start) * WIDTH])
            for start, row in self._chunks(ino, first, end)
        )

    def seek(self, ino: int, first: int, *, data: bool) -> int | None:
        for start, row in self._chunks(ino, first, MAX_BLOCKS):
            if not data and start > first:
                break
            if not data and count_data(row) == CHUNK:
                first = start + CHUNK
                continue
            for block in data_blocks(start, row):
                if data and block >= first:
                    return block
                if not data and block == first:
                    first += 1
        return None if data else first

    def apply(
        self, record: Record, size: int, data: Buffer, end: Cursor, streamed: bytes | None
    ) -> None:
        """Add a record, whose encoding has `size` bytes, to the overlay.

        If its data was written directly to the object, `streamed` holds the checksums of those
        blocks.
        """
        overlay = self.overlay
        rows = record.rows
        growth = 2 * size
        deleted = []
        for key, value in rows.items():
            if key[0] == _INODE:
                if value is None:
                    deleted.append(number_in(key))
                elif key not in overlay.rows:
                    growth += PAGE  # it may be new
        overlay.put(rows)
        weight = _FRAME_WEIGHT + size
        pieces: list[Piece] = []
        spared: Sequence[int] = ()
        if deleted and (spared := spared_by(record)):
            deleted = sorted(set(deleted).difference(spared))
        if record.extents or deleted:
            rows = dict(rows)
            at = 0
            for extent in record.extents:
                filled = blocks_in(extent.length)
                if streamed is not None:
                    self._set_checksums(extent, streamed, rows)
                    pieces.append(Piece(extent.ino, extent.first, filled, streamed=True))
                    weight += filled * _STREAMED_WEIGHT
                elif filled:
                    whole = bytes(padded(data[at : at + extent.length]))
                    at += extent.length
                    growth += BLOCK * self._set_checksums(extent, checksums_of(whole), rows)
                    pieces.append(Piece(extent.ino, extent.first, filled, whole))
                    weight += filled * (BLOCK + _BLOCK_WEIGHT) + CHUNK * WIDTH
                if extent.count > filled and extent.ino not in deleted:
                    first, last = extent.first + filled, extent.first + extent.count
                    growth -= BLOCK * self._punch(extent.ino, first, last, rows, pieces)
            for ino in deleted:
                growth -= PAGE + BLOCK * self._punch(ino, 0, MAX_BLOCKS, rows, pieces)
        weight += _ROW_WEIGHT * len(rows)
        overlay.add(OverlayRecord(rows, pieces, end, weight, growth, spared))

    def _set_checksums(
        self, extent: Extent, checksums: bytes, rows: dict[bytes, bytes | None]
    ) -> int:
        """Store the checksums of an extent's blocks, and return how many holes they fill."""
        changed = {}
        chunk, index = divmod(extent.first, CHUNK)
        at = gained = 0
        while at < len(checksums):
            key = checksums_key(extent.ino, chunk)
            old = self.get(key) or b""
            part = checksums[at : at + (CHUNK - index) * WIDTH]
            changed[key] = new = spliced(old, index, part)
            gained += count_data(new or b"") - count_data(old)
            at, chunk, index = at + len(part), chunk + 1, 0
        self.overlay.put(changed)
        rows.update(changed)
        return gained

    def _punch(
        self, ino: int, first: int, end: int, rows: dict[bytes, bytes | None], pieces: list[Piece]
    ) -> int:
        """Turn a range of blocks into holes, and return how many blocks that frees."""
        changed = {}
        freed = last = 0
        for start, old in self._chunks(ino, first, end):
            index, stop = max(first - start, 0), min(end - start, CHUNK)
            new = spliced(old, index, bytes((stop - index) * WIDTH))
            if new != old:
                changed[checksums_key(ino, start // CHUNK)] = new
                freed += count_data(old) - count_data(new or b"")
                last = start + stop
        if changed:
            self.overlay.put(changed)
            rows.update(changed)
            pieces.append(Piece(ino, first, last - first))
        return freed

    def _chunks(self, ino: int, first: int, end: int) -> Iterator[tuple[int, bytes]]:
        """The first block and the checksums of each row that meets a range of blocks."""
        start, stop = checksums_key(ino, first // CHUNK), checksums_key(ino, -(-end // CHUNK))
        while True:
            found = self.scan(start, stop, _ROWS_PER_SCAN)
            for key, row in found:
                yield place_of(key)[1], row
            if len(found) < _ROWS_PER_SCAN:
                return
            start = found[-1][0] + b"\0"
