"""What a connection keeps for each call that it has made, until the answer comes."""

from collections.abc import Callable
from typing import Any

import outcome
import trio
from trio.lowlevel import Task

from fom.rpc import frames
from fom.rpc.message import Refused


class StartedCall:
    """A call whose answer goes to a callback."""

    __slots__ = ("decoder", "on_refused", "on_reply")

    def __init__(
        self,
        decoder: frames.Decoder,
        on_reply: Callable[[Any, memoryview], None],
        on_refused: Callable[[str], None] | None,
    ) -> None:
        self.decoder = decoder
        self.on_reply = on_reply
        self.on_refused = on_refused


class AwaitedCall:
    """A call whose answer wakes a task."""

    __slots__ = ("decoder", "task")

    def __init__(self, decoder: frames.Decoder, task: Task) -> None:
        self.decoder = decoder
        self.task = task

    def on_reply(self, result: object, data: memoryview) -> None:
        trio.lowlevel.reschedule(self.task, outcome.Value((result, data.tobytes())))

    def on_refused(self, text: str) -> None:
        self.fail(Refused(text))

    def fail(self, error: Exception) -> None:
        trio.lowlevel.reschedule(self.task, outcome.Error(error))
