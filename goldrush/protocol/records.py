"""The journal record: the whole effect of one call.

A volume is an ordered map of *rows* (see `rows`) and, per inode, a sparse array of *blocks*.
A record overwrites whole rows and whole blocks without reading them. So replay decides nothing,
can be repeated, and can run on a plex that is still being copied.
"""

from typing import NamedTuple

import msgspec

BLOCK = 4096  # bytes
MAX_FILE_SIZE = 1 << 43  # 8 TiB: with its attributes page an object still fits on ext4
MAX_BLOCKS = MAX_FILE_SIZE // BLOCK
MAX_IO = 1 << 20  # the most bytes that one call reads or writes


class Position(NamedTuple):
    """Identifies a journal record. Numbers run on from one epoch to the next, without gaps."""

    epoch: int
    number: int


class Extent(msgspec.Struct, array_like=True, frozen=True, gc=False):
    """Replaces `count` blocks of a file with the next `length` bytes of the record's data.

    A last, partial block is padded with zeros. Blocks that the data does not reach become holes.
    """

    ino: int
    first: int
    count: int
    length: int = 0


class Record(msgspec.Struct, array_like=True, gc=False):
    """The rows and blocks that one call overwrites.

    The blocks' data travels beside the record. Deleting an inode's row deletes all its blocks too,
    unless the record has an extent of no blocks for it. They then stay, for a snapshot.
    """

    rows: dict[bytes, bytes | None]  # None deletes the row
    extents: list[Extent] = []


def spared_by(record: Record) -> tuple[int, ...]:
    """The inodes whose blocks outlive them."""
    return tuple(extent.ino for extent in record.extents if not extent.count)


def blocks_in(size: int) -> int:
    return -(-size // BLOCK)
