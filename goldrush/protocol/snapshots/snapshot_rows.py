"""The rows and objects in which a volume keeps its snapshots. `goldrush.fs.snapshots` uses them.

A *kept value* is what a row or a block held when a snapshot was taken. It is stored under that
snapshot's number by the first record that changes it afterwards.
"""

import struct
from typing import Annotated

import msgspec

from goldrush.protocol import rows
from goldrush.protocol.calls import Number, Time
from goldrush.protocol.view import View

CATALOG = b"v"  # CATALOG_OBJECT, number -> Snapshot; and under the number 0, a Transition
KEPT = b"k"  # a row's key, a zero byte, number -> its kept value; see `wrapped`
CHANGES = b"j"  # number, the `position_of` a row's key -> nothing: the kept values by snapshot
HIDDEN = b"h"  # ino, segment -> a bitmap of the chunks whose blocks only snapshots may read
CHUNKS = b"d"  # ino, chunk -> KeptChunk. It has kept values only, and no live rows.
SUMMARY = b"us"  # the one Summary
STORE_END = b"ua"  # the address after the last that was ever used for a kept block
TO_RECLAIM = b"uq"  # ino -> the chunk from which its hidden blocks must still be examined
RECEIVING = b"ur"  # the one Receiving, while a stream is staged

# The tables whose rows belong to one inode, and make up a snapshot of it.
FILE_TABLES = rows.ENTRIES + rows.NAMES + rows.RESERVED + rows.XATTRS
KEPT_TABLES = frozenset(rows.INODES + FILE_TABLES + HIDDEN)

# Objects from this number up belong to no inode. The first has only an attributes page, which
# repeats the catalog. Kept blocks and staged streams fill the others, each by a rising address.
CATALOG_OBJECT = rows.NO_INODES_FROM
STORE = CATALOG_OBJECT + 1
STAGING = CATALOG_OBJECT + (1 << 61)
BLOCKS_PER_OBJECT = 1 << 18

MAX_SNAPSHOTS = 4096
LIVE = (1 << 63) - 1  # in place of a snapshot's number: the present state

# A mount sees an inode of a snapshot under its own number plus a *slot* in the bits above.
SLOT_SHIFT = 46
FIRST_SNAPSHOT_INO = 1 << SLOT_SHIFT
MOUNTED_SLOT = 0xFFFE  # the snapshot that this mount was made of, whichever that is
LISTING_SLOT = 0xFFFF  # the list of snapshots that belongs to a live directory
FIRST_LISTING_INO = LISTING_SLOT << SLOT_SHIFT
LISTING_NAME = b".snapshots"

_TWO = struct.Struct(">cQQ")

SnapshotId = Annotated[bytes, msgspec.Meta(max_length=16)]
SnapshotName = Annotated[str, msgspec.Meta(max_length=1024)]


class Snapshot(msgspec.Struct, array_like=True, frozen=True, gc=False):
    number: int  # rises with each snapshot of the volume
    id: bytes  # random, and the same wherever the snapshot is received
    name: str
    taken: int  # nanoseconds since 1970
    next_ino: int  # no inode from this number up is in it, so nothing is kept for those
    blocks: int = 0  # how many its files have
    scheduled: bool = False
    received: bool = False
    deleted: bool = False  # it is gone, but its kept values are still being passed on or freed

    @property
    def slot(self) -> int:
        return slot_of(self.number)


class Summary(msgspec.Struct, array_like=True, frozen=True):
    last_number: int = 0
    count: int = 0
    newest: int = 0  # when the newest snapshot was taken
    version: int = 0  # rises with each change to the list of snapshots
    changed: int = 0  # when that was


class KeptChunk(msgspec.Struct, array_like=True, frozen=True, gc=False):
    """The kept blocks of one chunk. Those that it does not mention have not changed."""

    holes: int = 0  # a bitmap
    runs: tuple[tuple[int, int, int], ...] = ()  # the first block in the chunk, count and address


