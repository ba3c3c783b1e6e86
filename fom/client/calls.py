"""A client's calls to a service, each kept until some primary has answered it."""

from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any, Generic

import trio
from trio.lowlevel import Abort, Task

from fom.base.buffer import Buffer
from fom.rpc.connection import Connection
from fom.rpc.message import Message, R, Refused

# The most bytes that may be in flight at once. A call's weight is the size of its data, or of the
# data that it expects in reply.
WINDOW = 24 << 20
LEAST_WEIGHT = 16 << 10
# Calls of the least weight may go beyond the window, so that bulk calls never keep them out.
SMALL_CALLS_WINDOW = WINDOW + WINDOW // 2


class Unavailable(Exception):
    """The service cannot answer now. A call that was sent may or may not have happened."""


class Call(Generic[R]):
    """One call. A subclass can take part in each stage of it by overriding the methods below."""

    may_block = False  # the service may rightly keep it waiting for ever, as for a lock
    always_resend = False  # it is sent again even after its caller has left
    was_sent = False
    abandoned = False
    ticks = 0  # heartbeats for which it has waited
    task: Task | None = None
    result: Any = None
    error: Exception | None = None

    def __init__(self, message: Message[R], data: Buffer = b"") -> None:
        self.message = message
        self.data = data
        # A call whose weight is set to 0 overtakes those that wait for room in the window.
        self.weight = max(len(data), LEAST_WEIGHT)

    def may_send(self) -> bool:
        """Return False to make this call, and those behind it, wait for the next answer."""
        return True

    def before_send(self) -> None:
        """Runs before each attempt, and may change the message."""

    def on_reply(self, result: R, data: memoryview) -> Any:
        """Runs as the reply arrives, even if abandoned. The caller gets what this returns."""
        return result

    def on_abandon(self) -> None:
        """Nobody waits for it any more. If it is on its way, it may still be answered."""

    def on_end(self) -> None:
        """Runs once: after `on_reply`, or when no answer can come any more."""


class Calls:
    """Sends calls on whichever connection is open, and again on the next one.

    Calls go in order while the link has room. When it has none, small calls overtake bulk ones.

    Invariant: a call that has not ended is in exactly one of `_held`, `_held_bulk` and `_sent`, and
    `_load` is the total weight of those in `_sent`.
    """

    def __init__(self) -> None:
        self.failure = ""  # if not empty, every call fails at once for this reason
        self.next_start: trio.Event | None = None  # set when the next call starts, then dropped
        self.connection: Connection | None = None
        self.waited_for: dict[Call[Any], None] = {}  # calls whose callers have not resumed yet
        self._held: deque[Call[Any]] = deque()
        self._held_bulk: deque[Call[Any]] = deque()
        # While only a call's data is on its way, its value is the function that gives that up.
        self._sent: dict[Call[Any], Callable[[], None] | None] = {}
        self._load = 0

    def unanswered(self) -> list[Call[Any]]:
        return [*self._sent, *self._held, *self._held_bulk]

    def start(self, call: Call[Any]) -> None:
        """Make a call that nobody waits for."""
        if self.next_start is not None:
            self.next_start.set()
            self.next_start = None
        queue = self._queue_for(call)
        if self.connection is None or (call.weight and (queue or not self._fits(call))):
            queue.append(call)
        else:
            self._dispatch(call)

    async def make(self, call: Call[Any]) -> Any:
        """Make a call and wait. Raises Unavailable or Refused; cancelling abandons the call.

        The task sleeps through trio's public low-level API, so that the reply's callback can wake
        it without an Event being made for every call.
        """
        if self.failure:
            call.on_end()
            raise Unavailable(self.failure)
        call.task = trio.lowlevel.current_task()
        self.waited_for[call] = None
        self.start(call)

        def abort(_: object) -> Abort:
            call.task = None
            self.abandon(call, Unavailable("the caller has left"))
            return Abort.SUCCEEDED

        try:
            await trio.lowlevel.wait_task_rescheduled(abort)
        finally:
            del self.waited_for[call]
        if call.error is not None:
            raise call.error
        return call.result

    def abandon(self, call: Call[Any], error: Exception) -> None:
        """Give the caller an error. The call is not sent again, unless it has `always_resend`."""
        if call.abandoned:
            return
        call.abandoned = True
        self._wake(call, error)
        call.on_abandon()
        if call.always_resend:
            return
        if call not in self._sent:
            self._queue_for(call).remove(call)
            call.on_end()
            self._send_held()
        elif (cancel_preload := self._sent[call]) is not None:
            cancel_preload()
            self._finish(call, None)

    def use(self, connection: Connection) -> None:
        self.connection = connection
        waiting = [*self._held, *self._held_bulk]
        self._held, self._held_bulk = deque(), deque()
        for call in waiting:
            self.start(call)

    def hold(self) -> None:
        """Take back the calls in flight after the connection has ended, to send them again."""
        self.connection = None
        sent, self._sent, self._load = self._sent, {}, 0
        for call in reversed(sent):
            if call.abandoned and not call.always_resend:
                call.on_end()
            else:
                self._queue_for(call).appendleft(call)

    def _queue_for(self, call: Call[Any]) -> deque[Call[Any]]:
        return self._held_bulk if call.weight > LEAST_WEIGHT else self._held

    def _fits(self, call: Call[Any]) -> bool:
        window = WINDOW if call.weight > LEAST_WEIGHT else SMALL_CALLS_WINDOW
        return self._load < window and call.may_send()

    def _send_held(self) -> None:
        for queue in (self._held_bulk, self._held):
            while queue and self.connection is not None and self._fits(queue[0]):
                self._dispatch(queue.popleft())

    def _dispatch(self, call: Call[Any]) -> None:
        assert self.connection is not None
        self._load += call.weight
        if self.connection.has_room_for(call.data):
            self._send(call)
        else:
            self._sent[call] = self.connection.preload(call.data, partial(self._preloaded, call))

    def _preloaded(self, call: Call[Any]) -> None:
        if call.may_send():
            self._send(call)
        else:
            del self._sent[call]
            self._load -= call.weight
            self._queue_for(call).append(call)

    def _send(self, call: Call[Any]) -> None:
        assert self.connection is not None
        call.before_send()
        call.was_sent = True
        self._sent[call] = None

        def on_reply(result: Any, data: memoryview) -> None:
            call.result = call.on_reply(result, data)
            self._finish(call, None)

        self.connection.start(
            call.message,
            on_reply,
            call.data,
            on_refused=lambda text: self._finish(call, Refused(text)),
        )

    def _finish(self, call: Call[Any], error: Exception | None) -> None:
        del self._sent[call]
        self._load -= call.weight
        call.on_end()
        self._wake(call, error)
        if self._held or self._held_bulk:
            self._send_held()

    @staticmethod
    def _wake(call: Call[Any], error: Exception | None) -> None:
        if call.task is not None:
            call.error = error
            trio.lowlevel.reschedule(call.task)
            call.task = None
