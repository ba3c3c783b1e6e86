"""Walks the difference between two states of a volume, at a cost in step with that difference.

The changes come in the order of their *positions*: the inode's number, then a table and the rest of
a key. A walk can be begun again after any position, also by another primary.
"""

import heapq
import stat
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

from goldrush.fs import tree
from goldrush.fs.snapshots.history import History, chunk_key
from goldrush.fs.snapshots.view import SnapshotView
from goldrush.protocol import rows
from goldrush.protocol.rows import Inode
from goldrush.protocol.snapshots import snapshot_rows as kept
from goldrush.protocol.snapshots.hidden import SEGMENT, WHOLE_CHUNK, ones_in
from goldrush.protocol.snapshots.snapshot_rows import (
    CHUNKS,
    FILE_TABLES,
    HIDDEN,
    Snapshot,
    position_of,
)

_PAGE = 128  # positions between two pauses
_PER_SCAN = 32


class InodeChange(NamedTuple):
    """It comes first among an inode's changes. An inode that has no name counts as absent."""

    position: bytes
    ino: int
    old: Inode | None
    new: Inode | None

    @property
    def is_fresh(self) -> bool:
        """Whether the target's inode is all new, so that each of its rows and chunks follows."""
        return self.new is not None and (self.old is None or not is_same_file(self.old, self.new))


class RowChange(NamedTuple):
    position: bytes
    ino: int
    key: bytes
    value: bytes | None


class ChunkChange(NamedTuple):
    position: bytes
    ino: int
    chunk: int
    blocks: int  # a bitmap of those that may differ


Change = InodeChange | RowChange | ChunkChange


def is_same_file(one: Inode, other: Inode) -> bool:
    """Two inodes of one number can be different files only if one came from another volume."""
    return (stat.S_IFMT(one.mode), one.btime) == (stat.S_IFMT(other.mode), other.btime)


def linked_inode(view: SnapshotView, ino: int) -> Inode | None:
    inode = tree.find_inode(view, ino)
    return inode if inode is not None and inode.nlink else None


class Delta:
    """What turns `base` into `target`. Either may be the older one."""

    def __init__(self, history: History, base: Snapshot, target: Snapshot) -> None:
        self.base = SnapshotView(history, base)
        self.target = SnapshotView(history, target)
        self._history = history
        self._older, self._newer = sorted((base, target), key=lambda each: each.number)

    def changes(self, after: bytes = b"", *, contents: bool = True) -> Iterator[Change | None]:
        """Yields None where the caller may pause. The volume may change at any yield.

        Without `contents`, the rows and chunks of fresh inodes are left out.
        """
        current: InodeChange | None = None
        for count, position in enumerate(self._positions(after[:8]), 1):
            if position is None or count % _PAGE == 0:
                yield None
            if position is None:
                continue
            found: Iterator[Change | None] = iter(())
            if current is None or current.position != position[:8]:
                ino = int.from_bytes(position[:8])
                old, new = linked_inode(self.base, ino), linked_inode(self.target, ino)
                current = InodeChange(position[:8], ino, old, new)
                if old != new and current.position > after:
                    yield current
                if current.is_fresh and contents:
                    found = self._everything(ino, after)
            if current.new is not None and not current.is_fresh:
                found = self._differences(position)
            yield from (each for each in found if each is None or each.position > after)

    def _positions(self, start: bytes) -> Iterator[bytes | None]:
        """Those that were kept between the two states, and then the inodes that were made."""
        made = self._older.next_ino
        yield from _KeptBetween(self._history, self._older, self._newer).positions(start)
        first = rows.key_of(rows.INODES, max(made, int.from_bytes(start)))
        newer = SnapshotView(self._history, self._newer)
        for page in newer.pages(first, rows.span(rows.INODES)[1]):
            yield from (position_of(key) for key, _ in page)
            yield None

    def _differences(self, position: bytes) -> Iterator[Change | None]:
        key, base, target = kept.key_at(position), self.base, self.target
        table, ino = key[:1], rows.number_in(key)
        if table == CHUNKS:
            chunk = kept.second_in(key)
            if not (base.is_hidden(ino, chunk) or target.is_hidden(ino, chunk)):
                low, high = self._older.number, self._newer.number
                yield ChunkChange(
                    position, ino, chunk, self._history.covered(ino, chunk, low, high)
                )
        elif table == HIDDEN:
            segment = kept.second_in(key)
            one, other = (
                self._history.hidden_at(ino, segment, view.snapshot.number)
                for view in (base, target)
            )
            for count, bit in enumerate(ones_in(one ^ other), 1):
                chunk = segment * SEGMENT + bit
                if base.filled(ino, chunk) or target.filled(ino, chunk):
                    yield ChunkChange(position + bit.to_bytes(2), ino, chunk, WHOLE_CHUNK)
                if count % _PAGE == 0:
                    yield None
        elif table != rows.INODES and (value := target.get(key)) != base.get(key):
            yield RowChange(position, ino, key, value)

    def _everything(self, ino: int, after: bytes) -> Iterator[Change | None]:
        resumed = kept.key_at(after) if len(after) > 8 and after[:8] == ino.to_bytes(8) else b""
        if resumed[:1] <= CHUNKS:
            for count, chunk in enumerate(self.target.chunks(ino, kept.second_in(resumed)), 1):
                if filled := self.target.filled(ino, chunk):
                    yield ChunkChange(position_of(chunk_key(ino, chunk)), ino, chunk, filled)
                if count % _PAGE == 0:
                    yield None
        for table in FILE_TABLES:
            start, end = rows.span(bytes([table]), ino)
            for count, page in enumerate(self.target.pages(max(start, resumed), end)):
                if count:
                    yield None
                yield from (RowChange(position_of(key), ino, key, value) for key, value in page)


class _KeptBetween:
    """Merges the positions that are kept under the numbers from one snapshot up to another.

    Deleting a snapshot between them moves its values to an older one, which the merge may have
    passed. So it starts afresh from its last position whenever that can have happened.
    """

    def __init__(self, history: History, older: Snapshot, newer: Snapshot) -> None:
        self._history = history
        self._numbers = range(older.number, newer.number)
        self._end = older.next_ino.to_bytes(8)
        self._heap: list[tuple[bytes, int]] = []
        self._fetched: dict[int, deque[bytes]] = {}

    def positions(self, start: bytes) -> Iterator[bytes | None]:
        history, reloads = self._history, -1
        while start < self._end:
            if reloads != history.reloads or history.deleted:
                reloads, self._heap = history.reloads, []
                self._fetched = {s.number: deque() for s in history.catalog}
                for number in self._fetched:
                    if number in self._numbers:
                        self._advance(number, start)
            page: list[bytes] = []
            while self._heap and len(page) < _PAGE:
                position, number = heapq.heappop(self._heap)
                self._advance(number, position + b"\0")
                if position >= start:
                    page.append(position)
                    start = position + b"\0"
            if not page:
                return
            yield from page
            yield None

    def _advance(self, number: int, start: bytes) -> None:
        fetched = self._fetched[number]
        if not fetched:
            span = kept.changes_key(number, start), kept.changes_key(number, self._end)
            fetched.extend(key[9:] for key, _ in self._history.stored.scan(*span, _PER_SCAN))
        if fetched:
            heapq.heappush(self._heap, (fetched.popleft(), number))
