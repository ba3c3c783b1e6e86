"""The one excuse of `-o writeback`: a dead or expired mount loses a suffix of its queued changes.

Nobody says where that suffix begins, so each possible place gives a history to try. Such a history
lacks the lost calls, and all that their own mount answered from then until its end. It keeps the
other mounts' calls, so none of them may have seen a lost change.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from tools.lib.simulator.checker import ops
from tools.lib.simulator.checker.history import NEVER, History, RecordedCall, Violation

PROMISE = "write-behind"
MAX_HISTORIES = 400


class _Ending(NamedTuple):
    """A mount died or lost its session, with these changes in its queue, oldest first."""

    mount: str
    at: float
    queue: list[RecordedCall]


def possible_histories(history: History) -> list[History]:
    """Those that lose whole queues come first, because they are the most likely."""
    endings = list(_endings(history))
    choices = itertools.product(*(range(len(each.queue) + 1) for each in endings))
    histories = []
    for kept in sorted(itertools.islice(choices, MAX_HISTORIES**2), key=sum)[:MAX_HISTORIES]:
        gone = {c for pair in zip(endings, kept, strict=True) for c in _gone(history, *pair)}
        histories.append(replace(history, calls=[c for c in history.calls if c not in gone]))
    return histories


def check_queues(history: History) -> Iterator[Violation]:
    """Only unsynced changes can be lost, and a mount that lives says so."""
    for change in history.calls:
        if change.queued is not None and change.succeeded:
            for later in history.calls[change.number - 1 :]:
                if _overtakes(history, later, change):
                    text = f"{later}\n  returned before this was committed: {change}"
                    yield Violation(PROMISE, text, later.end, (change.op.file,))
                    return
    for mount, at, queue in _endings(history):
        syncs = [c for c in history.calls if c.mount == mount and _is_fsync(c) and c.end > at]
        for call in syncs:
            is_reported = any(each.in_doubt and each.begin < call.end for each in syncs)
            if call.succeeded and call.begin > at and not is_reported:
                yield Violation(
                    PROMISE, f"{call}\n  hides that this was lost: {queue[-1]}", call.end
                )


def owes_error(history: History, call: RecordedCall) -> bool:
    """Whether this is an fsync that may have to report an earlier loss."""
    if not _is_fsync(call):
        return False
    syncs = [c for c in history.calls if c.mount == call.mount and _is_fsync(c) and c.succeeded]
    return any(
        mount == call.mount and not any(at < each.begin and each.end < call.begin for each in syncs)
        for mount, at, _ in _endings(history)
        if at < call.end
    )


def _endings(history: History) -> Iterator[_Ending]:
    ends = [(loss.mount, loss.at) for loss in history.session_losses] + [*history.deaths.items()]
    left = [call for call in history.calls if call.queued is not None and call.committed == NEVER]
    left.sort(key=lambda call: call.queued or 0.0)
    for mount, at in sorted(ends, key=lambda end: end[1]):
        if queue := [call for call in left if call.mount == mount and (call.queued or 0.0) < at]:
            left = [call for call in left if call not in queue]
            yield _Ending(mount, at, queue)


def _gone(history: History, ending: _Ending, kept: int) -> Iterator[RecordedCall]:
    if lost := ending.queue[kept:]:
        yield from lost
        for call in history.calls:
            is_own = call.mount in (ending.mount, f"{ending.mount}'s kernel")
            may_change = isinstance(call.op, ops.ChangeOp) and (call.succeeded or call.in_doubt)
            is_meanwhile = call.end > (lost[0].queued or 0.0) and call.begin < ending.at
            if is_own and is_meanwhile and not may_change:
                yield call


def _overtakes(history: History, later: RecordedCall, change: RecordedCall) -> bool:
    """Whether `later` had to wait for the commit of `change`, and did not."""
    if later.mount != change.mount or not later.succeeded or later.end > change.committed:
        return False
    if later is not change and later.begin < change.end:
        return False
    is_synced = isinstance(later.op, ops.WriteOp | ops.AppendOp) and later.op.sync
    is_strict = isinstance(later.op, ops.ChangeOp | ops.SetLockOp) and later.queued is None
    must_wait = _is_fsync(later) or is_synced or is_strict
    return must_wait and not history.losses_of(change.mount, change.queued or 0.0, later.end)


def _is_fsync(call: RecordedCall) -> bool:
    return isinstance(call.op, ops.Fsync)
