"""The life of sessions in one epoch: reporting, renewing and expiring."""

from collections.abc import Callable
from functools import partial
from typing import Any

import trio

from fom.base.identity import Identity
from fom.rpc.connection import Connection, Request
from fom.rpc.message import Refused
from goldrush.fs import tree
from goldrush.fs.snapshots.browsing import BrowsingView
from goldrush.om.serving.locking import locks
from goldrush.om.serving.session import Session
from goldrush.om.serving.state import EpochState
from goldrush.om.serving.subtrees import admission
from goldrush.om.serving.subtrees.confinement import Confinement
from goldrush.om.serving.subtrees.renumbering import Renumbering
from goldrush.om.serving.timers import CoalescedTimer
from goldrush.protocol import client_rows, rows
from goldrush.protocol.client_rows import SessionRow, Subtree
from goldrush.protocol.features import features_of
from goldrush.protocol.records import Record
from goldrush.protocol.sessions import (
    KEEP_ALIVES,
    Attach,
    Attached,
    AttachResult,
    Claim,
    Renew,
    Renewed,
)
from goldrush.protocol.view import has_record

MAX_SESSIONS = 1024
MAX_CACHE_INODES = 1 << 20
MAX_HOST = 255
MAX_PATH, MAX_VERSION = 4096, 64  # characters that are kept of what a mount says of itself
MAX_UNANSWERED_ATTACHES = 64  # one session's Attach calls that wait for the log


