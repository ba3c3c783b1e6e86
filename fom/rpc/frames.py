"""The layout of a frame: a fixed header, a msgpack body, then raw data."""

import functools
import struct
from typing import Any, Union, get_args, get_origin

import msgspec

from fom.rpc.message import Message

HEADER = struct.Struct("<BIII")  # kind, call number, bytes of body, bytes of data
ONE_WAY, CALL, REPLY, REFUSAL = range(4)
# These go only to a peer that has announced `PIECES`, and have no body. See `bulk`.
PIECE = 4  # more bytes of the preloaded data that has this number
FORGET = 5  # no message will name the preloaded data that has this number
ACK = 6  # the oldest frame that asked for this has arrived
PROGRESS = 7  # a frame is still arriving
# Flags that may be added to a kind.
WANTS_ACK = 0x40
PRELOADED = 0x80  # the frame's data is the 32-bit number of the preloaded data that it stands for
KINDS = frozenset(kind | flag for kind in range(8) for flag in (0, WANTS_ACK, PRELOADED))
MAX_BODY = 16 << 20
MAX_DATA = (4 << 20) + (256 << 10)

# What msgspec raises for bytes that are cut short, of another shape, or nested too deeply.
UNDECODABLE = (msgspec.DecodeError, ValueError, RecursionError, OverflowError, MemoryError)

Decoder = msgspec.msgpack.Decoder[Any]
encode = msgspec.msgpack.Encoder().encode
REFUSAL_DECODER: Decoder = msgspec.msgpack.Decoder(str)


class BadFrame(Exception):
    """The peer broke the protocol."""


def decode(decoder: Decoder, body: bytes | bytearray) -> Any:
    try:
        return decoder.decode(body)
    except UNDECODABLE as error:
        raise BadFrame(f"a message does not decode: {str(error)[:200]}") from error


class _Nothing(Message[None]):
    """Stands in for the message types of a side that may only reply."""

    def __post_init__(self) -> None:
        raise ValueError("this side may only reply")


@functools.cache
def message_decoder(types: tuple[type[Message[Any]], ...]) -> Decoder:
    return msgspec.msgpack.Decoder(Union[types or (_Nothing,)])  # noqa: UP007


@functools.cache
def reply_decoder(call: type) -> Decoder:
    """The decoder of the `R` in the call's `Message[R]`."""
    for ancestor in call.__mro__:
        for base in vars(ancestor).get("__orig_bases__", ()):
            origin = get_origin(base)
            if isinstance(origin, type) and issubclass(origin, Message):
                return msgspec.msgpack.Decoder(get_args(base)[0])
    raise TypeError(f"{call.__name__} does not say what its reply is")
