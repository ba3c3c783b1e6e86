"""Collects the effect of one call, and turns it into a journal record."""

from collections.abc import Callable
from typing import Any

from msgspec.structs import replace

from fom.base.buffer import Buffer
from goldrush.fs import tree
from goldrush.protocol import rows
from goldrush.protocol.calls import Named
from goldrush.protocol.features import FEATURES, Feature, features_of
from goldrush.protocol.records import BLOCK, Extent, Record, blocks_in
from goldrush.protocol.rows import Entry, Inode, Totals
from goldrush.protocol.view import View, totals_of


class Edit:
    """The rows, blocks and result of one planned call.

    Nothing happens until its record is appended, so an edit can be dropped at any point. The record
    raises the counter of each inode that it changes by exactly one, which intents rely on, and it
    keeps the volume's totals equal to the sum over its inodes.
    """

    # Few edits set these.
    closed: Inode | None = None  # a file that was closed after writing, for the change feed
    touched = 0  # the inode whose counter alone is raised
    linkable = 0  # a new inode with no name, to which the calling session may give one

    def __init__(
        self, view: View, now: int, permits: Callable[[Feature], bool] = lambda _: True
    ) -> None:
        """`permits` says whether a volume feature that is off may be turned on."""
        self._permits = permits
        self.turned_on: list[Feature] = []
        self.view = view
        self.now = now
        self.before: dict[int, Inode] = {}  # the old state of each inode that is changed or freed
        self.after: dict[int, Inode] = {}
        self.names: list[Named] = []
        self.rows: dict[bytes, bytes | None] = {}
        self.extents: list[Extent] = []
        self.data: list[Buffer] = []
        self.value = 0  # the call's result
        self.new_blocks = 0  # data blocks that it needs, within the volume's size limit too
        self.new_bytes = 0  # disk space that its new rows need
        # Snapshots fill these in: the blocks that they gain, and whether the extents have been
        # turned from those of files into those of objects.
        self.new_kept = 0
        self.blocks_kept = False

    def use(self, feature: Feature) -> bool:
        """Whether this edit may depend on a feature. If need be, its record turns it on."""
        names = {*features_of(self.view), *(each.name for each in self.turned_on)}
        if feature.name in names:
            return True
        if not self._permits(feature):
            return False
        self.turned_on.append(feature)
        self.rows[FEATURES] = rows.encode(sorted({*names, feature.name}))
        return True

    def inode(self, ino: int) -> Inode:
        return self.after.get(ino) or tree.inode_at(self.view, ino)

    def add(self, inode: Inode) -> None:
        self.after[inode.ino] = inode
        self.new_bytes += 2 * BLOCK

    def change(self, inode: Inode, **fields: Any) -> Inode:
        """Set some fields of an inode, and its ctime.

        Only the first change in an edit raises its counter.
        """
        if inode.ino not in self.after:
            self.before[inode.ino] = inode
            fields["counter"] = inode.counter + 1
        changed = self.after[inode.ino] = replace(inode, ctime=self.now, **fields)
        return changed

    def touch(self, inode: Inode) -> None:
        """Raise an inode's counter, as an intent on it needs, and change nothing that shows."""
        self.touched, self.before[inode.ino] = inode.ino, inode
        self.after[inode.ino] = replace(inode, counter=inode.counter + 1)

    def free(self, inode: Inode) -> None:
        self.before[inode.ino] = inode
        self.rows[rows.key_of(rows.INODES, inode.ino)] = None

    def bind(self, directory: int, name: bytes, ino: int) -> None:
        self.rows[rows.entry_key(directory, name)] = rows.encode(Entry(ino))
        self.rows[rows.name_key(ino, directory, name)] = b""
        self.names.append(Named(directory, name, ino))

    def unbind(self, directory: int, name: bytes, ino: int) -> None:
        self.rows[rows.entry_key(directory, name)] = None
        self.rows[rows.name_key(ino, directory, name)] = None
        self.names.append(Named(directory, name, 0))

    def put_blocks(self, ino: int, first: int, count: int, data: Buffer = b"") -> int:
        """Replace blocks with `data`, and any beyond it with holes.

        Returns the change in their count.
        """
        self.extents.append(Extent(ino, first, count, len(data)))
        if data:
            self.data.append(data)
        gained = blocks_in(len(data)) - self.view.allocated(ino, first, count)
        self.new_blocks += gained
        return gained

    def record(self) -> tuple[Record, Buffer]:
        inodes = len(self.after) - len(self.before)
        blocks = reserved = 0
        for inode in self.before.values():
            blocks -= inode.blocks
            reserved -= inode.reserved
        for ino, inode in self.after.items():
            self.rows[rows.key_of(rows.INODES, ino)] = rows.encode(inode)
            blocks += inode.blocks
            reserved += inode.reserved
        if inodes or blocks or reserved or self.new_kept:
            old = totals_of(self.view)
            next_ino = max(old.next_ino, max(self.after, default=0) + 1)
            counts = old.inodes + inodes, old.blocks + blocks, old.reserved + reserved
            new = Totals(next_ino, *counts, old.kept + self.new_kept)
            self.rows[rows.TOTALS] = rows.encode(new)
        return Record(self.rows, self.extents), self.record_data()

    def record_data(self) -> Buffer:
        """The bytes that travel beside the record."""
        if len(self.data) > 1:
            self.data = [b"".join(self.data)]
        return self.data[0] if self.data else b""
