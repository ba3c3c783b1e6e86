"""Checks the change feed: a watcher hears of each change once, and in order.

Each watcher reads from before the first call. So doing what it hears to an empty tree must be
possible at every step, and must end in the tree that the last look found.
"""

from collections import Counter
from collections.abc import Iterator

from tools.lib.simulator.checker import ops
from tools.lib.simulator.checker.history import NEVER, Heard, History, Violation, Watch

PROMISE = "watch"
_WRITES = (ops.WriteOp, ops.AppendOp, ops.Truncate, ops.Punch)

Paths = dict[bytes, int]  # every path of the tree, and its inode


def check_feed(history: History) -> Iterator[Violation]:
    for watch in history.watches:
        if complaint := _complaint(history, watch):
            yield Violation(PROMISE, f"the watcher on {watch.mount} {complaint}", NEVER)


def _complaint(history: History, watch: Watch) -> str:
    restored = any(isinstance(call.op, ops.RestoreOp) for call in history.calls)
    if watch.missed and not (history.blackouts or restored):
        return "was told that it missed changes, though none was lost"
    paths: Paths = {}
    for number, heard in enumerate(watch.heard, 1):
        if not _apply(paths, heard, watch.heard[number : number + 1]):
            return f"heard {heard} as change {number}, which cannot be in {paths}"
    if not watch.finished:
        return ""
    if paths != (found := _last_look(history)):
        return f"ended with {paths}, but the volume has {found}"
    return _miscount(history, watch, found)


def _miscount(history: History, watch: Watch, found: Paths) -> str:
    """A write is reported for each name of its file, so only files that always had one count."""
    removals = [call for call in history.calls if isinstance(call.op, ops.UnlinkOp | ops.RmdirOp)]
    tallies = [("deletes", sum(heard.action == "delete" for heard in watch.heard), removals)]
    writes = Counter(heard.ino for heard in watch.heard if heard.action == "modify")
    linked = {call.op.target.ino for call in history.calls if isinstance(call.op, ops.LinkOp)}
    for ino in sorted({*found.values()} - linked):
        calls = [c for c in history.calls if isinstance(c.op, _WRITES) and c.op.file.ino == ino]
        tallies.append((f"writes to inode {ino}", writes[ino], calls))
    for what, count, calls in tallies:
        least = 0 if history.blackouts else sum(call.succeeded for call in calls)
        most = sum(call.succeeded or call.in_doubt for call in calls)
        if not least <= count <= most:
            return f"heard of {count} {what}, for {least} to {most} such calls"
    return ""


def _apply(paths: Paths, heard: Heard, following: list[Heard]) -> bool:
    """Do what was heard, and return whether that was possible."""
    if heard.action == "move":
        return _move(paths, heard, following)
    if heard.action == "create":
        parent = heard.path.rpartition(b"/")[0]
        is_free = heard.path not in paths and (not parent or parent in paths)
        paths[heard.path] = heard.ino
        return is_free
    if heard.action == "delete":
        return paths.pop(heard.path, None) == heard.ino
    return heard.path == b"." or paths.get(heard.path) == heard.ino


def _move(paths: Paths, heard: Heard, following: list[Heard]) -> bool:
    """An exchange is two moves in a row. The first of them does both here."""
    if paths.get(heard.path) == heard.ino:
        return heard.old_path in paths and paths[heard.old_path] != heard.ino
    if paths.get(heard.old_path) != heard.ino:
        return False
    moved, met = _take(paths, heard.old_path), _take(paths, heard.path)
    paths.update({heard.path + rest: ino for rest, ino in moved.items()})
    if met and following == [Heard("move", met[b""], heard.old_path, heard.path)]:
        paths.update({heard.old_path + rest: ino for rest, ino in met.items()})
    return True


def _take(paths: Paths, top: bytes) -> Paths:
    """Remove a path and all below it, and return them without that beginning."""
    taken = [path for path in paths if path == top or path.startswith(top + b"/")]
    return {path[len(top) :]: paths.pop(path) for path in taken}


def _last_look(history: History) -> Paths:
    prefixes, paths = {ops.ROOT: b""}, {}
    for call in history.calls:
        if call.mount.startswith("audit") and isinstance(call.result, list):
            for name, file in call.result:
                paths[prefixes[call.op.file] + name] = file.ino
                prefixes[file] = prefixes[call.op.file] + name + b"/"
    return paths
