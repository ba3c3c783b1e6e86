"""The write path: a change's way from its arrival to its answer, so that it happens exactly once.

`ChangeHandler._attempt` lists the steps in order. The sections below it follow that order.
"""

import errno
import stat
from contextlib import suppress
from functools import partial

from goldrush.fs import changes, quotas, tree
from goldrush.fs.edit import Edit
from goldrush.fs.snapshots.browsing import refusal_in_snapshot
from goldrush.fs.snapshots.keeping import keep_blocks
from goldrush.om.log import Callback
from goldrush.om.serving import rules
from goldrush.om.serving.queries import refuse
from goldrush.om.serving.session import InFlightCall
from goldrush.om.serving.state import EpochState
from goldrush.protocol import calls
from goldrush.protocol.calls import CHANGE_WINDOW, Answer, CallError, Change, Intent
from goldrush.protocol.locks import PROGRAM_END_SECONDS
from goldrush.protocol.records import BLOCK
from goldrush.protocol.rows import Inode
from goldrush.protocol.sessions import Offer
from goldrush.protocol.view import CacheMiss, PlexFailure

# Deleted files are freed in the background. A change that lacks space waits this long after a
# deletion before it fails, because that space is on its way back.
SPACE_RETURN_SECONDS = 3.0
SPACE_POLL_SECONDS = 0.1
PROGRAM_POLL_SECONDS = 0.005
# A change whose data differs with each attempt is in the end sent with its record.
MAX_PRELOADS = 3
UNNUMBERED = (1 << 63) - 1  # This stands for a new inode until an intent gives it a number.


