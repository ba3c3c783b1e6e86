"""Holds a history against the promises. It shares no code with the file system that it judges.

Start with `history.py`, the record of calls and faults, and `ops.py`, the calls. `errors.py` wants
a cause for each error, and `locks.py` checks that locks exclude. `effects.py` is linearizability:
`order.py` searches for an order of the calls in which the models of `names.py` and `contents.py`
give every answer that was seen. `feed.py` judges what the watchers heard, and `snapshots.py`
explains how snapshots and restores become such calls. `lost_changes.py` has the one excuse of
`-o writeback`.
"""

from itertools import chain

from tools.lib.simulator.checker.effects import check_effects
from tools.lib.simulator.checker.errors import check_errors
from tools.lib.simulator.checker.feed import check_feed
from tools.lib.simulator.checker.history import History, Violation
from tools.lib.simulator.checker.locks import check_locks
from tools.lib.simulator.checker.lost_changes import check_queues, possible_histories
from tools.lib.simulator.checker.snapshots import check_snapshots


def check(history: History) -> list[Violation]:
    return [
        *check_errors(history),
        *check_locks(history),
        *check_queues(history),
        *_check_what_was_kept(history),
        *check_snapshots(history),
    ]


def _check_what_was_kept(history: History) -> list[Violation]:
    """One way in which mounts may have lost queued changes must explain all objects together."""
    candidates = possible_histories(history)
    best, reach = candidates[0], -1.0
    for each in candidates if len(candidates) > 1 else ():
        found = next(chain(check_effects(each, explain=False), check_feed(each)), None)
        if found is None:
            return []
        if found.at > reach:
            best, reach = each, found.at
    return [*check_effects(best), *check_feed(best)]
