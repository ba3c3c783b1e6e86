"""Checks that faults stay invisible: an error that a local disk would not give needs an excuse."""

import errno
from collections.abc import Iterator

from tools.lib.simulator.checker import ops
from tools.lib.simulator.checker.history import History, RecordedCall, SessionLoss, Violation
from tools.lib.simulator.checker.lost_changes import owes_error

PROMISE = "invisible failover"
# A timeout runs on the mount's clock, which drifts.
_DRIFT = 0.95


def check_errors(history: History) -> Iterator[Violation]:
    for loss in history.session_losses:
        if not _may_lose(history, loss):
            text = f"{loss.mount} lost its session, but was not out of touch for long enough"
            yield Violation(PROMISE, text, loss.at)
    for call in history.calls:
        if call.error and not _may_fail(history, call):
            yield Violation(PROMISE, f"no fault excuses {call}", call.end, (call.op.file,))


def _may_lose(history: History, loss: SessionLoss) -> bool:
    expired = history.could_expire_from(loss.mount, 0.0) <= loss.at
    return expired or any(blackout.at < loss.at for blackout in history.blackouts)


def _may_fail(history: History, call: RecordedCall) -> bool:
    if call.error == errno.EIO:
        timeout = history.timeouts.get(call.mount)
        timed_out = timeout is not None and call.end - call.begin >= timeout * _DRIFT
        since = 0.0 if owes_error(history, call) else call.begin
        return timed_out or bool(history.losses_of(call.mount, since, call.end))
    if call.error == errno.ESTALE:
        # Programs use only inodes that they hold, and a session keeps those alive.
        return bool(history.losses_of(call.mount, 0.0, call.end))
    if call.error == errno.ENOSPC:
        return any(span.meets(call) for span in history.full_disks)
    if call.error == errno.EOPNOTSUPP:  # Its feature stays off while a node may be too old.
        return isinstance(call.op, ops.TmpfileOp)
    if isinstance(call.op, ops.SetLockOp):
        waits = call.op.wait or call.op.mode is ops.LockKind.NONE
        return call.error == errno.EAGAIN and not waits
    # The models judge the rest.
    return isinstance(call.op, ops.NameOp | ops.ContentOp)
