"""The list of a volume's snapshots, and the lookups of their kept values."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Generator, Iterator
from typing import TypeVar

from goldrush.protocol.snapshots import snapshot_rows as kept
from goldrush.protocol.snapshots.hidden import (
    SEGMENT,
    WHOLE_CHUNK,
    bits,
    decode_bitmap,
    hidden_key,
    runs_in,
)
from goldrush.protocol.snapshots.snapshot_rows import (
    CHUNKS,
    LIVE,
    KeptChunk,
    Snapshot,
    kept_key,
    pair_key,
)
from goldrush.protocol.view import CacheMiss, View, scan_all

T = TypeVar("T")
Steps = Generator[CacheMiss | None, None, T]
Runs = tuple[tuple[int, int, int], ...]

PRESENT = Snapshot(LIVE, b"", "the present", 0, next_ino=LIVE)
EMPTY = Snapshot(0, b"", "an empty volume", 0, next_ino=0)

_FIRST_PAGE = 4  # Most lookups need few versions of a row, although it may have thousands.


class History:
    """One volume's snapshots. Whoever changes the catalog's rows calls `reload`.

    A deleted snapshot stays in the catalog until its kept values are passed on or freed. Nothing
    new is kept for it meanwhile, but older snapshots still read those that it has.
    """

    def __init__(self, stored: View) -> None:
        self.stored = stored  # the plex itself, in which hidden blocks show
        self.reloads = 0
        self._decoded: dict[bytes, Snapshot] = {}
        self.reload()

    def reload(self) -> None:
        known = self._decoded
        self._decoded = {
            row: known.get(row) or kept.decode_snapshot(row)
            for _, row in scan_all(self.stored, *kept.SNAPSHOT_KEYS)
        }
        self.catalog = list(self._decoded.values())  # the oldest first
        self.snapshots = [each for each in self.catalog if not each.deleted]
        self.deleted = [each for each in self.catalog if each.deleted]
        self.by_slot = {each.slot: each for each in self.snapshots}
        # No inode from this number up has a kept value or a hidden block. 0 without snapshots.
        self.horizon = self.catalog[-1].next_ino if self.catalog else 0
        self._numbers = [each.number for each in self.snapshots]
        self.reloads += 1

    def numbered(self, number: int) -> Snapshot | None:
        found = self.by_slot.get(kept.slot_of(number))
        return found if found is not None and found.number == number else None

    def named(self, name: str) -> Snapshot | None:
        return next((each for each in self.snapshots if each.name == name), None)

    def with_id(self, id: bytes) -> Snapshot | None:
        return next((each for each in self.snapshots if each.id == id), None)

    def before(self, number: int) -> Snapshot | None:
        index = bisect_left(self._numbers, number)
        return self.snapshots[index - 1] if index else None

    def versions(self, key: bytes, low: int, high: int = LIVE) -> Iterator[tuple[int, bytes]]:
        """A row's kept values with low <= number < high, the oldest first."""
        page, end = _FIRST_PAGE, kept_key(key, high)
        while low < high:
            found = self.stored.scan(kept_key(key, low), end, page)
            for each, value in found:
                low = int.from_bytes(each[-8:]) + 1
                yield low - 1, value
            if len(found) < page:
                return
            page *= 4

    def has_version(self, key: bytes, low: int, high: int = LIVE) -> bool:
        return bool(self.stored.scan(kept_key(key, low), kept_key(key, high), 1))

    def row_at(self, key: bytes, number: int) -> bytes | None:
        found = self.stored.scan(kept_key(key, number), kept_key(key, LIVE), 1)
        return kept.unwrapped(found[0][1]) if found else self.stored.get(key)

    def hidden_at(self, ino: int, segment: int, number: int) -> int:
        return decode_bitmap(self.row_at(hidden_key(ino, segment), number))

    def holder(self, ino: int, chunk: int, below: int = LIVE) -> int:
        """The newest snapshot before `below` in which this chunk is not hidden, or 0."""
        segment, bit = divmod(chunk, SEGMENT)
        snapshot, numbers = self.before(below), None
        while snapshot is not None and ino < snapshot.next_ino:
            if not self.hidden_at(ino, segment, snapshot.number) >> bit & 1:
                return snapshot.number
            if numbers is None:
                numbers = [number for number, _ in self.versions(hidden_key(ino, segment), 0)]
            # All snapshots after the row's previous version read the same value as this one.
            earlier = bisect_right(numbers, snapshot.number - 1)
            snapshot = self.before(numbers[earlier - 1] + 1) if earlier else None
        return 0

    def covered(self, ino: int, chunk: int, low: int, high: int = LIVE) -> int:
        """The blocks of a chunk that have a value kept with low <= number < high."""
        return self.resolve(ino, chunk, low, high)[0]

    def resolve(self, ino: int, chunk: int, low: int, high: int = LIVE) -> tuple[int, Runs]:
        """Those blocks, and where the oldest value of each lies, unless it is a hole."""
        known = 0
        runs: Runs = ()
        for _, row in self.versions(chunk_key(ino, chunk), low, high):
            found = kept.decode_chunk(row)
            runs += cut(found.runs, ~known) if known else found.runs
            known |= mentioned(found)
            if known == WHOLE_CHUNK:
                break
        return known, runs

    def wanted(self, ino: int, chunk: int, below: int = LIVE) -> tuple[int, int]:
        """Which blocks a snapshot before `below` still reads from there on, and that snapshot."""
        holder = self.holder(ino, chunk, below)
        return (WHOLE_CHUNK & ~self.covered(ino, chunk, holder, below) if holder else 0), holder


def chunk_key(ino: int, chunk: int) -> bytes:
    return pair_key(CHUNKS, ino, chunk)


def in_runs(runs: Runs) -> int:
    return sum(bits(first, count) for first, count, _ in runs)


def mentioned(chunk: KeptChunk) -> int:
    return chunk.holes | in_runs(chunk.runs)


def cut(runs: Runs, bitmap: int) -> Runs:
    """The parts of these runs whose blocks are in the bitmap."""
    return tuple(
        (start, length, address + start - first)
        for first, count, address in runs
        for start, length in runs_in(bits(first, count) & bitmap)
    )


def loading(read: Callable[[], T]) -> Steps[T]:
    """Call `read` again and again, until the blocks that it needs are loaded."""
    while True:
        try:
            return read()
        except CacheMiss as miss:
            yield miss
