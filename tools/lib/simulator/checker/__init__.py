"""Holds a history against the promises. It shares no code with the file system that it judges."""

from tools.lib.simulator.checker.effects import check_effects
from tools.lib.simulator.checker.errors import check_errors
from tools.lib.simulator.checker.history import History, Violation
from tools.lib.simulator.checker.locks import check_locks


def check(history: History) -> list[Violation]:
    return [*check_errors(history), *check_locks(history), *check_effects(history)]
