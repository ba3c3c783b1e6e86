"""Answers a mount that asks for exclusive leases, inode numbers and credit."""

import stat
from contextlib import suppress
from functools import partial

from msgspec.structs import replace

from goldrush.fs import tree
from goldrush.om.serving.session import InFlightCall
from goldrush.om.serving.state import EpochState
from goldrush.om.serving.terms import Term
from goldrush.protocol import rows
from goldrush.protocol.calls import Answer, CallError, Named
from goldrush.protocol.features import WRITE_BEHIND
from goldrush.protocol.rows import Inode
from goldrush.protocol.settings import Durability
from goldrush.protocol.view import PlexFailure, totals_of
from goldrush.protocol.write_behind import (
    MAX_CREDIT,
    MAX_HELD,
    MAX_LISTED,
    Acquire,
    Granted,
    GrantRow,
    TermRow,
)

MAX_RECALLS = 3  # times that one call takes inodes out of other mounts' caches
ROOM_PER_CREDIT = 8  # A grant takes at most this share of the free space.
LEAST_CREDIT = 256 << 10


class GrantHandler:
    """Invariant: a change that the mount can plan with what it is granted cannot fail here.

    Where that could not be kept, as under a quota, nothing is granted. The mount then sends its
    change in the ordinary way, so a refusal costs only time.
    """

    def __init__(self, state: EpochState, call: InFlightCall[Acquire]) -> None:
        self._state = state
        self._call = call
        self._recalls = 0

    def attempt(self) -> None:
        if self._call.connection.is_open:
            with suppress(PlexFailure):  # The mount asks the next primary afresh.
                try:
                    is_handled = self._may_have_term() and self._attempt()
                except CallError:
                    is_handled = False
                if not is_handled:
                    self._call.answer(Granted(Answer(), is_refused=True))

    def _attempt(self) -> bool:
        """Returns False to refuse."""
        state, session, message = self._state, self._call.session, self._call.message
        view = state.log.view
        named = (tree.ino_named(view, *each) for each in message.names)
        needed = [tree.inode_at(view, ino) for ino in self._lacking([*message.inos, *named])]
        if not all(map(self._is_free, needed)):
            return False
        names = []
        for ino in message.listed:
            if ino not in message.inos or tree.inode_at(view, ino).entries > MAX_LISTED:
                return False
            names += tree.names_after(view, ino, 0, MAX_LISTED)
        inodes = {inode.ino: inode for inode in needed}
        for ino in self._lacking([each.ino for each in names if message.with_files]):
            inode = tree.inode_at(view, ino)
            if not stat.S_ISDIR(inode.mode) and self._is_free(inode):
                inodes[ino] = inode
        if (credit := self._credit()) is None or not self._has_room_for(len(inodes)):
            return False

        state.leases.recall_from_others(session, inodes)
        if (recalled := state.barriers.first_closed(inodes)) is not None:
            self._recalls += 1
            if self._recalls > MAX_RECALLS:
                return False
            state.barriers.queue(recalled, self.attempt)
            return True
        return self._grant(list(inodes.values()), names, credit)

    def _may_have_term(self) -> bool:
        state, session, asked = self._state, self._call.session, self._call.message.term
        term = state.terms.by_session.get(session.id)
        if asked <= session.ended_term or (term and (term.row.term != asked or term.is_recalled)):
            return False
        if session.read_only or session.confinement or session.renumbering:
            return False
        if state.settings.raw_size is not None or state.settings.durability is Durability.DISK:
            return False
        is_busy = (
            state.terms.pauses or state.holds_calls or state.boundaries.table.labelling.pending
        )
        return not is_busy and not state.log.read_only

    def _lacking(self, inos: list[int]) -> list[int]:
        """An inode is granted once in a term, because afterwards the mount knows it better."""
        own = self._state.terms.by_session.get(self._call.session.id)
        holders = self._state.terms.holders
        return [ino for ino in dict.fromkeys(inos) if ino and not (own and holders.get(ino) is own)]

    def _is_free(self, inode: Inode) -> bool:
        state, session, ino = self._state, self._call.session, inode.ino
        return not (
            ino in state.terms.holders
            or state.terms.is_wanted(ino)
            or state.leases.is_contended(session, ino)
            or state.leases.is_used_unasked(session, ino)
            or state.locks.is_executed_elsewhere(session, ino)
            or (inode.boundary and state.boundaries.table.nearest(inode.boundary))
        )

    def _credit(self) -> int | None:
        """The bytes to add to the term's credit. None if the volume is too full to promise any."""
        term = self._state.terms.by_session.get(self._call.session.id)
        spare = self._state.room_for_data() // ROOM_PER_CREDIT
        if spare < LEAST_CREDIT:
            return None
        return min(self._call.message.credit, spare, MAX_CREDIT - (term.row.credit if term else 0))

    def _has_room_for(self, inodes: int) -> bool:
        term = self._state.terms.by_session.get(self._call.session.id)
        held = len(term.inos) + term.grants if term else 0
        return held + inodes + self._call.message.new_inos <= MAX_HELD

    def _grant(self, inodes: list[Inode], names: list[Named], credit: int) -> bool:
        state, session, message = self._state, self._call.session, self._call.message
        edit = state.new_edit()
        if not edit.use(WRITE_BEHIND):
            return False
        first_ino = state.intents.reserve_ino(0, message.new_inos)
        totals = totals_of(edit.view)
        if message.new_inos:  # Even if the session ends, no other inode may get these numbers.
            next_ino = max(totals.next_ino, first_ino + message.new_inos)
            edit.rows[rows.TOTALS] = rows.encode(replace(totals, next_ino=next_ino))
        term = state.terms.by_session.get(session.id)
        term = term or Term(session, TermRow(message.term, message.term, 0))
        term.row.credit += credit
        inos = [inode.ino for inode in inodes]
        edit.rows |= state.terms.grant(term, GrantRow(inos, first_ino, message.new_inos))
        state.append(edit)
        state.counts["grants"] += 1
        answer = Answer(state.log.position.number, inodes=inodes, names=names)
        answer.watched = state.feed.is_on
        tokens = [(ino, state.leases.grant_held(session, ino)) for ino in inos]
        granted = Granted(answer, False, first_ino, message.new_inos, credit)
        state.log.when_readable(partial(self._reply, granted, tokens))
        return True

    def _reply(self, granted: Granted, tokens: list[tuple[int, int]]) -> None:
        if self._call.connection.is_open:
            granted.answer.leased = self._state.leases.still_hold(self._call.session, tokens)
            self._call.answer(granted)
