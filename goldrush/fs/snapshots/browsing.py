"""Shows snapshots to a mount, as more inodes of the volume that it has mounted.

An inode of a snapshot gets its own number plus the snapshot's slot in the high bits. So a number
alone says what it stands for, and no program takes a file and its old self for one file. The list
of snapshots is a directory of the same kind. It belongs to a live directory, the mount's top, and
its entries lead to that directory in each snapshot.
"""

import errno
import stat

from msgspec.structs import replace

from fom.base.buffer import Buffer
from goldrush.fs import tree
from goldrush.fs.snapshots.history import History
from goldrush.fs.snapshots.view import Rows, SnapshotView
from goldrush.protocol import calls, rows
from goldrush.protocol.rows import ROOT, Entry, Inode
from goldrush.protocol.snapshots.snapshot_rows import (
    FIRST_SNAPSHOT_INO,
    LISTING_SLOT,
    MOUNTED_SLOT,
    SLOT_SHIFT,
    Snapshot,
    summary_of,
)

PAGES_AT_ONCE = 16


class Unfinished(Exception):
    """A listing has had to skip many newer names. Let others run, and ask the same view again."""


class BrowsingView:
    """The View for one call. An inode that is in no snapshot is absent from it."""

    def __init__(self, history: History, mounted: int = 0) -> None:
        """`mounted` is the number of the snapshot that is the mount's whole tree, if one is."""
        self._history = history
        self._mounted = mounted
        self._unfinished: tuple[Rows, bytes] | None = None

    def get(self, key: bytes) -> bytes | None:
        slot, ino = self._split(rows.number_in(key))
        if slot == LISTING_SLOT:
            if key[:1] == rows.INODES:
                return self._listing_inode(ino)
            name = rows.split_key(key)[1].decode(errors="replace")
            named = self._history.named(name) if key[:1] == rows.ENTRIES else None
            return self._top_entry(named, ino) if named else None
        view = self._view(slot)
        value = view.get(_renumbered(key, ino)) if view else None
        return None if value is None else self._shown_value(key[:1], value, slot)

    def scan(self, start: bytes, end: bytes, limit: int) -> Rows:
        """The range must lie within one inode's rows."""
        table, shown = start[:1], rows.number_in(start)
        slot, ino = self._split(shown)
        if slot == LISTING_SLOT:
            found = self._listing_entries(shown, ino) if table == rows.ENTRIES else []
            return [row for row in found if start <= row[0] < end][:limit]
        if (view := self._view(slot)) is None:
            return []
        found, start = self._unfinished or ([], _renumbered(start, ino))
        self._unfinished = None
        end = _renumbered(end, ino + rows.number_in(end) - shown)
        for count, (page, resume) in enumerate(view.resumable_pages(start, end), 1):
            found += page
            if len(found) >= limit:
                break
            if count == PAGES_AT_ONCE and table == rows.ENTRIES:
                self._unfinished = found, resume
                raise Unfinished
        return [
            (self._shown_key(key, shown, slot), self._shown_value(table, value, slot))
            for key, value in found[:limit]
        ]

    def read(self, ino: int, first: int, count: int) -> Buffer:
        view, ino = self._file(ino)
        return view.read(ino, first, count)

    def allocated(self, ino: int, first: int, count: int) -> int:
        view, ino = self._file(ino)
        return view.allocated(ino, first, count)

    def seek(self, ino: int, first: int, *, data: bool) -> int | None:
        view, ino = self._file(ino)
        return view.seek(ino, first, data=data)

    def _split(self, shown: int) -> tuple[int, int]:
        if self._mounted and shown == ROOT:
            return MOUNTED_SLOT, ROOT
        return divmod(shown, FIRST_SNAPSHOT_INO)

    def _shown(self, ino: int, slot: int) -> int:
        return ROOT if (slot, ino) == (MOUNTED_SLOT, ROOT) else ino and slot << SLOT_SHIFT | ino

    def _view(self, slot: int) -> SnapshotView | None:
        history = self._history
        if self._mounted:
            snapshot = history.numbered(self._mounted) if slot == MOUNTED_SLOT else None
        else:
            snapshot = history.by_slot.get(slot)
        return None if snapshot is None else SnapshotView(history, snapshot)

    def _file(self, shown: int) -> tuple[SnapshotView, int]:
        slot, ino = self._split(shown)
        view = self._view(slot)
        assert view is not None, "the caller has just found its inode"
        return view, ino

    def _shown_key(self, key: bytes, shown: int, slot: int) -> bytes:
        if key[:1] == rows.NAMES:
            directory, name = rows.split_key(key)
            return rows.name_key(shown, self._shown(directory, slot), name)
        return _renumbered(key, shown)

    def _shown_value(self, table: bytes, value: bytes, slot: int) -> bytes:
        if table == rows.ENTRIES:
            return rows.encode(Entry(self._shown(rows.decode_entry(value).ino, slot)))
        if table != rows.INODES:
            return value
        inode = rows.decode_inode(value)
        ino, parent = self._shown(inode.ino, slot), self._shown(inode.parent, slot)
        return rows.encode(replace(inode, ino=ino, parent=parent))

    def _listing_inode(self, top: int) -> bytes | None:
        """Everyone may list it. What lies in it has its own permissions."""
        stored, count = self._history.stored, len(self._history.snapshots)
        if self._mounted or not count or tree.find_inode(stored, top) is None:
            return None
        summary = summary_of(stored)
        ino, time = self._shown(top, LISTING_SLOT), summary.changed
        inode = Inode(ino, stat.S_IFDIR | 0o555, 0, 0, 2 + count, time, time, time)
        return rows.encode(replace(inode, counter=summary.version, parent=top, entries=count))

    def _listing_entries(self, shown: int, top: int) -> Rows:
        return sorted(
            (rows.entry_key(shown, snapshot.name.encode()), entry)
            for snapshot in self._history.snapshots
            if (entry := self._top_entry(snapshot, top))
        )

    def _top_entry(self, snapshot: Snapshot, top: int) -> bytes | None:
        if top != ROOT:
            inode = tree.find_inode(SnapshotView(self._history, snapshot), top)
            if inode is None or not inode.nlink or not stat.S_ISDIR(inode.mode):
                return None
        return rows.encode(Entry(self._shown(top, snapshot.slot)))


def refusal_in_snapshot(call: calls.Change) -> int:
    """The errno for a change that involves an inode of a snapshot, and else 0."""
    if max(call.ino, getattr(call, "new_directory", 0)) >= FIRST_SNAPSHOT_INO:
        return errno.EROFS
    return errno.EXDEV if isinstance(call, calls.Link) and call.source >= FIRST_SNAPSHOT_INO else 0


def _renumbered(key: bytes, ino: int) -> bytes:
    return rows.key_of(key[:1], ino) + key[9:]
