"""The changes that an earlier process of this mount made for requests that it never answered."""

from goldrush.pm.restart.log import RestartLog
from goldrush.pm.restart.notes import Sent
from goldrush.pm.session.held_intents import HeldIntents
from goldrush.protocol import calls
from goldrush.protocol.calls import Change


class InheritedChanges:
    """Each may have happened. So a request that is handled again must retry it, not make a new one.

    Its invariant is that such a change keeps its number and its intent, and counts as unanswered,
    until its request has claimed it or has ended. So the primary keeps what decides the retry.
    """

    def __init__(self, log: RestartLog, intents: HeldIntents) -> None:
        self.unclaimed = dict(log.changes)  # by request
        self._intents = intents
        for sent in sorted(self.unclaimed.values(), key=lambda sent: sent.change.once.number):
            intents.inherit(sent.change)

    def claim(self, request: int, wanted: Change, length: int) -> Sent | None:
        """The change to retry in place of `wanted`, if there is one. The caller must end it."""
        sent = self.unclaimed.get(request)
        if sent is None or sent.length != length or not serves_as(sent.change, wanted):
            return None
        return self.unclaimed.pop(request)

    def release(self, request: int) -> None:
        if (sent := self.unclaimed.pop(request, None)) is not None:
            self._intents.leave(sent.change)


def serves_as(earlier: Change, wanted: Change) -> bool:
    """Whether two changes for one request are the same step of it.

    They need not be equal, because a new process knows less. It may append where the last one wrote
    at the end, or leave out a condition.
    """
    if earlier.ino != wanted.ino:
        return False
    if isinstance(earlier, calls.Write) and isinstance(wanted, calls.Write):
        return earlier.offset == wanted.offset
    writes = calls.Write | calls.Append
    return type(earlier) is type(wanted) or (
        isinstance(earlier, writes) and isinstance(wanted, writes)
    )
