"""Reads a stored value's format number first, so that a newer one is never taken for damage."""

from typing import TypeVar

import msgspec

from fom.base.errors import UserError

T = TypeVar("T", bound=msgspec.Struct)


class _FormatOnly(msgspec.Struct):
    format: int = 1


class _FormatFirst(msgspec.Struct, array_like=True):
    format: int


def decode_stored(content: bytes, kind: type[T], newest: int, what: str) -> T:
    """Decode a struct that has a `format` field, first if it is an array. `what` names it.

    Raises UserError if the format is past `newest`, whatever the other fields have become, and
    msgspec.DecodeError if the content is damaged.
    """
    header: _FormatOnly | _FormatFirst
    if kind.__struct_config__.array_like:
        header = msgspec.msgpack.decode(content, type=_FormatFirst)
    else:
        header = msgspec.msgpack.decode(content, type=_FormatOnly)
    found = header.format
    if found > newest:
        raise UserError(
            f"{what} has format {found}, newer than this program's {newest}; upgrade goldrush"
        )
    return msgspec.msgpack.decode(content, type=kind)
