"""Gathers a tree from the attributes pages, and from the journal where that survives."""

import contextlib
import stat
from collections.abc import Iterator
from dataclasses import dataclass, field

import msgspec

from fom.machine.disk import Folder
from goldrush.protocol.records import BLOCK, MAX_BLOCKS, Position, Record, blocks_in, spared_by
from goldrush.protocol.rows import (
    INODES,
    NAMES,
    NO_INODES_FROM,
    ROOT,
    TOTALS,
    XATTRS,
    Inode,
    decode_inode,
    decode_totals,
    key_of,
    number_in,
    split_key,
)
from goldrush.protocol.snapshots.hidden import hidden_by
from goldrush.protocol.snapshots.snapshot_rows import CATALOG, HIDDEN, TRANSITION, decode_snapshot
from goldrush.volume.engine.recovery import FRAMES_PER_STEP, decode_record
from goldrush.volume.live.direct_writes import streamed_data
from goldrush.volume.live.overlay import Blocks, Piece
from goldrush.volume.ondisk.checksums import padded
from goldrush.volume.ondisk.disk_io import Steps
from goldrush.volume.ondisk.envelope import read_register
from goldrush.volume.ondisk.journal import STREAMED, Frame, Ring
from goldrush.volume.ondisk.layout import JOURNAL, LABEL, MARK, Cursor, Label, Watermarks
from goldrush.volume.ondisk.objects import (
    PAGE_TABLES,
    object_name,
    read_page,
    stored_inodes,
    stored_runs,
)

_OBJECTS_PER_STEP = 512


class ScannedName(msgspec.Struct, frozen=True, gc=False):
    folder: int
    name: bytes


class ScannedInode(msgspec.Struct, gc=False):
    inode: Inode
    names: list[ScannedName]
    xattrs: dict[bytes, bytes]


@dataclass
class ObjectScan:
    nodes: dict[int, ScannedInode] = field(default_factory=dict)
    blocks: Blocks = field(default_factory=Blocks)  # what the journal has, and the objects lack
    position: Position = Position(0, 0)  # noqa: RUF009 (it is immutable)
    replayed: int = 0  # records
    next_ino: int = ROOT + 1
    unneeded: list[int] = field(default_factory=list)  # objects that belong to no inode
    problems: list[str] = field(default_factory=list)
    snapshots: list[str] = field(default_factory=list)  # their names; the pages hold no more
    was_in_transition: bool = False  # a restore or a receive was under way


def scan_objects(folder: Folder, now: int) -> Steps[ObjectScan]:
    """Read every attributes page, changing nothing. `reconnect` then checks the names."""
    scan = ObjectScan()
    changes = yield from _replay(folder, scan)
    unreadable = []
    stored = list(stored_inodes(folder))
    for count, ino in enumerate(sorted({*stored, *changes}), 1):
        page = read_page(folder, ino)
        rows: dict[bytes, bytes | None] = {**(page or {}), **changes.get(ino, {})}
        if ino >= NO_INODES_FROM:
            _note_snapshots(scan, rows)
            scan.unneeded.append(ino)
            continue
        if node := _node(ino, rows):
            scan.nodes[ino] = node
            _punch_hidden(scan, rows)
        elif rows.get(key_of(INODES, ino), b"" if page is None else None) is None:
            scan.unneeded.append(ino)
        else:
            unreadable.append(ino)
        scan.next_ino = max(scan.next_ino, ino + 1)
        if count % _OBJECTS_PER_STEP == 0:
            yield None
    folders = {name.folder for node in scan.nodes.values() for name in node.names}
    for count, ino in enumerate(unreadable, 1):
        size = _stored_size(folder, ino)
        if ino not in folders and ino != ROOT and size is not None:
            inode = Inode(ino, stat.S_IFREG | 0o600, 0, 0, 1, now, now, now, size)
            scan.nodes[ino] = ScannedInode(inode, [], {})
        if size is None:
            scan.unneeded.append(ino)
        else:
            scan.problems.append(f"inode {ino}: its attributes page is damaged")
        if count % _OBJECTS_PER_STEP == 0:
            yield None
    return scan


def _punch_hidden(scan: ObjectScan, rows: dict[bytes, bytes | None]) -> None:
    """The blocks that only a snapshot had must not come back to the file."""
    for key, value in rows.items():
        if value and key[:1] == HIDDEN:
            for first, end in hidden_by(key, value):
                scan.blocks.add(Piece(number_in(key), first, end - first))


