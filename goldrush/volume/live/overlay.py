"""Holds in memory the journal records that are not checkpointed yet, and their sum."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import islice, repeat

import msgspec
from sortedcontainers import SortedSet

from fom.base.buffer import Buffer
from goldrush.protocol.records import BLOCK
from goldrush.volume.ondisk.layout import Cursor

Rows = Mapping[bytes, bytes | None]


class Piece(msgspec.Struct, frozen=True, gc=False):
    """A run of blocks: new data, holes (no data), or data that is in the object already."""

    ino: int
    first: int
    count: int
    data: bytes | None = None
    streamed: bool = False

    def blocks(self, first: int, count: int) -> memoryview:
        assert self.data is not None
        at = (first - self.first) * BLOCK
        return memoryview(self.data)[at : at + count * BLOCK]


class OverlayRecord(msgspec.Struct, frozen=True, gc=False):
    """The effect of one frame, with the rows of checksums that it changes."""

    rows: Rows
    pieces: Sequence[Piece]
    end: Cursor
    weight: int  # roughly, the memory that it takes
    growth: int  # the space that checkpointing it will take, or give back
    spared: Sequence[int] = ()  # inodes that it deletes, whose objects must stay


class Holes:
    """The blocks that any of these pieces covers."""

    def __init__(self, pieces: Iterable[Piece]) -> None:
        self._edges: list[int] = []  # the first block and the end of each run, in turn
        for first, end in sorted((piece.first, piece.first + piece.count) for piece in pieces):
            if self._edges and first <= self._edges[-1]:
                self._edges[-1] = max(self._edges[-1], end)
            else:
                self._edges += first, end

    def __contains__(self, block: int) -> bool:
        return bisect_right(self._edges, block) % 2 == 1


class Blocks:
    """The newest data of each block, over a series of pieces."""

    def __init__(self) -> None:
        self.written: dict[int, dict[int, Piece]] = {}
        self.punched: dict[int, list[Piece]] = {}
        self.streamed: dict[int, list[Piece]] = {}

    def add(self, piece: Piece) -> None:
        ino, numbers = piece.ino, range(piece.first, piece.first + piece.count)
        if piece.data is not None:
            self.written.setdefault(ino, {}).update(zip(numbers, repeat(piece)))
        elif piece.streamed:
            self.streamed.setdefault(ino, []).append(piece)
        else:
            self.punched.setdefault(ino, []).append(piece)
            written = self.written.get(ino, {})
            for block in numbers if piece.count < len(written) else list(written):
                if block in numbers:
                    written.pop(block, None)

    def runs(self, ino: int) -> Iterator[tuple[int, list[Buffer]]]:
        """The first block and the data of each run of written blocks."""
        written = self.written.get(ino, {})
        numbers = sorted(written)
        parts: list[Buffer] = []
        start = index = 0
        while index < len(numbers):
            first, count = numbers[index], 1
            piece = written[first]
            while written.get(first + count) is piece:
                count += 1
            if not parts:
                start = first
            parts.append(piece.blocks(first, count))
            index += count
            if first + count not in written or len(parts) == 256:
                yield start, parts
                parts = []


class Overlay:
    """Invariant: `rows` and `blocks` are the result of applying `pending` in order."""

    def __init__(self) -> None:
        self.reset(())

    def reset(self, pending: Iterable[OverlayRecord]) -> None:
        self.pending: list[OverlayRecord] = []
        self.rows: dict[bytes, bytes | None] = {}
        self.blocks = Blocks()
        self.weight = self.growth = 0
        # Only scans need the keys in order, so they are sorted when one comes.
        self._live: SortedSet[bytes] | None = None
        self._unsorted: list[Rows] = []
        for each in pending:
            self.rows.update(each.rows)
            self.add(each)

    def put(self, rows: Rows) -> None:
        self.rows.update(rows)
        if self._live is not None:
            self._unsorted.append(rows)

    def add(self, pending: OverlayRecord) -> None:
        """Add a record whose rows the caller has already passed to `put`."""
        self.pending.append(pending)
        self.weight += pending.weight
        self.growth += pending.growth
        for piece in pending.pieces:
            self.blocks.add(piece)

    def scan(self, start: bytes, end: bytes, limit: int) -> list[tuple[bytes, bytes]]:
        """Return the rows in a range that exist. Deleted rows are in `rows`, with None."""
        live, rows = self._live, self.rows
        if live is None:
            live = self._live = SortedSet(key for key, value in rows.items() if value is not None)
        for changed in self._unsorted:
            for key in changed:
                if rows[key] is None:
                    live.discard(key)
                elif key not in live:
                    live.add(key)
        self._unsorted.clear()
        keys = islice(live.irange(start, end, inclusive=(True, False)), limit)
        return [(key, rows[key] or b"") for key in keys]
