"""The rules of boundaries: which label an inode gets, what may cross, and what a quota admits.

While the table's labelling is pending, labels may be wrong. These rules then walk up the tree
instead, so they hold from a boundary's first record on. `Relabelling` puts the labels right.
"""

import errno
import stat
from collections.abc import Iterator

from msgspec.structs import replace

from goldrush.fs import tree
from goldrush.fs.edit import Edit
from goldrush.protocol import calls, rows
from goldrush.protocol.calls import CallError
from goldrush.protocol.quotas.boundaries import (
    Boundary,
    BoundaryTable,
    Count,
    Rows,
    usage_changes,
)
from goldrush.protocol.records import BLOCK
from goldrush.protocol.rows import ROOT, Inode
from goldrush.protocol.view import View, scan_all

INODES_PER_STEP = 128
_ABOUT_NAMES = (calls.Create, calls.Link, calls.Unlink, calls.Rmdir, calls.Rename)


def label_at(view: View, table: BoundaryTable, directory: Inode) -> int:
    """The label that the inodes in this directory should have."""
    if table.labelling.pending and directory.nlink:
        above = (table.labels.get(each.ino, 0) for each in tree.ancestors(view, directory))
        return next(filter(None, above), 0)
    return table.nearest(directory.boundary)


def labels_of_names(view: View, table: BoundaryTable, ino: int) -> Iterator[tuple[bytes, int]]:
    """The key of each of a file's names, with the label that its directory calls for."""
    for key, _ in scan_all(view, *rows.span(rows.NAMES, ino)):
        if directory := tree.find_inode(view, rows.split_key(key)[0]):
            yield key, label_at(view, table, directory)


def label(edit: Edit, table: BoundaryTable, call: calls.Change) -> None:
    """Label the inodes of a planned change of names. Raises EXDEV if it crosses a boundary."""
    if not isinstance(call, _ABOUT_NAMES) or not edit.after:
        return
    view = edit.view
    home = label_at(view, table, edit.before[call.ino])
    if isinstance(call, calls.Rename):
        if label_at(view, table, edit.before[call.new_directory]) != home:
            raise CallError(errno.EXDEV)
    elif isinstance(call, calls.Link) and edit.before[call.source].nlink:
        labels = (each for _, each in labels_of_names(view, table, call.source))
        if home not in labels:
            raise CallError(errno.EXDEV)
    for ino, inode in edit.after.items():
        wanted = table.labels.get(ino, home)
        if not stat.S_ISDIR(inode.mode) and 0 < inode.nlink < edit.before.get(ino, inode).nlink:
            # A file that had names on both sides before the boundary was made follows those left.
            left = (each for key, each in labels_of_names(view, table, ino) if key not in edit.rows)
            wanted = next(left, wanted)
        if inode.boundary != wanted:
            edit.after[ino] = replace(inode, boundary=wanted)


def exceeded(edit: Edit, table: BoundaryTable, call: calls.Change) -> Boundary | None:
    """A boundary whose quota has no room for what the edit adds. Removing always has room."""
    is_rename = isinstance(call, calls.Rename) and not call.flags & calls.RENAME_WHITEOUT
    if is_rename or isinstance(call, calls.Unlink | calls.Rmdir):
        return None
    growth: dict[int, Count] = {}
    for changed, change in usage_changes(edit.before.values(), edit.after.values()).items():
        for boundary in table.chain(changed):
            growth[boundary.label] = growth.get(boundary.label, Count()).plus(change)
    for grown, (blocks, inodes, _) in growth.items():
        boundary, used_bytes, files = table.usage(table.by_label[grown])
        if _passes(boundary.max_bytes, used_bytes, blocks * BLOCK):
            return boundary
        if _passes(boundary.max_files, files, inodes):
            return boundary
    return None


def _passes(limit: int | None, used: int, more: int) -> bool:
    return limit is not None and more > 0 and used + more > limit


