"""Block checksums, which a plex shows as rows of a table of its own.

A row covers one chunk of a file's blocks, with eight bytes for each; zeros mean a hole. Holes at
its end are left out, and a chunk of holes has no row. So equal blocks give equal rows on any plex.
"""

import struct
from array import array
from collections.abc import Iterable

from xxhash import xxh3_64_digest

from fom.base.buffer import Buffer
from goldrush.protocol.records import BLOCK

CHECKSUMS = b"b"  # ino, chunk -> the checksums of its blocks
CHUNK = 64
WIDTH = 8
HOLE = bytes(WIDTH)

_KEY = struct.Struct(">cQQ")


def checksums_key(ino: int, chunk: int) -> bytes:
    return _KEY.pack(CHECKSUMS, ino, chunk)


def place_of(key: bytes) -> tuple[int, int]:
    """The inode, and the first block, that a row covers."""
    _, ino, chunk = _KEY.unpack(key)
    return ino, chunk * CHUNK


def checksums_of(data: Buffer) -> bytes:
    """The checksums of whole blocks."""
    if len(data) == BLOCK:
        return xxh3_64_digest(data)
    view = memoryview(data)
    return b"".join([xxh3_64_digest(view[at : at + BLOCK]) for at in range(0, len(view), BLOCK)])


def padded(data: Buffer) -> Buffer:
    short = -len(data) % BLOCK
    return b"".join((data, bytes(short))) if short else data


def spliced(row: bytes, index: int, checksums: bytes) -> bytes | None:
    """Return the row with new checksums from block `index` on, or None if all are holes."""
    at = index * WIDTH
    row = (row[:at].ljust(at, b"\0") + checksums + row[at + len(checksums) :]).rstrip(b"\0")
    return row + bytes(-len(row) % WIDTH) or None


def count_data(checksums: bytes) -> int:
    """Count the blocks that are not holes."""
    return len(checksums) // WIDTH - (array("Q", checksums).count(0) if HOLE in checksums else 0)


def data_blocks(first: int, checksums: bytes) -> list[int]:
    """The numbers of the blocks that are not holes, given checksums from block `first` on."""
    return [block for block, value in enumerate(array("Q", checksums), first) if value]


def differing(first: int, ours: bytes | None, theirs: bytes | None) -> list[int]:
    """The numbers of the blocks in which two rows differ. None stands for no row."""
    length = max(len(ours or b""), len(theirs or b""))
    left, right = (array("Q", (row or b"").ljust(length, b"\0")) for row in (ours, theirs))
    return [first + index for index, value in enumerate(left) if value != right[index]]


def runs(blocks: Iterable[int]) -> list[tuple[int, int]]:
    """Group ascending block numbers into runs, each given as a first block and a count."""
    found: list[tuple[int, int]] = []
    first = end = 0
    for block in blocks:
        if block != end:
            if end > first:
                found.append((first, end - first))
            first = block
        end = block + 1
    if end > first:
        found.append((first, end - first))
    return found
