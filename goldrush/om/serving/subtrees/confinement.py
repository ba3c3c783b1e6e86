"""What the primary refuses a mount whose credential is confined, or has its root squashed.

The mount may be lying, so nothing here trusts it. Calls name no caller, and a machine's root can be
any other user. So squashing protects only what belongs to root, and what only root may make.
"""

import errno
import os
import stat
from typing import Any

from msgspec.structs import replace

from goldrush.fs import tree
from goldrush.fs.edit import Edit
from goldrush.protocol import calls
from goldrush.protocol.calls import Answer, CallError
from goldrush.protocol.quotas.boundaries import BoundaryTable
from goldrush.protocol.rows import Inode
from goldrush.protocol.snapshots.snapshot_rows import FIRST_LISTING_INO, FIRST_SNAPSHOT_INO
from goldrush.protocol.view import View

_ROOTS_XATTRS = (b"trusted.", b"security.")
_NEEDS: dict[type, int] = {calls.Lookup: os.X_OK, calls.List: os.R_OK}


def lies_below(view: View, inode: Inode, outer: int) -> bool:
    """Whether any of the inode's names is in `outer`, or in that directory's self in a snapshot."""
    homes = [inode] if stat.S_ISDIR(inode.mode) else tree.directories_of(view, inode)
    return any(
        each.ino % FIRST_SNAPSHOT_INO == outer
        for home in homes
        for each in tree.ancestors(view, home)
    )


class Confinement:
    """The limits of one connection. An inode that is out of bounds seems not to exist."""

    def __init__(self, table: BoundaryTable, live: View, outer: int, squashes_root: bool) -> None:
        """`outer` is the directory that it may not leave, or 0."""
        self._table = table
        self._live = live
        self._outer = outer
        self._squashes_root = squashes_root

    def admits(self, view: View, inode: Inode) -> bool:
        if not self._outer:
            return True
        if inode.ino >= FIRST_LISTING_INO:
            top = tree.find_inode(self._live, inode.parent)
            return top is not None and self.admits(self._live, top)
        if inode.ino >= FIRST_SNAPSHOT_INO:  # A snapshot may be older than the boundary.
            return bool(inode.nlink) and lies_below(view, inode, self._outer)
        is_labelled = any(e.directory == self._outer for e in self._table.chain(inode.boundary))
        if not inode.nlink or not self._table.labelling.pending:
            # A hard link from before the boundary was made can give a file a name on both sides.
            has_more_names = inode.nlink > 1 and not stat.S_ISDIR(inode.mode)
            if is_labelled or not has_more_names:
                return is_labelled
        return lies_below(view, inode, self._outer)

    def admitted(self, view: View, ino: int) -> Inode | None:
        inode = tree.find_inode(view, ino)
        return inode if inode is not None and self.admits(view, inode) else None

    def hides(self, ino: int) -> bool:
        """Whether a live inode has this number, and is out of bounds."""
        inode = tree.find_inode(self._live, ino)
        return inode is not None and not self.admits(self._live, inode)

    def check_call(self, view: View, message: Any) -> None:
        """Raises CallError unless every inode that a change or a query names is in bounds."""
        for field in ("ino", "new_directory", "source"):
            if (ino := getattr(message, field, None)) is not None:
                if (inode := self.admitted(view, ino)) is None:
                    raise CallError(errno.ESTALE)
                if isinstance(message, calls.Read | calls.Seek):
                    if not self.may_read(inode):
                        raise CallError(errno.EACCES)
                elif not self._may(inode, _NEEDS.get(type(message), 0)):
                    raise CallError(errno.EACCES)

    def may_read(self, inode: Inode) -> bool:
        """To run a program, a kernel has to read it."""
        return self._may(inode, os.R_OK) or self._may(inode, os.X_OK)

    def check_edit(self, edit: Edit, call: calls.Change) -> None:
        """Refuse a planned change that only root could make, and drop what only root keeps."""
        if not self._squashes_root:
            return
        if _takes_roots_place(call, edit):
            raise CallError(errno.EPERM)
        for ino, before in edit.before.items():
            after = edit.after[ino]
            is_listed_anew = any(named.directory == ino for named in edit.names)
            must_write = ino == call.ino or is_listed_anew or after.parent != before.parent
            if must_write and not self._may(before, os.W_OK):
                raise CallError(errno.EACCES)
            if after.data_version != before.data_version:
                lost = stat.S_ISUID | (stat.S_ISGID if after.mode & stat.S_IXGRP else 0)
                edit.after[ino] = replace(after, mode=after.mode & ~lost)

    def hide_xattrs(self, answer: Answer) -> None:
        if self._squashes_root and answer.xattrs:
            may_read = self._may(answer.inodes[0], os.R_OK)
            hidden = (b"trusted.",) if may_read else (b"trusted.", b"user.")
            answer.xattrs = {k: v for k, v in answer.xattrs.items() if not k.startswith(hidden)}

    def _may(self, inode: Inode, wanted: int) -> bool:
        """Whether any user but root, in any group but root's, could have these rights."""
        if not self._squashes_root or inode.uid != 0:
            return True
        of_group = inode.mode >> 3 if inode.gid or inode.acl else 0
        return any(rights & wanted == wanted for rights in (of_group, inode.mode))


