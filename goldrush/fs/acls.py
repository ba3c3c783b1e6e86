"""The rules for access control lists, which are those of ext4. The kernel checks access by them.

They keep one invariant: an inode's access ACL agrees with its mode, and says more than that does.
"""

import errno
import stat

from msgspec.structs import replace

from goldrush.fs import privileges
from goldrush.fs.edit import Edit
from goldrush.protocol.acl import AclEntry, AclTag, decode_acl, encode_acl
from goldrush.protocol.calls import CallError, SetAcl
from goldrush.protocol.features import ACLS
from goldrush.protocol.rows import Inode

_PERMISSIONS = 0o777


def set_acl(edit: Edit, call: SetAcl) -> None:
    inode = edit.inode(call.ino)
    entries = decode_acl(call.acl) if call.acl else []
    if stat.S_ISLNK(inode.mode):
        raise CallError(errno.EOPNOTSUPP)
    if call.default:
        if entries and not stat.S_ISDIR(inode.mode):
            raise CallError(errno.EACCES)
        changed = edit.change(inode, default_acl=call.acl)
    elif entries:
        mode = inode.mode & ~_PERMISSIONS | _mode_of(entries)
        if mode & stat.S_ISGID and (
            call.drop_setgid or not privileges.is_in_group(call.writer, inode.gid)
        ):
            mode &= ~stat.S_ISGID
        changed = edit.change(inode, mode=mode, acl=_stored(entries))
    else:
        changed = edit.change(inode, acl=b"")
    if (changed.acl or changed.default_acl) and not edit.use(ACLS):
        raise CallError(errno.EOPNOTSUPP)
    edit.new_bytes += max(_size(changed) - _size(inode), 0)


def after_chmod(acl: bytes, mode: int) -> bytes:
    return _stored(_with_mode(decode_acl(acl), mode))


def inherit(inode: Inode, default_acl: bytes, masked: int) -> Inode:
    """A new inode as it is under a default ACL, which stands in for the umask.

    `masked` has the bits that the umask took from the mode that was asked for.
    """
    if stat.S_ISLNK(inode.mode):
        return inode
    entries = decode_acl(default_acl)
    permissions = (inode.mode | masked) & _mode_of(entries)
    return replace(
        inode,
        mode=inode.mode & ~_PERMISSIONS | permissions,
        acl=_stored(_with_mode(entries, permissions)),
        default_acl=default_acl if stat.S_ISDIR(inode.mode) else b"",
    )


def _shifts(entries: list[AclEntry]) -> dict[int, int]:
    """The tags of the three entries that the mode shows, and where each stands in it."""
    has_mask = any(entry.tag == AclTag.MASK for entry in entries)
    return {AclTag.OWNER: 6, AclTag.MASK if has_mask else AclTag.OWNING_GROUP: 3, AclTag.OTHER: 0}


def _mode_of(entries: list[AclEntry]) -> int:
    shifts = _shifts(entries)
    return sum(entry.allowed << shifts[entry.tag] for entry in entries if entry.tag in shifts)


def _with_mode(entries: list[AclEntry], mode: int) -> list[AclEntry]:
    shifts = _shifts(entries)
    return [
        entry._replace(allowed=mode >> shifts[entry.tag] & 7) if entry.tag in shifts else entry
        for entry in entries
    ]


def _stored(entries: list[AclEntry]) -> bytes:
    """An access ACL without a mask has only the mode's three entries, and is not stored."""
    return encode_acl(entries) if AclTag.MASK in _shifts(entries) else b""


def _size(inode: Inode) -> int:
    return len(inode.acl) + len(inode.default_acl)
