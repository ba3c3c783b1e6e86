"""Granting file locks across mounts.

Locks live in the mounts, which report them after a failover. The journal only marks which
session may hold locks on which inode, so that those of an absent session go to nobody else.
"""

import errno
from collections import Counter
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

from msgspec.structs import replace

from fom.base.identity import Identity
from fom.rpc.connection import Request
from goldrush.fs import shared_memory
from goldrush.om.log import Log
from goldrush.om.serving.locking.lock_table import LockTable, Owner, owner_of
from goldrush.om.serving.session import Session
from goldrush.om.serving.timers import CoalescedTimer, Timers
from goldrush.protocol import client_rows
from goldrush.protocol.calls import Answer, CancelLock, LowerLock, SetLock, TestLock
from goldrush.protocol.client_rows import LOCK_MARKS
from goldrush.protocol.locks import (
    MAX_LOCKS,
    TO_THE_END,
    Lock,
    LockMode,
    covers,
    execution_ino,
    lowered_to,
    raised_to,
)
from goldrush.protocol.records import Record

MAX_WAITERS = 1 << 12  # per mount, so that none can use up another's
MAX_PIECES = 2 * MAX_LOCKS  # unlocks, which cannot be refused, may split locks
UNMARK_SECONDS = 1.0  # seconds, so that a program which locks over and over costs few records


class _Waiter(NamedTuple):
    session: Session
    owner: Owner
    request: Request[Answer]
    message: SetLock | TestLock
    since: float = 0.0


class ListedLock(NamedTuple):
    session: int
    ino: int
    lock: Lock | None  # None if the session has yet to report what it holds there
    waiting_since: float | None = None


