"""Plans a change in the mount, by the primary's own rules, on the inodes that the mount holds."""

import stat

from fom.base.buffer import Buffer
from goldrush.fs import changes
from goldrush.fs.edit import Edit
from goldrush.pm.cache.inodes import Cache, CachedInode
from goldrush.pm.session.stream import ChangeStream
from goldrush.protocol import calls, rows
from goldrush.protocol.calls import Named
from goldrush.protocol.records import BLOCK, blocks_in
from goldrush.protocol.rows import Entry, Inode


class Unknown(Exception):
    """The plan needs something that the mount does not hold, or does not know."""


class HeldView:
    """The `View` of what a mount holds. It knows inodes and names, but no data.

    Rules read data only to fill up partial blocks. The primary does that again, so zeros serve.
    """

    def __init__(self, cache: Cache, stream: ChangeStream) -> None:
        self._cache = cache
        self._stream = stream

    def held(self, ino: int) -> CachedInode:
        cached = self._cache.get(ino) if ino in self._stream.held else None
        if cached is None:
            raise Unknown
        return cached

    def get(self, key: bytes) -> bytes | None:
        table = key[:1]
        if table == rows.ENTRIES:
            ino = self.held(rows.number_in(key)).ino_named(rows.split_key(key)[1])
            if ino is not None:
                return rows.encode(Entry(ino)) if ino else None
        elif table == rows.XATTRS and not self.held(rows.number_in(key)).inode.xattrs:
            return None
        raise Unknown

    def scan(self, start: bytes, end: bytes, limit: int) -> list[tuple[bytes, bytes]]:
        raise Unknown

    def read(self, ino: int, first: int, count: int) -> Buffer:
        return bytes(count * BLOCK)

    def allocated(self, ino: int, first: int, count: int) -> int:
        """Where a file has both holes and data, only the primary knows which is where."""
        inode = self.held(ino).inode
        end = blocks_in(inode.size)
        within = max(min(first + count, end) - first, 0)
        if not within or inode.blocks == end:
            return within
        if not inode.blocks or within == end:
            return inode.blocks
        raise Unknown

    def seek(self, ino: int, first: int, *, data: bool) -> int | None:
        raise Unknown


class _HeldEdit(Edit):
    """It never becomes a record, so it makes no rows for names."""

    view: HeldView

    def inode(self, ino: int) -> Inode:
        return self.after.get(ino) or self.view.held(ino).inode

    def bind(self, directory: int, name: bytes, ino: int) -> None:
        self.names.append(Named(directory, name, ino))

    def unbind(self, directory: int, name: bytes, ino: int) -> None:
        self.names.append(Named(directory, name, 0))


def plan(view: HeldView, now: int, change: calls.Change, data: Buffer, new_ino: int) -> Edit:
    """Raises CallError as the primary would, or Unknown if the change must go to the primary."""
    edit = _HeldEdit(view, now)
    changes.plan(edit, change, data, new_ino)
    # Other mounts' kernels use a directory's path and an ACL without asking, so they must be told.
    if isinstance(change, calls.Rename):
        if any(each.ino and stat.S_ISDIR(edit.after[each.ino].mode) for each in edit.names):
            raise Unknown
    elif isinstance(change, calls.SetAttr) and _changes_acl(edit, change.ino):
        raise Unknown
    return edit


def _changes_acl(edit: Edit, ino: int) -> bool:
    return edit.after[ino].acl != edit.before[ino].acl
