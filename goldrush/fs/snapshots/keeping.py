"""Adds to an edit whatever the snapshots need of the rows and blocks that it changes.

The invariant is that each snapshot reads what it always has, in every chunk that is not hidden in
it. The edit carries the old values itself, so its record is still a blind write.
"""

from collections import defaultdict
from collections.abc import Collection

from fom.base.buffer import Buffer
from goldrush.fs.edit import Edit
from goldrush.fs.snapshots.history import History, Runs, chunk_key, mentioned
from goldrush.protocol import rows
from goldrush.protocol.records import Extent, blocks_in
from goldrush.protocol.snapshots import snapshot_rows as kept
from goldrush.protocol.snapshots.hidden import (
    CHUNK,
    SEGMENT,
    SEGMENT_BLOCKS,
    WHOLE_CHUNK,
    bits,
    by_chunk,
    decode_bitmap,
    encode_bitmap,
    filled_in,
    hidden_key,
    runs_in,
)
from goldrush.protocol.snapshots.snapshot_rows import KEPT_TABLES, STORE, KeptChunk, kept_key

# Of a longer punch, the rest is hidden unseen, and what no snapshot needs is freed afterwards.
MAX_EXAMINED_CHUNKS = 16

Place = tuple[int, int]  # an inode and a chunk


def keep_rows(edit: Edit, history: History) -> None:
    """Call it once, when the edit is complete."""
    if not history.snapshots:
        return
    newest, stored = history.snapshots[-1], history.stored
    number, is_last = newest.number, newest is history.catalog[-1]
    changed = {key: value for key, value in edit.rows.items() if key[0] in KEPT_TABLES}
    for ino in edit.after:
        changed[rows.key_of(rows.INODES, ino)] = b"changed"  # its counter rises, at the least
    for key, value in changed.items():
        if rows.number_in(key) >= newest.next_ino:
            continue
        if (version := stored.get(kept_key(key, number))) is not None:
            if is_last and version == kept.wrapped(value):  # such as a name that came and went
                set_version(edit, key, number, None)
        elif (is_last or not history.has_version(key, number)) and (
            old := stored.get(key)
        ) != value:
            set_version(edit, key, number, kept.wrapped(old))


def keep_blocks(edit: Edit, history: History, revealed: Collection[Place] = ()) -> None:
    """Turn the edit's extents into those of the objects. It may raise CacheMiss.

    A chunk in `revealed` stops being hidden, and the file gets back the blocks that lie there.
    """
    if not edit.blocks_kept:
        if edit.rows and not edit.extents:
            _charge_for_xattrs(edit, history)
        _BlockKeeper(edit, history, revealed).run()
        edit.blocks_kept = True


def _charge_for_xattrs(edit: Edit, history: History) -> None:
    """An extended attribute that is replaced frees nothing if a snapshot keeps its old value."""
    if not history.snapshots:
        return
    newest, stored = history.snapshots[-1], history.stored
    for key, value in edit.rows.items():
        is_old_xattr = key[:1] == rows.XATTRS and rows.number_in(key) < newest.next_ino
        if is_old_xattr and value and not history.has_version(key, newest.number):
            edit.new_bytes += min(len(stored.get(key) or b""), len(value))


def set_version(edit: Edit, key: bytes, number: int, value: bytes | None) -> None:
    edit.rows[kept_key(key, number)] = value
    edit.rows[kept.changes_key(number, kept.position_of(key))] = None if value is None else b""


def add_to_chunk(edit: Edit, key: bytes, number: int, holes: int, runs: Runs) -> None:
    """Keep more blocks of a chunk. Call it at most once in an edit for each chunk."""
    stored = edit.view.get(kept_key(key, number))
    old = KeptChunk() if stored is None else kept.decode_chunk(stored)
    row = rows.encode(KeptChunk(old.holes | holes, old.runs + runs))
    if stored is None:
        set_version(edit, key, number, row)
    else:
        edit.rows[kept_key(key, number)] = row


def hidden_chunks(edit: Edit, ino: int, segment: int) -> int:
    """The bitmap of a segment's hidden chunks, as the edit so far leaves it."""
    key = hidden_key(ino, segment)
    return decode_bitmap(edit.rows[key] if key in edit.rows else edit.view.get(key))


def set_hidden(edit: Edit, ino: int, chunk: int, *, hidden: bool) -> None:
    segment, bit = divmod(chunk, SEGMENT)
    others = hidden_chunks(edit, ino, segment) & ~(1 << bit)
    edit.rows[hidden_key(ino, segment)] = encode_bitmap(others | hidden << bit)


def punch(extents: list[Extent], ino: int, first: int, count: int) -> None:
    """Add a punch to a list of punches, joining it to the last if they touch."""
    if extents and extents[-1].ino == ino and extents[-1].first + extents[-1].count == first:
        last = extents.pop()
        first, count = last.first, last.count + count
    extents.append(Extent(ino, first, count))


def punch_chunk(extents: list[Extent], ino: int, chunk: int, blocks: int) -> None:
    for first, count in runs_in(blocks):
        punch(extents, ino, chunk * CHUNK + first, count)


