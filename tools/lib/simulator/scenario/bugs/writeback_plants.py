"""Bugs to plant in `-o writeback`."""

from collections.abc import Callable, Collection, Mapping

from goldrush.om.log import Log
from goldrush.om.serving.session import Session
from goldrush.om.serving.terms import Terms
from goldrush.om.serving.timers import Timers
from goldrush.om.serving.write_behind.batches import BatchHandler
from goldrush.pm.restart import notes
from goldrush.pm.restart.log import RestartLog
from goldrush.pm.session.stream import ChangeStream
from goldrush.pm.write_behind.changer import WriteBehind
from goldrush.protocol.calls import Change

_recalled, _start, _terms = ChangeStream.recalled, BatchHandler.start, Terms.__init__
_sync, _recover = WriteBehind._sync, RestartLog.recover


def _give_back_without_queue(self: ChangeStream, term: int) -> None:
    if term == self.term and self.is_open:
        while self.has_unsent:
            self._bytes -= self._queue.pop().size
            self.next_number -= 1
    _recalled(self, term)


def _apply_backwards(self: BatchHandler) -> None:
    pieces, offset = [], 0
    for each in self._batch.changes:
        pieces.append(self._data[offset : offset + each.length])
        offset += each.length
    self._batch.changes.reverse()
    self._data = memoryview(b"".join(reversed(pieces)))
    _start(self)


class _Unreserved(dict[int, object]):
    """A table of holders that seems empty to the calls which look whether they must wait."""

    def __bool__(self) -> bool:
        return False


def _terms_unreserved(
    self: Terms, log: Log, timers: Timers, sessions: Mapping[int, Session]
) -> None:
    _terms(self, log, timers, sessions)
    if self.holders:
        vars(self)["holders"] = _Unreserved(self.holders)


async def _sync_without_queue(self: WriteBehind, ino: int) -> None:
    if self._stream.is_settled:
        await _sync(self, ino)


def _recover_without_queue(self: RestartLog, unanswered: Collection[int]) -> None:
    _recover(self, unanswered)
    self.inherited = [note for note in self.inherited if not isinstance(note, notes.Queued)]


def _claim_nothing(self: WriteBehind, request: int, message: Change) -> None:
    pass


# By name: the mistake, the class, its method, and the faulty version.
WRITEBACK_PLANTS: dict[str, tuple[str, object, str, Callable[..., object]]] = {
    "writeback-no-flush": (
        "give recalled leases back without sending the queue",
        ChangeStream,
        "recalled",
        _give_back_without_queue,
    ),
    "writeback-reordered": (
        "apply a batch's changes last to first",
        BatchHandler,
        "start",
        _apply_backwards,
    ),
    "writeback-unreserved": (
        "let calls pass the exclusive leases that an earlier primary granted",
        Terms,
        "__init__",
        _terms_unreserved,
    ),
    "writeback-early-fsync": (
        "answer an fsync while changes are queued",
        WriteBehind,
        "_sync",
        _sync_without_queue,
    ),
    "writeback-queue-lost": (
        "forget the queue in a restart",
        RestartLog,
        "recover",
        _recover_without_queue,
    ),
    "writeback-queued-twice": (
        "queue a change again for a request that is handled again",
        WriteBehind,
        "_claim",
        _claim_nothing,
    ),
}
