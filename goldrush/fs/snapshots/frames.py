"""Packs a difference into the frames of a stream, and checks the frames that arrive."""

import stat
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import msgspec

from fom.base.buffer import Buffer
from goldrush.fs import tree
from goldrush.fs.attributes import MAX_XATTR_VALUE_BYTES
from goldrush.fs.names import MAX_TARGET_BYTES
from goldrush.fs.snapshots.delta import Change, ChunkChange, Delta, InodeChange, RowChange
from goldrush.fs.snapshots.history import Steps, loading
from goldrush.protocol import rows
from goldrush.protocol.acl import acls_of, decode_acl
from goldrush.protocol.calls import MAX_TIME, CallError
from goldrush.protocol.records import BLOCK, MAX_BLOCKS, MAX_FILE_SIZE, MAX_IO, blocks_in
from goldrush.protocol.snapshots.hidden import CHUNK, runs_in
from goldrush.protocol.snapshots.snapshot_calls import (
    BlocksItem,
    InodeItem,
    Item,
    RemovalItem,
    RowItem,
    decode_items,
)
from goldrush.protocol.snapshots.snapshot_rows import FILE_TABLES

# A frame ends with the first change that takes it past one of these.
FULL_BODY = 128 << 10
FULL_DATA = MAX_IO
_ITEM_BYTES = 40  # more than an item takes without its row
_MAX_WORD = (1 << 32) - 1


class Frame(NamedTuple):
    items: list[Item]
    data: list[Buffer]
    position: bytes  # that of its last change


class BadStream(Exception):
    """The text says what makes no sense."""


def item_of(change: InodeChange | RowChange) -> Item:
    if isinstance(change, RowChange):
        return RowItem(change.ino, change.key[:1], change.key[9:], change.value)
    if change.new is None:
        return RemovalItem(change.ino)
    return InodeItem(change.ino, rows.encode(change.new), change.is_fresh)


def next_frame(delta: Delta, changes: Iterator[Change | None]) -> Steps[Frame]:
    """After the last frame comes one with no position."""
    items: list[Item] = []
    position, size, blocks = b"", 0, 0
    for change in changes:
        if change is None:
            yield None
            continue
        position, before = change.position, len(items)
        if isinstance(change, ChunkChange):
            filled = delta.target.filled(change.ino, change.chunk)
            blocks += (change.blocks & filled).bit_count()
            _add_chunk(items, change, filled)
            size += _ITEM_BYTES * (len(items) - before)
        else:
            items.append(item_of(change))
            size += len(rows.encode(items[-1]))
        if size >= FULL_BODY or blocks * BLOCK >= FULL_DATA:
            break
    data: list[Buffer] = []
    for index, item in enumerate(items):
        if isinstance(item, BlocksItem) and item.length:
            read = partial(delta.target.read, item.ino, item.first, item.count)
            data.append(_without_padding((yield from loading(read))))
            items[index] = BlocksItem(item.ino, item.first, item.count, len(data[-1]))
    return Frame(items, data, position)


def _add_chunk(items: list[Item], change: ChunkChange, filled: int) -> None:
    runs = [(*run, True) for run in runs_in(change.blocks & filled)]
    runs += [(*run, False) for run in runs_in(change.blocks & ~filled)]
    for at, count, has_data in sorted(runs):
        first, last = change.chunk * CHUNK + at, items[-1] if items else None
        if (
            isinstance(last, BlocksItem)
            and (last.ino, last.first + last.count, bool(last.length))
            == (change.ino, first, has_data)
            and last.length + count * BLOCK * has_data <= MAX_IO
        ):
            items.pop()
            first, count = last.first, last.count + count
        items.append(BlocksItem(change.ino, first, count, count * BLOCK * has_data))


def _without_padding(data: Buffer) -> Buffer:
    """Drop the zeros at the end of the last block, but for one byte, which keeps it from a hole."""
    view = memoryview(data)
    return view[: len(view) - BLOCK + max(len(bytes(view[-BLOCK:]).rstrip(b"\0")), 1)]


def checked_items(body: bytes, data_length: int, next_ino: int) -> list[Item]:
    """Decode a frame's items. Whatever passes can be applied and read without an error."""
    try:
        items = decode_items(body)
        for item in items:
            if not rows.ROOT <= item.ino < next_ino or not _makes_sense(item):
                raise BadStream(f"what it says of inode {item.ino} is impossible")
    except (msgspec.DecodeError, ValueError, RecursionError) as error:
        raise BadStream(f"it does not decode ({str(error)[:100]})") from None
    if sum(item.length for item in items if isinstance(item, BlocksItem)) != data_length:
        raise BadStream("a frame has more or less data than it describes")
    return items


def _makes_sense(item: Item) -> bool:
    if isinstance(item, InodeItem):
        inode = rows.decode_inode(item.row)
        return inode.ino == item.ino and _is_sound_inode(inode)
    if isinstance(item, BlocksItem):
        fits = item.count > 0 and item.first + item.count <= MAX_BLOCKS
        return fits and blocks_in(item.length) in (0, item.count)
    if isinstance(item, RemovalItem):
        return item.ino != rows.ROOT
    return len(item.table) == 1 and item.table in FILE_TABLES and _is_sound_row(item)


def _is_sound_inode(inode: rows.Inode) -> bool:
    bounds = (
        (0, 0xFFFF, (inode.mode,)),
        (1, _MAX_WORD, (inode.nlink,)),
        (0, _MAX_WORD, (inode.uid, inode.gid, inode.entries, inode.xattrs)),
        (0, (1 << 63) - 1, (inode.rdev,)),
        (0, MAX_FILE_SIZE, (inode.size,)),
        (0, MAX_BLOCKS, (inode.blocks, inode.reserved)),
        (0, rows.NO_INODES_FROM, (inode.parent, inode.boundary)),
        (-MAX_TIME - 1, MAX_TIME, (inode.atime, inode.mtime, inode.ctime, inode.btime)),
        (0, MAX_TARGET_BYTES, (len(inode.target),)),
    )
    if not all(low <= each <= high for low, high, fields in bounds for each in fields):
        return False
    try:
        for acl in acls_of(inode).values():
            decode_acl(acl)
    except CallError:
        return False
    return stat.S_ISDIR(inode.mode) if inode.ino == rows.ROOT else stat.S_IFMT(inode.mode) != 0


def _is_sound_row(item: RowItem) -> bool:
    if item.table == rows.XATTRS:
        fits = len(item.value or b"") <= MAX_XATTR_VALUE_BYTES
        return fits and 0 < len(item.rest) <= rows.MAX_NAME and b"\0" not in item.rest
    if item.table == rows.RESERVED:
        ranges = rows.decode_ranges(item.value) if item.value is not None else []
        edges = [0, *(edge for each in ranges for edge in each), MAX_BLOCKS]
        return not item.rest and edges == sorted(edges) and all(a < b for a, b in ranges)
    number, name = int.from_bytes(item.rest[:8]), item.rest[8:]
    if not tree.is_legal_name(name) or number >> 62:
        return False
    if item.table == rows.NAMES:
        return not item.value
    leads_somewhere = item.value is None or 0 < rows.decode_entry(item.value).ino < 1 << 62
    return leads_somewhere and number == rows.cookie_of(name)