class Locks:
    """Invariant: a lock is granted only after the log marks its session and inode.

    So a new primary knows which inodes to keep reserved for the mounts that have yet to report.
    """

    def __init__(self, log: Log, timers: Timers) -> None:
        self._log = log
        self._now = timers.now
        self._table = LockTable()
        self._waiters: dict[int, list[_Waiter]] = {}  # by inode, in order of arrival
        self._waiting: dict[Owner, list[Lock]] = {}
        self._waiter_counts: Counter[int] = Counter()  # by session
        self._marks: dict[tuple[int, int], bool] = {}  # session and ino -> used lately
        self._reserved: dict[int, set[int]] = {}  # ino -> the absent sessions that have marked it
        # ino -> the session that last held its presence byte exclusively (see `shared_memory`).
        # An entry lasts as long as that session's mark on the inode.
        self._sharing_memory: dict[int, int] = {}
        self._unmark = CoalescedTimer(timers, UNMARK_SECONDS, self._unmark_unused)
        for (session, ino), _ in client_rows.rows_in(log.view, LOCK_MARKS):
            self._marks[session, ino] = False
            self._reserved.setdefault(ino, set()).add(session)

    def request(self, session: Session, request: Request[Any], message: SetLock | TestLock) -> None:
        lock = message.lock
        waiter = _Waiter(session, owner_of(session.id, lock), request, message)
        sets = isinstance(message, SetLock)
        if not is_valid(lock) or (sets and lock.mode == LockMode.NONE):
            self._answer(session, request, errno.EINVAL)
        elif sets and not may_hold(request.connection.peer, lock):
            self._answer(session, request, errno.EBADF)
        elif self._try(waiter):
            pass
        elif self._would_deadlock(waiter):
            self._answer(session, request, errno.EDEADLK)
        elif self._waiter_counts[session.id] >= MAX_WAITERS:
            self._answer(session, request, errno.ENOLCK)
        else:
            self._waiters.setdefault(lock.ino, []).append(waiter._replace(since=self._now()))
            self._waiting.setdefault(waiter.owner, []).append(lock)
            self._waiter_counts[session.id] += 1

    def lower(self, session: Session, request: Request[Any], message: LowerLock) -> None:
        lock, owner = message.lock, owner_of(session.id, message.lock)
        if not is_valid(lock):
            self._answer(session, request, errno.EINVAL)
        else:
            self._answer(session, request)  # before the grants that it allows
            self._shrink(
                session, owner, lock.ino, lowered_to(self._table.held(owner, lock.ino), lock)
            )

    def cancel(self, session: Session, message: CancelLock) -> None:
        owner, ino = owner_of(session.id, message.lock), message.lock.ino
        for waiter in self._waiters.get(ino, ()):
            asked = waiter.message
            if (
                waiter.owner == owner
                and isinstance(asked, SetLock)
                and asked.number == message.number
            ):
                self._dequeue(waiter)
                self._answer(session, waiter.request, errno.EINTR)
                return
        if message.restore is not None and is_well_formed(message.restore):
            held = self._table.held(owner, ino)
            if all(
                (owner_of(session.id, lock), lock.ino) == (owner, ino) and covers(held, lock)
                for lock in message.restore
            ):
                self._shrink(session, owner, ino, message.restore)

    def is_executed_elsewhere(self, session: Session, ino: int) -> bool:
        """Whether another mount is running this file, or may be and has yet to report."""
        ino = execution_ino(ino)
        if ino in self._reserved:
            return True
        return ino in self._table and self._table.sessions_on(ino) != {session.id}

    def were_granted(self, session: int, locks: list[Lock]) -> bool:
        """Whether the journal bears out a mount's report."""
        return all((session, lock.ino) in self._marks for lock in locks)

    def restore(self, session: Session, locks: list[Lock]) -> None:
        """Take a mount's word for all that it holds."""
        inos = self._clear(session)
        for (owner, ino), held in by_holder(session.id, locks).items():
            self._table.replace(owner, ino, held)
        for lock in locks:
            # The mount has merged the lock on a presence byte with any lock just below it.
            if shared_memory.ends_at_presence_byte(self._log.view, lock) and (
                lock.mode == LockMode.EXCLUSIVE
                or not shared_memory.is_empty(self._log.view, lock.ino)
            ):
                self._sharing_memory[lock.ino] = session.id
        self._unmark.ask()
        for ino in inos:
            self._wake(ino)

    def end(self, session: Session) -> None:
        """Its expiry is in the log already, and no grant is answered before that is committed."""
        self.restore(session, [])

    def marks_of(self, session: Session) -> dict[bytes, bytes | None]:
        """The rows to delete with the session's own."""
        return {client_rows.key(LOCK_MARKS, *m): None for m in self._marks if m[0] == session.id}

    def listing(self) -> Iterator[ListedLock]:
        """Each inode's holders and then its waiters. The inodes that have waiters come first."""
        for ino in dict.fromkeys((*self._waiters, *self._reserved, *self._table.inodes())):
            for owner, lock in self._table.locks_on(ino):
                yield ListedLock(owner.session, ino, lock)
            for session in sorted(self._reserved.get(ino, ())):
                yield ListedLock(session, ino, None)
            for waiter in self._waiters.get(ino, ()):
                yield ListedLock(waiter.session.id, ino, waiter.message.lock, waiter.since)

    def count_all(self) -> int:
        """The length of `listing`."""
        reserved = sum(map(len, self._reserved.values()))
        return self._table.count_all() + reserved + self._waiter_counts.total()

    def counts_of(self, session: Session) -> tuple[int, int]:
        """How many locks it holds, and how many it waits for."""
        return self._table.count(session.id), self._waiter_counts[session.id]

    def _shrink(self, session: Session, owner: Owner, ino: int, locks: list[Lock]) -> None:
        self._table.replace(owner, ino, locks)
        if self._table.count(session.id) > MAX_PIECES and session.connection:
            session.connection.close("it holds too many locks")
        self._unmark.ask()
        self._wake(ino)

    def _clear(self, session: Session) -> list[int]:
        """Forget a session's locks and waits. Returns the inodes that it may have locked."""
        for waiter in [w for queue in self._waiters.values() for w in queue]:
            if waiter.owner.session == session.id:
                self._dequeue(waiter)
        self._table.clear(session.id)
        del self._waiter_counts[session.id]
        inos = [ino for marker, ino in self._marks if marker == session.id]
        for ino in inos:
            if ino in self._reserved:
                self._reserved[ino].discard(session.id)
                if not self._reserved[ino]:
                    del self._reserved[ino]
        return inos

    def _try(self, waiter: _Waiter) -> bool:
        """Answer a request, unless it has to wait."""
        session, owner, request, message, _ = waiter
        lock = message.lock
        is_presence = isinstance(message, SetLock) and shared_memory.is_presence_lock(
            self._log.view, lock
        )
        if is_presence and lock.mode == LockMode.SHARED:
            last_exclusive = self._sharing_memory.get(lock.ino)
            if not shared_memory.may_join(self._log.view, lock.ino, session.id, last_exclusive):
                self._answer(session, request, errno.EAGAIN)
                return True
        other, conflict = next(self._table.conflicts(owner, lock), (None, None))
        if (
            conflict is None
            and lock.mode != LockMode.NONE
            and is_reserved(self._reserved, lock.ino)
        ):
            return False
        if isinstance(message, TestLock):
            if other and conflict and other.session != owner.session:
                conflict = replace(conflict, pid=0)  # it would name some other process here
            self._answer(session, request, lock=conflict)
        elif conflict is not None:
            if message.wait:
                return False
            self._answer(session, request, errno.EAGAIN)
        elif self._table.count(owner.session) >= MAX_LOCKS:
            self._answer(session, request, errno.ENOLCK)
        else:
            self._mark(owner.session, lock.ino)
            if is_presence and lock.mode == LockMode.EXCLUSIVE:
                self._sharing_memory[lock.ino] = session.id
            self._table.replace(owner, lock.ino, raised_to(self._table.held(owner, lock.ino), lock))
            self._unmark.ask()
            self._answer(session, request)
        return True

    def _wake(self, ino: int) -> None:
        for waiter in list(self._waiters.get(ino, ())):
            if not waiter.request.connection.is_open or self._try(waiter):
                self._dequeue(waiter)

    def _dequeue(self, waiter: _Waiter) -> None:
        lock = waiter.message.lock
        self._waiter_counts[waiter.session.id] -= 1
        self._waiters[lock.ino].remove(waiter)
        if not self._waiters[lock.ino]:
            del self._waiters[lock.ino]
        self._waiting[waiter.owner].remove(lock)
        if not self._waiting[waiter.owner]:
            del self._waiting[waiter.owner]

    def _would_deadlock(self, waiter: _Waiter) -> bool:
        if waiter.owner.flock:  # as on Linux, flock is not checked
            return False
        seen, todo = {waiter.owner}, [(waiter.owner, waiter.message.lock)]
        while todo:
            for blocker, _ in self._table.conflicts(*todo.pop()):
                if blocker == waiter.owner:
                    return True
                if blocker not in seen:
                    seen.add(blocker)
                    todo += [(blocker, lock) for lock in self._waiting.get(blocker, ())]
        return False

    def _answer(
        self, session: Session, request: Request[Any], error: int = 0, lock: Lock | None = None
    ) -> None:
        answer = Answer(self._log.position.number, error, lock=lock)
        session.when_readable(self._log, request, lambda: request.reply(answer))

    def _mark(self, session: int, ino: int) -> None:
        if (session, ino) not in self._marks:
            self._log.append(Record({client_rows.key(LOCK_MARKS, session, ino): b""}))
        self._marks[session, ino] = True

    def _unmark_unused(self) -> None:
        unused = []
        for (session, ino), lately in self._marks.items():
            if self._table.holds(session, ino) or session in self._reserved.get(ino, ()):
                continue
            if lately:
                self._marks[session, ino] = False
                self._unmark.ask()
            else:
                unused.append((session, ino))
        for session, ino in unused:
            del self._marks[session, ino]
            if self._sharing_memory.get(ino) == session:
                del self._sharing_memory[ino]
        if unused:
            self._log.append(Record({client_rows.key(LOCK_MARKS, *mark): None for mark in unused}))


