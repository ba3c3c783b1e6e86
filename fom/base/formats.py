"""Reads a stored value's format number first, so that a newer one is never taken for damage."""

from typing import TypeVar

import msgspec

from fom.base.errors import UserError

T = TypeVar("T")


class _FormatOnly(msgspec.Struct):
    format: int = 1


def decode_stored(content: bytes, kind: type[T], newest: int, what: str) -> T:
    """Decode a msgpack map that has a `format` field. `what` names it in the error.

    Raises UserError if the format is past `newest`, whatever the other fields have become, and
    msgspec.DecodeError if the content is damaged.
    """
    found = msgspec.msgpack.decode(content, type=_FormatOnly).format
    if found > newest:
        raise UserError(
            f"{what} has format {found}, newer than this program's {newest}; upgrade goldrush"
        )
    return msgspec.msgpack.decode(content, type=kind)
