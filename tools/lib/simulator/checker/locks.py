"""Checks that no two owners ever had good reason to think that they held conflicting locks."""

from collections.abc import Iterator
from typing import NamedTuple

from tools.lib.simulator.checker.history import NEVER, History, RecordedCall, Violation
from tools.lib.simulator.checker.ops import LockKind, SetLockOp


class Hold(NamedTuple):
    """A lock on one byte, for as long as its owner may count on it."""

    call: RecordedCall
    op: SetLockOp
    byte: int
    until: float


def check_locks(history: History) -> Iterator[Violation]:
    calls = [(call, call.op) for call in history.calls if isinstance(call.op, SetLockOp)]
    holds = [
        Hold(call, op, byte, _held_until(history, calls, call, op, byte))
        for call, op in calls
        if call.succeeded and op.mode is not LockKind.NONE
        for byte in range(op.start, op.end + 1)
    ]
    for new in holds:
        for old in holds:
            if old.call.end < new.call.end < min(old.until, new.until) and _conflict(old, new):
                text = f"{new.call}\n  was granted during {old.call}"
                yield Violation("locks exclude", text, new.call.end, (new.op.file,))
                return


def _held_until(
    history: History,
    calls: list[tuple[RecordedCall, SetLockOp]],
    call: RecordedCall,
    op: SetLockOp,
    byte: int,
) -> float:
    ends = [history.deaths.get(call.mount, NEVER)]
    ends += (
        later.begin
        for later, other in calls
        if later.begin > call.begin
        and (later.mount, other.owner, other.file, other.flock)
        == (call.mount, op.owner, op.file, op.flock)
        and other.start <= byte <= other.end
        # Converting a flock lock gives it up first.
        and (other.mode < op.mode or op.flock)
    )
    # A mount that is out of touch hears that its session has expired only later, or never.
    if ends[0] != NEVER or history.losses_of(call.mount, call.begin, NEVER):
        ends.append(history.could_expire_from(call.mount, call.begin))
    ends += (loss.at for loss in history.losses_of(call.mount, call.begin, NEVER))
    ends += (each.at for each in history.blackouts if each.at > call.begin > each.since)
    return min(ends)


def _conflict(one: Hold, other: Hold) -> bool:
    return (
        (one.op.file, one.op.flock, one.byte) == (other.op.file, other.op.flock, other.byte)
        and (one.call.mount, one.op.owner) != (other.call.mount, other.op.owner)
        and LockKind.EXCLUSIVE in (one.op.mode, other.op.mode)
    )