def is_reserved(reserved: dict[int, set[int]], ino: int) -> bool:
    """Whether a session that has not reported in this epoch may hold locks on the inode."""
    return ino in reserved


def may_hold(peer: Identity, lock: Lock) -> bool:
    return not (peer.read_only and lock.mode == LockMode.EXCLUSIVE)


def is_report(peer: Identity, locks: list[Lock]) -> bool:
    """Whether a mount with this credential could hold all these."""
    return (
        len(locks) <= MAX_PIECES
        and all(may_hold(peer, lock) for lock in locks)
        and all(map(is_well_formed, by_holder(0, locks).values()))
    )


def by_holder(session: int, locks: list[Lock]) -> dict[tuple[Owner, int], list[Lock]]:
    found: dict[tuple[Owner, int], list[Lock]] = {}
    for lock in locks:
        found.setdefault((owner_of(session, lock), lock.ino), []).append(lock)
    return found


def is_well_formed(held: list[Lock]) -> bool:
    """Whether these can be one owner's locks on one inode: real ones, in order, and apart."""
    return all(is_valid(lock) and lock.mode != LockMode.NONE for lock in held) and all(
        one.end < other.start for one, other in pairwise(held)
    )


def is_valid(lock: Lock) -> bool:
    return 0 <= lock.start <= lock.end <= TO_THE_END and 0 <= lock.ino <= TO_THE_END