def _takes_roots_place(call: calls.Change, edit: Edit) -> bool:
    if isinstance(call, calls.Create):
        is_device = stat.S_ISBLK(call.mode) or (stat.S_ISCHR(call.mode) and call.rdev != 0)
        return is_device or not (call.uid and call.gid) or _runs_in_roots_group(edit)
    if isinstance(call, calls.Link):
        return edit.before[call.source].uid == 0
    if isinstance(call, calls.Rename) and call.flags & calls.RENAME_WHITEOUT:
        return not (call.uid and call.gid) or _removes_a_sticky_name(edit)
    if isinstance(call, calls.Rename | calls.Unlink | calls.Rmdir):
        return _removes_a_sticky_name(edit)
    if (before := edit.before.get(call.ino)) is None:
        return False
    after = edit.after[call.ino]
    if isinstance(call, calls.SetXattr) and call.name.startswith(_ROOTS_XATTRS):
        return call.value is not None or call.name != calls.CAPABILITY
    if isinstance(call, calls.SetAttr | calls.SetAcl):
        if before.uid != 0:
            return after.uid == 0 or (after.gid == 0 != before.gid) or _runs_in_roots_group(edit)
        lost = stat.S_ISUID | stat.S_ISGID  # A write may cost root's file these.
        rights = (after.uid, after.gid, after.acl, after.default_acl, after.mode & ~lost)
        kept = (before.uid, before.gid, before.acl, before.default_acl, before.mode & ~lost)
        return rights != kept or bool(after.mode & ~before.mode)
    return False


def _removes_a_sticky_name(edit: Edit) -> bool:
    """Whether one of root's inodes loses its name in a sticky directory that is root's too."""
    for directory, name in ((edit.before[each.directory], each.name) for each in edit.names):
        if directory.uid == 0 and directory.mode & stat.S_ISVTX:
            ino = tree.ino_named(edit.view, directory.ino, name)
            if ino and edit.before[ino].uid == 0:
                return True
    return False


def _runs_in_roots_group(edit: Edit) -> bool:
    """Whether the edit makes a setgid program of group 0. A setgid directory hands that down."""

    def is_one(inode: Inode | None) -> bool:
        if inode is None or inode.gid or stat.S_ISDIR(inode.mode):
            return False
        return bool(inode.mode & stat.S_ISGID and inode.mode & stat.S_IXGRP)

    return any(
        is_one(each) and not is_one(edit.before.get(ino)) for ino, each in edit.after.items()
    )
