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
BATCH_BYTES = 1 << 20  # of what a snapshot may keep of them, in that same record
MAX_NOTICE = 1 << 16


class Orphans:
    """Invariant: an unlinked inode stays until every session has released it, or has ended.

    A linkable O_TMPFILE concerns only the session that made it. Were the others asked too, a late
    release from one of them could be taken for its answer after the file is linked and unlinked.
    """

    def __init__(
        self,
        log: Log,
        timers: Timers,
        sessions: dict[int, Session],
        new_edit: Callable[[], Edit],
        append: Callable[[Edit], None],
    ) -> None:
        self.last_activity = -math.inf  # when one was last made or freed, so that space may follow
        self.is_paused = False  # Nothing is freed while a restore may bring it back.
        self._log = log
        self._timers = timers
        self._sessions = sessions
        self._new_edit = new_edit
        self._append = append
        self._holders: dict[int, set[int]] = {}  # ino -> the sessions that have not released it
        self._untold: dict[int, None] = {}
        self._telling: list[dict[int, None]] = []  # those that wait for their records' commit
        self._makers: dict[int, int] = {}  # ino -> session, for the files that may yet be linked
        self._released: dict[int, None] = {}
        self._tell = CoalescedTimer(timers, 0.05, self._tell_when_committed)
        self._free = CoalescedTimer(timers, 0.0, self._free_some)
        for key, maker in scan_all(log.view, *rows.span(rows.ORPHANS)):
            if maker:
                self._makers[rows.number_in(key)] = rows.decode_number(maker)
            self._await(rows.number_in(key))

    def add(self, ino: int) -> None:
        self.last_activity = self._timers.now()
        self._untold[ino] = None
        self._tell.ask()

    def mark_linkable(self, edit: Edit, maker: Session) -> None:
        """Add to the edit that makes an O_TMPFILE the mark that lets it be linked."""
        edit.rows[rows.key_of(rows.ORPHANS, edit.linkable)] = rows.encode(maker.id)
        self._makers[edit.linkable] = maker.id

    def linked(self, ino: int) -> None:
        """An orphan has got a name."""
        self._makers.pop(ino, None)
        self._holders.pop(ino, None)
        for untold in (self._untold, *self._telling):
            untold.pop(ino, None)
        self._released.pop(ino, None)

    def resume(self) -> None:
        self.is_paused = False
        self._free.ask()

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
        untold, self._untold = self._untold, {}
        self._telling.append(untold)
        linkable = {ino: self._makers[ino] for ino in untold if ino in self._makers}

        def tell() -> None:
            self._telling.pop(0)
            inos = [ino for ino in untold if ino not in linkable or ino in self._makers]
            for ino in inos:
                self._await(ino)
            for id, session in self._sessions.items():
                _notify(session, [ino for ino in inos if linkable.get(ino, id) == id])

        self._log.when_committed(tell)

    def _await(self, ino: int) -> None:
        maker = self._makers.get(ino)
        self._holders[ino] = {id for id in self._sessions if maker in (None, id)}
        self._free_if_released(ino)

    def _free_if_released(self, ino: int) -> None:
        if may_free(self._holders[ino]):
            del self._holders[ino]
            self._released[ino] = None
            self._free.ask()

    def _free_some(self) -> None:
        if not self._released or self.is_paused:
            return
        edit, size = self._new_edit(), 0
        for _ in range(min(BATCH, len(self._released))):
            ino, _ = self._released.popitem()
            changes.free_orphan(edit, ino)
            self._makers.pop(ino, None)
            if (freed := edit.before.get(ino)) and (
                size := size + _kept_bytes(freed)
            ) > BATCH_BYTES:
                break
        self._append(edit)
        self.last_activity = self._timers.now()
        self._log.when_committed(self._free.ask)


def _kept_bytes(inode: rows.Inode) -> int:
    """At most its extended attributes, and a little to hide its blocks."""
    return inode.xattrs + inode.blocks // 16


def may_free(holders: set[int]) -> bool:
    return not holders


def _notify(session: Session, inos: list[int]) -> None:
    if session.connection is not None:
        for start in range(0, len(inos), MAX_NOTICE):
            session.connection.send(Orphaned(inos[start : start + MAX_NOTICE]))
