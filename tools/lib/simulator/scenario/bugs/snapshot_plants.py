"""The replacements with which `plants` puts bugs into snapshots."""

from typing import Any

from goldrush.fs.edit import Edit
from goldrush.fs.snapshots import applying, keeping
from goldrush.fs.snapshots.history import History
from goldrush.protocol import rows
from goldrush.protocol.rows import Inode
from goldrush.protocol.snapshots.snapshot_rows import KEPT_TABLES, reclaim_key, wrapped

_set_inode = applying._Applier._set


def keep_the_latest_value(edit: Edit, history: History) -> None:
    changed = [key for key in edit.rows if key[0] in KEPT_TABLES]
    changed += [rows.key_of(rows.INODES, ino) for ino in edit.after]
    for key in changed if history.snapshots else ():
        number = history.snapshots[-1].number
        if rows.number_in(key) < history.snapshots[-1].next_ino:
            keeping.set_version(edit, key, number, wrapped(edit.view.get(key)))


def forget_hidden(edit: Edit, history: History, ino: int, *_: int) -> int:
    edit.rows[reclaim_key(ino)] = None
    return 0


def answer_during_restore(self: Any, request: Any) -> None:
    self._dispatch(*self._server.serving, self._session, request)


def hold_without_recall(self: Any) -> None:
    self._state.holds_calls = self._state.orphans.is_paused = True


def restore_the_counter_too(self: Any, inode: Inode) -> None:
    _set_inode(self, inode)
    self._edit.after[inode.ino] = inode