def crossing_links(view: View, top: Inode) -> Iterator[int]:
    """Yield the files below `top` that have a name elsewhere too, and 0 where one may pause."""
    todo = [(top.ino, 0)]
    inside: set[int] = set()  # the files with several names that are known not to cross
    while todo:
        directory, after = todo.pop()
        names = tree.names_after(view, directory, after, INODES_PER_STEP)
        if len(names) == INODES_PER_STEP:
            todo.append((directory, rows.cookie_of(names[-1].name)))
        for inode in filter(None, [tree.find_inode(view, named.ino) for named in names]):
            if stat.S_ISDIR(inode.mode):
                todo.append((inode.ino, 0))
            elif inode.nlink > 1 and inode.ino not in inside:
                homes = tree.directories_of(view, inode)
                if all(tree.lies_in(view, home, top.ino) for home in homes):
                    inside.add(inode.ino)
                else:
                    yield inode.ino
        yield 0


class Relabelling:
    """One walk through the pending directories, which programs may be changing meanwhile.

    Changes label the inodes that they make or move. So the walk can miss only a directory that
    moves from where it has yet to look to where it has looked, and `add` must be told of it.

    A new label raises no counter and no time. So no cache, intent or snapshot needs to hear of it.
    """

    def __init__(self, view: View, table: BoundaryTable) -> None:
        self.version = table.labelling.version
        self._view = view
        self._table = table
        self._is_whole = ROOT in table.labelling.pending
        self._seen: set[int] = set()
        self._todo: list[tuple[int, int]] = []  # a directory, and the cookie to go on after
        for directory in (ROOT,) if self._is_whole else table.labelling.pending:
            self.add(directory)

    @property
    def is_over(self) -> bool:
        return not self._todo

    def add(self, directory: int) -> None:
        if directory not in self._seen:
            self._seen.add(directory)
            self._todo.append((directory, 0))

    def step(self) -> Rows:
        """Go through some inodes, and return the rows to append at once."""
        changed: Rows = {}
        wrong: dict[int, tuple[Inode, int]] = {}
        budget = INODES_PER_STEP
        while self._todo and budget > 0:
            ino, after = self._todo.pop()
            directory = tree.find_inode(self._view, ino)
            budget -= 1
            if directory is None or not directory.nlink:
                continue
            if ino in self._table.labels:
                changed |= self._reparent(directory)
                if not (self._is_whole or ino in self._table.labelling.pending):
                    continue  # What lies below an inner boundary keeps its labels.
            names = tree.names_after(self._view, ino, after, INODES_PER_STEP)
            budget -= len(names)
            if len(names) == INODES_PER_STEP:
                self._todo.append((ino, rows.cookie_of(names[-1].name)))
            home = label_at(self._view, self._table, directory)
            if self._table.nearest(directory.boundary) != home:
                wrong[ino] = directory, home
            for child in filter(None, [tree.find_inode(self._view, each.ino) for each in names]):
                if stat.S_ISDIR(child.mode):
                    self.add(child.ino)
                elif self._is_mislabelled(child, home):
                    wrong[child.ino] = child, home
        after_all = [replace(inode, boundary=home) for inode, home in wrong.values()]
        changed |= {rows.key_of(rows.INODES, each.ino): rows.encode(each) for each in after_all}
        before_all = [inode for inode, _ in wrong.values()]
        return changed | self._table.account(usage_changes(before_all, after_all))

    def _reparent(self, directory: Inode) -> Rows:
        """Tell a boundary which one is next above it."""
        table = self._table
        boundary = table.by_label[table.labels[directory.ino]]
        above = tree.find_inode(self._view, directory.parent)
        outer = label_at(self._view, table, above) if above and directory.ino != ROOT else 0
        is_right = table.nearest(boundary.parent) == outer
        return {} if is_right else table.put(replace(boundary, parent=outer))

    def _is_mislabelled(self, file: Inode, home: int) -> bool:
        has = self._table.nearest(file.boundary)
        if has == home or file.nlink == 1:
            return has != home
        return all(each != has for _, each in labels_of_names(self._view, self._table, file.ino))