class _BlockKeeper:
    """The edit's extents must not overlap."""

    def __init__(self, edit: Edit, history: History, revealed: Collection[Place]) -> None:
        self._edit = edit
        self._history = history
        self._stored = history.stored
        self._revealed = revealed
        self._written: dict[Place, int] = defaultdict(int)
        self._punched: dict[Place, int] = defaultdict(int)
        self._punches: list[Extent] = []
        self._copies: list[Extent] = []
        self._copied: list[Buffer] = []
        self._store_end = 0

    def run(self) -> None:
        edit, horizon = self._edit, self._history.horizon
        others = []
        for extent in edit.extents:
            ino, first, filled = extent.ino, extent.first, blocks_in(extent.length)
            if ino >= horizon:
                others.append(extent)
                continue
            if filled:
                others.append(Extent(ino, first, filled, extent.length))
                for chunk, blocks in by_chunk(first, first + filled):
                    self._written[ino, chunk] |= blocks
            if extent.count > filled:
                self._note_punch(ino, first + filled, first + extent.count)
        for place in sorted({*self._written, *self._punched, *self._revealed}):
            self._change_chunk(place)
        if self._copies:
            edit.rows[kept.STORE_END] = rows.encode(self._store_end)
            edit.data[:0] = self._copied
        spared = [Extent(ino, 0, 0) for ino in edit.before if ino not in edit.after]
        spared = [extent for extent in spared if extent.ino < horizon]
        edit.extents = [*self._copies, *self._punches, *others, *spared]

    def _note_punch(self, ino: int, first: int, end: int) -> None:
        for _ in range(MAX_EXAMINED_CHUNKS):
            found = self._stored.seek(ino, first, data=True)
            if found is None or found >= end:
                return
            chunk, blocks = next(by_chunk(found, end))
            self._punched[ino, chunk] |= blocks
            first = (chunk + 1) * CHUNK
        whole_end = max(first, end - end % CHUNK)
        for chunk, blocks in by_chunk(whole_end, end):
            self._punched[ino, chunk] |= blocks
        self._hide_unseen(ino, first, whole_end)

    def _hide_unseen(self, ino: int, first: int, end: int) -> None:
        edit = self._edit
        while (found := edit.view.seek(ino, first, data=True)) is not None and found < end:
            segment, start = found // SEGMENT_BLOCKS, found - found % CHUNK
            first = min(end, (segment + 1) * SEGMENT_BLOCKS)
            edit.new_kept += edit.view.allocated(ino, start, first - start)
            more = bits(start // CHUNK % SEGMENT, (first - start) // CHUNK)
            edit.rows[hidden_key(ino, segment)] = encode_bitmap(
                hidden_chunks(edit, ino, segment) | more
            )
            edit.rows[kept.reclaim_key(ino)] = rows.encode(0)

    def _change_chunk(self, place: Place) -> None:
        edit, (ino, chunk) = self._edit, place
        written, punched = self._written.get(place, 0), self._punched.get(place, 0)
        is_hidden = hidden_chunks(edit, ino, chunk // SEGMENT) >> chunk % SEGMENT & 1
        is_revealed = place in self._revealed
        if is_hidden and not (written or is_revealed):
            return
        if not (is_hidden or punched) and self._is_kept_already(place, written):
            return
        filled = filled_in(self._stored, ino, chunk)
        if is_hidden:
            set_hidden(edit, ino, chunk, hidden=False)
            edit.new_kept -= filled.bit_count()
            punched = punched if is_revealed else WHOLE_CHUNK
        punched &= filled & ~written
        if not (written or punched):
            return
        wanted, holder = self._history.wanted(ino, chunk)
        if punched == filled and not written and wanted & filled:
            set_hidden(edit, ino, chunk, hidden=True)
            edit.new_kept += (wanted & filled).bit_count()
            punched &= ~wanted
        elif wanted := wanted & (written | punched):
            runs = self._copy(ino, chunk, wanted & filled)
            add_to_chunk(edit, chunk_key(ino, chunk), holder, wanted & ~filled, runs)
        punch_chunk(self._punches, ino, chunk, punched)

    def _is_kept_already(self, place: Place, blocks: int) -> bool:
        """The quick answer for blocks that are written again and again."""
        snapshots = self._history.snapshots
        if not snapshots:
            return True
        row = self._stored.get(kept_key(chunk_key(*place), snapshots[-1].number))
        return row is not None and not blocks & ~mentioned(kept.decode_chunk(row))

    def _copy(self, ino: int, chunk: int, blocks: int) -> Runs:
        runs = []
        for first, count in runs_in(blocks):
            data = self._stored.read(ino, chunk * CHUNK + first, count)
            if not self._copies:
                self._store_end = rows.decode_number(self._stored.get(kept.STORE_END) or b"\0")
            address = kept.fitted(self._store_end, count)
            self._store_end = address + count
            self._copies.append(Extent(*kept.place_in(STORE, address), count, len(data)))
            self._copied.append(data)
            self._edit.new_kept += count
            runs.append((first, count, address))
        return tuple(runs)
