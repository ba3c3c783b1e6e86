"""A frame in flight, as tests and traces see it."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import msgspec

from fom.rpc.frames import CALL, HEADER, ONE_WAY, REPLY

if TYPE_CHECKING:
    from tools.lib.simulator.world.stream import SimStream

T = TypeVar("T")
MAX_SHOWN = 160


class SimFrame:
    """`name` is the message's class, such as "Append"; or "Append reply"; or "Append refusal"."""

    __slots__ = ("_body", "_stream", "data_size", "name", "number", "receiver", "sender")

    def __init__(self, stream: "SimStream", head: bytes) -> None:
        kind, self.number, _, self.data_size = HEADER.unpack_from(head)
        self._stream = stream
        self._body = head[HEADER.size :]
        self.sender, self.receiver = stream.process, stream.other.process
        if kind in (ONE_WAY, CALL):
            self.name = _tag(self._body)
            if kind == CALL:
                stream.calls[self.number] = self.name
        else:
            call = stream.other.calls.pop(self.number)
            self.name = f"{call} reply" if kind == REPLY else f"{call} refusal"

    @property
    def endpoint(self) -> str:
        return self._stream.endpoint

    def decode(self, kind: type[T]) -> T:
        return msgspec.msgpack.decode(self._body, type=kind)

    def hold(self) -> Callable[[], None]:
        """Keep back this frame and those behind it. Returns the function that lets them go."""
        return self._stream.hold(self)

    def reset(self) -> None:
        """Break its connection, and lose the frame."""
        self._stream.reset()

    def __str__(self) -> str:
        fields: Any = msgspec.msgpack.decode(self._body)
        shown = repr(fields if " " in self.name else fields[1:])
        return (
            f"{self.sender.name} > {self.receiver.name} {self.endpoint}: {self.name}"
            + (f" #{self.number}" if self.number else "")
            + f" {shown[:MAX_SHOWN]}{'...' if len(shown) > MAX_SHOWN else ''}"
            + (f" +{self.data_size} bytes" if self.data_size else "")
        )


def _tag(body: bytes) -> str:
    """The string that opens a message's array, read without decoding the rest."""
    start = 2 if body[0] < 0xA0 else 4  # past a short or long array's mark, and the string's
    if body[start - 1] == 0xD9:
        return body[start + 1 : start + 1 + body[start]].decode()
    return body[start : start + (body[start - 1] & 0x1F)].decode()
