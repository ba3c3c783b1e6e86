"""Checks that the calls are linearizable: each happened once, none was lost, none saw the past.

The tree of names is one object, and each inode's contents another. Linearizability is local, so
they are judged apart, which keeps every search small.
"""

import errno
import itertools
from collections.abc import Hashable, Iterator
from dataclasses import replace

from tools.lib.simulator.checker import contents, names, ops
from tools.lib.simulator.checker.history import NEVER, History, RecordedCall, Violation, show
from tools.lib.simulator.checker.order import DeadEnd, Model, Search, SearchStep, TooManyOrders

# The search gave up. That fails a seed, but proves no bug.
UNDECIDED = "undecided"
# Errors that say nothing of the state. `errors` decides whether a fault excuses them.
_WITHOUT_EFFECT = (errno.ENOSPC, errno.ESTALE, errno.EOPNOTSUPP, errno.ECANCELED)
_STATES = 200_000
_SUSPECTS = 25
_STATES_PER_SUSPECT = 3000


def check_effects(history: History, *, explain: bool = True) -> Iterator[Violation]:
    """`explain` looks for the broken promise, which takes far longer than finding a violation."""
    tree: list[SearchStep] = []
    inodes: dict[ops.FileId, list[SearchStep]] = {}
    for step in _steps(history):
        if isinstance(step.op, ops.NameOp):
            tree.append(step)
        else:
            inodes.setdefault(step.op.file, []).append(step)
    yield from _judge(history, names.apply, names.Tree(), tree, explain)
    for file, steps in inodes.items():
        mode = ops.ROOT_MODE if file == ops.ROOT else 0 if file.is_whiteout else ops.FILE_MODE
        initial = contents.Contents(mode)
        yield from _judge(history, contents.apply, initial, steps, explain)


def _steps(history: History) -> Iterator[SearchStep]:
    sighted: dict[int, list[ops.FileId]] = {}
    for call in history.calls:
        for seen in call.seen:
            sighted.setdefault(seen.file.tag, []).append(seen.file)
    for call in history.calls:
        yield from _observations(call)
        op = call.op
        if not isinstance(op, ops.NameOp | ops.ContentOp):
            continue
        first = last = op
        if isinstance(op, ops.CreateOp | ops.RenameOp) and op.new is not None:
            made = sighted.get(op.new.tag) or [op.new._replace(ino=-op.new.tag)]
            first = replace(op, new=made[0])
            last = replace(op, new=call.result if isinstance(call.result, ops.FileId) else made[-1])
        end = _latest_effect(history, call)
        if call.in_doubt:
            if isinstance(op, ops.ChangeOp):
                yield SearchStep(call, last, call.begin, NEVER)
        elif call.error not in _WITHOUT_EFFECT:
            durable = bool(history.blackouts) and _was_synced(history, call)
            yield SearchStep(call, last, call.begin, end, call.result, call.error, durable)
        if isinstance(op, ops.ChangeOp):
            # Its first attempt may have been seen, and then lost, before its retry was answered.
            for blackout in history.blackouts:
                if call.begin < blackout.at < min(end, history.deaths.get(call.mount, NEVER)):
                    yield SearchStep(call, first, call.begin, NEVER, undone_by=blackout)


def _latest_effect(history: History, call: RecordedCall) -> float:
    """A blackout meets a queued change when it is committed, which is after its call's end."""
    is_near_blackout = call.queued is not None and any(
        each.since < call.committed and call.begin < each.at + history.lease
        for each in history.blackouts
    )
    return max(call.end, call.committed) if is_near_blackout else call.end


def _observations(call: RecordedCall) -> Iterator[SearchStep]:
    """Attributes that come with an answer must have been true at some time during the call."""
    for file, links, mode, size in call.seen:
        yield SearchStep(call, ops.CountLinks(file), call.begin, call.end, links)
        yield SearchStep(call, ops.ModeAndSize(file), call.begin, call.end, (mode, size))
    if call.error == errno.ESTALE and len(ops.files_of(call.op)) == 1:
        yield SearchStep(call, ops.CountLinks(call.op.file), call.begin, call.end, 0)


def _was_synced(history: History, call: RecordedCall) -> bool:
    """Whether its program was told that it is on disk, with no word of a loss in between."""
    if isinstance(call.op, ops.RestoreOp):
        return True
    if isinstance(call.op, ops.WriteOp | ops.AppendOp) and call.op.sync:
        return True
    return any(
        isinstance(later.op, ops.Fsync)
        and later.succeeded
        and later.mount == call.mount
        and later.begin > call.end
        and not history.losses_of(call.mount, call.begin, later.end)
        for later in history.calls
    )


def _judge(
    history: History, model: Model, initial: Hashable, steps: list[SearchStep], explain: bool
) -> Iterator[Violation]:
    try:
        dead_end = Search(model, steps, history.blackouts, history.lease).run(initial, _STATES)
    except TooManyOrders:
        if not _fits_fewer_blackouts(history, model, initial, steps):
            text = f"too many orders to try, from {steps[0].call} on"
            yield Violation(UNDECIDED, text, NEVER, (steps[0].op.file,))
        return
    if dead_end is None:
        return
    step = dead_end.step
    possible = "; ".join(sorted({show(answer) for answer in dead_end.possible})[:6])
    text = f"no order explains {step.call}\n  {type(step.op).__name__} could give: {possible}"
    promise = "linearizable"
    for promise_at_stake, guess, altered in _guesses(steps, dead_end) if explain else ():
        search = Search(model, altered, history.blackouts, history.lease)
        if search.finds_order(initial, _STATES_PER_SUSPECT):
            promise, text = promise_at_stake, f"{text}\n  all would fit if {guess}"
            break
    yield Violation(promise, text, step.end, tuple(ops.files_of(step.op)))


def _fits_fewer_blackouts(
    history: History, model: Model, initial: Hashable, steps: list[SearchStep]
) -> bool:
    """Each blackout multiplies the orders to try, yet it need not have undone anything.

    Leaving one out takes an excuse away, so an order found without it holds with it too.
    """
    for count in range(len(history.blackouts)):
        for kept in itertools.combinations(history.blackouts, count):
            fewer = [step for step in steps if step.undone_by in (None, *kept)]
            if Search(model, fewer, kept, history.lease).finds_order(initial, _STATES // 10):
                return True
    return False


def _guesses(
    steps: list[SearchStep], dead_end: DeadEnd
) -> Iterator[tuple[str, str, list[SearchStep]]]:
    """Histories that differ in one step, each with the promise that the real one then breaks."""
    stuck = dead_end.step
    if not stuck.changes:
        older = [replace(step, begin=0.0) if step is stuck else step for step in steps]
        yield "never stale", "that answer had been given earlier", older
    earlier = [s for s in steps if isinstance(s.op, ops.ChangeOp) and s.begin < stuck.end]
    for suspect in reversed(earlier[-_SUSPECTS:]):
        if suspect.changes and suspect.end != NEVER:
            without = [replace(step, end=NEVER) if step is suspect else step for step in steps]
            yield "nothing lost", f"this had not happened: {suspect.call}", without
        again = SearchStep(suspect.call, suspect.op, suspect.begin, NEVER)
        yield "exactly once", f"this had happened one more time: {suspect.call}", [*steps, again]
