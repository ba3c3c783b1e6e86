"""The queue of a mount with `-o writeback`: the changes that it has answered and not yet sent."""

import errno
import logging
import math
from collections import deque
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

import trio

from fom.base.wakeup import Wakeup
from fom.client.binding import KeepAlive
from fom.client.calls import Call, Calls
from goldrush.pm.restart import notes
from goldrush.pm.restart.log import RestartLog
from goldrush.pm.restart.notes import Queued
from goldrush.protocol.calls import Answer, CallError
from goldrush.protocol.records import MAX_IO
from goldrush.protocol.write_behind import MAX_BATCH, SendQueued

log = logging.getLogger(__name__)

# A change waits while the queue has this much, so the last one can add up to MAX_IO to it.
MAX_QUEUED_CHANGES, MAX_QUEUED_BYTES = 4096, 8 << 20
GATHER_SECONDS = 0.004  # for which changes that nobody waits for are collected into a batch
IDLE_SECONDS = 1.0  # without a change, after which the term ends
MAX_TERM_SECONDS = 5.0  # so that a mount which dies holds only the files that it has lately used


class ChangeStream:
    """Holds the present term's leases, and sends its changes to the primary in order.

    Its invariant is that each change is in the queue, and in the restart log, from before its call
    returns until it is committed or the session has ended. Changes are added only while the term is
    open. It closes with its connection, so nothing but the queue has to outlive one.

    The end of a term takes a number as a change does. So all is settled when `committed` has
    reached `next_number`.
    """

    def __init__(
        self,
        restart_log: RestartLog,
        calls: Calls,
        timeout: float | None,
        on_answer: Callable[[Answer], None],
    ) -> None:
        self.term = 0  # 0 between two terms
        self.is_open = False
        self.held: set[int] = set()
        self.new_inos: deque[int] = deque()
        self.credit = 0
        self.committed = self.next_number = (
            1  # the queue's first change, and the one after its last
        )
        self.in_doubt_below = 0  # Changes below this may have been lost with a session.
        self.owes_error = False  # Some were, and no fsync has said so yet.
        self.on_recall: Callable[[int], None] = lambda changes: None  # told the term's length
        self._log = restart_log
        self._calls = calls
        self._timeout = math.inf if timeout is None else timeout
        self._on_answer = on_answer
        self._queue: deque[Queued] = deque()
        self._bytes = 0
        self._batch: _BatchCall | None = None
        self._sent = 0  # Changes below this are in that batch, or committed.
        self._urgent = self._sync_below = 0  # Someone waits for the changes below these.
        self._deferred: deque[tuple[int, Callable[[], None]]] = deque()
        self._opened_at = 0.0
        self._work, self._progress = Wakeup(), Wakeup()
        self._restore()
        restart_log.sources.append(self._state)

    @property
    def is_settled(self) -> bool:
        return self.committed == self.next_number

    @property
    def is_full(self) -> bool:
        return len(self._queue) >= MAX_QUEUED_CHANGES or self._bytes >= MAX_QUEUED_BYTES

    @property
    def has_unsent(self) -> bool:
        return bool(self._queue) and self._queue[-1].number >= self._sent

    # The term

    def open(self) -> None:
        assert not self.term
        self.term, self.is_open, self._opened_at = self.next_number, True, trio.current_time()
        self._note()
        self._work.notify()

    def recalled(self, term: int) -> None:
        if term == self.term and self.is_open:
            self.on_recall(self.next_number - term)
            self.close()

    def close(self) -> None:
        """Stop answering from memory, and give the leases back behind the last change."""
        if self.is_open:
            self.is_open, self.held, self.credit = False, set(), 0
            self.new_inos.clear()
            self.next_number += 1
            self._hurry(self.next_number)

    def abandon(self) -> set[int]:
        """The session has ended, and taken the term with it. Returns the inodes of the queue."""
        inos = {ino for each in self._queue for ino in each.inos}
        if self._queue:
            self.owes_error, self.in_doubt_below = True, self.next_number
            shown = ", ".join(map(str, sorted(inos)[:32]))
            log.error("up to %d changes were lost, to the inodes %s", len(self._queue), shown)
        self._queue.clear()
        self._batch, self._bytes, self.term = None, 0, 0
        self._advance(self.next_number)
        return inos

    def take_error(self) -> bool:
        """Whether this fsync must report that changes were lost."""
        owed, self.owes_error = self.owes_error, False
        if owed:
            self._log.staged.append(notes.LossReported())
        return owed

    # The queue

    def add(self, note: Queued) -> None:
        self._log.note_queued(note)
        self._queue.append(note)
        self._bytes += note.size
        self.next_number += 1
        if self._batch is None:
            if self._has_whole_batch():
                self._send()
            else:
                self._work.notify()

    async def drain(self, *, sync: bool = False) -> bool:
        """Wait until all changes so far are committed. Returns False if they may be lost instead.

        With `sync`, the batches that take those still unsent are answered as a `Sync` is.
        """
        if sync:
            self._sync_below = self.next_number
        first = self.committed
        await self._wait_for(self.next_number)
        return self.in_doubt_below <= first

    async def wait_for_room(self) -> None:
        while self.is_full:
            await self._wait_for(self.committed + 1)

    def then(self, action: Callable[[], None]) -> None:
        """Act once all changes so far are settled, and before any task that waits for that."""
        self._deferred.append((self.next_number, action))
        self._run_deferred()

    async def finish(self) -> None:
        """The mount is over. Its process stays until the queue is committed, or never can be."""
        self.close()
        try:
            with trio.move_on_after(math.inf if self._queue else IDLE_SECONDS):
                await self.drain()
        except CallError:
            self.abandon()

    async def run(self) -> None:
        self._send()
        number, changed_at = self.next_number, 0.0
        while True:
            await self._work.until(lambda: self.is_open)
            with trio.move_on_after(IDLE_SECONDS / 4):
                await self._work.until(lambda: self.has_unsent and self._batch is None)
            now = trio.current_time()
            if number != self.next_number:
                number, changed_at = self.next_number, now
            is_idle = now > max(changed_at, self._opened_at) + IDLE_SECONDS
            if is_idle or now > self._opened_at + MAX_TERM_SECONDS:
                self.close()
            await trio.sleep(GATHER_SECONDS)
            self._send()

    async def _wait_for(self, number: int) -> None:
        self._hurry(number)
        with trio.move_on_after(self._timeout):
            await self._progress.until(lambda: self.committed >= number or self._calls.failure)
        if self.committed < number:
            raise CallError(errno.EIO)

    def _hurry(self, number: int) -> None:
        self._urgent = max(self._urgent, number)
        self._send()

    def _has_whole_batch(self) -> bool:
        return len(self._queue) >= MAX_BATCH or self._bytes >= MAX_IO

    # Batches

    def _send(self) -> None:
        if self._batch is not None or self.is_settled:
            return
        taken: list[Queued] = []
        size = 0
        for note in islice(self._queue, MAX_BATCH):
            if taken and size + note.size > MAX_IO:
                break
            taken.append(note)
            size += note.size
        gives_back = not self.is_open and len(taken) == len(self._queue)
        self._sent = self.committed + len(taken) + gives_back
        sync = self.committed < self._sync_below
        changes = [note.queued for note in taken]
        message = SendQueued(self.term, self.committed, changes, sync, gives_back)
        self._batch = _BatchCall(self, self._calls, message, b"".join([n.data for n in taken]))
        self._calls.start(self._batch)

    def batch_answered(self, call: "_BatchCall", answer: Answer | None) -> None:
        if call is self._batch:
            if answer is not None:
                self._on_answer(answer)
            for _ in call.batch.changes:
                self._bytes -= self._queue.popleft().size
            if call.batch.gives_back:
                self.term = 0
            self._advance(self._sent)

    def batch_ended(self, call: "_BatchCall") -> None:
        if call is self._batch:
            self._batch = None
            if self._urgent > self.committed or self._has_whole_batch():
                self._send()
            self._work.notify()

    def batch_abandoned(self) -> None:
        self._progress.notify()

    def _advance(self, committed: int) -> None:
        self.committed = committed
        self._note()
        self._run_deferred()
        self._progress.notify()

    def _run_deferred(self) -> None:
        while self._deferred and self._deferred[0][0] <= self.committed:
            self._deferred.popleft()[1]()

    # Restarts

    def _position(self) -> notes.Streamed:
        return notes.Streamed(self.term, self.committed, self.in_doubt_below, self.owes_error)

    def _note(self) -> None:
        self._log.write_seen()  # If the volume loses that record, the next process must be told.
        self._log.write(self._position())

    def _state(self) -> Iterator[notes.Note]:
        yield self._position()
        yield from self._queue

    def _restore(self) -> None:
        """Take the last process's queue. Its cache is gone, so its term is closed."""
        found = {}
        for note in self._log.inherited:
            if isinstance(note, notes.Streamed):
                self.term, self.committed = note.term, note.committed
                self.in_doubt_below, self.owes_error = note.in_doubt_below, note.owes_error
            elif isinstance(note, notes.LossReported):
                self.owes_error = False
            elif isinstance(note, Queued):
                found[note.number] = note
        self._queue.extend(found[number] for number in sorted(found) if number >= self.committed)
        self._bytes = sum(note.size for note in self._queue)
        self._urgent = self.next_number = self.committed + len(self._queue) + bool(self.term)


class _BatchCall(Call[Any]):
    """It has no weight, so that it never queues behind a call that waits for a lease."""

    always_resend = True

    def __init__(self, stream: ChangeStream, calls: Calls, batch: SendQueued, data: bytes) -> None:
        super().__init__(batch, data)
        self.weight = 0
        self.batch = batch
        self._stream = stream
        self._calls = calls

    def before_send(self) -> None:
        """A primary that lacks the message can serve only a volume that never granted a lease."""
        connection = self._calls.connection
        assert connection is not None
        self.message = self.batch if connection.knows(SendQueued) else KeepAlive()

    def on_reply(self, result: Answer | None, data: memoryview) -> None:
        self._stream.batch_answered(self, result)

    def on_abandon(self) -> None:
        self._stream.batch_abandoned()

    def on_end(self) -> None:
        self._stream.batch_ended(self)
