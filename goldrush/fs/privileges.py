"""The privileges that a file loses when it is changed: its capabilities, setuid and setgid.

The kernel removes those that it knows of, but its knowledge can be out of date, and on some paths
it does not look. Only the primary can remove them without a race, in the change's own record.
"""

import stat

from goldrush.fs.edit import Edit
from goldrush.protocol import rows
from goldrush.protocol.calls import ASK_AGAIN, CAPABILITY, CallError, Writer
from goldrush.protocol.rows import Inode


def drop_capabilities(edit: Edit, inode: Inode) -> Inode:
    """Remove `security.capability`, whoever the caller is, and return the inode without it."""
    if not inode.xattrs:
        return inode
    key = rows.xattr_key(inode.ino, CAPABILITY)
    value = None if key in edit.rows else edit.view.get(key)
    if value is None:
        return inode
    edit.rows[key] = None
    return edit.change(inode, xattrs=inode.xattrs - len(CAPABILITY) - len(value))


def mode_after_write(inode: Inode, writer: Writer | None) -> int:
    """The mode that is left when a caller without CAP_FSETID changes the file's contents.

    Without the group's execute bit, setgid stays if the writer is in the file's group. It also
    stays if the writer is unknown, because the mount is of a release that does not name it.
    """
    mode = inode.mode & ~stat.S_ISUID
    if mode & stat.S_ISGID and (mode & stat.S_IXGRP or not is_in_group(writer, inode.gid)):
        mode &= ~stat.S_ISGID
    return mode


def is_in_group(writer: Writer | None, gid: int) -> bool:
    if writer is None or writer.gid == gid:
        return True
    if writer.groups is None:
        raise CallError(ASK_AGAIN)
    return gid in writer.groups
