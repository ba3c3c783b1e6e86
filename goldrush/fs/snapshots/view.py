"""A snapshot as a View."""

from collections.abc import Iterator
from itertools import islice

from fom.base.buffer import Buffer
from goldrush.fs.snapshots.history import History, Runs, chunk_key, cut, in_runs
from goldrush.protocol import rows
from goldrush.protocol.records import BLOCK, MAX_BLOCKS
from goldrush.protocol.snapshots import snapshot_rows as kept
from goldrush.protocol.snapshots.hidden import (
    CHUNK,
    SEGMENT,
    WHOLE_CHUNK,
    by_chunk,
    filled_in,
    runs_in,
)
from goldrush.protocol.snapshots.snapshot_rows import KEPT, STORE, Snapshot
from goldrush.protocol.view import CacheMiss, CacheMisses

_PAGE = 256  # rows of each of the two scans that are merged

Rows = list[tuple[bytes, bytes]]


class SnapshotView:
    """It has the rows of inodes only, and none of the volume's own, such as the totals."""

    def __init__(self, history: History, snapshot: Snapshot) -> None:
        self.snapshot = snapshot
        self._history = history
        self._stored = history.stored

    def get(self, key: bytes) -> bytes | None:
        if rows.number_in(key) >= self.snapshot.next_ino:
            return None
        return self._history.row_at(key, self.snapshot.number)

    def scan(self, start: bytes, end: bytes, limit: int) -> Rows:
        return list(islice((row for page in self.pages(start, end) for row in page), limit))

    def pages(self, start: bytes, end: bytes) -> Iterator[Rows]:
        """The rows in a range of one table. Each page takes bounded time, and may be empty."""
        return (page for page, _ in self.resumable_pages(start, end))

    def resumable_pages(self, start: bytes, end: bytes) -> Iterator[tuple[Rows, bytes]]:
        """Those pages, each with the key at which the next begins."""
        end = min(end, rows.key_of(start[:1], self.snapshot.next_ino))
        number, resume = self.snapshot.number, KEPT + start
        while start < end:
            live = self._stored.scan(start, end, _PAGE)
            last = live[-1][0] if len(live) == _PAGE else None  # the page ends with this key
            older = self._stored.scan(resume, KEPT + (last + b"\1" if last else end), _PAGE)
            if len(older) == _PAGE:
                reached = kept.split_kept_key(older[-1][0])[0]
                last = reached if last is None else min(last, reached)
            found: dict[bytes, bytes | None] = dict(live)
            for each, value in reversed(older):
                key, version = kept.split_kept_key(each)
                if version >= number:
                    found[key] = kept.unwrapped(value)
            if last is not None:  # The scan may have ended among the versions of this row.
                found[last] = self.get(last)
            stop = end if last is None else min(end, last + b"\0")
            page = [
                (key, value)
                for key, value in sorted(found.items())
                if value is not None and start <= key < stop
            ]
            yield page, stop
            start, resume = stop, KEPT + (last or end) + b"\1"

    def read(self, ino: int, first: int, count: int) -> Buffer:
        pieces: list[tuple[int, int, int, int]] = []  # the block, count, and where they are stored
        for chunk, wanted in by_chunk(first, first + count):
            unchanged, runs = self._sources(ino, chunk)
            base = chunk * CHUNK
            for at, length in runs_in(unchanged & wanted):
                start = base + at
                if pieces and pieces[-1][2] == ino and sum(pieces[-1][:2]) == start:
                    start, earlier, *_ = pieces.pop()
                    length += earlier
                pieces.append((start, length, ino, start))
            for at, length, address in cut(runs, wanted):
                pieces.append((base + at, length, *kept.place_in(STORE, address)))
        if len(pieces) == 1 and pieces[0][1] == count:
            return self._stored.read(pieces[0][2], pieces[0][3], count)
        data, misses = bytearray(count * BLOCK), []
        for start, length, source, block in pieces:
            try:
                at = (start - first) * BLOCK
                data[at : at + length * BLOCK] = self._stored.read(source, block, length)
            except CacheMiss as miss:
                misses.append(miss)
        if misses:
            raise CacheMisses(misses)
        return data

    def allocated(self, ino: int, first: int, count: int) -> int:
        found, end = 0, first + count
        for chunk in self.chunks(ino, first // CHUNK):
            if chunk * CHUNK >= end:
                break
            ((_, wanted),) = by_chunk(max(first, chunk * CHUNK), min(end, (chunk + 1) * CHUNK))
            found += (self.filled(ino, chunk) & wanted).bit_count()
        return found

    def seek(self, ino: int, first: int, *, data: bool) -> int | None:
        chunk, skip = divmod(first, CHUNK)
        for each in self.chunks(ino, chunk) if data else range(chunk, MAX_BLOCKS // CHUNK):
            filled = self.filled(ino, each)
            found = (filled if data else WHOLE_CHUNK ^ filled) & -1 << (skip * (each == chunk))
            if found:
                return each * CHUNK + next(runs_in(found))[0]
        return None if data else MAX_BLOCKS

    def filled(self, ino: int, chunk: int) -> int:
        """The bitmap of a chunk's blocks that are not holes."""
        unchanged, runs = self._sources(ino, chunk)
        return in_runs(runs) | (unchanged and unchanged & filled_in(self._stored, ino, chunk))

    def chunks(self, ino: int, chunk: int) -> Iterator[int]:
        """The chunks from this one on that may hold data, in order."""
        end = KEPT + rows.span(kept.CHUNKS, ino)[1]
        while True:
            if not self._stored.allocated(ino, chunk * CHUNK, CHUNK):
                block = self._stored.seek(ino, chunk * CHUNK, data=True)
                older = self._stored.scan(KEPT + chunk_key(ino, chunk), end, 1)
                found = [kept.second_in(key[1:]) for key, _ in older]
                found += [] if block is None else [block // CHUNK]
                if not found:
                    return
                chunk = min(found)
            yield chunk
            chunk += 1

    def is_hidden(self, ino: int, chunk: int) -> bool:
        segment, bit = divmod(chunk, SEGMENT)
        return ino >= self.snapshot.next_ino or bool(
            self._history.hidden_at(ino, segment, self.snapshot.number) >> bit & 1
        )

    def _sources(self, ino: int, chunk: int) -> tuple[int, Runs]:
        """The blocks that are still as they were in the file's object, and those in the store."""
        if self.is_hidden(ino, chunk):
            return 0, ()
        known, runs = self._history.resolve(ino, chunk, self.snapshot.number)
        return WHOLE_CHUNK ^ known, runs
