"""Applies a batch of the changes that a mount has answered from its memory."""

import errno
import os
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from msgspec.structs import replace

from fom.base.buffer import Buffer
from fom.rpc.connection import Request
from goldrush.fs import changes, quotas
from goldrush.fs.edit import Edit
from goldrush.fs.snapshots.keeping import keep_blocks
from goldrush.om.serving.session import Session
from goldrush.om.serving.state import EpochState
from goldrush.om.serving.terms import Term
from goldrush.protocol import calls, rows
from goldrush.protocol.calls import Answer, CallError
from goldrush.protocol.records import BLOCK, Record
from goldrush.protocol.view import CacheMiss, PlexFailure
from goldrush.protocol.write_behind import QueuedChange, SendQueued, cost_of, may_be_queued, size_of

SPACE_POLL_SECONDS = 0.1
_WRITES = (calls.Write, calls.Append)


class BrokenStream(Exception):
    """The stream cannot go on. Skipping a change would misorder it, so the session must end."""


class BatchHandler:
    """Invariant: the log holds a prefix of each term's changes, and the term's row says how long.

    So a batch that is sent again, to this primary or a later one, goes on where the log ends. It
    waits for the log and the disks, but never for a lease, a barrier or another call.
    """

    def __init__(
        self,
        state: EpochState,
        session: Session,
        request: Request[Any],
        batch: SendQueued,
        evict: Callable[[Session, Callable[[], None]], None],
    ) -> None:
        self._state = state
        self._session = session
        self._request = request
        self._batch = batch
        self._data = memoryview(bytes(request.data))
        self._evict = evict
        self._arrived = request.connection.heard_at
        self._preloaded = -1  # the number of the change whose data has gone ahead to the mirrors

    def start(self) -> None:
        term, connection = (
            self._state.terms.by_session.get(self._session.id),
            self._request.connection,
        )
        if term is None or term.row.term != self._batch.term:
            self._finish()  # Its term has ended already, or nothing was ever granted in it.
        elif term.receiving_on is connection:
            connection.close("it sent a batch before the last was answered")
        else:
            term.receiving_on = connection
            self._attempt(term)

    def _attempt(self, term: Term) -> None:
        if not self._request.connection.is_open:
            return
        with suppress(PlexFailure):  # The mount sends the batch again to the next primary.
            try:
                if self._apply_all(term):
                    term.receiving_on = None
                    self._end_term_if_asked()
                    self._finish()
            except CacheMiss as miss:
                damaged = partial(self._break, "it writes over part of a damaged block")
                self._state.load(miss, retry=partial(self._attempt, term), fail=damaged)
            except BrokenStream as broken:
                self._break(str(broken))

    def _apply_all(self, term: Term) -> bool:
        """Returns False if it has to wait, and has arranged to be tried again."""
        state, queued, retry = self._state, self._batch.changes, partial(self._attempt, term)
        at = term.row.next_change - self._batch.first
        if at < 0:
            raise BrokenStream("some of its changes are missing")
        if sum(each.length for each in queued) != len(self._data):
            raise BrokenStream("its data has the wrong length")
        offset = sum(each.length for each in queued[:at])
        while at < len(queued):
            if not state.log.has_room():
                state.log.when_room(retry)
                return False
            # A watcher hears of each write, so they are joined only while there is none.
            run = queued[at : at + 1] if state.feed.is_on else adjoining(queued, at)
            length = sum(each.length for each in run)
            edit = self._plan(term, run, self._data[offset : offset + length])
            if not self._is_ready(term, edit, retry):
                return False
            self._append(term, edit, run)
            state.meter.note(self._session.id, run[0].change, self._arrived, 0, length)
            at, offset = at + len(run), offset + length
        return True

    def _plan(self, term: Term, run: list[QueuedChange], data: Buffer) -> Edit:
        state, change, new_ino = self._state, run[0].change, run[0].new_ino
        edit = state.new_edit()
        edit.now = run[-1].now
        if not may_be_queued(change) or state.terms.holders.get(change.ino) is not term:
            raise BrokenStream("it changed an inode that it did not hold")
        if isinstance(change, calls.Create) and (
            new_ino not in term.unused or edit.view.get(rows.key_of(rows.INODES, new_ino))
        ):
            raise BrokenStream("it gave a new inode a number that was not its own")
        try:
            changes.plan(edit, change, data, new_ino)
        except CallError as error:
            # An unlinked inode is freed once no mount can see it, so later changes do not matter.
            if error.errno == errno.ESTALE and not isinstance(change, calls.Link | calls.Rename):
                return state.new_edit()
            raise BrokenStream(f"a change gave {os.strerror(error.errno)!r}") from None
        if any(state.terms.holders.get(ino) is not term for ino in edit.before):
            raise BrokenStream("it changed an inode that it did not hold")
        if len(run) > 1:  # The mount has counted each write.
            counter = edit.before[change.ino].counter + len(run)
            inode = edit.after[change.ino]
            edit.after[change.ino] = replace(inode, counter=counter, data_version=counter)
        if state.boundaries.table.by_label:
            self._label(term, edit, change)
        if state.history.horizon:
            keep_blocks(edit, state.history)
        return edit

    def _label(self, term: Term, edit: Edit, change: calls.Change) -> None:
        """No inode is granted inside a boundary, but a confined mount may have made one since."""
        boundaries = self._state.boundaries
        try:
            quotas.label(edit, boundaries.table, change)
        except CallError:  # It crosses that boundary, so it counts as having come first.
            boundaries.doubt_all(edit)
            self._state.terms.recall(term)
        if any(boundaries.table.nearest(each.boundary) for each in edit.after.values()):
            self._state.terms.recall(term)

    def _is_ready(self, term: Term, edit: Edit, retry: Callable[[], None]) -> bool:
        state, number = self._state, term.row.next_change
        # The credit keeps this volume's changes off that space, but not others' on the same disk.
        needed = max(edit.new_blocks + edit.new_kept, 0) * BLOCK + edit.new_bytes
        if needed and needed > state.disk_space().free:
            state.timers.after(SPACE_POLL_SECONDS, retry)
            return False
        if edit.data and self._preloaded != number:
            self._preloaded = number
            return not state.log.preload(edit.record_data(), retry)
        return True

    def _append(self, term: Term, edit: Edit, run: list[QueuedChange]) -> None:
        state, row = self._state, term.row
        cost = sum(cost_of(size_of(each.change, each.length)) for each in run)
        if cost > row.credit:
            raise BrokenStream("it has used more space than it was promised")
        row.next_change, row.credit = row.next_change + len(run), row.credit - cost
        edit.rows[term.key] = rows.encode(row)
        state.append(edit, self._session)
        if isinstance(run[0].change, calls.Create) and edit.after:
            term.unused.remove(edit.value)
            state.leases.grant_held(self._session, edit.value)

    def _end_term_if_asked(self) -> None:
        if self._batch.gives_back:
            self._state.log.append(Record(self._state.terms.rows_ending(self._session)))
            self._session.ended_term = max(self._session.ended_term, self._batch.term)
            self._state.terms.end(self._session)

    def _finish(self) -> None:
        """The answer may rest on finding no term, so it needs the read lease as a query's does."""
        state, session, request = self._state, self._session, self._request
        if self._batch.gives_back:  # An `Acquire` of this term may still be waiting.
            session.ended_term = max(session.ended_term, self._batch.term)
        answer = Answer(state.log.position.number, changed=True, watched=state.feed.is_on)
        reply = partial(request.reply, answer)
        session.when_readable(state.log, request, reply, synced=self._batch.sync)

    def _break(self, cause: str) -> None:
        if self._request.connection.is_open:
            host = self._session.row.host
            self._state.host.record_event(f"the session of the mount on {host} is ended: {cause}")
            self._evict(self._session, lambda: None)


def adjoining(queued: list[QueuedChange], start: int) -> list[QueuedChange]:
    """The change at `start`, and the writes after it that one longer write can stand for."""
    first, end = queued[start].change, start + 1
    if isinstance(first, _WRITES) and queued[start].length:
        length = queued[start].length
        while end < len(queued) and queued[end].length:
            change = queued[end].change
            if not isinstance(change, _WRITES) or type(change) is not type(first):
                break
            if change.ino != first.ino or change.writer != first.writer:
                break
            if getattr(change, "offset", length) != getattr(first, "offset", 0) + length:
                break
            length, end = length + queued[end].length, end + 1
    return queued[start:end]
