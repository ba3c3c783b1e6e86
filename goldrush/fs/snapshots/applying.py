"""Makes the live state follow a difference, one small edit at a time: for restore and receive.

Between two edits the tree need not be sound, so no call is served meanwhile. Applying some changes
again, in the same order, does no harm. That lets a new primary resume from an earlier point.
"""

from collections.abc import Sequence
from typing import NamedTuple

from msgspec.structs import replace

from fom.base.buffer import Buffer
from goldrush.fs import tree
from goldrush.fs.edit import Edit
from goldrush.fs.snapshots import keeping
from goldrush.fs.snapshots.history import History
from goldrush.fs.snapshots.view import SnapshotView
from goldrush.protocol import rows
from goldrush.protocol.records import MAX_BLOCKS
from goldrush.protocol.rows import Inode
from goldrush.protocol.snapshots.hidden import CHUNK, runs_in
from goldrush.protocol.snapshots.snapshot_calls import (
    BlocksItem,
    InodeItem,
    Item,
    RemovalItem,
    RowItem,
)
from goldrush.protocol.snapshots.snapshot_rows import FILE_TABLES

MAX_ROWS = 256  # in one edit
MAX_ROW_BYTES = 256 << 10
MAX_CHUNKS = 5  # Each may bring its own data and its old data into the record.


class WithData(NamedTuple):
    item: BlocksItem
    data: Buffer


class ChunkOf(NamedTuple):
    """A chunk is to be as it is in a snapshot of this same volume."""

    source: SnapshotView
    ino: int
    chunk: int


Step = Item | WithData | ChunkOf


def apply_some(edit: Edit, history: History, steps: Sequence[Step], counter: int) -> int:
    """Plan the first few steps, and return how many are finished. It may raise CacheMiss.

    `counter` must exceed every modification counter that any inode has ever had. The inodes get
    it, so that no cache or intent takes a state that comes back for one that never changed.
    """
    applier = _Applier(edit, history, counter)
    done = 0
    while done < len(steps) and applier.has_room_for(steps[done]):
        if not applier.apply(steps[done]):
            break
        done += 1
    keeping.keep_blocks(edit, history, applier.revealed)
    return done


class _Applier:
    def __init__(self, edit: Edit, history: History, counter: int) -> None:
        self.revealed: set[keeping.Place] = set()
        self._edit = edit
        self._history = history
        self._counter = counter
        self._chunks = 0
        self._row_bytes = 0

    def has_room_for(self, step: Step) -> bool:
        rows_fit = len(self._edit.rows) + len(self._edit.after) + len(self.revealed) < MAX_ROWS
        chunks_fit = self._chunks + _chunks_touched(step) <= MAX_CHUNKS
        return rows_fit and chunks_fit and self._row_bytes < MAX_ROW_BYTES

    def apply(self, step: Step) -> bool:
        """Returns False if the edit has done a part of the step, and must end there."""
        edit = self._edit
        if isinstance(step, RowItem):
            key = rows.key_of(step.table, step.ino) + step.rest
            edit.rows[key] = step.value
            self._row_bytes += len(step.value or b"")
            if step.table in (rows.XATTRS, rows.RESERVED):  # A snapshot keeps the long old value.
                self._row_bytes += len(edit.view.get(key) or b"")
        elif isinstance(step, InodeItem):
            if step.fresh and not self._clear(step.ino):
                return False
            self._set(rows.decode_inode(step.row))
            self._row_bytes += len(step.row)
        elif isinstance(step, RemovalItem):
            return self._remove(step.ino)
        elif isinstance(step, ChunkOf):
            self._restore_chunk(*step)
        else:
            item, data = step if isinstance(step, WithData) else (step, b"")
            edit.put_blocks(item.ino, item.first, item.count, data)
            self._chunks += _chunks_touched(step)
        return True

    def _set(self, inode: Inode) -> None:
        edit = self._edit
        if (old := tree.find_inode(edit.view, inode.ino)) is not None:
            edit.before[inode.ino] = old
        if not inode.nlink or (old is not None and not old.nlink):
            edit.rows[rows.key_of(rows.ORPHANS, inode.ino)] = None if inode.nlink else b""
        edit.after[inode.ino] = replace(inode, counter=self._counter, data_version=self._counter)

    def _clear(self, ino: int) -> bool:
        """Drop what an earlier inode of this number has left. Returns whether there was nothing."""
        edit = self._edit
        if tree.find_inode(edit.view, ino) is None:
            return True
        if self._drop_rows(ino, FILE_TABLES):
            return False
        if edit.view.seek(ino, 0, data=True) is None:
            return True
        edit.put_blocks(ino, 0, MAX_BLOCKS)
        return False

    def _remove(self, ino: int) -> bool:
        """The inode becomes an orphan, since programs may have it open."""
        inode = tree.find_inode(self._edit.view, ino)
        if self._drop_rows(ino, rows.NAMES + rows.ENTRIES) == MAX_ROWS:
            return False
        if inode is not None and inode.nlink and ino != rows.ROOT:
            self._set(replace(inode, nlink=0, entries=0, ctime=self._edit.now))
        return True

    def _drop_rows(self, ino: int, tables: bytes) -> int:
        dropped = 0
        for table in tables:
            found = self._edit.view.scan(*rows.span(bytes([table]), ino), MAX_ROWS - dropped)
            for key, value in found:
                self._edit.rows[key] = None
                self._row_bytes += len(value)  # A snapshot keeps it, in the same record.
            if (dropped := dropped + len(found)) == MAX_ROWS:
                break
        return dropped

    def _restore_chunk(self, source: SnapshotView, ino: int, chunk: int) -> None:
        """Blocks that still lie in the file's object are only revealed, and take no more space."""
        edit, start = self._edit, chunk * CHUNK
        filled = source.filled(ino, chunk)
        if not filled:
            edit.put_blocks(ino, start, CHUNK)
            self._row_bytes += MAX_ROW_BYTES // MAX_ROWS
            return
        self.revealed.add((ino, chunk))
        changed = self._history.covered(ino, chunk, source.snapshot.number)
        for first, count in runs_in(changed & filled):
            edit.put_blocks(ino, start + first, count, source.read(ino, start + first, count))
        for first, count in runs_in(changed & ~filled):
            edit.put_blocks(ino, start + first, count)
        self._chunks += bool(changed)


def _chunks_touched(step: Step) -> int:
    """How many chunks' data a step can bring into a record."""
    if isinstance(step, WithData):
        first, count = step.item.first, step.item.count
        return (first + count - 1) // CHUNK - first // CHUNK + 1
    return 2 if isinstance(step, BlocksItem) else int(isinstance(step, ChunkOf))
