"""Inodes with no name left. Each is freed once every session has said that it cannot use it."""

import math
from collections.abc import Callable

from goldrush.fs import changes
from goldrush.fs.edit import Edit
from goldrush.om.log import Log
from goldrush.om.serving.session import Session
from goldrush.om.serving.timers import CoalescedTimer, Timers
from goldrush.protocol import rows
from goldrush.protocol.sessions import Orphaned
from goldrush.protocol.view import scan_all

BATCH = 256  # inodes freed by one record
MAX_NOTICE = 1 << 16


class Orphans:
    """Invariant: an unlinked inode stays until every session has released it, or has ended."""

    def __init__(
        self,
        log: Log,
        timers: Timers,
        sessions: dict[int, Session],
        new_edit: Callable[[], Edit],
        append: Callable[[Edit], None],
    ) -> None:
        self.last_activity = -math.inf  # when one was last made or freed, so that space may follow
        self._log = log
        self._timers = timers
        self._sessions = sessions
        self._new_edit = new_edit
        self._append = append
        self._holders: dict[int, set[int]] = {}  # ino -> the sessions that have not released it
        self._untold: list[int] = []
        self._released: list[int] = []
        self._tell = CoalescedTimer(timers, 0.05, self._tell_when_committed)
        self._free = CoalescedTimer(timers, 0.0, self._free_some)
        for key, _ in scan_all(log.view, *rows.span(rows.ORPHANS)):
            self._await(rows.number_in(key))

    def add(self, ino: int) -> None:
        self.last_activity = self._timers.now()
        self._untold.append(ino)
        self._tell.ask()

    def remind(self, session: Session) -> None:
        """What was said on a session's earlier connections may have been lost."""
        _notify(session, [ino for ino, ids in self._holders.items() if session.id in ids])

    def release(self, session: Session, inos: list[int]) -> None:
        for ino in inos:
            if (holders := self._holders.get(ino)) is not None:
                holders.discard(session.id)
                self._free_if_released(ino)

    def release_all(self, session: Session) -> None:
        self.release(session, list(self._holders))

    def _tell_when_committed(self) -> None:
        inos, self._untold = self._untold, []

        def tell() -> None:
            for ino in inos:
                self._await(ino)
            for session in self._sessions.values():
                _notify(session, inos)

        self._log.when_committed(tell)

    def _await(self, ino: int) -> None:
        self._holders[ino] = set(self._sessions)
        self._free_if_released(ino)

    def _free_if_released(self, ino: int) -> None:
        if may_free(self._holders[ino]):
            del self._holders[ino]
            self._released.append(ino)
            self._free.ask()

    def _free_some(self) -> None:
        if not self._released:
            return
        edit = self._new_edit()
        for ino in self._released[-BATCH:]:
            changes.free_orphan(edit, ino)
        del self._released[-BATCH:]
        self._append(edit)
        self.last_activity = self._timers.now()
        self._log.when_committed(self._free.ask)


def may_free(holders: set[int]) -> bool:
    return not holders


def _notify(session: Session, inos: list[int]) -> None:
    if session.connection is not None:
        for start in range(0, len(inos), MAX_NOTICE):
            session.connection.send(Orphaned(inos[start : start + MAX_NOTICE]))
