"""The rules for making, linking, renaming and removing names. The kernel checks permissions."""

import errno
import stat

from goldrush.fs import tree
from goldrush.fs.edit import Edit
from goldrush.protocol import rows
from goldrush.protocol.calls import (
    RENAME_EXCHANGE,
    RENAME_NOREPLACE,
    CallError,
    Create,
    Link,
    Rename,
    Rmdir,
    Unlink,
)
from goldrush.protocol.records import BLOCK
from goldrush.protocol.rows import Inode

MAX_LINKS = 65000
MAX_TARGET = 4095
TYPES = frozenset(
    {stat.S_IFREG, stat.S_IFDIR, stat.S_IFLNK, stat.S_IFIFO, stat.S_IFSOCK}
    | {stat.S_IFCHR, stat.S_IFBLK}
)


def create(edit: Edit, call: Create, ino: int) -> None:
    folder = _folder_with_room(edit, call.ino, call.name)
    kind = stat.S_IFMT(call.mode)
    if kind not in TYPES or (call.target and kind != stat.S_IFLNK) or b"\0" in call.target:
        raise CallError(errno.EINVAL)
    if kind == stat.S_IFLNK and not 0 < len(call.target) <= MAX_TARGET:
        raise CallError(errno.ENAMETOOLONG if call.target else errno.ENOENT)
    is_folder = kind == stat.S_IFDIR
    mode, gid = kind | stat.S_IMODE(call.mode), call.gid
    if folder.mode & stat.S_ISGID:
        gid = folder.gid
        mode |= stat.S_ISGID if is_folder else 0
    inode = Inode(
        ino,
        mode,
        call.uid,
        gid,
        nlink=2 if is_folder else 1,
        atime=edit.now,
        mtime=edit.now,
        ctime=edit.now,
        size=len(call.target),
        rdev=call.rdev if kind in (stat.S_IFCHR, stat.S_IFBLK) else 0,
        parent=folder.ino if is_folder else 0,
        target=call.target,
    )
    _enter(edit, folder, call.name, inode)
    edit.add(inode)
    edit.value = ino


def link(edit: Edit, call: Link) -> None:
    inode = edit.inode(call.source)
    folder = _folder_with_room(edit, call.ino, call.name)
    if stat.S_ISDIR(inode.mode):
        raise CallError(errno.EPERM)
    if inode.nlink == 0:
        raise CallError(errno.ENOENT)
    if inode.nlink >= MAX_LINKS:
        raise CallError(errno.EMLINK)
    _enter(edit, folder, call.name, inode)
    edit.change(inode, nlink=inode.nlink + 1)
    edit.new_bytes += BLOCK


def remove(edit: Edit, call: Unlink | Rmdir) -> None:
    folder = tree.as_folder(edit.inode(call.ino))
    inode = _named(edit, folder, call.name)
    _check_removable(inode, as_folder=isinstance(call, Rmdir))
    _leave(edit, folder, call.name, inode)
    _drop_link(edit, inode)


def rename(edit: Edit, call: Rename) -> None:
    if call.flags not in (0, RENAME_NOREPLACE, RENAME_EXCHANGE):
        raise CallError(errno.EINVAL)
    source = tree.as_folder(edit.inode(call.ino))
    target = source if call.new_folder == call.ino else tree.as_folder(edit.inode(call.new_folder))
    moved = _named(edit, source, call.name)
    other_ino = tree.ino_named(edit.view, target.ino, call.new_name)
    exchange = call.flags == RENAME_EXCHANGE
    if target.nlink == 0 or (exchange and not other_ino):
        raise CallError(errno.ENOENT)
    if other_ino and call.flags == RENAME_NOREPLACE:
        raise CallError(errno.EEXIST)
    other = edit.inode(other_ino) if other_ino else None
    if source is not target:
        if _holds(edit, moved, target):
            raise CallError(errno.EINVAL)
        if other is not None and _holds(edit, other, source):
            raise CallError(errno.EINVAL if exchange else errno.ENOTEMPTY)
    if other_ino == moved.ino:
        return
    if other is not None and not exchange:
        _check_removable(other, as_folder=stat.S_ISDIR(moved.mode))

    _leave(edit, source, call.name, moved)
    if other is not None:
        _leave(edit, edit.after.get(target.ino, target), call.new_name, other)
        if exchange:
            _move_in(edit, edit.after[source.ino], call.name, other)
        else:
            _drop_link(edit, other)
    _move_in(edit, edit.after.get(target.ino, target), call.new_name, moved)


def _named(edit: Edit, folder: Inode, name: bytes) -> Inode:
    ino = tree.ino_named(edit.view, folder.ino, name)
    if not ino:
        raise CallError(errno.ENOENT)
    return edit.inode(ino)


def _folder_with_room(edit: Edit, ino: int, name: bytes) -> Inode:
    folder = tree.as_folder(edit.inode(ino))
    if tree.ino_named(edit.view, ino, name):
        raise CallError(errno.EEXIST)
    if folder.nlink == 0:
        raise CallError(errno.ENOENT)
    return folder


def _check_removable(inode: Inode, *, as_folder: bool) -> None:
    if stat.S_ISDIR(inode.mode) != as_folder:
        raise CallError(errno.ENOTDIR if as_folder else errno.EISDIR)
    if inode.entries:
        raise CallError(errno.ENOTEMPTY)


def _holds(edit: Edit, outer: Inode, folder: Inode) -> bool:
    """Whether `folder` is `outer` or lies below it."""
    if not stat.S_ISDIR(outer.mode):
        return False
    seen = set()
    while folder.ino not in (outer.ino, rows.ROOT):
        if folder.ino in seen:
            raise CallError(errno.EIO)  # a damaged tree, which scrub reports
        seen.add(folder.ino)
        folder = edit.inode(folder.parent)
    return folder.ino == outer.ino


def _enter(edit: Edit, folder: Inode, name: bytes, inode: Inode) -> None:
    edit.bind(folder.ino, name, inode.ino)
    nlink = folder.nlink + stat.S_ISDIR(inode.mode)
    edit.change(folder, mtime=edit.now, entries=folder.entries + 1, nlink=nlink)


def _leave(edit: Edit, folder: Inode, name: bytes, inode: Inode) -> None:
    edit.unbind(folder.ino, name, inode.ino)
    nlink = folder.nlink - stat.S_ISDIR(inode.mode)
    edit.change(folder, mtime=edit.now, entries=folder.entries - 1, nlink=nlink)


def _move_in(edit: Edit, folder: Inode, name: bytes, inode: Inode) -> None:
    _enter(edit, folder, name, inode)
    edit.change(inode, parent=folder.ino if stat.S_ISDIR(inode.mode) else 0)


def _drop_link(edit: Edit, inode: Inode) -> None:
    nlink = 0 if stat.S_ISDIR(inode.mode) else inode.nlink - 1
    edit.change(inode, nlink=nlink)
    if nlink == 0:
        edit.rows[rows.key_of(rows.ORPHANS, inode.ino)] = b""