class ChangeHandler:
    """Carries out one call that changes the volume.

    Invariant: no task runs between the checks and the append of the record. A step that has to
    wait arranges for `attempt` to be called again, which starts from the top, so every check
    holds at the moment when the change is applied.
    """

    def __init__(self, state: EpochState, call: InFlightCall[Change]) -> None:
        self._state = state
        self._call = call
        self._arrived = state.timers.now()
        self._preloads = 0
        self._has_recalled = False

    def start(self) -> None:
        self.attempt()
        # The data is still in the connection's buffer, which is reused once this returns. A change
        # that was applied has let go of it, so only a change that waits pays for this copy.
        self._call.data = bytes(self._call.data)

    def attempt(self) -> None:
        if not self._call.connection.is_open:
            return
        try:
            self._attempt()
        except CallError as error:
            self._refuse(error.errno)
        except CacheMiss as miss:
            self._state.load(miss, retry=self.attempt, fail=partial(self._refuse, errno.EIO))
        except PlexFailure:
            pass  # The mount sends the call again to the next primary.

    def _attempt(self) -> None:
        state, call = self._state, self._call
        session, message = call.session, call.message

        # 1. A retry of a call that has already happened gets its answer again.
        if (result := self._earlier_result()) is not None:
            return self._answer_again(result)

        # 2. Wait for earlier changes to the inode, and for room in the log.
        if session.read_only or state.log.read_only:
            raise CallError(errno.EROFS)
        if state.terms.holders and state.terms.holds_up_change(message, self.attempt):
            return None
        if message.ino in state.barriers.closed:
            return state.barriers.queue(message.ino, self.attempt)
        if not state.log.has_room():
            return state.backpressure.wait(call, self.attempt)

        # 3. Work out the rows and blocks that change. Nothing is changed yet.
        edit = self._plan()
        if (table := state.boundaries.table).by_label:
            quotas.label(edit, table, message)
            if full := quotas.exceeded(edit, table, message):
                return self._wait_for_space(errno.EDQUOT, may_return=table.total(full).unlinked > 0)
        if not self._has_space(edit, state.terms.credit if state.terms.by_session else 0):
            if self._has_space(edit, 0) and state.terms.recall_all(None, self.attempt):
                return None  # That frees the mounts' unused credit.
            return None if self._awaits_queues() else self._wait_for_space(errno.ENOSPC)
        if not edit.after and not (edit.closed and state.feed.is_on):
            return self._answer_unchanged(edit)
        if state.terms.by_session and self._moves_watched_paths(edit) and self._awaits_queues():
            return None
        if self._changes_running_program(edit):
            return self._wait_for_program()
        if edit.data and self._preload(edit):
            return None

        # 4. Take the inodes out of other mounts' caches.
        state.leases.recall_from_others(session, edit.before)
        if (recalled := state.barriers.first_closed(edit.before)) is not None:
            return state.barriers.queue(recalled, self.attempt)

        # 5. Make sure that the mount holds an intent, from which a retry can be recognised.
        if message.once.intent is None and message.needs_intent():
            return self._offer(state.intents.make(session, edit.before[message.ino]))

        # 6. Append the record, and answer once it is committed.
        return self._apply(edit)

    # Step 1: retries

    def _earlier_result(self) -> int | None:
        """The call's result if it has happened. If not, it loses an intent that is out of date."""
        state, session, message = self._state, self._call.session, self._call.message
        once, intent = message.once, message.once.intent
        if not 0 <= once.number - once.floor < CHANGE_WINDOW:
            raise CallError(errno.EINVAL)
        if intent is None:
            return 0 if not message.needs_intent() and session.has_applied(once.number) else None
        if intent.ino != message.ino or not message.needs_intent():
            raise CallError(errno.EINVAL)
        if not state.intents.is_outstanding(session, intent):
            if session.confinement is not None and session.confinement.hides(intent.ino):
                raise CallError(errno.ESTALE)
            if rules.has_happened(state.log.view, session.id, intent):
                return intent.result
            once.intent = None
        return None

    def _answer_again(self, result: int) -> None:
        """No recall is needed: other mounts' leases were gone before the call first happened."""
        state, call, message = self._state, self._call, self._call.message
        subject = message.source if isinstance(message, calls.Link) else message.ino
        ino = result if isinstance(message, calls.Create) else subject
        find = call.session.confinement.admitted if call.session.confinement else tree.find_inode
        inodes = [inode] if (inode := find(state.log.view, ino)) else []
        number = state.log.position.number
        answer = Answer(number, value=result, inodes=inodes, leased=[False] * len(inodes))
        answer.watched = state.feed.is_on
        state.counts["repeats"] += 1

        def reply_under_read_lease() -> None:
            state.log.when_readable(partial(call.answer, answer))

        self._when_durable(reply_under_read_lease)

    # Step 3: planning

    def _plan(self) -> Edit:
        message, edit = self._call.message, self._state.new_edit()
        intent, confinement = message.once.intent, self._call.session.confinement
        if confinement is not None:
            confinement.check_call(edit.view, message)
        changes.plan(edit, message, self._call.data, intent.result if intent else UNNUMBERED)
        if confinement is not None:
            confinement.check_edit(edit, message)
        if self._state.settings.raw_size is not None:
            changes.check_raw(edit, message)
        if self._state.history.horizon:
            keep_blocks(edit, self._state.history)
        return edit

    def _has_space(self, edit: Edit, promised: int) -> bool:
        state, new_data = self._state, max(edit.new_blocks + edit.new_kept, 0) * BLOCK
        if not new_data and not edit.new_bytes:
            return True
        if state.settings.size_limit is not None and new_data + promised > state.free_bytes():
            return False
        return new_data + edit.new_bytes + promised <= state.disk_space().free

    def _awaits_queues(self) -> bool:
        """Wait once for other mounts' queued changes, which may have returned before this call."""

        def recalled() -> None:
            self._arrived = self._state.timers.now()  # Space that they free has time to return.
            self.attempt()

        is_first, self._has_recalled = not self._has_recalled, True
        return is_first and self._state.terms.recall_all(self._call.session, recalled)

    def _wait_for_space(self, error: int, *, may_return: bool = True) -> None:
        since = min(self._state.orphans.last_activity, self._arrived)
        if not may_return or self._state.timers.now() - since > SPACE_RETURN_SECONDS:
            raise CallError(error)
        self._state.timers.after(SPACE_POLL_SECONDS, self.attempt)

    def _moves_watched_paths(self, edit: Edit) -> bool:
        """The feed gives a queued change the path that its file has when the change arrives."""
        moved = (edit.before[named.ino] for named in edit.names if named.ino in edit.before)
        return self._state.feed.is_on and any(stat.S_ISDIR(inode.mode) for inode in moved)

    def _changes_running_program(self, edit: Edit) -> bool:
        ino = self._call.message.ino
        if not self._state.locks.is_executed_elsewhere(self._call.session, ino) or not edit.after:
            return False
        return edit.after[ino].data_version != edit.before[ino].data_version

    def _wait_for_program(self) -> None:
        if self._state.timers.now() - self._arrived > PROGRAM_END_SECONDS:
            raise CallError(errno.ETXTBSY)
        self._state.timers.after(PROGRAM_POLL_SECONDS, self.attempt)

    def _preload(self, edit: Edit) -> bool:
        """Whether the data must first cross a slow link to a mirror, ahead of its record.

        Other inodes' changes go ahead meanwhile. Those of this inode queue, and so stay in order.
        """
        state, ino = self._state, self._call.message.ino
        arrived = partial(state.barriers.open, [ino], first=self.attempt)
        if self._preloads == MAX_PRELOADS or not state.log.preload(edit.record_data(), arrived):
            return False
        self._preloads += 1
        state.barriers.close(ino)
        return True

    def _answer_unchanged(self, edit: Edit) -> None:
        """A call that changes nothing only shows the volume's state, so it waits as a read does."""
        answer = Answer(self._state.log.position.number, value=edit.value)
        self._state.log.when_readable(partial(self._call.answer, answer))

    # Step 5: intents

    def _offer(self, intent: Intent) -> None:
        """Send the mount an intent, and try again once the mount has said that it holds it.

        Meanwhile other changes to the inode queue. If the mount is late they go ahead, and the
        first of them voids the intent.
        """
        state, call, session = self._state, self._call, self._call.session
        closed = [] if session.unresponsive else [intent.ino]

        def acknowledged(*_: object) -> None:
            call.message.once.intent = intent
            state.barriers.open([closed.pop()] if closed else [], first=self.attempt)

        def stop_waiting() -> None:
            if closed:
                session.unresponsive = True
                state.barriers.open([closed.pop()])

        if closed:
            state.barriers.close(intent.ino)
            state.timers.after(state.host.timings.failure, stop_waiting)
        state.counts["intents"] += 1
        call.connection.start(Offer(call.message.once.number, intent), acknowledged)

    # Step 6: the record and the answer

    def _apply(self, edit: Edit) -> None:
        state, call, session = self._state, self._call, self._call.session
        once = call.message.once
        if once.intent is None:
            edit.rows.update(session.mark_applied(once))
        invalidations = state.append(edit, session, once.intent)
        call.data = b""
        answer = Answer(
            state.log.position.number,
            value=edit.value,
            inodes=list(edit.after.values()),
            names=edit.names,
            changed=True,
            watched=state.feed.is_on,
        )
        grants = [(ino, state.leases.grant(session, ino)) for ino in edit.after]
        reply = partial(self._reply, answer, grants)
        if invalidations is None:
            return self._when_durable(reply)
        # The reply goes through the log again after the invalidations, because the epoch may
        # have ended meanwhile, and then `_reply` must make no intent.
        reply_if_epoch_lasts = partial(self._when_durable, reply)
        return self._when_durable(partial(invalidations.then, reply_if_epoch_lasts))

    def _when_durable(self, callback: Callback) -> None:
        """Once all records so far are as safe as this call asks: synced, or else committed."""
        if self._call.message.wants_sync():
            self._state.log.when_synced(callback)
        else:
            self._state.log.when_committed(callback)

    def _reply(self, answer: Answer, grants: list[tuple[int, int]]) -> None:
        call = self._call
        if call.connection.is_open:
            answer.leased = self._state.leases.still_hold(call.session, grants)
            with suppress(PlexFailure):
                self._add_standing_intents(answer)
            call.answer(answer)

    def _add_standing_intents(self, answer: Answer) -> None:
        """An intent that comes with this answer saves the mount's next change a round trip."""
        state, session = self._state, self._call.session
        is_current = state.log.position.number == answer.number
        for inode, leased in zip(answer.inodes, answer.leased, strict=True):
            if leased and self._expects_more(inode):
                current = inode if is_current else tree.find_inode(state.log.view, inode.ino)
                if current is not None:
                    answer.intents.append(state.intents.make(session, current))

    def _expects_more(self, inode: Inode) -> bool:
        """Whether the mount's next change to this inode is likely to need an intent."""
        message = self._call.message
        if stat.S_ISDIR(inode.mode):
            return inode.nlink > 0
        if isinstance(message, calls.Create):
            return message.append
        return inode.ino == message.ino and message.needs_intent()

    def _refuse(self, error: int) -> None:
        if error == errno.ESTALE:  # No live inode has the number of one in a snapshot.
            error = refusal_in_snapshot(self._call.message) or error
        refuse(self._state, self._call, error)
