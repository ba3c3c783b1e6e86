"""The few permission rules that the kernel leaves to a FUSE file system."""

import os
import stat

from goldrush.pm.fuse.transport.callers import groups_of
from goldrush.pm.fuse.transport.requests import FuseRequest
from goldrush.protocol.acl import Rights
from goldrush.protocol.rows import Inode

_NEEDED = {os.O_RDONLY: os.R_OK, os.O_WRONLY: os.W_OK}


def may_open(inode: Inode, flags: int, caller: FuseRequest) -> bool:
    needed = _NEEDED.get(flags & os.O_ACCMODE, os.R_OK | os.W_OK)
    if flags & os.O_TRUNC:
        needed |= os.W_OK
    groups = {caller.gid, *groups_of(caller.pid)}
    return caller.uid == 0 or Rights.of(inode).allow(needed, caller.uid, groups)


def without_setuid(inode: Inode, caller: FuseRequest) -> int | None:
    """The mode that a file is left with when `caller` changes it, or None if it stays."""
    lost = inode.mode & stat.S_ISUID
    if inode.mode & stat.S_ISGID and (
        inode.mode & stat.S_IXGRP or not (caller.uid == 0 or _in_group(caller, inode.gid))
    ):
        lost |= stat.S_ISGID
    return stat.S_IMODE(inode.mode) & ~lost if lost and not stat.S_ISDIR(inode.mode) else None


def _in_group(caller: FuseRequest, gid: int) -> bool:
    return gid == caller.gid or gid in groups_of(caller.pid)
