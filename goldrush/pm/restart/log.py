"""A log of notes, in memory that outlives the process which writes it."""

import mmap
from collections.abc import Callable, Collection, Iterable, Iterator
from contextvars import ContextVar
from typing import Union

import msgspec

from fom.base.wakeup import Wakeup
from goldrush.pm.restart import notes
from goldrush.pm.restart.notes import LateWrite, Note, Queued, Sent
from goldrush.protocol.calls import Change
from goldrush.protocol.records import Position
from goldrush.protocol.sessions import FILES

# The number of the kernel's request that the present task works for, or 0.
REQUEST: ContextVar[int] = ContextVar("request", default=0)

# The log is rewritten as a snapshot once it is this many times as long as its last one.
GROWTH = 3
MIN_BYTES = 128 << 10

_FIRST = 8  # the memory begins with the offset of the first record, which is 0 in a new log
_END = bytes(4)  # a record begins with its length, and no record is empty
_AnyChange = Union[tuple(kind for kind in FILES.to_server if issubclass(kind, Change))]  # type: ignore[valid-type]  # noqa: UP007
_encode = msgspec.msgpack.Encoder().encode


class RestartLog:
    """Its invariant is that the log is whole, whichever instruction the process dies at.

    A record counts once its length is stored, which is done last and in one step.

    A note about the primary is written at once, before the message that depends on it is sent. A
    note about what a reply tells the kernel is `staged`, and is written just before that reply. It
    counts only if the reply was made, for otherwise the next process handles the request again.
    """

    def __init__(self, memory: mmap.mmap | None = None) -> None:
        """Without `memory`, the log ends with this process."""
        self.staged: list[Note] = []
        self.seen: Position | None = None  # to be staged with the next reply
        self.changes: dict[int, Sent] = {}  # by request, while that may be handled again
        self.queued: dict[int, Queued] = {}  # the same for changes that were answered from memory
        self.late: dict[int, LateWrite] = {}  # by request, oldest first
        self.inherited: list[Note] = []  # after `recover`, the other notes of the last process
        self.sources: list[Callable[[], Iterable[Note]]] = []  # each gives its part of a snapshot
        self.memory = memory or mmap.mmap(-1, mmap.PAGESIZE, flags=mmap.MAP_PRIVATE)
        self._start = self._end = int.from_bytes(self.memory[:_FIRST], "little")
        self.is_inherited = bool(self._start)
        if not self._start:
            self._start = self._end = _FIRST
            self.memory[:_FIRST] = _FIRST.to_bytes(_FIRST, "little")
        self._limit = MIN_BYTES
        self._full = Wakeup()

    def write(self, note: Note) -> None:
        self._append(_encode((0, (note,))))

    def finish(self, request: int) -> None:
        """The reply to this request is about to be made, with no await in between."""
        if self.seen is not None:
            self.staged.append(notes.Seen(self.seen))
            self.seen = None
        if self.staged:
            self._append(_encode((request, self.staged)))
            self.staged.clear()
        if self.changes and request not in self.late:
            self.changes.pop(request, None)
        if self.queued:
            self.queued.pop(request, None)

    def write_seen(self) -> None:
        if self.seen is not None:
            self.write(notes.Seen(self.seen))
            self.seen = None

    def note_queued(self, note: Queued) -> None:
        """It may be sent before its request is answered, so it counts at once."""
        if note.request:
            self.queued[note.request] = note
        self._append(_encode((0, (note,))))

    def note_sent(self, sent: Sent) -> None:
        """A change is about to be sent, or its intent to be acknowledged."""
        if sent.request:
            self.changes[sent.request] = sent
        self._append(_encode((0, (sent,))))

    def note_intent(self, number: int) -> None:
        for sent in self.changes.values():
            if sent.change.once.number == number:
                self.write(sent)

    def note_declined(self, sent: Sent) -> None:
        """Once the primary may forget a change, it would take a retry of it for done."""
        if self.changes.get(sent.request) is sent:
            del self.changes[sent.request]
            self.write(notes.Declined(sent.request))

    def note_in_doubt(self, sent: Sent) -> None:
        if self.changes.get(sent.request) is sent:
            sent.in_doubt = True
            self.write(sent)

    def end_late_write(self, request: int) -> None:
        del self.late[request]
        self.changes.pop(request, None)
        self.write(notes.LateWriteEnded(request))

    def recover(self, unanswered: Collection[int]) -> None:
        """Read the last process's log. These requests of the kernel will be handled again.

        Its owners must then take what is theirs from `inherited`, and `snapshot` must follow before
        anything is written.
        """
        next_change = 0
        for request, recorded in self._records():
            for note in () if request in unanswered else recorded:
                if isinstance(note, Sent):
                    note.change = msgspec.convert(note.change, _AnyChange)
                    next_change = max(next_change, note.change.once.number + 1)
                    self.changes[note.request] = note
                elif isinstance(note, notes.Declined):
                    self.changes.pop(note.request, None)
                elif isinstance(note, LateWrite):
                    self.late[note.request] = note
                elif isinstance(note, notes.LateWriteEnded):
                    del self.late[note.request]
                else:
                    self.inherited.append(note)
                    if isinstance(note, Queued) and note.request in unanswered:
                        self.queued[note.request] = note
        self.changes = {
            request: sent
            for request, sent in self.changes.items()
            if request in unanswered or request in self.late
        }
        for note in self.inherited:
            if isinstance(note, notes.Identified):
                note.next_change = max(note.next_change, next_change)

    async def run(self) -> None:
        """Keep the log short. As a task, this never comes between a staged note and its reply."""
        while True:
            await self._full.until(lambda: self._end - self._start > self._limit)
            self.snapshot()

    def snapshot(self) -> None:
        """Replace the log with the present state. The old log stays until the new one is whole."""
        state = [note for source in self.sources for note in source()]
        state += self.queued.values()
        record = _encode((0, [*state, *self.changes.values(), *self.late.values()]))
        self.staged.clear()
        self.inherited = []
        fits_in_front = _FIRST + len(record) + 2 * len(_END) <= self._start
        self._start = self._end = _FIRST if fits_in_front else self._end + len(_END)
        self._append(record)
        self.memory[:_FIRST] = self._start.to_bytes(_FIRST, "little")
        self._limit = max(GROWTH * len(record), MIN_BYTES)
        if fits_in_front:
            self.memory.resize(self._end + mmap.PAGESIZE)

    def _append(self, record: bytes) -> None:
        memory, start = self.memory, self._end
        self._end = end = start + 4 + len(record)
        if end + 4 > len(memory):
            memory.resize(2 * end)
        memory[start + 4 : end + 4] = record + _END
        memory[start : start + 4] = len(record).to_bytes(4, "little")
        if end - self._start > self._limit:
            self._full.notify()

    def _records(self) -> Iterator[notes.Record]:
        decode = msgspec.msgpack.Decoder(notes.Record).decode
        while length := int.from_bytes(self.memory[self._end : self._end + 4], "little"):
            self._end += 4 + length
            yield decode(self.memory[self._end - length : self._end])
