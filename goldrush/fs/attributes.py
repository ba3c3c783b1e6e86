"""The rules for changing an inode's attributes, extended ones included."""

import errno
import os
import stat

from goldrush.fs import acls, contents, privileges
from goldrush.fs.edit import Edit
from goldrush.protocol import acl, rows
from goldrush.protocol.calls import NOW, CallError, SetAttr, SetXattr

MAX_XATTR_VALUE_BYTES = 1 << 16
MAX_XATTR_BYTES = 1 << 18  # all of one inode's names and values together


def set_attributes(edit: Edit, call: SetAttr) -> None:
    inode = edit.inode(call.ino)
    if call.size is not None:
        inode = contents.truncate(edit, inode, call.size)
    if (call.uid, call.gid) != (None, None) and not stat.S_ISDIR(inode.mode):
        inode = privileges.drop_capabilities(edit, inode)
    fields: dict[str, int | bytes] = {}
    if call.mode is not None:
        fields["mode"] = stat.S_IFMT(inode.mode) | call.mode & 0o7777
        if inode.acl:
            fields["acl"] = acls.after_chmod(inode.acl, call.mode)
    if call.uid is not None:
        fields["uid"] = call.uid
    if call.gid is not None:
        fields["gid"] = call.gid
    if call.atime is not None:
        fields["atime"] = edit.now if call.atime == NOW else call.atime
    if call.mtime is not None:
        fields["mtime"] = edit.now if call.mtime == NOW else call.mtime
    edit.change(inode, **fields)


def set_xattr(edit: Edit, call: SetXattr) -> None:
    inode = edit.inode(call.ino)
    if not 0 < len(call.name) <= rows.MAX_NAME or b"\0" in call.name:
        raise CallError(errno.ERANGE)
    if call.name in (acl.ACCESS, acl.DEFAULT):  # They lie in the inode's row, and have `SetAcl`.
        raise CallError(errno.EOPNOTSUPP)
    if call.value is not None and len(call.value) > MAX_XATTR_VALUE_BYTES:
        raise CallError(errno.E2BIG)
    key = rows.xattr_key(inode.ino, call.name)
    old = edit.view.get(key)
    if old is None and (call.value is None or call.flags & os.XATTR_REPLACE):
        raise CallError(errno.ENODATA)
    if old is not None and call.flags & os.XATTR_CREATE:
        raise CallError(errno.EEXIST)
    growth = _size(call.name, call.value) - _size(call.name, old)
    if inode.xattrs + growth > MAX_XATTR_BYTES:
        raise CallError(errno.ENOSPC)
    edit.rows[key] = call.value
    edit.new_bytes += max(growth, 0)
    edit.change(inode, xattrs=inode.xattrs + growth)


def _size(name: bytes, value: bytes | None) -> int:
    return 0 if value is None else len(name) + len(value)
