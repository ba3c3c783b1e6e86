"""A model of the tree of names: a state and an op in, an answer and the next state out."""

import errno
from typing import NamedTuple

from tools.lib.simulator.checker import ops
from tools.lib.simulator.checker.ops import ROOT, ErrorAnswer, FileId, RenameMode


class NameState(NamedTuple):
    folder: FileId
    name: bytes
    file: FileId


class Tree(NamedTuple):
    entries: frozenset[NameState] = frozenset()
    used_inos: frozenset[int] = frozenset([ROOT.ino])
    linkable: frozenset[FileId] = frozenset()

    def find(self, folder: FileId, name: bytes) -> FileId | None:
        return next((e.file for e in self.entries if e.name == name and e.folder == folder), None)

    def listing(self, folder: FileId) -> list[tuple[bytes, FileId]]:
        return sorted((e.name, e.file) for e in self.entries if e.folder == folder)

    def links(self, file: FileId) -> int:
        names = 1 if file == ROOT else sum(entry.file == file for entry in self.entries)
        if file.is_folder and names:
            return 2 + sum(child.is_folder for _, child in self.listing(file))
        return names

    def contains(self, outer: FileId, inner: FileId) -> bool:
        parents = (entry.folder for entry in self.entries if entry.file == inner)
        return outer == inner or any(self.contains(outer, parent) for parent in parents)

    def put(self, folder: FileId, name: bytes, file: FileId | None) -> "Tree":
        kept = frozenset(e for e in self.entries if e.name != name or e.folder != folder)
        return self._replace(
            entries=kept if file is None else kept | {NameState(folder, name, file)}
        )


def apply(tree: Tree, op: ops.Op) -> tuple[object, Tree]:
    match op:
        case ops.LookupOp(folder, name):
            return tree.find(folder, name), tree
        case ops.ListOp(folder):
            return tree.listing(folder), tree
        case ops.CountLinks(file):
            return tree.links(file), tree
        case ops.RestoreNames(_, entries):
            return None, tree._replace(entries=frozenset(NameState(*each) for each in entries))
    if errors := [code for code, applies in _possible_errors(tree, op) if applies]:
        return ErrorAnswer(*errors), tree
    if isinstance(op, ops.CreateOp | ops.RenameOp) and op.new is not None:
        if op.new.ino in tree.used_inos:
            return "an inode number that is new", tree
        tree = tree._replace(used_inos=tree.used_inos | {op.new.ino})
    match op:
        case ops.TmpfileOp(_, _, new):
            return new, tree._replace(linkable=tree.linkable | {new})
        case ops.CreateOp(folder, name, new):
            return new, tree.put(folder, name, new)
        case ops.LinkOp(folder, name, target):
            return target, tree.put(folder, name, target)._replace(
                linkable=tree.linkable - {target}
            )
        case ops.UnlinkOp(folder, name) | ops.RmdirOp(folder, name):
            return None, tree.put(folder, name, None)
        case ops.RenameOp(folder, name, new_folder, new_name, mode, whiteout):
            moved, met = tree.find(folder, name), tree.find(new_folder, new_name)
            if moved == met:
                return None, tree
            left = met if mode is RenameMode.EXCHANGE else whiteout
            return None, tree.put(folder, name, left).put(new_folder, new_name, moved)
    raise TypeError(op)


def _possible_errors(tree: Tree, op: ops.Op) -> list[tuple[int, object]]:
    """Each error that the op can give, and whether it applies."""
    assert isinstance(op, ops.CreateOp | ops.LinkOp | ops.UnlinkOp | ops.RmdirOp | ops.RenameOp)
    found = tree.find(op.file, op.name)
    if isinstance(op, ops.TmpfileOp):
        return [(errno.EPERM, tree.links(op.file) == 0)]
    if isinstance(op, ops.CreateOp | ops.LinkOp):
        gone = any(not tree.links(file) and file not in tree.linkable for file in ops.files_of(op))
        return [(errno.ENOENT, gone), (errno.EEXIST, found)]
    if found is None:
        return [(errno.ENOENT, True)]
    if isinstance(op, ops.UnlinkOp):
        return [(errno.EISDIR, found.is_folder)]
    if isinstance(op, ops.RmdirOp):
        return [(errno.ENOTDIR, not found.is_folder), (errno.ENOTEMPTY, tree.listing(found))]
    met = tree.find(op.new_folder, op.new_name)
    objections: list[tuple[int, object]] = [
        (errno.ENOENT, tree.links(op.new_folder) == 0),
        (errno.EINVAL, tree.contains(found, op.new_folder)),
    ]
    if op.mode is RenameMode.EXCHANGE:
        objections += [(errno.ENOENT, not met), (errno.EINVAL, met and tree.contains(met, op.file))]
    elif op.mode is RenameMode.NOREPLACE:
        objections += [(errno.EEXIST, met)]
    elif met is not None and met != found:
        objections += [
            (errno.EISDIR, met.is_folder and not found.is_folder),
            (errno.ENOTDIR, found.is_folder and not met.is_folder),
            (errno.ENOTEMPTY, tree.listing(met)),
        ]
    return objections
