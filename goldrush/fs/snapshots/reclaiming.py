"""Passes on or frees what a deleted snapshot held, and works out how much that would free."""

from itertools import islice

from goldrush.fs.edit import Edit
from goldrush.fs.snapshots import keeping
from goldrush.fs.snapshots.history import History, Steps, cut, in_runs
from goldrush.protocol import rows
from goldrush.protocol.snapshots import snapshot_rows as kept
from goldrush.protocol.snapshots.hidden import (
    SEGMENT,
    decode_bitmap,
    filled_in,
    hidden_key,
    ones_in,
)
from goldrush.protocol.snapshots.snapshot_rows import CHANGES, CHUNKS, HIDDEN, TO_RECLAIM, Snapshot

PER_RECORD = 128  # kept values, or hidden chunks
MAX_RECORD_BYTES = 256 << 10
_QUEUE = TO_RECLAIM, TO_RECLAIM + b"\xff"


def reclaim_some(edit: Edit, history: History) -> bool:
    """Plan the next piece of the work that is left, if there is any.

    A deleted snapshot leaves the catalog last of all, so the catalog is empty only when nothing is
    kept or hidden any more.
    """
    edit.blocks_kept = True  # These edits name the objects' own blocks, hidden ones included.
    if queued := edit.view.scan(*_QUEUE, PER_RECORD):
        budget = PER_RECORD
        for key, value in queued:
            if budget > 0:
                ino, chunk = int.from_bytes(key[len(TO_RECLAIM) :]), rows.decode_number(value)
                budget -= _free_hidden(edit, history, ino, chunk, budget) or 1
    elif not history.deleted:
        return False
    elif not _pass_on(edit, history, history.deleted[0].number):
        edit.rows[kept.catalog_key(history.deleted[0].number)] = None
    return True


def own_blocks(history: History, snapshot: Snapshot) -> Steps[int]:
    """How many blocks deleting this snapshot alone would free."""
    stored, number = history.stored, snapshot.number
    start, end = rows.span(CHANGES, number)
    total = 0
    while found := stored.scan(start, end, PER_RECORD):
        start = found[-1][0] + b"\0"
        for each, _ in found:
            key = kept.key_at(each[9:])
            if key[:1] == HIDDEN:
                total += yield from _own_hidden(history, key, number)
            elif key[:1] == CHUNKS and (row := stored.get(kept.kept_key(key, number))):
                wanted, _ = history.wanted(rows.number_in(key), kept.second_in(key), number)
                total += (in_runs(kept.decode_chunk(row).runs) & ~wanted).bit_count()
        yield None
    return total


def _own_hidden(history: History, key: bytes, number: int) -> Steps[int]:
    ino, segment = rows.number_in(key), kept.second_in(key)
    lost = decode_bitmap(history.stored.get(key)) & ~history.hidden_at(ino, segment, number)
    total = 0
    for count, bit in enumerate(ones_in(lost), 1):
        chunk = segment * SEGMENT + bit
        wanted, holder = history.wanted(ino, chunk)
        if holder == number:
            older = history.holder(ino, chunk, number)
            wanted &= history.covered(ino, chunk, older) if older else wanted
            total += (wanted & filled_in(history.stored, ino, chunk)).bit_count() if wanted else 0
        if count % PER_RECORD == 0:
            yield None
    return total


def _pass_on(edit: Edit, history: History, number: int) -> bool:
    """Take some kept values from a deleted snapshot. Returns whether it had any."""
    found = edit.view.scan(*rows.span(CHANGES, number), PER_RECORD)
    older, size = history.before(number), 0
    for each, _ in found:
        key = kept.key_at(each[9:])
        ino, value = rows.number_in(key), edit.view.get(kept.kept_key(key, number))
        keeping.set_version(edit, key, number, None)
        if value is None:
            continue
        if key[:1] == CHUNKS:
            _pass_on_chunk(edit, history, key, number, kept.decode_chunk(value))
        elif older and ino < older.next_ino and not history.has_version(key, older.number, number):
            keeping.set_version(edit, key, older.number, value)
        if key[:1] == HIDDEN:  # This snapshot may be the last to read some hidden blocks.
            edit.rows[kept.reclaim_key(ino)] = rows.encode(0)
        if (size := size + len(value)) > MAX_RECORD_BYTES:
            break
    return bool(found)


def _pass_on_chunk(
    edit: Edit, history: History, key: bytes, number: int, chunk: kept.KeptChunk
) -> None:
    wanted, holder = history.wanted(rows.number_in(key), kept.second_in(key), number)
    holes, runs = chunk.holes & wanted, cut(chunk.runs, wanted)
    if holes or runs:
        keeping.add_to_chunk(edit, key, holder, holes, runs)
    for _, count, address in cut(chunk.runs, ~wanted):
        keeping.punch(edit.extents, *kept.place_in(kept.STORE, address), count)
        edit.new_kept -= count


def _free_hidden(edit: Edit, history: History, ino: int, first: int, limit: int) -> int:
    """Free the hidden blocks that no snapshot reads. Returns how many chunks it examined."""
    stored = history.stored
    found = stored.scan(hidden_key(ino, first // SEGMENT), rows.span(HIDDEN, ino)[1], limit + 1)
    hidden = (
        kept.second_in(key) * SEGMENT + bit
        for key, row in found
        for bit in ones_in(decode_bitmap(row))
    )
    chunks = list(islice((chunk for chunk in hidden if chunk >= first), limit))
    for chunk in chunks:
        filled = filled_in(stored, ino, chunk)
        unwanted = filled and filled & ~history.wanted(ino, chunk)[0]
        keeping.punch_chunk(edit.extents, ino, chunk, unwanted)
        edit.new_kept -= unwanted.bit_count()
        if unwanted == filled:
            keeping.set_hidden(edit, ino, chunk, hidden=False)
    is_done = len(chunks) < limit
    edit.rows[kept.reclaim_key(ino)] = None if is_done else rows.encode(chunks[-1] + 1)
    return len(chunks)
