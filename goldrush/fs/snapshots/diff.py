"""Lists the paths that differ between two states of a volume."""

import stat
from collections.abc import Iterator
from functools import partial

from msgspec.structs import replace

from goldrush.fs.snapshots.delta import ChunkChange, Delta, InodeChange, RowChange
from goldrush.fs.snapshots.history import Steps, loading
from goldrush.fs.snapshots.view import SnapshotView
from goldrush.protocol import rows
from goldrush.protocol.rows import Inode
from goldrush.protocol.snapshots.hidden import CHUNK, runs_in
from goldrush.protocol.snapshots.snapshot_calls import DiffPage, PathChange, PathChangeKind
from goldrush.protocol.view import names_up_from

PAGE = 512  # paths; an inode's are never split between two pages
PAGE_BYTES = 1 << 20

Name = tuple[int, bytes]  # a directory, and a name in it


class _Differences:
    """What differs in one inode."""

    def __init__(self, change: InodeChange) -> None:
        self.change = change
        self.lost: list[Name] = []
        self.gained: list[Name] = []
        old, new = change.old, change.new
        self.is_changed = old is None or new is None or _contents(old) != _contents(new)


def diff_page(delta: Delta, after_ino: int, limit: int = PAGE) -> Steps[DiffPage]:
    found: list[PathChange] = []
    current: _Differences | None = None
    size = 0
    for change in delta.changes(after_ino.to_bytes(8) + b"\xff", contents=False):
        if change is None:
            yield None
        elif isinstance(change, InodeChange):
            for each in _paths(delta, current) if current else ():
                found.append(each)
                size += len(each.path) + len(each.old_path)
            if current and (len(found) >= limit or size >= PAGE_BYTES):
                return DiffPage(found, current.change.ino)
            current = _Differences(change)
        elif current is None or current.change.ino != change.ino:
            continue  # Its hidden chunks were freed, which changes nothing.
        elif isinstance(change, RowChange) and change.key[:1] == rows.NAMES:
            names = current.lost if change.value is None else current.gained
            names.append(rows.split_key(change.key))
        elif not current.is_changed:
            current.is_changed = isinstance(change, RowChange) or (
                yield from loading(partial(_blocks_differ, delta, change))
            )
    return DiffPage([*found, *(_paths(delta, current) if current else ())], None)


def _contents(inode: Inode) -> Inode:
    """Leaves out what a rename, a link or a quota changes, and what a restore raises."""
    return replace(inode, nlink=0, ctime=0, parent=0, boundary=0, counter=0, data_version=0)


def _blocks_differ(delta: Delta, change: ChunkChange) -> bool:
    ino, base, target = change.ino, delta.base, delta.target
    filled = base.filled(ino, change.chunk)
    if filled != target.filled(ino, change.chunk):
        return True
    runs = [(change.chunk * CHUNK + at, count) for at, count in runs_in(change.blocks & filled)]
    return any(bytes(base.read(ino, *run)) != bytes(target.read(ino, *run)) for run in runs)


def _paths(delta: Delta, found: _Differences) -> Iterator[PathChange]:
    change, base, target = found.change, delta.base, delta.target
    if change.old is not None and (change.new is None or change.is_fresh):
        for path in _all_paths(base, change.ino):
            yield PathChange(PathChangeKind.REMOVED, path, stat.S_ISDIR(change.old.mode))
    if change.new is None:
        return
    is_directory = stat.S_ISDIR(change.new.mode)
    if change.is_fresh:
        for path in _all_paths(target, change.ino):
            yield PathChange(PathChangeKind.ADDED, path, is_directory)
        return
    lost = [_path(base, name) for name in found.lost]
    gained = [_path(target, name) for name in found.gained]
    for old_path, path in zip(lost, gained, strict=False):
        yield PathChange(PathChangeKind.RENAMED, path, is_directory, old_path)
    for path in lost[len(gained) :]:
        yield PathChange(PathChangeKind.REMOVED, path, is_directory)
    for path in gained[len(lost) :]:
        yield PathChange(PathChangeKind.ADDED, path, is_directory)
    for path in _all_paths(target, change.ino) if found.is_changed else ():
        yield PathChange(PathChangeKind.CHANGED, path, is_directory)


def _all_paths(view: SnapshotView, ino: int) -> list[bytes]:
    if ino == rows.ROOT:
        return [b"/"]
    pages = view.pages(*rows.span(rows.NAMES, ino))
    return [_path(view, rows.split_key(key)) for page in pages for key, _ in page]


def _path(view: SnapshotView, name: Name) -> bytes:
    return b"/".join([*names_up_from(view, name[0]), name[1]])
