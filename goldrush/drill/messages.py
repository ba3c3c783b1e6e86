"""What a drill and its worker processes say to each other, over pipes."""

import struct

import msgspec

from goldrush.drill.tally import HarmTally

LENGTH = struct.Struct("<I")


class Promised(msgspec.Struct):
    """What one worker was told has happened, and so what every mount must show."""

    worker: int
    # Lines 0 to lines - 1 were appended. Those whose append failed may be there once, or not.
    lines: int = 0
    failed_lines: list[int] = []
    # Unknown until the worker stops; until then it may also have appended further lines.
    names: list[str] | None = None


class CreateFiles(msgspec.Struct, tag="Create"):
    """Make the drill's folder and the shared file."""


class Join(msgspec.Struct, tag=True):
    """Open the shared file."""


class StartWork(msgspec.Struct, tag="Work"):
    """Work until `Stop` comes."""


class Stop(msgspec.Struct, tag=True):
    """End the work. `StartWork` is then answered; this has no answer of its own."""


class Audit(msgspec.Struct, tag=True):
    promises: list[Promised]


class Remove(msgspec.Struct, tag=True):
    """Remove the drill's folder."""


class WorkProgress(msgspec.Struct, tag="Progress"):
    """The tally and the failed lines are those since the last such message."""

    tally: HarmTally
    promised: Promised
    # On the monotonic clock: when the latest round that has ended began.
    round_began: float


class Busy(msgspec.Struct, tag=True):
    """A long request is still moving."""


class Done(msgspec.Struct, tag=True):
    tally: HarmTally = msgspec.field(default_factory=HarmTally)


class WorkFailed(msgspec.Struct, tag="Failed"):
    reason: str


Request = CreateFiles | Join | StartWork | Stop | Audit | Remove
Answer = WorkProgress | Busy | Done | WorkFailed


def frame(message: Request | Answer) -> bytes:
    body = msgspec.msgpack.encode(message)
    return LENGTH.pack(len(body)) + body
