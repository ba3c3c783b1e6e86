"""Changes that wait for room in the log. The mounts that wait share that room equally."""

from collections import deque
from dataclasses import dataclass, field
from typing import Any

from goldrush.om.log import Callback, Log
from goldrush.om.serving.session import InFlightCall, Session


@dataclass
class _Queue:
    admitted: int  # the weight of the calls let in so far, counted from when any began to wait
    calls: deque[tuple[InFlightCall[Any], Callback]] = field(default_factory=deque)


class Backpressure:
    """Each mount's changes go in their order of arrival, and the mount that has had least is next.

    So a mount that keeps many large writes in flight gets no more than one that sends few, and a
    small change waits for at most one call of each other mount.
    """

    def __init__(self, log: Log) -> None:
        self._log = log
        self._queues: dict[Session, _Queue] = {}
        self._level = 0  # `admitted` of the queue that was served last, where a newcomer starts
        self._asked = False

    def wait(self, call: InFlightCall[Any], retry: Callback) -> None:
        queue = self._queues.setdefault(call.session, _Queue(self._level))
        queue.calls.append((call, retry))
        self._ask()

    def dismiss(self, session: Session) -> None:
        """The session's connection has ended, and the mount will send these calls again."""
        if (queue := self._queues.pop(session, None)) is not None:
            session.load -= sum(call.weight for call, _ in queue.calls)

    def _ask(self) -> None:
        if not self._asked and any(queue.calls for queue in self._queues.values()):
            self._asked = True
            self._log.when_room(self._admit)

    def _admit(self) -> None:
        while self._log.has_room() and (queue := self._next()) is not None:
            call, retry = queue.calls.popleft()
            self._level = max(self._level, queue.admitted)
            queue.admitted = self._level + call.weight
            retry()
        self._asked = False
        self._ask()

    def _next(self) -> _Queue | None:
        """An empty queue is kept, so that a mount with one call at a time is charged for each."""
        waiting = (queue for queue in self._queues.values() if queue.calls)
        return min(waiting, key=lambda queue: queue.admitted, default=None)
