"""The rules for making, linking, renaming and removing names. The kernel checks permissions."""

import errno
import stat

from goldrush.fs import acls, tree
from goldrush.fs.edit import Edit
from goldrush.protocol import rows
from goldrush.protocol.calls import (
    RENAME_EXCHANGE,
    RENAME_NOREPLACE,
    RENAME_WHITEOUT,
    CallError,
    Create,
    Link,
    Once,
    Rename,
    Rmdir,
    Unlink,
)
from goldrush.protocol.features import TMPFILES
from goldrush.protocol.records import BLOCK
from goldrush.protocol.rows import Inode

MAX_LINKS = 65000
MAX_TARGET_BYTES = 4095
TYPES = frozenset(
    {stat.S_IFREG, stat.S_IFDIR, stat.S_IFLNK, stat.S_IFIFO, stat.S_IFSOCK}
    | {stat.S_IFCHR, stat.S_IFBLK}
)


def create(edit: Edit, call: Create, ino: int) -> None:
    if call.unnamed:
        _create_unnamed(edit, call, ino)
    else:
        directory = _directory_for_new_name(edit, call.ino, call.name)
        _add_entry(edit, directory, call.name, _new_inode(edit, call, directory, ino))
    edit.value = ino


def _create_unnamed(edit: Edit, call: Create, ino: int) -> None:
    """A file of O_TMPFILE is born an orphan."""
    directory = tree.as_directory(edit.inode(call.ino))
    if call.name or not stat.S_ISREG(call.mode):
        raise CallError(errno.EINVAL)
    if directory.nlink == 0:
        raise CallError(errno.EPERM)
    if call.linkable:
        if not edit.use(TMPFILES):
            raise CallError(errno.EOPNOTSUPP)
        edit.linkable = ino
    _new_inode(edit, call, directory, ino)
    edit.rows[rows.key_of(rows.ORPHANS, ino)] = b""
    edit.touch(directory)


def _new_inode(edit: Edit, call: Create, directory: Inode, ino: int) -> Inode:
    kind = stat.S_IFMT(call.mode)
    if kind not in TYPES or (call.target and kind != stat.S_IFLNK) or b"\0" in call.target:
        raise CallError(errno.EINVAL)
    if kind == stat.S_IFLNK and not 0 < len(call.target) <= MAX_TARGET_BYTES:
        raise CallError(errno.ENAMETOOLONG if call.target else errno.ENOENT)
    is_directory = kind == stat.S_IFDIR
    mode, gid = kind | stat.S_IMODE(call.mode), call.gid
    if directory.mode & stat.S_ISGID:
        gid = directory.gid
        mode |= stat.S_ISGID if is_directory else 0
    inode = Inode(
        ino,
        mode,
        call.uid,
        gid,
        nlink=2 if is_directory else 0 if call.unnamed else 1,
        atime=edit.now,
        mtime=edit.now,
        ctime=edit.now,
        size=len(call.target),
        rdev=call.rdev if kind in (stat.S_IFCHR, stat.S_IFBLK) else 0,
        parent=directory.ino if is_directory else 0,
        target=call.target,
        btime=edit.now,
    )
    if directory.default_acl:
        inode = acls.inherit(inode, directory.default_acl, call.masked)
    edit.add(inode)
    return inode


def link(edit: Edit, call: Link) -> None:
    inode = edit.inode(call.source)
    directory = _directory_for_new_name(edit, call.ino, call.name)
    if stat.S_ISDIR(inode.mode):
        raise CallError(errno.EPERM)
    if inode.nlink == 0:
        orphan_key = rows.key_of(rows.ORPHANS, inode.ino)
        if not edit.view.get(orphan_key):  # Only a linkable O_TMPFILE has anything in that row.
            raise CallError(errno.ENOENT)
        edit.rows[orphan_key] = None
    if inode.nlink >= MAX_LINKS:
        raise CallError(errno.EMLINK)
    _add_entry(edit, directory, call.name, inode)
    edit.change(inode, nlink=inode.nlink + 1)
    edit.new_bytes += BLOCK


def remove(edit: Edit, call: Unlink | Rmdir) -> None:
    directory = tree.as_directory(edit.inode(call.ino))
    inode = _named(edit, directory, call.name)
    _check_removable(inode, as_directory=isinstance(call, Rmdir))
    _remove_entry(edit, directory, call.name, inode)
    _drop_link(edit, inode)