class SessionTable:
    """Invariant: no mount is answered while an earlier primary's read lease may still be used.

    That is over once every session has attached to this primary, or the lease has run out.
    """

    def __init__(self, state: EpochState) -> None:
        self.resumed = trio.Event()  # until then no mount is answered
        self._state = state
        self._unanswered: list[Callable[[], None]] = []
        self._tick = state.host.timings.session / KEEP_ALIVES / 4
        self._missed: dict[int, int] = dict.fromkeys(state.sessions, 0)  # ticks without a message
        self._heard_at: dict[int, float] = {}
        # Until then a holder of a raw volume that was forced out may answer from its cache.
        self._evicted_lease_end = state.log.old_leases_end
        self._watch = CoalescedTimer(state.timers, self._tick, self._look_for_silence)
        self._watch.ask()
        start = state.log.view.get(rows.key_of(rows.EPOCHS, state.log.epoch))
        # After a loss an earlier primary may have sessions that the log does not show.
        self._knows_all = start is None or not rows.decode_epoch(start).after_loss
        self._resume_if_safe()
        state.timers.at(state.log.old_leases_end, self._resume_if_safe)

    def attach(self, request: Request[Any], message: Attach) -> Session | None:
        state, connection = self._state, request.connection
        session = state.sessions.get(message.session)
        if session is not None and message.attempt <= session.attempt:
            connection.close("a later connection has replaced this one")
            return None
        if session is not None and session.evicted:
            connection.close("the session is being ended")
            return None
        if session is not None and session.unanswered_attaches >= MAX_UNANSWERED_ATTACHES:
            connection.close("too many calls at once")
            return None
        turned_away = self._objection(connection, message, session)
        subtree = None
        if turned_away is None and session is None:
            try:
                subtree = self._admit(connection.peer, message)
            except Refused as refusal:
                turned_away = Attached(AttachResult.REFUSED, str(refusal))
        if turned_away is not None:
            if turned_away.verdict is AttachResult.LOST and session is not None:
                self.end(session)
            state.log.when_readable(lambda: request.reply(turned_away))
            return None
        if session is None:
            for rival in self._rivals(message):
                self._evicted_lease_end = max(self._evicted_lease_end, state.leases.until(rival))
                state.host.record_event(f"{message.host} took over from {rival.row.host} by force")
                self.end(rival)
            session = self._begin(message, subtree)
        self._connect(session, request, message)
        born, serial = session.row.born, state.intents.serial
        attached = Attached(AttachResult.ATTACHED, "", born, serial, features_of(state.log.view))
        attached.snapshot = session.snapshot
        answer = partial(session.answer_attach, state.log, partial(request.reply, attached))
        session.unanswered_attaches += 1
        # A holder that knows its `born` has been answered before, and so has waited already.
        is_new_holder = message.claim != Claim.NONE and not message.born
        if is_new_holder and self._evicted_lease_end > state.timers.now():
            state.timers.at(self._evicted_lease_end, lambda: self._once_resumed(answer))
        else:
            self._once_resumed(answer)
        self._resume_if_safe()
        return session

    def renew(self, session: Session, request: Request[Any], message: Renew) -> None:
        state = self._state
        voided = state.intents.settle(session, message.serial, message.intents)
        state.orphans.release(session, message.released)

        def reply() -> None:
            if request.connection.is_open:
                lease = state.log.lease_left()
                state.leases.extend(session, lease)
                request.reply(Renewed(lease, voided))

        if not message.lease:
            request.reply(Renewed(0.0, voided))
        elif state.log.lease_left() > 0:
            reply()
        else:
            session.when_readable(state.log, request, reply)

    def end(self, session: Session) -> None:
        """One record ends it, and stands in the log before any that gives its locks away."""
        state = self._state
        if session.connection is not None:
            session.connection.close("the session has ended")
        state.backpressure.dismiss(session)
        del state.sessions[session.id], self._missed[session.id]
        self._heard_at.pop(session.id, None)
        gone = state.intents.close_account(session) | state.locks.marks_of(session)
        if loss := state.terms.loss_at_end_of(session):
            state.host.record_event(loss)
        gone |= state.terms.rows_ending(session)
        state.log.append(Record(gone | {client_rows.key(client_rows.SESSIONS, session.id): None}))
        state.leases.forget(session)
        state.locks.end(session)
        state.orphans.release_all(session)
        state.terms.end(session)
        self._resume_if_safe()

    def evict(self, session: Session, done: Callable[[], None]) -> None:
        """End a session whose mount may be running, and answering from its cache.

        Ending it forgets its leases, so that has to wait until the mount can no longer use them.
        """
        state = self._state
        session.evicted = True
        if session.connection is not None:
            session.connection.close("an operator has evicted this mount")

        def finish() -> None:
            if state.sessions.get(session.id) is session:
                self.end(session)
            state.log.when_committed(done)

        state.timers.at(
            eviction_time(state.leases.until(session), state.log.old_leases_end), finish
        )

    def is_silent(self, session: Session) -> bool:
        """Whether it has let a recall or a keep-alive become overdue."""
        return (
            session.unresponsive or self._missed[session.id] * self._tick > 1.5 * self._keep_alive
        )

    def _objection(
        self, connection: Connection, message: Attach, session: Session | None
    ) -> Attached | None:
        reason = self._refusal(connection.peer, message, session)
        if reason := reason or self._state.features.refusal(connection):
            return Attached(AttachResult.REFUSED, reason)
        if not has_record(self._state.log.view, message.seen):
            return Attached(AttachResult.LOST)
        if message.born and (session is None or session.row.born != message.born):
            return Attached(AttachResult.EXPIRED)
        if not self._state.locks.were_granted(message.session, message.locks):
            return Attached(AttachResult.LOST)
        return None

    def _refusal(self, peer: Identity, message: Attach, session: Session | None) -> str:
        name, is_raw = self._state.host.service.name, self._state.settings.raw_size is not None
        if message.snapshot_name:
            if not self._snapshot_of(message):
                return f"{name} has no snapshot {message.snapshot_name[:200]!r}, or no longer"
            if not message.read_only or message.claim != Claim.NONE:
                return "a snapshot can only be read"
        if peer.read_only and (not message.read_only or message.claim not in _READERS_CLAIMS):
            fix = "attach it with one that may write" if is_raw else "mount it with -o ro"
            return f"this credential may only read {name}: {fix}"
        if is_raw != (message.claim != Claim.NONE) and not message.snapshot_name:
            kind, command = ("raw", "attach") if is_raw else ("file", "mount")
            return f"{name} is a {kind} volume: use `goldrush {command}`"
        if session is not None and not admission.may_resume(session.row.subtree, name, peer):
            return f"the credential {peer.name} is for another directory than this mount has"
        if not locks.is_report(peer, message.locks):
            return "the mount reported locks that it cannot hold"
        if len(message.host) > MAX_HOST:
            return f"a host's name may have at most {MAX_HOST} characters"
        if session is None and not message.born:
            if message.claim != Claim.FORCE and (rivals := self._rivals(message)):
                hosts = ", ".join(rival.row.host for rival in rivals)
                return f"{name} is attached on {hosts}: detach it there, or take over with --force"
            if len(self._state.sessions) >= MAX_SESSIONS:
                return f"{name} has {MAX_SESSIONS} mounts already, which is the limit"
        return ""

    def _rivals(self, message: Attach) -> list[Session]:
        return [
            session
            for session in self._state.sessions.values()
            if Claim.NONE not in (message.claim, session.row.claim)
            and not message.claim == session.row.claim == Claim.SHARED
        ]

    def _snapshot_of(self, message: Attach) -> int:
        """A later snapshot of the same name is not the one that the mount has been showing."""
        found = self._state.history.named(message.snapshot_name) if message.snapshot_name else None
        return found.number if found and message.snapshot in (0, found.number) else 0

    def _admit(self, peer: Identity, message: Attach) -> Subtree | None:
        state, name = self._state, self._state.host.service.name
        if not admission.is_for_a_part(peer, name, message):
            return None
        if message.claim != Claim.NONE:
            raise Refused(f"{name} is a raw volume, which has no directories")
        snapshot = self._snapshot_of(message)
        shown = BrowsingView(state.history, snapshot) if snapshot else state.view
        return admission.admit(state.boundaries, state.view, shown, name, peer, message)

    def _begin(self, message: Attach, subtree: Subtree | None) -> Session:
        state = self._state
        row = SessionRow(
            message.host, state.log.position.number + 1, message.claim, subtree=subtree
        )
        key = client_rows.key(client_rows.SESSIONS, message.session)
        state.log.append(Record({key: rows.encode(row)}))
        session = state.sessions[message.session] = Session(message.session, row, state.meter)
        state.intents.open_account(session)
        self._watch.ask()
        return session

    def _connect(self, session: Session, request: Request[Any], message: Attach) -> None:
        if session.connection is not None:
            session.connection.close("a later connection has replaced this one")
        self._state.backpressure.dismiss(session)
        session.abandoned += session.load
        session.connection, session.attempt = request.connection, message.attempt
        session.read_only, session.load, session.unresponsive = message.read_only, 0, False
        session.snapshot = self._snapshot_of(message)
        self._confine(session, request.connection)
        session.cache_inodes = min(message.cache_inodes, MAX_CACHE_INODES)
        session.path, session.version = message.path[:MAX_PATH], message.version[:MAX_VERSION]
        self._missed[session.id] = 0
        self._state.leases.reset(session)
        self._state.locks.restore(session, message.locks)
        self._state.orphans.remind(session)

    def _confine(self, session: Session, connection: Connection) -> None:
        state, subtree = self._state, session.row.subtree
        outer = subtree.outer if subtree else 0
        squashes_root = connection.peer.squashes_root and session.row.claim == Claim.NONE
        session.confinement = None
        if outer or squashes_root:
            table = state.boundaries.table
            session.confinement = Confinement(table, state.log.view, outer, squashes_root)
        if session.top != rows.ROOT:
            find = session.confinement.admitted if session.confinement else tree.find_inode
            session.renumbering = Renumbering(session.top, lambda ino: find(state.log.view, ino))
            connection.rewrite = session.renumbering.outgoing

    def _once_resumed(self, answer: Callable[[], None]) -> None:
        if self.resumed.is_set():
            answer()
        else:
            self._unanswered.append(answer)

    def _resume_if_safe(self) -> None:
        state = self._state
        reported = self._knows_all and all(s.connection for s in state.sessions.values())
        if may_resume(reported, state.timers.now(), state.log.old_leases_end):
            self.resumed.set()
            while self._unanswered:
                self._unanswered.pop(0)()

    def _look_for_silence(self) -> None:
        """Expire the sessions that have been silent for too long.

        It counts ticks and not seconds, so that a primary that was itself stopped blames nobody.
        Once a keep-alive is overdue, it ticks only while this primary is able to serve.
        """
        state, overdue = self._state, False
        for id, session in state.sessions.items():
            heard_at = session.connection.heard_at if session.connection else 0.0
            if self._heard_at.get(id, 0.0) != heard_at:
                self._heard_at[id], self._missed[id] = heard_at, 0
            else:
                self._missed[id] += 1
                overdue |= self._missed[id] * self._tick > 1.5 * self._keep_alive
        for session in list(state.sessions.values()):
            if self._missed[session.id] * self._tick >= state.host.timings.session:
                state.host.record_event(f"the session of the mount on {session.row.host} expired")
                self.end(session)
        if overdue:
            state.log.when_readable(self._watch.ask)
        elif state.sessions:
            self._watch.ask()

    @property
    def _keep_alive(self) -> float:
        return self._state.host.timings.session / KEEP_ALIVES


_READERS_CLAIMS = (Claim.NONE, Claim.SHARED)


def may_resume(all_reported: bool, now: float, old_leases_end: float) -> bool:
    """Whether no mount can still be answered by an earlier primary, or from its cache leases."""
    return all_reported or now >= old_leases_end


def eviction_time(own_lease_end: float, old_leases_end: float) -> float:
    """When a mount that is cut off can use no cache lease, from this primary or an earlier one."""
    return max(own_lease_end, old_leases_end)
