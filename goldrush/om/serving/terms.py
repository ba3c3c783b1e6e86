"""Which mount holds which inodes exclusively, and the calls that wait for them."""

from collections.abc import AsyncIterator, Iterable, Mapping
from contextlib import asynccontextmanager, suppress
from itertools import islice

from fom.base.wakeup import called_back
from fom.rpc.connection import Connection
from goldrush.fs import tree
from goldrush.om.log import Callback, Log
from goldrush.om.serving.leases import QUIET_SECONDS
from goldrush.om.serving.session import Session
from goldrush.om.serving.timers import CoalescedTimer, Timers
from goldrush.protocol import client_rows, rows
from goldrush.protocol.calls import CallError, Change
from goldrush.protocol.view import path_of
from goldrush.protocol.write_behind import (
    GRANTS,
    TERMS,
    GrantRow,
    RecallTerm,
    TermRow,
    decode_grant,
    decode_term,
    inos_in,
    names_in,
)

MAX_NAMED_FILES = 8  # in the event about a mount that ended within a term

Rows = dict[bytes, bytes | None]


class Term:
    """One session's exclusive leases, from its first grant until it gives them back."""

    def __init__(self, session: Session, row: TermRow) -> None:
        self.session = session
        self.row = row
        self.key = client_rows.key(TERMS, session.id)
        self.grants = 0
        self.inos: list[int] = []  # with the numbers for new inodes
        self.unused: set[int] = set()  # those numbers, until a change takes them
        self.is_recalled = False
        self.waiting: list[Callback] = []
        self.receiving_on: Connection | None = None  # while a batch of it waits to be applied


class Terms:
    """Invariant: no other session is shown a held inode, and only its holder's stream changes it.

    The volume's state of a held inode may lack changes that its holder has answered. So a term has
    no time limit here. It ends with a record: that of its last batch, or of its session's end.
    """

    def __init__(self, log: Log, timers: Timers, sessions: Mapping[int, Session]) -> None:
        self.holders: dict[int, Term] = {}  # by inode
        self.by_session: dict[int, Term] = {}
        self.pauses = 0  # nothing is granted while there are any
        self._log = log
        self._timers = timers
        self._wanted_until: dict[int, float] = {}  # inodes that a call has lately waited for
        self._sweep = CoalescedTimer(timers, 4 * QUIET_SECONDS, self._forget_wanted)
        for (id,), row in client_rows.rows_in(log.view, TERMS):
            self.by_session[id] = Term(sessions[id], decode_term(row))
        for (id, _), row in client_rows.rows_in(log.view, GRANTS):
            self.reserve(self.by_session[id], decode_grant(row))

    @property
    def credit(self) -> int:
        """The bytes that have been promised to mounts, and that no other change may take."""
        return sum(term.row.credit for term in self.by_session.values())

    def reserve(self, term: Term, grant: GrantRow) -> None:
        new = range(grant.first_ino, grant.first_ino + grant.new_inos)
        term.grants += 1
        term.inos += [*grant.inos, *new]
        term.unused.update(new)
        self.holders.update(dict.fromkeys([*grant.inos, *new], term))

    def grant(self, term: Term, grant: GrantRow) -> Rows:
        """Returns the rows of the record that must be committed before the mount hears of it."""
        key = client_rows.key(GRANTS, term.session.id, term.grants)
        self.by_session[term.session.id] = term
        self.reserve(term, grant)
        return {key: rows.encode(grant), term.key: rows.encode(term.row)}

    def is_wanted(self, ino: int) -> bool:
        return self._wanted_until.get(ino, 0.0) > self._timers.now()

    def holds_up(self, reader: Session | None, inos: Iterable[int], retry: Callback) -> bool:
        """Whether anyone but `reader` holds one of these. If so, `retry` runs after the recall."""
        for ino in inos:
            if (term := self.holders.get(ino)) and term.session is not reader:
                self._wanted_until[ino] = self._timers.now() + QUIET_SECONDS
                self._sweep.ask()
                self._wait_for(term, retry)
                return True
        return False

    def holds_up_change(self, change: Change, retry: Callback) -> bool:
        """The same for a change outside a stream, which its own mount's term holds up too."""
        if self.holds_up(None, inos_in(change), retry):
            return True
        with suppress(CallError):  # Planning refuses the name.
            named = [tree.ino_named(self._log.view, *each) for each in names_in(change)]
            return self.holds_up(None, named, retry)
        return False

    def recall_all(self, spared: Session | None, retry: Callback) -> bool:
        """Whether any other session has a term. If so, `retry` runs once those have ended."""
        terms = [term for term in self.by_session.values() if term.session is not spared]
        left = len(terms)

        def ended() -> None:
            nonlocal left
            left -= 1
            if not left:
                retry()

        for term in terms:
            self._wait_for(term, ended)
        return bool(terms)

    @asynccontextmanager
    async def paused(self) -> AsyncIterator[None]:
        """Within this, the volume has every change that has returned on any mount."""
        self.pauses += 1
        try:
            await called_back(lambda done: None if self.recall_all(None, done) else done())
            yield
        finally:
            self.pauses -= 1

    def recall(self, term: Term) -> None:
        """A mount that loses its connection ends its term unasked, so once is enough."""
        if not term.is_recalled and term.session.connection is not None:
            term.session.connection.send(RecallTerm(term.row.term))
        term.is_recalled = True

    def rows_ending(self, session: Session) -> Rows:
        """The deletions for the record that ends the session's term, if it has one."""
        if (term := self.by_session.get(session.id)) is None:
            return {}
        grants = (client_rows.key(GRANTS, session.id, each) for each in range(term.grants))
        return dict.fromkeys([term.key, *grants])

    def end(self, session: Session) -> None:
        """Call it once that record is appended."""
        if (term := self.by_session.pop(session.id, None)) is not None:
            for ino in term.inos:
                del self.holders[ino]
            for retry in term.waiting:
                retry()

    def loss_at_end_of(self, session: Session) -> str:
        """The event for a session that ends within a term. Only the mount knows what it had."""
        if (term := self.by_session.get(session.id)) is None:
            return ""
        view = self._log.view
        inodes = filter(None, (tree.find_inode(view, ino) for ino in term.inos))
        latest = sorted((each for each in inodes if each.nlink), key=lambda each: -each.ctime)
        paths = [path_of(view, each.ino)[-200:] for each in islice(latest, MAX_NAMED_FILES)]
        more = f" and {len(latest) - len(paths)} more" if len(latest) > len(paths) else ""
        return (
            f"the mount on {session.row.host} ended while it was writing behind, so its last "
            f"unsynced changes to {', '.join(paths) or 'unlinked files'}{more} may be lost"
        )

    def _wait_for(self, term: Term, retry: Callback) -> None:
        term.waiting.append(retry)
        self.recall(term)

    def _forget_wanted(self) -> None:
        now = self._timers.now()
        self._wanted_until = {ino: end for ino, end in self._wanted_until.items() if end > now}
        if self._wanted_until:
            self._sweep.ask()
