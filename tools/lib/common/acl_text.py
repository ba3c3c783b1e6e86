"""ACLs as `setfacl` spells them, such as "u::rw-,u:7:r--,g::---,m::r--,o::---"."""

import errno
import os
import struct
from pathlib import Path

ACCESS, DEFAULT = "system.posix_acl_access", "system.posix_acl_default"

_ENTRY = struct.Struct("<HHI")
_TAGS = {"u": 0x01, "g": 0x04, "m": 0x10, "o": 0x20}  # A named user's or group's tag is twice that.
_LETTERS = {0x01: "u", 0x02: "u", 0x04: "g", 0x08: "g", 0x10: "m", 0x20: "o"}
_BITS = {"r": 4, "w": 2, "x": 1}
_NO_ID = (1 << 32) - 1


def packed(text: str) -> bytes:
    value = struct.pack("<I", 2)
    for letter, who, rights in (entry.split(":") for entry in text.split(",")):
        bits = sum(_BITS.get(each, 0) for each in rights)
        value += _ENTRY.pack(_TAGS[letter] << bool(who), bits, int(who or _NO_ID))
    return value


def set_acl(file: Path | str | int, text: str, name: str = ACCESS) -> None:
    os.setxattr(file, name, packed(text))


def acl_of(file: Path | str | int, name: str = ACCESS) -> str | None:
    try:
        value = os.getxattr(file, name)
    except OSError as error:
        if error.errno != errno.ENODATA:
            raise
        return None
    return ",".join(
        f"{_LETTERS[tag]}:{'' if who == _NO_ID else who}:"
        + "".join(letter if bits & bit else "-" for letter, bit in _BITS.items())
        for tag, bits, who in _ENTRY.iter_unpack(value[4:])
    )