class Transition(msgspec.Struct, array_like=True, frozen=True):
    """A restore or a receive that is under way. Calls wait for as long as this row exists."""

    present: int  # the snapshot of the state in which it began
    target: int | None  # the snapshot to go back to first; 0 for an empty volume
    receives: bool = False  # the staged stream is applied next
    keeps_present: bool = True  # whether that snapshot outlives the transition
    failed: bool = False  # it met damage, and now goes back to where it began
    after: bytes = b""  # the position up to which it has gone back


class StreamHeader(msgspec.Struct, frozen=True, kw_only=True):
    volume: SnapshotName
    name: SnapshotName
    id: SnapshotId
    taken: Time
    base_name: SnapshotName = ""
    base_id: SnapshotId = b""  # empty in a full stream
    scheduled: bool = False
    raw_size: Number | None = None
    next_ino: Number
    blocks: Number
    features: tuple[SnapshotName, ...] = ()


class Receiving(msgspec.Struct, array_like=True, frozen=True):
    token: bytes  # chosen by the command that sends the stream
    header: StreamHeader
    frames: int = 0
    first: int = 0  # the address of the first frame that is still staged
    end: int = 0
    reuses_inos: bool = False  # it gives a number that is in use here to another file
    new_inodes: int = 0
    new_blocks: int = 0  # how many more it will take, reserved ones too, than its frames do now


decode_snapshot = msgspec.msgpack.Decoder(Snapshot).decode
decode_chunk = msgspec.msgpack.Decoder(KeptChunk).decode


def slot_of(number: int) -> int:
    return number % (MOUNTED_SLOT - 1) + 1


def pair_key(table: bytes, first: int, second: int) -> bytes:
    return _TWO.pack(table, first, second)


def second_in(key: bytes) -> int:
    return int.from_bytes(key[9:17])


def catalog_key(number: int) -> bytes:
    return pair_key(CATALOG, CATALOG_OBJECT, number)


TRANSITION = catalog_key(0)
SNAPSHOT_KEYS = catalog_key(1), catalog_key(LIVE)


def kept_key(key: bytes, number: int) -> bytes:
    """No name has a zero byte, so these sort as the rows' own keys do, and then by number."""
    return b"%s%s\0%s" % (KEPT, key, number.to_bytes(8))


def split_kept_key(key: bytes) -> tuple[bytes, int]:
    return key[1:-9], int.from_bytes(key[-8:])


def position_of(key: bytes) -> bytes:
    """A row's key with the inode's number first, so that all of one inode's sort together."""
    return key[1:9] + key[:1] + key[9:]


def key_at(position: bytes) -> bytes:
    return position[8:9] + position[:8] + position[9:]


def changes_key(number: int, position: bytes = b"") -> bytes:
    return rows.key_of(CHANGES, number) + position


def reclaim_key(ino: int) -> bytes:
    return TO_RECLAIM + ino.to_bytes(8)


def wrapped(value: bytes | None) -> bytes:
    """A row's value as a kept value, which can also say that there was no such row."""
    return b"" if value is None else b"=" + value


def unwrapped(kept: bytes) -> bytes | None:
    return kept[1:] if kept else None


def place_in(space: int, address: int) -> tuple[int, int]:
    """The object and the block that an address in STORE or STAGING stands for."""
    index, block = divmod(address, BLOCKS_PER_OBJECT)
    return space + index, block


def fitted(address: int, count: int) -> int:
    """The first address from this one on at which so many blocks lie in one object."""
    room = BLOCKS_PER_OBJECT - address % BLOCKS_PER_OBJECT
    return address if count <= room else address + room


def summary_of(view: View) -> Summary:
    stored = view.get(SUMMARY)
    return Summary() if stored is None else msgspec.msgpack.decode(stored, type=Summary)


def transition_of(view: View) -> Transition | None:
    stored = view.get(TRANSITION)
    return None if stored is None else msgspec.msgpack.decode(stored, type=Transition)


def receiving_of(view: View) -> Receiving | None:
    stored = view.get(RECEIVING)
    return None if stored is None else msgspec.msgpack.decode(stored, type=Receiving)
