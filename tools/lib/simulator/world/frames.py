"""A frame in flight, as tests and traces see it."""

import functools
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import msgspec

from fom.rpc.frames import CALL, HEADER, ONE_WAY, PRELOADED, REFUSAL, REPLY, WANTS_ACK
from fom.rpc.message import Endpoint, Message, capability_name
from tools.lib.simulator.world.processes import SimProcess

T = TypeVar("T")
MAX_SHOWN = 160
FLAGS = WANTS_ACK | PRELOADED
MessageClass = type[Message[Any]]


@dataclass(frozen=True)
class Reply:
    """The kind of frame that answers a call of this class."""

    call: MessageClass


@dataclass(frozen=True)
class Refusal:
    """The kind of frame that refuses a call of this class."""

    call: MessageClass


FrameKind = MessageClass | Reply | Refusal


class Carrier(Protocol):
    """What a frame needs of the stream that sends it."""

    process: SimProcess
    endpoint: str
    calls: dict[int, MessageClass]  # those that this end has made, and that have no answer yet

    @property
    def remote(self) -> "Carrier":
        """The end that reads the frames, which lies beyond any relay."""

    def hold(self, frame: "SimFrame") -> Callable[[], None]: ...

    def reset(self) -> None: ...


class SimFrame:
    """`kind` is the message's class, such as `Offer`; or `Reply(Offer)`; or `Refusal(Offer)`."""

    __slots__ = ("_body", "_stream", "data_size", "kind", "number", "receiver", "sender")
    kind: FrameKind

    def __init__(self, stream: Carrier, head: bytes) -> None:
        frame_type, self.number, _, self.data_size = HEADER.unpack_from(head)
        frame_type &= ~FLAGS
        self._stream = stream
        self._body = head[HEADER.size :]
        self.sender, self.receiver = stream.process, stream.remote.process
        if frame_type in (ONE_WAY, CALL):
            self.kind = _message_class(stream.endpoint, _tag(self._body))
            if frame_type == CALL:
                stream.calls[self.number] = self.kind
        else:
            call = stream.remote.calls.pop(self.number)
            self.kind = Reply(call) if frame_type == REPLY else Refusal(call)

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
        if isinstance(self.kind, Reply | Refusal):
            name = f"{self.kind.call.__name__} {type(self.kind).__name__.lower()}"
        else:
            name, fields = self.kind.__name__, fields[1:]
        shown = repr(fields)
        return (
            f"{self.sender.name} > {self.receiver.name} {self.endpoint}: {name}"
            + (f" #{self.number}" if self.number else "")
            + f" {shown[:MAX_SHOWN]}{'...' if len(shown) > MAX_SHOWN else ''}"
            + (f" +{self.data_size} bytes" if self.data_size else "")
        )


def is_message(frame: bytes) -> bool:
    """False for pieces of bulk data and their acknowledgements, which hooks are not shown."""
    return frame[0] & ~FLAGS <= REFUSAL


@functools.cache
def _message_class(endpoint: str, tag: str) -> MessageClass:
    """The class that a tag stands for. The same tag may mean another class on another endpoint.

    Endpoints are looked for among the constants of loaded modules, so that a new one needs no entry
    in a list here. For one that is made at run time, the newest class with that tag is taken.
    """
    for module in list(sys.modules.values()):
        for value in list(getattr(module, "__dict__", {}).values()):
            if type(value) is Endpoint and value.name == endpoint:
                for message in (*value.to_server, *value.to_client):
                    if capability_name(message) == tag:
                        return message
    return [each for each in _descendants(Message) if capability_name(each) == tag][-1]


def _descendants(parent: MessageClass) -> Iterator[MessageClass]:
    for child in parent.__subclasses__():
        yield child
        yield from _descendants(child)


def _tag(body: bytes) -> str:
    """The string that opens a message's array, read without decoding the rest."""
    start = 2 if body[0] < 0xA0 else 4  # past a short or long array's mark, and the string's
    if body[start - 1] == 0xD9:
        return body[start + 1 : start + 1 + body[start]].decode()
    return body[start : start + (body[start - 1] & 0x1F)].decode()
