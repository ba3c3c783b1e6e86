"""A change's way from its arrival to its answer, so that it happens exactly once."""

import errno
import stat
from contextlib import suppress

from goldrush.fs import changes, tree
from goldrush.fs.edit import Edit
from goldrush.om.serving import rules
from goldrush.om.serving.queries import refuse
from goldrush.om.serving.session import InFlightCall
from goldrush.om.serving.state import EpochState
from goldrush.protocol import calls
from goldrush.protocol.calls import CHANGE_WINDOW, Answer, CallError, Change, Intent
from goldrush.protocol.records import BLOCK
from goldrush.protocol.rows import Inode
from goldrush.protocol.sessions import Offer
from goldrush.protocol.view import CacheMiss, PlexFailure

# After a deletion a change that lacks space waits this long, as its space is on the way back.
SPACE_RETURNS_WITHIN = 3.0
UNNUMBERED = (1 << 63) - 1  # stands for a new inode until an intent gives it a number


class ChangeHandler:
    """After every wait it starts again from the top, so each check holds when it is applied."""

    def __init__(self, state: EpochState, call: InFlightCall[Change]) -> None:
        self._state = state
        self._call = call
        self._arrived = state.agenda.now()

    def attempt(self) -> None:
        call = self._call
        if not call.connection.is_open:
            return
        try:
            self._attempt()
        except CallError as error:
            refuse(self._state, call, error.errno)
        except CacheMiss as cold:
            call.keep()
            self._state.load(cold, self.attempt, lambda: refuse(self._state, call, errno.EIO))
        except PlexFailure:
            pass  # the mount retries with the next primary

    def _attempt(self) -> None:
        state, call = self._state, self._call
        session, message, once = call.session, call.message, call.message.once
        intent = once.intent
        if not 0 <= once.number - once.floor < CHANGE_WINDOW:
            raise CallError(errno.EINVAL)
        if intent is None:
            if not message.needs_intent() and session.has_applied(once.number):
                return self._answer_again(0)
        elif intent.ino != message.ino or not message.needs_intent():
            raise CallError(errno.EINVAL)
        elif not state.intents.is_outstanding(session, intent):
            if rules.has_happened(state.log.view, session.id, intent):
                return self._answer_again(intent.result)
            intent = once.intent = None
        if session.read_only or state.log.read_only:
            raise CallError(errno.EROFS)
        if message.ino in state.gates.closed:
            return self._queue(message.ino)
        if not state.log.has_room():
            call.keep()
            return state.lobby.wait(call, self.attempt)

        edit = state.new_edit()
        changes.plan(edit, message, call.data, intent.result if intent else UNNUMBERED)
        if state.settings.raw_size is not None:
            changes.check_raw(edit, message)
        if not self._has_space(edit):
            return self._wait_for_space()
        if not edit.after:
            answer = Answer(state.log.position.number, value=edit.value)
            return state.log.when_readable(lambda: call.answer(answer))
        state.leases.recall_from_others(session, edit.before)
        if (closed := state.gates.first_closed(edit.before)) is not None:
            return self._queue(closed)
        if intent is None and message.needs_intent():
            return self._offer(state.intents.make(session, edit.before[message.ino]))
        return self._apply(edit, intent)

    def _queue(self, ino: int) -> None:
        self._call.keep()
        self._state.gates.queue(ino, self.attempt)

    def _has_space(self, edit: Edit) -> bool:
        state, new_data = self._state, max(edit.new_blocks, 0) * BLOCK
        if not new_data and not edit.new_bytes:
            return True
        if state.settings.size_limit is not None and new_data > state.free_bytes():
            return False
        return new_data + edit.new_bytes <= state.log.space().free

    def _wait_for_space(self) -> None:
        since = min(self._state.orphans.stirred_at, self._arrived)
        if self._state.agenda.now() - since > SPACE_RETURNS_WITHIN:
            raise CallError(errno.ENOSPC)
        self._call.keep()
        self._state.agenda.after(0.1, self.attempt)

    def _offer(self, intent: Intent) -> None:
        """Go on only once the mount holds the intent. Meanwhile other changes to the inode queue.

        If it is late they go ahead, and the first of them voids the intent.
        """
        state, call = self._state, self._call
        session = call.session
        call.keep()
        gated = [] if session.silent else [intent.ino]

        def acknowledged(*_: object) -> None:
            call.message.once.intent = intent
            state.gates.open([gated.pop()] if gated else [], self.attempt)

        def late() -> None:
            if gated:
                session.silent = True
                state.gates.open([gated.pop()])

        if gated:
            state.gates.close(intent.ino)
            state.agenda.after(state.host.timings.failure, late)
        state.counts["intents"] += 1
        call.connection.start(Offer(call.message.once.number, intent), acknowledged)

    def _apply(self, edit: Edit, intent: Intent | None) -> None:
        state, call = self._state, self._call
        session = call.session
        if intent is None:
            edit.rows.update(session.mark_applied(call.message.once))
        told = state.append(edit, session, intent)
        call.data = b""
        inodes = list(edit.after.values())
        answer = Answer(state.log.position.number, 0, edit.value, inodes, [], edit.names, True)
        grants = [(ino, state.leases.grant(session, ino)) for ino in edit.after]

        def reply() -> None:
            if call.connection.is_open:
                answer.leased = state.leases.still_hold(session, grants)
                with suppress(PlexFailure):
                    self._add_standing_intents(answer)
                call.answer(answer)

        when_safe = state.log.when_synced if call.message.wants_sync() else state.log.when_committed
        # Only from the log's callback: once the log has ended, `reply` must make no intent.
        when_safe(reply if told is None else lambda: told.then(lambda: when_safe(reply)))

    def _add_standing_intents(self, answer: Answer) -> None:
        state, session = self._state, self._call.session
        for inode, leased in zip(answer.inodes, answer.leased, strict=True):
            if leased and self._expects_more(inode):
                moved_on = state.log.position.number != answer.number
                if current := tree.find_inode(state.log.view, inode.ino) if moved_on else inode:
                    answer.intents.append(state.intents.make(session, current))

    def _expects_more(self, inode: Inode) -> bool:
        """Whether the mount's next change to this inode is likely to need an intent."""
        message = self._call.message
        if stat.S_ISDIR(inode.mode):
            return inode.nlink > 0
        if isinstance(message, calls.Create):
            return message.append
        return inode.ino == message.ino and message.needs_intent()

    def _answer_again(self, result: int) -> None:
        """The call has happened. Other mounts' leases were gone before it did."""
        state, call, message = self._state, self._call, self._call.message
        subject = message.source if isinstance(message, calls.Link) else message.ino
        inode = tree.find_inode(
            state.log.view, result if isinstance(message, calls.Create) else subject
        )
        inodes = [inode] if inode else []
        answer = Answer(state.log.position.number, 0, result, inodes, [False] * len(inodes))
        state.counts["repeats"] += 1
        when_safe = state.log.when_synced if message.wants_sync() else state.log.when_committed
        when_safe(lambda: state.log.when_readable(lambda: call.answer(answer)))
