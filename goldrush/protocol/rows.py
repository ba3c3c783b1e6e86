"""The rows that make up a volume's tree: their keys and their values.

The first byte of a key is its table. Numbers in keys are big-endian, so that keys sort by them.
"""

import hashlib
import struct

import msgspec

from goldrush.protocol.records import BLOCK, Position

INODES = b"i"  # ino -> Inode
ENTRIES = b"e"  # directory, cookie, name -> Entry
NAMES = b"n"  # ino, directory, name -> nothing: the entries again, ordered by inode
XATTRS = b"x"  # ino, name -> the value itself
RESERVED = (
    b"r"  # ino -> the BlockRanges that fallocate has reserved, while any hole is left in them
)
# ino -> nothing: inodes that have no name, and may still be open. The row of an O_TMPFILE that may
# yet be linked holds the number of the session that made it.
ORPHANS = b"o"
EPOCHS = b"p"  # epoch -> EpochStart
TOTALS = b"t"  # the one Totals
CLIENTS = b"c"  # sessions and what decides their retries; see `client_rows`

ROOT = 1
RAW_DISK = 2  # the one file of a raw volume
NO_INODES_FROM = 1 << 62  # objects from this number up belong to snapshots; see `snapshot_rows`
MAX_NAME = 255

BlockRange = tuple[int, int]  # the first block, and the one after the last

_ONE = struct.Struct(">cQ")
_TWO = struct.Struct(">cQQ")


class Inode(msgspec.Struct, array_like=True, frozen=True, gc=False):
    ino: int
    mode: int
    uid: int
    gid: int
    nlink: int
    atime: int  # nanoseconds since 1970
    mtime: int
    ctime: int
    size: int = 0
    blocks: int = 0  # how many of its blocks hold data
    counter: int = 0  # the modification counter: every record that changes the inode adds one
    data_version: int = 0  # the counter when the contents last changed
    rdev: int = 0
    parent: int = 0  # a directory's parent; 0 for other inodes
    entries: int = 0  # how many names a directory holds
    xattrs: int = 0  # the bytes that its extended attributes take, names included
    target: bytes = b""  # a symlink's target
    reserved: int = 0  # how many of its holes have space set aside
    btime: int = 0  # when it was made; 0 if that is unknown, as the first release does not keep it
    acl: bytes = b""  # its access ACL, as Linux's extended attribute; empty if the mode says it all
    default_acl: bytes = b""  # for a directory, the ACL that new inodes in it inherit
    boundary: int = 0  # the label of the nearest quota or confinement; see `quotas.boundaries`


class Entry(msgspec.Struct, array_like=True, frozen=True, gc=False):
    ino: int


class Totals(msgspec.Struct, array_like=True, frozen=True, gc=False):
    next_ino: int
    inodes: int
    blocks: int
    reserved: int = 0
    kept: int = 0  # the blocks that no live file has: those of snapshots, and of a staged stream

    @property
    def used_bytes(self) -> int:
        """What counts against the volume's size limit."""
        return (self.blocks + self.reserved + self.kept) * BLOCK

    @property
    def reserved_bytes(self) -> int:
        """The disk space that writing every reserved block will take, checksums included."""
        return self.reserved * (BLOCK + 32)


class EpochStart(msgspec.Struct, array_like=True, frozen=True):
    """The row that the first record of every epoch writes."""

    epoch: int
    previous: Position  # the last record before it
    after_loss: bool = False  # records that were acknowledged may be missing before it


encode = msgspec.msgpack.Encoder().encode
decode_inode = msgspec.msgpack.Decoder(Inode).decode
decode_entry = msgspec.msgpack.Decoder(Entry).decode
decode_totals = msgspec.msgpack.Decoder(Totals).decode
decode_ranges = msgspec.msgpack.Decoder(list[BlockRange]).decode
decode_number = msgspec.msgpack.Decoder(int).decode
decode_epoch = msgspec.msgpack.Decoder(EpochStart).decode


def key_of(table: bytes, number: int) -> bytes:
    """The key of an inode, orphan or epoch.

    In other tables, the key at which an inode's rows begin.
    """
    return _ONE.pack(table, number)


def number_in(key: bytes) -> int:
    return int.from_bytes(key[1:9])


def span(table: bytes, number: int | None = None) -> tuple[bytes, bytes]:
    """The key range, with its end excluded, of a whole table or of one inode's rows in it."""
    if number is None:
        return table, bytes([table[0] + 1])
    return _ONE.pack(table, number), _ONE.pack(table, number + 1)


def cookie_of(name: bytes) -> int:
    """A name's position in listings. It depends on the name alone, so no other change moves it."""
    digest = hashlib.blake2b(name, digest_size=8).digest()
    return (int.from_bytes(digest) >> 2) + 3  # a positive offset, after those of . and ..


def cookie_key(directory: int, cookie: int) -> bytes:
    return _TWO.pack(ENTRIES, directory, cookie)


def entry_key(directory: int, name: bytes) -> bytes:
    return _TWO.pack(ENTRIES, directory, cookie_of(name)) + name


def name_key(ino: int, directory: int, name: bytes) -> bytes:
    return _TWO.pack(NAMES, ino, directory) + name


def xattr_key(ino: int, name: bytes) -> bytes:
    return _ONE.pack(XATTRS, ino) + name


def split_key(key: bytes) -> tuple[int, bytes]:
    """The cookie and name in an entry's key, or the directory and name in a name's key."""
    return int.from_bytes(key[9:17]), key[17:]