def rename(edit: Edit, call: Rename, whiteout_ino: int) -> None:
    if call.flags != RENAME_EXCHANGE and call.flags & ~(RENAME_NOREPLACE | RENAME_WHITEOUT):
        raise CallError(errno.EINVAL)
    source = tree.as_directory(edit.inode(call.ino))
    target = (
        source
        if call.new_directory == call.ino
        else tree.as_directory(edit.inode(call.new_directory))
    )
    moved = _named(edit, source, call.name)
    other_ino = tree.ino_named(edit.view, target.ino, call.new_name)
    exchange = call.flags == RENAME_EXCHANGE
    if target.nlink == 0 or (exchange and not other_ino):
        raise CallError(errno.ENOENT)
    if other_ino and call.flags & RENAME_NOREPLACE:
        raise CallError(errno.EEXIST)
    other = edit.inode(other_ino) if other_ino else None
    if source is not target:
        if _contains(edit, moved, target):
            raise CallError(errno.EINVAL)
        if other is not None and _contains(edit, other, source):
            raise CallError(errno.EINVAL if exchange else errno.ENOTEMPTY)
    if other_ino == moved.ino:
        return
    if other is not None and not exchange:
        _check_removable(other, as_directory=stat.S_ISDIR(moved.mode))

    _remove_entry(edit, source, call.name, moved)
    if other is not None:
        _remove_entry(edit, edit.after.get(target.ino, target), call.new_name, other)
        if exchange:
            _move_in(edit, edit.after[source.ino], call.name, other)
        else:
            _drop_link(edit, other)
    _move_in(edit, edit.after.get(target.ino, target), call.new_name, moved)
    if call.flags & RENAME_WHITEOUT:
        _leave_whiteout(edit, call, whiteout_ino)


def _leave_whiteout(edit: Edit, call: Rename, ino: int) -> None:
    """Put a character device 0:0 at the old name. To overlayfs that means a deleted file."""
    directory = edit.inode(call.ino)
    device = Create(Once(), call.ino, call.name, stat.S_IFCHR, call.uid, call.gid)
    _add_entry(edit, directory, call.name, _new_inode(edit, device, directory, ino))


def _named(edit: Edit, directory: Inode, name: bytes) -> Inode:
    ino = tree.ino_named(edit.view, directory.ino, name)
    if not ino:
        raise CallError(errno.ENOENT)
    return edit.inode(ino)


def _directory_for_new_name(edit: Edit, ino: int, name: bytes) -> Inode:
    directory = tree.as_directory(edit.inode(ino))
    if tree.ino_named(edit.view, ino, name):
        raise CallError(errno.EEXIST)
    if directory.nlink == 0:
        raise CallError(errno.ENOENT)
    return directory


def _check_removable(inode: Inode, *, as_directory: bool) -> None:
    if stat.S_ISDIR(inode.mode) != as_directory:
        raise CallError(errno.ENOTDIR if as_directory else errno.EISDIR)
    if inode.entries:
        raise CallError(errno.ENOTEMPTY)


def _contains(edit: Edit, outer: Inode, directory: Inode) -> bool:
    """Whether `directory` is `outer` or lies below it."""
    if not stat.S_ISDIR(outer.mode):
        return False
    seen = set()
    while directory.ino not in (outer.ino, rows.ROOT):
        if directory.ino in seen:
            raise CallError(errno.EIO)  # a damaged tree, which scrub reports
        seen.add(directory.ino)
        directory = edit.inode(directory.parent)
    return directory.ino == outer.ino


def _add_entry(edit: Edit, directory: Inode, name: bytes, inode: Inode) -> None:
    edit.bind(directory.ino, name, inode.ino)
    nlink = directory.nlink + stat.S_ISDIR(inode.mode)
    edit.change(directory, mtime=edit.now, entries=directory.entries + 1, nlink=nlink)


def _remove_entry(edit: Edit, directory: Inode, name: bytes, inode: Inode) -> None:
    edit.unbind(directory.ino, name, inode.ino)
    nlink = directory.nlink - stat.S_ISDIR(inode.mode)
    edit.change(directory, mtime=edit.now, entries=directory.entries - 1, nlink=nlink)


def _move_in(edit: Edit, directory: Inode, name: bytes, inode: Inode) -> None:
    _add_entry(edit, directory, name, inode)
    edit.change(inode, parent=directory.ino if stat.S_ISDIR(inode.mode) else 0)


def _drop_link(edit: Edit, inode: Inode) -> None:
    nlink = 0 if stat.S_ISDIR(inode.mode) else inode.nlink - 1
    edit.change(inode, nlink=nlink)
    if nlink == 0:
        edit.rows[rows.key_of(rows.ORPHANS, inode.ino)] = b""
