"""Changes that wait for room in the log, in order of arrival."""

from collections import deque
from typing import Any

from goldrush.om.log import Callback, Log
from goldrush.om.serving.session import InFlightCall, Session


class Backpressure:
    def __init__(self, log: Log) -> None:
        self._log = log
        self._waiting: deque[tuple[InFlightCall[Any], Callback]] = deque()
        self._asked = False

    def wait(self, call: InFlightCall[Any], retry: Callback) -> None:
        self._waiting.append((call, retry))
        self._ask()

    def dismiss(self, session: Session) -> None:
        """The session's connection has ended, and the mount will send these calls again."""
        session.load -= sum(call.weight for call, _ in self._waiting if call.session is session)
        self._waiting = deque(each for each in self._waiting if each[0].session is not session)

    def _ask(self) -> None:
        if self._waiting and not self._asked:
            self._asked = True
            self._log.when_room(self._admit)

    def _admit(self) -> None:
        while self._waiting and self._log.has_room():
            self._waiting.popleft()[1]()
        self._asked = False
        self._ask()
