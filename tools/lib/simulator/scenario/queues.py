"""Notes which calls a mount answers from its memory, and when it hears that they are committed."""

import mmap
from contextvars import ContextVar

from goldrush.pm.restart.log import RestartLog
from goldrush.pm.restart.notes import Note, Queued, Streamed
from tools.lib.simulator.checker.history import History, RecordedCall

PRESENT_CALL: ContextVar[tuple[History, RecordedCall] | None] = ContextVar("call", default=None)


class QueueObserver:
    """It lasts as long as the mount, through the restarts of its serving process."""

    def __init__(self) -> None:
        self._pending: dict[int, tuple[History, RecordedCall]] = {}  # by the change's number

    @property
    def length(self) -> int:
        return len(self._pending)

    def queued(self, note: Queued) -> None:
        if note.request and (present := PRESENT_CALL.get()) is not None:
            history, call = self._pending[note.number] = present
            call.queued = history.now()

    def streamed(self, note: Streamed) -> None:
        for number in [each for each in self._pending if each < note.committed]:
            history, call = self._pending.pop(number)
            if number >= note.in_doubt_below:
                call.committed = history.now()


class ObservedLog(RestartLog):
    def __init__(self, observer: QueueObserver, memory: mmap.mmap | None = None) -> None:
        super().__init__(memory)
        self._observer = observer

    def note_queued(self, note: Queued) -> None:
        self._observer.queued(note)
        super().note_queued(note)

    def write(self, note: Note) -> None:
        if isinstance(note, Streamed):
            self._observer.streamed(note)
        super().write(note)
