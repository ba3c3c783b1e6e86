"""Reads a plex's journal back into memory, and starts a new journal."""

import contextlib
from dataclasses import dataclass

import msgspec

from fom.machine.disk import File, Folder
from goldrush.protocol.records import Position, Record
from goldrush.protocol.rows import TOTALS
from goldrush.volume.engine.checkpoint import write_label
from goldrush.volume.live.direct_writes import streamed_data, sweep
from goldrush.volume.live.overlay import Overlay
from goldrush.volume.live.rows import LiveRows
from goldrush.volume.ondisk.checksums import padded
from goldrush.volume.ondisk.disk_io import Steps
from goldrush.volume.ondisk.envelope import Damaged, LostRecords, read_register, write_register
from goldrush.volume.ondisk.journal import HEADER, STREAMED, Frame, Journal, Ring
from goldrush.volume.ondisk.layout import (
    BALLAST,
    DATABASE,
    JOURNAL,
    MARK,
    Cursor,
    Head,
    PlexId,
    Watermarks,
)
from goldrush.volume.ondisk.leaves import LeafStore
from goldrush.volume.ondisk.limits import MIB, PlexLimits
from goldrush.volume.ondisk.objects import object_name, write_blocks

decode_record = msgspec.msgpack.Decoder(Record).decode

FRAMES_PER_STEP = 1024
_SMALLEST_RING = 8 * MIB  # several of the longest writes must fit beyond the overlay's bound


@dataclass(frozen=True)
class Recovered:
    """The state that recovery found, all of which is durable by now."""

    leaves: LeafStore
    overlay: Overlay
    journal: Journal
    head: Head
    mark: Watermarks
    mark_file: File
    direct: dict[int, File]
    totals: bytes | None  # that row
    ballast_bytes: int


def recover(folder: Folder, limits: PlexLimits, salt: int) -> Steps[Recovered]:
    """Replay the journal over the checkpoint, dropping a torn tail.

    If this raises Damaged or TableDamaged, it has changed nothing that was known to be synced.
    """
    mark = read_register(folder, MARK, Watermarks)
    if mark is None:
        raise Damaged("the journal's mark is damaged or missing")
    live = LiveRows(lambda error: error)
    live.leaves = leaves = LeafStore.open(folder, limits.cached_leaves)
    try:
        head = leaves.head()
        if head.end.offset < mark.done:
            raise Damaged("the metadata has lost a checkpoint")
        try:
            file = folder.open(JOURNAL)
        except FileNotFoundError:
            harm = LostRecords if head.end.offset < mark.synced else Damaged
            raise harm("the journal is missing") from None
        journal = yield from _history(Ring(file, head.ring), head, limits, salt)
        for count, frame in enumerate(journal.ring.frames(head.end), 1):
            record = decode_record(frame.body)
            if frame.end.offset > mark.synced and not _rewrite_unsynced(
                folder, journal, frame, record
            ):
                break
            journal.adopt(frame)
            streamed = frame.data if frame.flags & STREAMED else None
            live.apply(record, len(frame.body), frame.data, frame.end, streamed)
            if count % FRAMES_PER_STEP == 0:
                yield None
        if journal.tail.offset < mark.synced:
            raise LostRecords(f"the journal is damaged after record {journal.tail.number}")
        totals = live.get(TOTALS)
        changed: list[str] = []
        pieces = live.overlay.blocks.streamed
        for ino in mark.streams:
            yield from sweep(folder, leaves, ino, pieces.get(ino, ()), changed)
    except BaseException:
        leaves.table.close()
        raise
    folder.sync(changed)
    journal.end_here()
    mark.synced, mark.streams = journal.tail.offset, list(pieces)
    write_register(folder, MARK, mark)
    direct = {ino: folder.open(object_name(ino)) for ino in pieces}
    return Recovered(
        leaves,
        live.overlay,
        journal,
        head,
        mark,
        folder.open(MARK),
        direct,
        totals,
        _ballast_bytes(folder),
    )


def _ballast_bytes(folder: Folder) -> int:
    try:
        with contextlib.closing(folder.open(BALLAST)) as file:
            return file.size()
    except FileNotFoundError:
        return 0


def start_journal(
    folder: Folder, plex_id: PlexId, position: Position, digest: int, limits: PlexLimits, chain: int
) -> None:
    """Declare that the database, whose leaves have this digest, is the state at `position`."""
    start = Cursor(0, chain, *position)
    ring = min(limits.journal_bytes, max(folder.space()[0] // 8, _SMALLEST_RING))
    head = Head(start, start, ring, digest)
    leaves = LeafStore.open(folder, 1)
    leaves.commit(head)
    write_label(folder, plex_id, leaves, head)
    leaves.table.close()
    folder.remove(JOURNAL)
    folder.open(JOURNAL, create=True).close()
    folder.sync([JOURNAL])
    write_register(folder, MARK, Watermarks(), new=True)


def new_database(folder: Folder) -> int:
    """Create a database with no rows and no head yet, and return its digest."""
    leaves, digest = LeafStore.create(folder, DATABASE, 1)
    leaves.table.commit()
    leaves.table.close()
    folder.sync([DATABASE])
    return digest


def _history(ring: Ring, head: Head, limits: PlexLimits, salt: int) -> Steps[Journal]:
    """Index the checkpointed frames. They only speed up resyncs, so damage just drops them."""
    journal = Journal(ring, head.oldest, salt, limits.journal_step)
    for count, frame in enumerate(ring.frames(head.oldest), 1):
        if frame.end.offset > head.end.offset:
            break
        journal.adopt(frame)
        if count % FRAMES_PER_STEP == 0:
            yield None
    if journal.tail != head.end:
        journal = Journal(ring, head.end, salt, limits.journal_step)
    journal.keep_from = head.end.offset
    return journal


def _rewrite_unsynced(folder: Folder, journal: Journal, frame: Frame, record: Record) -> bool:
    """Write again a frame that may not be synced; False if its streamed data was torn.

    After a failed sync the page cache still shows it, but no later sync would write it.
    """
    if frame.flags & STREAMED:
        data = streamed_data(folder, record, frame.data)
        if data is None:
            return False
        write_blocks(folder, record.extents[0].ino, record.extents[0].first, padded(data))
    start, length = journal.tail.offset, HEADER + len(frame.body) + len(frame.data)
    journal.ring.write(start, length, journal.ring.read(start, length))
    return True
