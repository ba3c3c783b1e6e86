"""The envelope around everything stored but journal frames and blocks: a version and a checksum."""

import struct
from typing import TypeVar

import msgspec
from xxhash import xxh3_64_intdigest

from fom.base.buffer import Buffer
from fom.machine.disk import SECTOR, Folder

T = TypeVar("T")

VERSION = 1
MAGIC = b"GRSH"

# Magic, version, length, checksum. No version may change this, or older ones could not refuse it.
_ENVELOPE = struct.Struct("<4sIIQ")
_SECOND_COPY = 4096
_encode = msgspec.msgpack.Encoder().encode


class Damaged(Exception):
    """What the disk gave is not what was written."""


class LostRecords(Damaged):
    """The journal lacks records that were synced, and that the checkpoint does not have."""


class TooNew(Exception):
    """It was written in a format newer than this program's."""


def seal(value: msgspec.Struct, version: int = VERSION) -> bytes:
    body = _encode(value)
    return _ENVELOPE.pack(MAGIC, version, len(body), xxh3_64_intdigest(body, version)) + body


def unseal(stored: Buffer, kind: type[T], what: str) -> T:
    """Bytes after the envelope's end are ignored."""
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


def checksum_of(sealed: bytes) -> int:
    checksum: int = _ENVELOPE.unpack_from(sealed)[3]
    return checksum


def encode_twice(value: msgspec.Struct) -> bytes:
    """A value to overwrite in place: in one sector, which cannot tear, and twice, against rot."""
    sealed = seal(value)
    assert len(sealed) <= SECTOR
    return sealed.ljust(_SECOND_COPY, b"\0") + sealed.ljust(SECTOR, b"\0")


def write_register(folder: Folder, name: str, value: msgspec.Struct, *, new: bool = False) -> None:
    """Durably. Pass `new` if the file may not exist yet."""
    file = folder.open(name, create=new)
    try:
        file.write(0, encode_twice(value))
        if new:
            folder.sync([name])
        else:
            file.sync()
    finally:
        file.close()


def read_register(folder: Folder, name: str, kind: type[T]) -> T | None:
    """None if it is missing, or if both copies are damaged."""
    try:
        file = folder.open(name)
    except FileNotFoundError:
        return None
    try:
        stored = file.read(0, _SECOND_COPY + SECTOR)
    finally:
        file.close()
    for at in (0, _SECOND_COPY):
        try:
            return unseal(stored[at : at + SECTOR], kind, name)
        except Damaged:
            continue
    return None
