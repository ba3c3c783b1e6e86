"""Hidden blocks: those that a file has lost, and that stay in its object for a snapshot's sake.

Deleting or truncating a file that a snapshot holds copies nothing. It sets a bit for each *chunk*
of 64 blocks in the file's HIDDEN rows, one of which covers a *segment* of 1 GiB. A plex knows
nothing of this, so whoever reads the present contents of a file goes through `VisibleBlocks`.

Sets of blocks in a chunk, and of chunks in a segment, are bitmaps in plain integers.
"""

from collections.abc import Iterator

from fom.base.buffer import Buffer
from goldrush.protocol.records import BLOCK, MAX_BLOCKS
from goldrush.protocol.rows import NO_INODES_FROM, span
from goldrush.protocol.snapshots.snapshot_rows import HIDDEN, pair_key, second_in
from goldrush.protocol.view import View, scan_all

CHUNK = 64  # blocks
WHOLE_CHUNK = (1 << CHUNK) - 1
SEGMENT = 4096  # chunks
SEGMENT_BLOCKS = SEGMENT * CHUNK
MAX_REMEMBERED = 4096  # files


def bits(first: int, count: int) -> int:
    return (1 << count) - 1 << first


def runs_in(bitmap: int) -> Iterator[tuple[int, int]]:
    """The first bit and the length of each run of ones."""
    while bitmap:
        first = (bitmap & -bitmap).bit_length() - 1
        rest = bitmap >> first
        count = (~rest & rest + 1).bit_length() - 1
        yield first, count
        bitmap ^= bits(first, count)


def ones_in(bitmap: int) -> Iterator[int]:
    for first, count in runs_in(bitmap):
        yield from range(first, first + count)


def by_chunk(first: int, end: int) -> Iterator[tuple[int, int]]:
    """Each chunk that a range of blocks meets, and the bitmap of its blocks in that range."""
    while first < end:
        chunk, skip = divmod(first, CHUNK)
        count = min(CHUNK - skip, end - first)
        yield chunk, bits(skip, count)
        first += count


def filled_in(view: View, ino: int, chunk: int, first: int = 0, count: int = CHUNK) -> int:
    """The bitmap of a chunk's blocks that are not holes."""
    start = chunk * CHUNK + first
    found = view.allocated(ino, start, count)
    if found in (0, count) or view.allocated(ino, start, found) == found:
        return bits(first, found)
    half = count // 2
    low = filled_in(view, ino, chunk, first, half)
    return low | filled_in(view, ino, chunk, first + half, count - half)


def hidden_key(ino: int, segment: int) -> bytes:
    return pair_key(HIDDEN, ino, segment)


def decode_bitmap(row: bytes | None) -> int:
    return int.from_bytes(row, "little") if row else 0


def encode_bitmap(bitmap: int) -> bytes | None:
    return bitmap.to_bytes((bitmap.bit_length() + 7) // 8, "little") or None


def hidden_by(key: bytes, row: bytes) -> Iterator[tuple[int, int]]:
    """The first block and the end of each run that one HIDDEN row hides."""
    start = second_in(key) * SEGMENT_BLOCKS
    for first, count in runs_in(decode_bitmap(row)):
        yield start + first * CHUNK, start + (first + count) * CHUNK


class VisibleBlocks:
    """A View in which hidden blocks are holes. No inode from `horizon` up has any."""

    def __init__(self, stored: View, horizon: int = NO_INODES_FROM) -> None:
        self.get, self.scan = stored.get, stored.scan
        self._stored = stored
        self._horizon = horizon

    def read(self, ino: int, first: int, count: int) -> Buffer:
        end = first + count
        hidden = self._hidden(ino, first, end)
        if not hidden:
            return self._stored.read(ino, first, count)
        data, at = bytearray(count * BLOCK), first
        for start, stop in (*hidden, (end, end)):
            if at < start:
                place = slice((at - first) * BLOCK, (start - first) * BLOCK)
                data[place] = self._stored.read(ino, at, start - at)
            at = stop
        return data

    def allocated(self, ino: int, first: int, count: int) -> int:
        found, at, end = 0, first, first + count
        for start, stop in (*self._hidden(ino, first, end), (end, end)):
            if at < start:
                found += self._stored.allocated(ino, at, start - at)
            at = stop
        return found

    def seek(self, ino: int, first: int, *, data: bool) -> int | None:
        found = self._stored.seek(ino, first, data=data)
        if not data:
            hidden = self._hidden(ino, first, MAX_BLOCKS if found is None else found)
            return hidden[0][0] if hidden else found
        while found is not None:
            hidden = self._hidden(ino, found, found - found % SEGMENT_BLOCKS + SEGMENT_BLOCKS)
            if not hidden or hidden[0][0] > found:
                break
            found = self._stored.seek(ino, hidden[0][1], data=True)
        return found

    def _hidden(self, ino: int, first: int, end: int) -> list[tuple[int, int]]:
        """The hidden runs within a range, in order."""
        if ino >= self._horizon or first >= end:
            return []
        low, high = first // SEGMENT_BLOCKS, (end - 1) // SEGMENT_BLOCKS
        key = hidden_key(ino, low)
        if low < high:
            found = list(scan_all(self._stored, key, hidden_key(ino, high + 1)))
        elif row := self.get(key):
            found = [(key, row)]
        else:
            return []
        return [
            (max(start, first), min(stop, end))
            for each in found
            for start, stop in hidden_by(*each)
            if start < end and first < stop
        ]


class LiveBlocks(VisibleBlocks):
    """The primary's own view, which remembers the files that hide nothing and reads them directly.

    Its owner must call `forget` just before it appends a record that writes a file's HIDDEN row.
    """

    def __init__(self, stored: View, horizon: int) -> None:
        super().__init__(stored, horizon)
        self._whole: set[int] = set()  # files that have no HIDDEN row

    def read(self, ino: int, first: int, count: int) -> Buffer:
        if ino in self._whole or ino >= self._horizon:
            return self._stored.read(ino, first, count)
        if first and not self.scan(*span(HIDDEN, ino), 1):  # Most small files are read just once.
            if len(self._whole) >= MAX_REMEMBERED:
                self._whole.clear()
            self._whole.add(ino)
        return super().read(ino, first, count)

    def forget(self, ino: int) -> None:
        self._whole.discard(ino)
