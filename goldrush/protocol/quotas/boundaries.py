"""Boundaries: the directories that have a quota, or to which a credential is confined.

Each boundary has a random *label*, and each inode carries the label of the nearest boundary at or
above it. A boundary's row counts the inodes that carry its label. Boundaries nest, so what counts
against a quota is its boundary's own usage and that of all the boundaries below it.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import msgspec
from msgspec.structs import replace

from goldrush.protocol import rows
from goldrush.protocol.records import BLOCK
from goldrush.protocol.rows import Inode
from goldrush.protocol.view import View, scan_all

BOUNDARIES = b"q"  # label -> Boundary; and under the number 0, the one Labelling
LABELLING = rows.key_of(BOUNDARIES, 0)
MAX_BOUNDARIES = 4096

Rows = dict[bytes, bytes | None]


class Count(NamedTuple):
    blocks: int = 0  # with those that are reserved
    inodes: int = 0
    unlinked: int = 0  # how many of those inodes only wait to be freed

    @classmethod
    def of(cls, inode: Inode) -> "Count":
        return cls(inode.blocks + inode.reserved, 1, not inode.nlink)

    def plus(self, other: "Count", sign: int = 1) -> "Count":
        blocks, inodes, unlinked = other
        return Count(self[0] + sign * blocks, self[1] + sign * inodes, self[2] + sign * unlinked)


class Boundary(msgspec.Struct, array_like=True, frozen=True, gc=False):
    label: int
    directory: int  # 0 once it is dissolved; its label then stands for its parent's
    parent: int  # the label of the next boundary above, or 0
    own: Count = Count()
    max_bytes: int | None = None
    max_files: int | None = None
    confines: bool = False  # A confined mount has used it, so it is never dissolved.
    changes: int = (
        0  # rises with each change of `own`, so that a scrub can tell that it stood still
    )

    @property
    def has_quota(self) -> bool:
        return (self.max_bytes, self.max_files) != (None, None)


class Labelling(msgspec.Struct, array_like=True, frozen=True):
    version: int = 0  # rises whenever labels become doubtful or sure, or their meaning changes
    pending: tuple[int, ...] = ()  # the directories below which they are


class QuotaUsage(NamedTuple):
    """What lies below a boundary. Its own directory is not among the files."""

    boundary: Boundary
    used_bytes: int
    files: int

    @property
    def fullness(self) -> float:
        """The larger of the shares that it uses of its two limits."""
        pairs = (self.used_bytes, self.boundary.max_bytes), (self.files, self.boundary.max_files)
        return max(
            ((u / most if most else 1.0) for u, most in pairs if most is not None), default=0
        )


decode_boundary = msgspec.msgpack.Decoder(Boundary).decode


def labelling_of(view: View) -> Labelling | None:
    stored = view.get(LABELLING)
    return None if stored is None else msgspec.msgpack.decode(stored, type=Labelling)


def usage_changes(before: Iterable[Inode], after: Iterable[Inode]) -> dict[int, Count]:
    """By label, how the usage changes when the inodes `before` become those `after`."""
    changes: dict[int, Count] = {}
    for sign, inodes in ((-1, before), (1, after)):
        for inode in inodes:
            if label := inode.boundary:
                changes[label] = changes.get(label, Count()).plus(Count.of(inode), sign)
    return {label: change for label, change in changes.items() if any(change)}


class BoundaryTable:
    """A volume's boundaries in memory. A label that has no row means the same as no label.

    Invariant: it equals the rows, once the rows that each of its changes returns are appended.
    """

    def __init__(self, view: View) -> None:
        found = scan_all(view, rows.key_of(BOUNDARIES, 1), rows.span(BOUNDARIES)[1])
        self.by_label = {each.label: each for each in (decode_boundary(row) for _, row in found)}
        self.labelling = labelling_of(view) or Labelling()
        self._index()

    def chain(self, label: int) -> Iterator[Boundary]:
        """The boundaries that an inode with this label lies in, from the nearest outwards."""
        for _ in self.by_label:  # which ends the walk round a cycle in damaged rows
            if (boundary := self.by_label.get(label)) is None:
                return
            if boundary.directory:
                yield boundary
            label = boundary.parent

    def nearest(self, label: int) -> int:
        """The label that this one stands for now."""
        return next((boundary.label for boundary in self.chain(label)), 0)

    def total(self, boundary: Boundary) -> Count:
        return self._totals[boundary.label]

    def usage(self, boundary: Boundary) -> QuotaUsage:
        total = self._totals[boundary.label]
        return QuotaUsage(boundary, total.blocks * BLOCK, max(total.inodes - 1, 0))

    def account(self, changes: dict[int, Count]) -> Rows:
        changed: Rows = {}
        for label, change in changes.items():
            if (boundary := self.by_label.get(label)) is not None:
                own, count = boundary.own.plus(change), boundary.changes + 1
                boundary = self.by_label[label] = replace(boundary, own=own, changes=count)
                changed[rows.key_of(BOUNDARIES, label)] = rows.encode(boundary)
                self._add_to_totals(label, change)
        return changed

    def put(self, boundary: Boundary) -> Rows:
        self.by_label[boundary.label] = boundary
        self._index()
        return {rows.key_of(BOUNDARIES, boundary.label): rows.encode(boundary)}

    def drop_unused(self, *, removed_too: bool) -> Rows:
        """Forget dissolved boundaries that no inode names, and perhaps removed directories'.

        A restore can bring a directory back, and it then has its quota again if the row was kept.
        """
        parents = {each.parent for each in self.by_label.values()}
        unused = [
            label
            for label, each in self.by_label.items()
            if not each.own.inodes
            and label not in parents
            and (not each.directory or (removed_too and not self.labelling.pending))
        ]
        for label in unused:
            del self.by_label[label]
        self._index()
        return {rows.key_of(BOUNDARIES, label): None for label in unused}

    def doubt(self, directory: int) -> Rows:
        """The labels below this directory have to be gone through."""
        old = self.labelling
        self.labelling = Labelling(old.version + 1, tuple(sorted({*old.pending, directory})))
        return {LABELLING: rows.encode(self.labelling)}

    def dissolve(self, boundary: Boundary) -> Rows:
        """From now on its inodes count as its parent's."""
        self.labelling = replace(self.labelling, version=self.labelling.version + 1)
        return self.put(replace(boundary, directory=0)) | {LABELLING: rows.encode(self.labelling)}

    def settle(self) -> Rows:
        self.labelling = Labelling(self.labelling.version + 1)
        return {LABELLING: rows.encode(self.labelling)}

    def _index(self) -> None:
        boundaries = self.by_label.values()
        self.labels = {each.directory: each.label for each in boundaries if each.directory}
        self._totals = dict.fromkeys(self.by_label, Count())
        for each in boundaries:
            self._add_to_totals(each.label, each.own)

    def _add_to_totals(self, label: int, change: Count) -> None:
        for outer in self.chain(label):
            self._totals[outer.label] = self._totals[outer.label].plus(change)
