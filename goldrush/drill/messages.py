"""What a drill and its worker processes say to each other, over pipes."""

import struct

import msgspec

from goldrush.drill.tally import Tally

LENGTH = struct.Struct("<I")


class Promised(msgspec.Struct):
    """What one worker was told has happened, and so what every mount must show."""

    worker: int
    # Lines 0 to lines - 1 were appended. Those whose append failed may be there once, or not.
    lines: int = 0
    failed_lines: list[int] = []
    # Unknown until the worker stops; until then it may also have appended further lines.
    names: list[str] | None = None


class Create(msgspec.Struct, tag=True):
    """Make the drill's folder and the shared file."""


class Join(msgspec.Struct, tag=True):
    """Open the shared file."""


class Work(msgspec.Struct, tag=True):
    """Work until `Stop` comes."""


class Stop(msgspec.Struct, tag=True):
    """End the work. `Work` is then answered; this has no answer of its own."""


class Audit(msgspec.Struct, tag=True):
    promises: list[Promised]


class Remove(msgspec.Struct, tag=True):
    """Remove the drill's folder."""


class Progress(msgspec.Struct, tag=True):
    """The tally and the failed lines are those since the last such message."""

    tally: Tally
    promised: Promised
    # On the monotonic clock: when the latest round that has ended began.
    round_began: float


class Busy(msgspec.Struct, tag=True):
    """A long request is still moving."""


class Done(msgspec.Struct, tag=True):
    tally: Tally = msgspec.field(default_factory=Tally)


class Failed(msgspec.Struct, tag=True):
    reason: str


Request = Create | Join | Work | Stop | Audit | Remove
Answer = Progress | Busy | Done | Failed


def frame(message: Request | Answer) -> bytes:
    body = msgspec.msgpack.encode(message)
    return LENGTH.pack(len(body)) + body
