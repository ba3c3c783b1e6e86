"""The metadata rebuild: repairs a damaged plex from its own files, when no other can help."""

import contextlib
from collections.abc import Iterator

from msgspec.structs import replace

from fom.machine.disk import Folder
from goldrush.protocol import rows
from goldrush.protocol.features import FEATURES
from goldrush.protocol.records import BLOCK, MAX_BLOCKS, blocks_in
from goldrush.protocol.rows import Entry, Totals
from goldrush.volume.engine.recovery import FRAMES_PER_STEP, decode_record, start_journal
from goldrush.volume.live.overlay import Blocks
from goldrush.volume.ondisk.checksums import CHUNK, checksums_key, checksums_of, spliced
from goldrush.volume.ondisk.disk_io import BULK_SYNC_TIMEOUTS, DAMAGE_ERRORS, Steps
from goldrush.volume.ondisk.envelope import read_register, write_register
from goldrush.volume.ondisk.journal import STREAMED
from goldrush.volume.ondisk.layout import DATABASE, JOURNAL, LABEL, MARK, Label, PlexId, Watermarks
from goldrush.volume.ondisk.leaves import LeafStore
from goldrush.volume.ondisk.limits import PlexLimits
from goldrush.volume.ondisk.objects import (
    object_name,
    offset_of,
    read_page,
    remove_object,
    stored_runs,
    write_page,
)
from goldrush.volume.repair.reconnect import Listings, reconnect
from goldrush.volume.repair.scan_objects import (
    ObjectScan,
    ScannedInode,
    journal_frames,
    scan_objects,
)

_ROWS_PER_STEP = 2048


def rebuild(
    folder: Folder,
    plex_id: PlexId,
    limits: PlexLimits,
    chain: int,
    now: int,
    features: tuple[str, ...],
) -> Steps[None]:
    """Leave the plex fit for an ordinary recovery. If this is interrupted, it can be repeated."""
    with contextlib.suppress(*DAMAGE_ERRORS):
        if (yield from _shorten_journal(folder)):
            return
    scan = yield from scan_objects(folder, now)
    listings = yield from reconnect(scan, now)
    leaves, digest = LeafStore.create(folder, DATABASE, 1)
    changed = [DATABASE]
    with contextlib.closing(leaves.table):
        batch: dict[bytes, bytes | None] = {FEATURES: rows.encode(features)} if features else {}
        for key, value in _restore(folder, scan, listings, changed):
            batch[key] = value
            if len(batch) == _ROWS_PER_STEP:
                digest ^= yield from leaves.merge(batch, limits.leaf_bytes)
                batch = {}
                yield None
        digest ^= yield from leaves.merge(batch, limits.leaf_bytes)
        leaves.table.commit()
    yield BULK_SYNC_TIMEOUTS
    folder.sync(changed)
    start_journal(folder, plex_id, scan.position, digest, limits, chain)


def _shorten_journal(folder: Folder) -> Steps[bool]:
    """If the database verifies and the objects agree with it, drop only the journal's end."""
    leaves = LeafStore.open(folder, 1)
    with contextlib.closing(leaves.table):
        yield from leaves.verify()
        head = leaves.head()
    label, mark = (
        read_register(folder, LABEL, Label),
        read_register(folder, MARK, Watermarks) or Watermarks(),
    )
    end = head.end
    agrees = label is None or label.end == end
    direct = set(mark.streams)
    for count, frame in enumerate(journal_frames(folder, head.ring, end, mark.synced), 1):
        end = frame.end
        agrees = agrees or (label is not None and label.end == end)
        if frame.flags & STREAMED:
            direct.add(decode_record(frame.body).extents[0].ino)
        if count % FRAMES_PER_STEP == 0:
            yield None
    if not agrees or head.end.offset < mark.done or end.offset < mark.begun:
        return False
    folder.open(JOURNAL, create=True).close()
    folder.sync([JOURNAL])
    mark = replace(mark, synced=min(mark.synced, end.offset), streams=sorted(direct))
    write_register(folder, MARK, mark, new=True)
    return True


def _restore(
    folder: Folder, scan: ObjectScan, listings: Listings, changed: list[str]
) -> Iterator[tuple[bytes, bytes]]:
    """Bring the objects up to date, and give every row: those of each table in order."""
    for ino in scan.unneeded:
        if ino not in scan.nodes:
            remove_object(folder, ino, changed)
    blocks = 0
    for ino, node in sorted(scan.nodes.items()):
        yield from _restore_blocks(folder, node, scan.blocks, changed)
        blocks += node.inode.blocks
        own = {rows.key_of(rows.INODES, ino): rows.encode(node.inode)}
        own.update((rows.name_key(ino, name.folder, name.name), b"") for name in node.names)
        own.update((rows.xattr_key(ino, name), value) for name, value in node.xattrs.items())
        if read_page(folder, ino) != own:
            write_page(folder, ino, own, changed)
        yield from own.items()
        if not node.inode.nlink:
            yield rows.key_of(rows.ORPHANS, ino), b""
    for ino, listing in sorted(listings.items()):
        entries = [(rows.entry_key(ino, name), child) for name, child in listing.items()]
        yield from ((key, rows.encode(Entry(child))) for key, child in sorted(entries))
    yield rows.TOTALS, rows.encode(Totals(scan.next_ino, len(scan.nodes), blocks))


def _restore_blocks(
    folder: Folder, node: ScannedInode, journal: Blocks, changed: list[str]
) -> Iterator[tuple[bytes, bytes]]:
    """Bring one object up to date, and yield new checksum rows for the blocks as they are."""
    ino, end = node.inode.ino, blocks_in(node.inode.size)
    count = 0
    with contextlib.closing(folder.open(object_name(ino), create=True)) as file:
        holes = [(piece.first, piece.count) for piece in journal.punched.get(ino, ())]
        if file.size() > offset_of(end):
            holes.append((end, MAX_BLOCKS - end))
        if holes or ino in journal.written or ino in journal.streamed:
            changed.append(object_name(ino))
        for first, length in holes:
            file.punch(offset_of(first), length * BLOCK)
        for first, parts in journal.runs(ino):
            file.write(offset_of(first), *parts)
        chunk, row = 0, b""
        for first, length in stored_runs(file):
            stop = min(first + length, end)
            while first < stop:
                if row and first // CHUNK != chunk:
                    yield checksums_key(ino, chunk), row
                    row = b""
                chunk = first // CHUNK
                take = min(stop, (chunk + 1) * CHUNK) - first
                data = file.read(offset_of(first), take * BLOCK)
                if len(data) < take * BLOCK:  # the object was cut short within a block
                    data = data.ljust(take * BLOCK, b"\0")
                    file.write(offset_of(first), data)
                    changed.append(object_name(ino))
                row = spliced(row, first % CHUNK, checksums_of(data)) or b""
                first, count = first + take, count + take
        if row:
            yield checksums_key(ino, chunk), row
    # The attributes page does not say which ranges were reserved.
    node.inode = replace(node.inode, blocks=count, reserved=0)
