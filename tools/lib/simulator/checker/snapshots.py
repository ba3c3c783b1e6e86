"""Checks that each snapshot is the whole volume at one instant of its command, for ever.

The scenario says at which instant it believes a snapshot was taken. That is only a claim, and two
checks hold it to account. Here, the instant must lie within the command. In `effects`, every later
look into the snapshot counts as a call that began and ended at that very instant. So the names and
all files' contents must fit that one point of the history, however much later they are read.

A restore is a change like any other, which sets the names and each file's contents to what a look
into its snapshot has found.
"""

from collections.abc import Iterator

from tools.lib.simulator.checker import ops
from tools.lib.simulator.checker.history import History, RecordedCall, Violation

PROMISE = "snapshots"


def check_snapshots(history: History) -> Iterator[Violation]:
    for name, begin, end, instant in history.snapshots:
        if not begin <= instant <= end:
            text = f"{name} was taken at {instant:.6f}, by a command from {begin:.6f} to {end:.6f}"
            yield Violation(PROMISE, text, end)


def restoring(looks: list[RecordedCall]) -> dict[ops.FileId | None, ops.Op]:
    """The changes that put back what these looks found: by file, and under None for the names."""
    entries: list[tuple[ops.FileId, bytes, ops.FileId]] = []
    modes, data, xattrs = {}, {}, {}
    for look in looks:
        modes.update({seen.file: seen.mode for seen in look.seen})
        if isinstance(look.op, ops.ListOp) and isinstance(look.result, list):
            entries += [(look.op.file, name, file) for name, file in look.result]
        elif isinstance(look.op, ops.ReadOp) and isinstance(look.result, bytes):
            data[look.op.file] = look.result
        elif isinstance(look.op, ops.GetXattr) and isinstance(look.result, bytes):
            xattrs[look.op.file] = look.result
    changes: dict[ops.FileId | None, ops.Op] = {None: ops.RestoreNames(ops.ROOT, tuple(entries))}
    for file, mode in modes.items():
        changes[file] = ops.RestoreContents(file, mode, data.get(file, b""), xattrs.get(file))
    return changes
