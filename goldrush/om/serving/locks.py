"""Granting file locks across mounts.

Locks live in the mounts, which report them after a failover. The journal only marks which
session may hold locks on which inode, so that those of an absent session go to nobody else.
"""

import errno
from typing import Any, NamedTuple

from msgspec.structs import replace

from fom.rpc.connection import Request
from goldrush.om.log import Log
from goldrush.om.serving.agenda import Agenda, Chore
from goldrush.om.serving.lock_table import LockTable, Owner, owner_of
from goldrush.om.serving.session import Session
from goldrush.protocol import client_rows
from goldrush.protocol.calls import Answer, CancelLock, SetLock, TestLock
from goldrush.protocol.client_rows import LOCK_MARKS
from goldrush.protocol.locks import MAX_LOCKS, TO_THE_END, Lock, LockMode
from goldrush.protocol.records import Record

MAX_WAITERS = 1 << 14  # per volume
UNMARK_AFTER = 1.0  # seconds, so that a program which locks over and over costs few records


class _Waiter(NamedTuple):
    owner: Owner
    request: Request[Answer]
    message: SetLock | TestLock


class Locks:
    def __init__(self, log: Log, agenda: Agenda) -> None:
        self._log = log
        self._table = LockTable()
        self._waiters: dict[int, list[_Waiter]] = {}  # by inode, in order of arrival
        self._waiting: dict[Owner, list[Lock]] = {}
        self._waiter_count = 0
        self._marks: dict[tuple[int, int], bool] = {}  # session and ino -> used lately
        self._reserved: dict[int, set[int]] = {}  # ino -> the absent sessions that have marked it
        self._unmark = Chore(agenda, UNMARK_AFTER, self._unmark_unused)
        for (session, ino), _ in client_rows.rows_in(log.view, LOCK_MARKS):
            self._marks[session, ino] = False
            self._reserved.setdefault(ino, set()).add(session)

    def request(self, session: Session, request: Request[Any], message: SetLock | TestLock) -> None:
        waiter = _Waiter(owner_of(session.id, message.lock), request, message)
        if not is_valid(message.lock):
            self._answer(waiter, errno.EINVAL)
        elif self._try(waiter):
            if isinstance(message, SetLock):
                self._wake(message.lock.ino)
        elif self._would_deadlock(waiter):
            self._answer(waiter, errno.EDEADLK)
        elif self._waiter_count >= MAX_WAITERS:
            self._answer(waiter, errno.ENOLCK)
        else:
            self._waiters.setdefault(message.lock.ino, []).append(waiter)
            self._waiting.setdefault(waiter.owner, []).append(message.lock)
            self._waiter_count += 1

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
                self._answer(waiter, errno.EINTR)
                return
        if message.restore is not None and all(map(is_valid, message.restore)):
            self._table.replace(owner, ino, message.restore)
            self._unmark.ask()
            self._wake(ino)

    def restore(self, session: Session, locks: list[Lock]) -> None:
        """Take a mount's word for all that it holds."""
        inos = self._clear(session)
        for lock in locks:
            self._mark(session.id, lock.ino)
            self._table.set(owner_of(session.id, lock), lock)
        self._unmark.ask()
        for ino in inos:
            self._wake(ino)

    def end(self, session: Session) -> None:
        """Its expiry is in the log already, and no grant is answered before that is committed."""
        self.restore(session, [])

    def marks_of(self, session: Session) -> dict[bytes, bytes | None]:
        """The rows to delete with the session's own."""
        return {client_rows.key(LOCK_MARKS, *m): None for m in self._marks if m[0] == session.id}

    def _clear(self, session: Session) -> list[int]:
        """Forget a session's locks and waits. Returns the inodes that it may have locked."""
        for waiter in [w for queue in self._waiters.values() for w in queue]:
            if waiter.owner.session == session.id:
                self._dequeue(waiter)
        self._table.clear(session.id)
        inos = [ino for marker, ino in self._marks if marker == session.id]
        for ino in inos:
            if ino in self._reserved:
                self._reserved[ino].discard(session.id)
                if not self._reserved[ino]:
                    del self._reserved[ino]
        return inos

    def _try(self, waiter: _Waiter) -> bool:
        """Answer a request, unless it has to wait."""
        owner, _, message = waiter
        lock = message.lock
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
            self._answer(waiter, lock=conflict)
        elif conflict is not None:
            if message.wait:
                return False
            self._answer(waiter, errno.EAGAIN)
        elif lock.mode != LockMode.NONE and self._table.count(owner.session) >= MAX_LOCKS:
            self._answer(waiter, errno.ENOLCK)
        else:
            if lock.mode != LockMode.NONE:
                self._mark(owner.session, lock.ino)
            self._table.set(owner, lock)
            self._unmark.ask()
            self._answer(waiter)
        return True

    def _wake(self, ino: int) -> None:
        again = ino in self._waiters
        while again:  # a granted downgrade can let in one that was passed over
            again = False
            for waiter in list(self._waiters.get(ino, ())):
                if not waiter.request.connection.is_open or self._try(waiter):
                    self._dequeue(waiter)
                    again |= waiter.message.lock.mode == LockMode.SHARED

    def _dequeue(self, waiter: _Waiter) -> None:
        lock = waiter.message.lock
        self._waiter_count -= 1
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

    def _answer(self, waiter: _Waiter, error: int = 0, lock: Lock | None = None) -> None:
        answer = Answer(self._log.position.number, error, lock=lock)
        self._log.when_readable(lambda: waiter.request.reply(answer))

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
        for mark in unused:
            del self._marks[mark]
        if unused:
            self._log.append(Record({client_rows.key(LOCK_MARKS, *mark): None for mark in unused}))


def is_reserved(reserved: dict[int, set[int]], ino: int) -> bool:
    """Whether a session that has not reported in this epoch may hold locks on the inode."""
    return ino in reserved


def is_valid(lock: Lock) -> bool:
    return 0 <= lock.start <= lock.end <= TO_THE_END and 0 <= lock.ino <= TO_THE_END
