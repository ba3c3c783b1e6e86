"""The rows about a volume's mounts: their sessions, and the facts that decide their retries."""

import struct
from collections.abc import Iterator

import msgspec

from goldrush.protocol.rows import CLIENTS
from goldrush.protocol.sessions import Claim
from goldrush.protocol.view import View, scan_all

SESSIONS = CLIENTS + b"s"  # session -> SessionRow
VOIDS = CLIENTS + b"v"  # session, epoch, serial -> nothing: that intent will never commit
ENDINGS = CLIENTS + b"e"  # ino, epoch -> the inode's counter when the epoch before that ended
LOCK_MARKS = CLIENTS + b"l"  # session, ino -> nothing: the session may hold locks on the inode


class Subtree(msgspec.Struct, array_like=True, frozen=True, gc=False):
    """The directories of a session that has only a part of the volume."""

    top: int
    outer: int = 0  # the one that its credential confines it to, if any
    granted: int = 0  # a digest of that one's path in the credential


class SessionRow(msgspec.Struct, array_like=True, frozen=True, gc=False):
    host: str
    born: int  # the number of the record that began it
    claim: Claim = Claim.NONE
    floor: int = 0  # all changes numbered below this have been answered
    applied: bytes = b""  # bit n, little-endian: change floor + n has happened
    subtree: Subtree | None = None


decode_session = msgspec.msgpack.Decoder(SessionRow).decode
decode_counter = msgspec.msgpack.Decoder(int).decode


def key(table: bytes, *numbers: int) -> bytes:
    return table + struct.pack(f">{len(numbers)}Q", *numbers)


def span(table: bytes, *numbers: int) -> tuple[bytes, bytes]:
    """The key range, with its end excluded, of the rows whose keys begin with these numbers."""
    start = key(table, *numbers)
    return start, start + b"\xff"  # no number in a key has its top bit set


def rows_in(view: View, table: bytes) -> Iterator[tuple[tuple[int, ...], bytes]]:
    """Yield each row of a table as the numbers in its key, and its value."""
    for found, value in scan_all(view, *span(table)):
        yield struct.unpack_from(f">{len(found) // 8}Q", found, len(table)), value
