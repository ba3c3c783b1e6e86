"""The envelope, a version and a checksum, around all that is stored but frames and blocks.

A register is a small file that is overwritten in place, such as `control`. It holds its envelope
twice, in different pages, so that one rotten or unreadable sector does not lose it.
"""

import struct
from contextlib import closing
from typing import TypeVar

import msgspec
from xxhash import xxh3_64_intdigest

from fom.base.buffer import Buffer
from fom.machine.disk import SECTOR, Folder

T = TypeVar("T")

FIRST_VERSION = 1  # Every release reads it, so it is written wherever it suffices.
VERSION = 2  # The newest. A control file has it once it names a volume feature.
MAGIC = b"GRSH"

# Magic, version, length, checksum. No version may change this, or older ones could not refuse it.
_ENVELOPE = struct.Struct("<4sIIQ")
_COPY_BYTES = 4096  # a whole page, so that overwriting a copy never needs to read its sector
_encode = msgspec.msgpack.Encoder().encode


class Damaged(Exception):
    """What the disk gave is not what was written."""


class LostRecords(Damaged):
    """The journal lacks records that were synced, and that the checkpoint does not have."""


class TooNew(Exception):
    """It was written in a format newer than this program's."""


def encode_envelope(value: msgspec.Struct, version: int = FIRST_VERSION) -> bytes:
    body = _encode(value)
    return _ENVELOPE.pack(MAGIC, version, len(body), xxh3_64_intdigest(body, version)) + body


def decode_envelope(stored: Buffer, kind: type[T], what: str) -> T:
    """Verify and decode an envelope, ignoring any bytes after it. `what` names it in errors."""
    if len(stored) >= _ENVELOPE.size:
        magic, version, length, checksum = _ENVELOPE.unpack_from(stored)
        body = stored[_ENVELOPE.size : _ENVELOPE.size + length]
        if magic == MAGIC and len(body) == length and xxh3_64_intdigest(body, version) == checksum:
            if version > VERSION:
                raise TooNew(f"format {version}, and this program reads up to format {VERSION}")
            try:
                return msgspec.msgpack.decode(body, type=kind)
            except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
                pass
    raise Damaged(f"{what} is damaged")


def envelope_checksum(envelope: bytes) -> int:
    checksum: int = _ENVELOPE.unpack_from(envelope)[3]
    return checksum


def encode_twice(value: msgspec.Struct, version: int = FIRST_VERSION) -> bytes:
    """Encode a register. Each copy fits in one sector, which a power cut cannot tear."""
    envelope = encode_envelope(value, version)
    assert len(envelope) <= SECTOR
    return envelope.ljust(_COPY_BYTES, b"\0") * 2


def write_register(
    folder: Folder,
    name: str,
    value: msgspec.Struct,
    *,
    new: bool = False,
    version: int = FIRST_VERSION,
) -> None:
    """Write a register durably. Pass `new` if the file may not exist yet."""
    file = folder.open(name, create=new)
    try:
        file.write(0, encode_twice(value, version))
        if new:
            folder.sync([name])
        else:
            file.sync()
    finally:
        file.close()


def read_register(folder: Folder, name: str, kind: type[T]) -> T | None:
    """Return the first intact copy, or None if the file is missing or both copies are damaged.

    A read error is raised only if the other copy is of no use either.
    """
    try:
        file = folder.open(name)
    except FileNotFoundError:
        return None
    unreadable: OSError | None = None
    with closing(file):
        for at in (0, _COPY_BYTES):
            try:
                return decode_envelope(file.read(at, SECTOR), kind, name)
            except Damaged:
                continue
            except OSError as error:
                unreadable = error
    if unreadable is not None:
        raise unreadable
    return None
