"""Passes each change to its rule, and plans the changes that a volume makes without a call."""

import errno
import stat

from msgspec.structs import replace

from fom.base.buffer import Buffer
from goldrush.fs import acls, attributes, contents, names, tree
from goldrush.fs.edit import Edit
from goldrush.protocol import calls, rows
from goldrush.protocol.calls import CallError
from goldrush.protocol.records import MAX_BLOCKS
from goldrush.protocol.rows import Inode
from goldrush.protocol.settings import Settings


def plan(edit: Edit, call: calls.Change, data: Buffer, new_ino: int) -> None:
    """Write a call's effect into `edit`, or raise CallError. A new inode is numbered `new_ino`."""
    if isinstance(call, calls.Write | calls.Append):
        contents.write(edit, call, data)
    elif isinstance(call, calls.Create):
        names.create(edit, call, new_ino)
    elif isinstance(call, calls.SetAttr):
        attributes.set_attributes(edit, call)
    elif isinstance(call, calls.Unlink | calls.Rmdir):
        names.remove(edit, call)
    elif isinstance(call, calls.Rename):
        names.rename(edit, call, new_ino)
    elif isinstance(call, calls.Link):
        names.link(edit, call)
    elif isinstance(call, calls.Fallocate):
        contents.fallocate(edit, call)
    elif isinstance(call, calls.SetAcl):
        acls.set_acl(edit, call)
    elif isinstance(call, calls.CloseWritten):
        edit.closed = edit.inode(call.ino)
    else:
        assert isinstance(call, calls.SetXattr)
        attributes.set_xattr(edit, call)


def check_raw(edit: Edit, call: calls.Change) -> None:
    """Refuse anything but a change to the bytes of a raw volume's disk, within its present size."""
    if not isinstance(call, calls.Write | calls.Fallocate):
        raise CallError(errno.EPERM)
    if any(inode.size != edit.before[ino].size for ino, inode in edit.after.items()):
        raise CallError(errno.ENOSPC)


def make_root(edit: Edit, settings: Settings) -> None:
    """Give a new volume its root directory, and a raw volume its one file too."""
    uid, gid = settings.owner
    times = edit.now, edit.now, edit.now
    raw = settings.raw_size is not None
    mode = stat.S_IFDIR | 0o755
    root = Inode(rows.ROOT, mode, uid, gid, 2, *times, parent=rows.ROOT, entries=int(raw))
    edit.add(replace(root, btime=edit.now))
    if settings.raw_size is not None:
        mode = stat.S_IFREG | 0o600
        edit.add(Inode(rows.RAW_DISK, mode, uid, gid, 1, *times, size=settings.raw_size))
        edit.bind(rows.ROOT, b"disk", rows.RAW_DISK)


def grow_disk(edit: Edit, size: int) -> None:
    """A senseless stream can leave a volume without its disk, until a snapshot is restored."""
    disk = tree.find_inode(edit.view, rows.RAW_DISK)
    if disk is not None and stat.S_ISREG(disk.mode) and disk.size < size:
        contents.truncate(edit, disk, size)


def free_orphan(edit: Edit, ino: int) -> None:
    """Delete an inode that has no name and that no mount uses any more, with all that it holds."""
    edit.rows[rows.key_of(rows.ORPHANS, ino)] = None
    inode = tree.find_inode(edit.view, ino)
    if inode is None or inode.nlink:
        return
    for name in tree.xattrs_of(edit.view, inode):
        edit.rows[rows.xattr_key(ino, name)] = None
    if inode.reserved:
        edit.rows[rows.key_of(rows.RESERVED, ino)] = None
    if inode.blocks:
        edit.put_blocks(ino, 0, MAX_BLOCKS)
    edit.free(inode)
