"""One epoch's intents: making them, voiding them, and forgetting what can decide no retry."""

import stat
from collections import Counter

from goldrush.fs.edit import Edit
from goldrush.om.log import Log
from goldrush.om.serving import rules
from goldrush.om.serving.session import Session
from goldrush.om.serving.timers import CoalescedTimer, Timers
from goldrush.protocol import client_rows, rows
from goldrush.protocol.calls import Intent
from goldrush.protocol.client_rows import ENDINGS, VOIDS
from goldrush.protocol.records import Record
from goldrush.protocol.rows import Inode
from goldrush.protocol.view import totals_of

MAX_PER_SESSION = 1 << 16  # outstanding and voided together
SWEEP = 1024  # rows deleted by one record


class _Account:
    """One session's intents that it may still hold."""

    def __init__(self) -> None:
        self.outstanding: dict[int, Intent] = {}  # by serial
        self.voids: dict[tuple[int, int], None] = {}  # epoch and serial


class Intents:
    """An intent records an inode's counter before a change, so that a retry can be recognised.

    Invariant: the first record that changes an inode after an intent was made on it either is
    the call that carries the intent, or holds a void row for it. `rules.py` relies on that.
    """

    def __init__(self, log: Log, timers: Timers, sessions: list[Session], counts: Counter[str]):
        self.serial = 0
        self._log = log
        self._counts = counts
        self._accounts = {session.id: _Account() for session in sessions}
        self._on_inode: dict[int, dict[int, int]] = {}  # ino -> serial -> session
        self._with_old_intents = set(
            self._accounts
        )  # sessions that may hold earlier epochs' intents
        self._next_ino = max(totals_of(log.view).next_ino, rows.RAW_DISK + 1)
        self._sweep = CoalescedTimer(timers, 0.0, self._sweep_endings)
        self._sweep.ask()
        for (session, epoch, serial), _ in client_rows.rows_in(log.view, VOIDS):
            self._accounts.setdefault(session, _Account()).voids[epoch, serial] = None
        for key, value in log.view.scan(*rows.span(rows.EPOCHS), 1024):
            if rows.decode_epoch(value).after_loss:  # mounts may know numbers that we do not
                self._next_ino = max(self._next_ino, rows.number_in(key) << 32)

    def make(self, session: Session, inode: Inode) -> Intent:
        """An intent on the inode as it is now. It must be sent before any other."""
        result = inode.size
        if stat.S_ISDIR(inode.mode):
            result, self._next_ino = self._next_ino, self._next_ino + 1
        self.serial += 1
        intent = Intent(self._log.epoch, self.serial, inode.ino, inode.counter, result)
        account = self._accounts[session.id]
        account.outstanding[intent.serial] = intent
        self._on_inode.setdefault(inode.ino, {})[intent.serial] = session.id
        if len(account.outstanding) + len(account.voids) > MAX_PER_SESSION and session.connection:
            session.connection.close("too many intents were never settled")
        return intent

    def reserve_ino(self, least: int, count: int = 1) -> int:
        """The first of some numbers for inodes that need no intent. None gets these, or lower."""
        self._next_ino = max(self._next_ino, least) + count
        return self._next_ino - count

    def is_outstanding(self, session: Session, intent: Intent) -> bool:
        return self._accounts[session.id].outstanding.get(intent.serial) == intent

    def has_one_on(self, session: Session, ino: int) -> bool:
        return session.id in self._on_inode.get(ino, {}).values()

    def account_for(self, edit: Edit, carried: Intent | None) -> None:
        """Add to an edit, just before it is appended, the rows that keep retries decidable."""
        for ino, before in edit.before.items():
            if outstanding := self._on_inode.pop(ino, None):
                self._void(edit, outstanding, carried.serial if carried else None)
            if self._with_old_intents:  # Their retries need the counter as the old epoch left it.
                key = client_rows.key(ENDINGS, ino, self._log.epoch)
                if edit.view.get(key) is None:
                    edit.rows[key] = rows.encode(before.counter)

    def void_all(self, edit: Edit) -> None:
        """Void every intent, so that the inode numbers which they hold are never used."""
        while self._on_inode:
            self._void(edit, self._on_inode.popitem()[1], None)

    def settle(self, session: Session, serial: int, held: list[Intent]) -> list[int]:
        """Forget what a session no longer holds, of all up to `serial`. Returns its held voids."""
        account, epoch = self._accounts[session.id], self._log.epoch
        kept = {(intent.epoch, intent.serial) for intent in held}

        def is_dropped(name: tuple[int, int]) -> bool:
            return name <= (epoch, serial) and name not in kept

        for dropped in [one for one in account.outstanding if is_dropped((epoch, one))]:
            self._withdraw(account.outstanding.pop(dropped))
        if gone := [name for name in account.voids if is_dropped(name)]:
            for name in gone:
                del account.voids[name]
            self._log.append(Record(_deletions(session, gone)))
        if all(intent.epoch == epoch for intent in held):
            self._has_no_old_intents(session)
        return [name[1] for name in account.voids if name[0] == epoch and name in kept]

    def open_account(self, session: Session) -> None:
        self._accounts[session.id] = _Account()

    def close_account(self, session: Session) -> dict[bytes, bytes | None]:
        """Returns the rows to delete with the session's own."""
        account = self._accounts.pop(session.id)
        for intent in account.outstanding.values():
            self._withdraw(intent)
        self._has_no_old_intents(session)
        return _deletions(session, list(account.voids))

    def _void(self, edit: Edit, outstanding: dict[int, int], carried: int | None) -> None:
        for serial in rules.to_void(outstanding, carried):
            session = outstanding[serial]
            account = self._accounts[session]
            edit.rows[rules.void_key(session, account.outstanding[serial])] = b""
            account.voids[self._log.epoch, serial] = None
            self._counts["voids"] += 1
        for serial, session in outstanding.items():
            del self._accounts[session].outstanding[serial]

    def _withdraw(self, intent: Intent) -> None:
        del self._on_inode[intent.ino][intent.serial]
        if not self._on_inode[intent.ino]:
            del self._on_inode[intent.ino]

    def _has_no_old_intents(self, session: Session) -> None:
        if session.id in self._with_old_intents:
            self._with_old_intents.remove(session.id)
            self._sweep.ask()

    def _sweep_endings(self) -> None:
        if self._with_old_intents:
            return
        if found := self._log.view.scan(*client_rows.span(ENDINGS), SWEEP):
            self._log.append(Record({key: None for key, _ in found}))
            self._log.when_committed(self._sweep.ask)


def _deletions(session: Session, voids: list[tuple[int, int]]) -> dict[bytes, bytes | None]:
    return {client_rows.key(VOIDS, session.id, *name): None for name in voids}