def _note_snapshots(scan: ObjectScan, rows: dict[bytes, bytes | None]) -> None:
    for key, value in sorted(rows.items()):
        if value and key == TRANSITION:
            scan.was_in_transition = True
        elif value and key[:1] == CATALOG and not (snapshot := decode_snapshot(value)).deleted:
            scan.snapshots.append(snapshot.name)


def reach_of(folder: Folder) -> Steps[Position]:
    """Return the last record that `scan_objects` would recover, without reading the objects."""
    label, mark = (
        read_register(folder, LABEL, Label),
        read_register(folder, MARK, Watermarks) or Watermarks(),
    )
    if label is None:
        return Position(0, 0)
    end = label.end
    for count, frame in enumerate(journal_frames(folder, label.ring, end, mark.synced), 1):
        end = frame.end
        if count % FRAMES_PER_STEP == 0:
            yield None
    return end.position


def journal_frames(folder: Folder, ring: int, start: Cursor, synced: int) -> Iterator[Frame]:
    """Yield frames as far as they verify. Past `synced`, direct writes must verify too."""
    with contextlib.suppress(FileNotFoundError), contextlib.closing(folder.open(JOURNAL)) as file:
        for frame in Ring(file, ring).frames(start):
            doubtful = frame.flags & STREAMED and frame.end.offset > synced
            if doubtful and streamed_data(folder, decode_record(frame.body), frame.data) is None:
                return
            yield frame


def _replay(folder: Folder, scan: ObjectScan) -> Steps[dict[int, dict[bytes, bytes | None]]]:
    """Returns the rows that the journal changes, by inode."""
    changes: dict[int, dict[bytes, bytes | None]] = {}
    label, mark = (
        read_register(folder, LABEL, Label),
        read_register(folder, MARK, Watermarks) or Watermarks(),
    )
    if label is None:
        scan.problems.append(f"{LABEL} is damaged or missing, so the journal is not applied")
        return changes
    totals, end = label.totals, label.end
    for frame in journal_frames(folder, label.ring, label.end, mark.synced):
        record, end = decode_record(frame.body), frame.end
        totals = record.rows.get(TOTALS, totals)
        for piece in _pieces(record, frame):
            scan.blocks.add(piece)
        for key, value in record.rows.items():
            if key[0] in PAGE_TABLES:
                changes.setdefault(number_in(key), {})[key] = value
        scan.replayed += 1
        if scan.replayed % FRAMES_PER_STEP == 0:
            yield None
    if end.offset < mark.synced:
        scan.problems.append(f"the journal is damaged or missing after record {end.number}")
    scan.position = end.position
    with contextlib.suppress(msgspec.DecodeError):
        scan.next_ino = max(scan.next_ino, decode_totals(totals or b"").next_ino)
    return changes


def _pieces(record: Record, frame: Frame) -> Iterator[Piece]:
    at = 0
    for extent in () if frame.flags & STREAMED else record.extents:
        filled = blocks_in(extent.length)
        if filled:
            data = bytes(padded(frame.data[at : at + extent.length]))
            yield Piece(extent.ino, extent.first, filled, data)
            at += extent.length
        if extent.count > filled:
            yield Piece(extent.ino, extent.first + filled, extent.count - filled)
    spared = spared_by(record)
    for key, value in record.rows.items():
        if value is None and key[:1] == INODES and number_in(key) not in spared:
            yield Piece(number_in(key), 0, MAX_BLOCKS)


def _node(ino: int, rows: dict[bytes, bytes | None]) -> ScannedInode | None:
    try:
        inode = decode_inode(rows.get(key_of(INODES, ino)) or b"")
    except msgspec.DecodeError:
        return None
    node = ScannedInode(inode, [], {})
    for key, value in rows.items():
        if value is not None and key[:1] == NAMES:
            node.names.append(ScannedName(*split_key(key)))
        elif value is not None and key[:1] == XATTRS:
            node.xattrs[key[len(key_of(XATTRS, ino)) :]] = value
    return node if inode.ino == ino else None


def _stored_size(folder: Folder, ino: int) -> int | None:
    """Return the size up to the last block, or None if the object is missing or unwritten."""
    try:
        with contextlib.closing(folder.open(object_name(ino))) as file:
            if not file.extents():
                return None
            return max((first + count for first, count in stored_runs(file)), default=0) * BLOCK
    except FileNotFoundError:
        return None
