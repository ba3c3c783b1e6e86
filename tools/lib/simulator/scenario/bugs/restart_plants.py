"""Bugs to plant in what a mount's serving process leaves for the next one."""

from collections.abc import Callable, Collection

from goldrush.pm.restart import notes
from goldrush.pm.restart.log import RestartLog
from goldrush.pm.session.inherited import InheritedChanges

_recover = RestartLog.recover


def _nothing(*_: object) -> None:
    pass


def _recover_without_locks(self: RestartLog, unanswered: Collection[int]) -> None:
    _recover(self, unanswered)
    self.inherited = [note for note in self.inherited if not isinstance(note, notes.Raised)]


def _recover_without_numbers(self: RestartLog, unanswered: Collection[int]) -> None:
    _recover(self, unanswered)
    for note in self.inherited:
        if isinstance(note, notes.Identified) and not self.changes:
            note.next_change = 0


# By name: the mistake, the class, its method, and the faulty version.
RESTART_PLANTS: dict[str, tuple[str, object, str, Callable[..., object]]] = {
    "restart-new-change": (
        "make a new change for a request that is handled again",
        InheritedChanges,
        "claim",
        _nothing,
    ),
    "restart-intent-unnoted": (
        "acknowledge an intent that the restart log lacks",
        RestartLog,
        "note_intent",
        _nothing,
    ),
    "restart-refusal-unnoted": (
        "retry a refused change after the primary has forgotten it",
        RestartLog,
        "note_declined",
        _nothing,
    ),
    "restart-locks-lost": (
        "report no locks after a restart",
        RestartLog,
        "recover",
        _recover_without_locks,
    ),
    "restart-numbers-reused": (
        "number the changes from 0 again after a restart",
        RestartLog,
        "recover",
        _recover_without_numbers,
    ),
}
