"""Writes a batch of records into the objects and the database.

A crash may interrupt it anywhere. The database commits last, and until then the journal has the
batch. So the overlay hides whatever was half written, and the next attempt writes it all again.
"""

import errno
from collections.abc import Collection, Sequence

from msgspec.structs import replace

from fom.machine.disk import Folder
from goldrush.protocol.records import BLOCK
from goldrush.protocol.rows import INODES, TOTALS, key_of, number_in
from goldrush.volume.live.direct_writes import has_object
from goldrush.volume.live.overlay import Blocks, OverlayRecord
from goldrush.volume.ondisk.checksums import CHECKSUMS
from goldrush.volume.ondisk.disk_io import BULK_SYNC_TIMEOUTS, Steps
from goldrush.volume.ondisk.envelope import write_register
from goldrush.volume.ondisk.layout import LABEL, Head, Label, PlexId
from goldrush.volume.ondisk.leaves import LeafStore
from goldrush.volume.ondisk.limits import PlexLimits
from goldrush.volume.ondisk.objects import (
    PAGE_TABLES,
    object_name,
    offset_of,
    page_rows,
    prepare_page,
    remove_object,
)

_OBJECTS_PER_STEP = 512
_CACHED_LEAVES = 64  # objects are written in the order of their rows
_MAX_TOTALS = 64


def write_checkpoint(
    folder: Folder,
    plex_id: PlexId,
    batch: Sequence[OverlayRecord],
    head: Head,
    direct: Collection[int],
    limits: PlexLimits,
) -> Steps[Head | None]:
    """Return the head that was committed, or None if the disk was too full.

    The objects of the inodes in `direct` are open, and so are emptied rather than removed.
    """
    leaves = LeafStore.open(folder, _CACHED_LEAVES)
    changed: list[str] = []
    syncing = False
    try:
        digest = yield from _write(folder, leaves, batch, direct, limits, changed)
        yield BULK_SYNC_TIMEOUTS
        syncing = True
        folder.sync(changed)
        write_label(folder, plex_id, leaves, head)
        syncing = False  # ENOSPC from the commit comes before its sync, so a retry is safe
        head = replace(head, digest=head.digest ^ digest)
        leaves.commit(head)
    except OSError as error:
        if syncing or error.errno != errno.ENOSPC:
            raise
        return None
    finally:
        leaves.table.close()
    return head


def write_label(folder: Folder, plex_id: PlexId, leaves: LeafStore, head: Head) -> None:
    totals = leaves.get(TOTALS)
    fitting = totals if totals and len(totals) <= _MAX_TOTALS else None
    write_register(folder, LABEL, Label(plex_id, head.end, head.ring, fitting), new=True)


def _write(
    folder: Folder,
    leaves: LeafStore,
    batch: Sequence[OverlayRecord],
    direct: Collection[int],
    limits: PlexLimits,
    changed: list[str],
) -> Steps[int]:
    rows: dict[bytes, bytes | None] = {}
    blocks = Blocks()
    for pending in batch:
        rows.update(pending.rows)
        for piece in pending.pieces:
            blocks.add(piece)
    touched = {number_in(key) for key in rows if key[0] in PAGE_TABLES}
    touched.update(blocks.written, blocks.punched, blocks.streamed)
    refilled = {number_in(key) for key, value in rows.items() if value and key[:1] == CHECKSUMS}
    refilled.update(ino for pending in batch for ino in pending.spared)

    # What gives space back comes first: later records may have been promised that space.
    remaining = []
    for count, ino in enumerate(sorted(touched), 1):
        deleted = rows.get(key_of(INODES, ino), b"") is None
        if deleted and ino not in refilled and ino not in direct:
            remove_object(folder, ino, changed)
        else:
            remaining.append(ino)
            if ino in blocks.punched:
                file = folder.open(object_name(ino), create=True)
                try:
                    for piece in blocks.punched[ino]:
                        file.punch(offset_of(piece.first), piece.count * BLOCK)
                finally:
                    file.close()
        if count % _OBJECTS_PER_STEP == 0:
            yield None

    digest = yield from leaves.merge(rows, limits.leaf_bytes)
    for count, ino in enumerate(remaining, 1):
        own = page_rows(leaves, ino)
        if own or ino in direct or has_object(leaves, ino):
            _write_object(folder, ino, prepare_page(folder, ino, own, changed), blocks, changed)
        else:
            remove_object(folder, ino, changed)
        if count % _OBJECTS_PER_STEP == 0:
            yield None
    return digest


def _write_object(
    folder: Folder, ino: int, page: bytes, blocks: Blocks, changed: list[str]
) -> None:
    changed.append(object_name(ino))
    file = folder.open(changed[-1], create=True)
    try:
        for first, parts in blocks.runs(ino):
            if first == 0:  # a small file takes one write
                file.write(0, page, *parts)
                page = b""
            else:
                file.write(offset_of(first), *parts)
        if page:
            file.write(0, page)
    finally:
        file.close()
