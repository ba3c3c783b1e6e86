"""Treats root as the user nobody, for a credential that was issued with `--root-squash`.

The kernel lets root pass every check of permissions, so the checks are made here instead. That
keeps an honest machine's root to nobody's rights. The primary limits a dishonest one.
"""

import errno
import os
import stat
from collections.abc import Awaitable, Callable, Mapping
from typing import Any

from msgspec.structs import replace

from goldrush.pm.fuse.kernel_cache.cache import KernelCache
from goldrush.pm.fuse.transport import callers, requests
from goldrush.pm.fuse.transport.dispatcher import Handler
from goldrush.pm.fuse.transport.wire import Opcode
from goldrush.protocol.acl import ACCESS, DEFAULT, Rights
from goldrush.protocol.calls import NOW, CallError
from goldrush.protocol.rows import Inode

NOBODY = 65534
_FOR_EXECVE = 0x20
_OPEN_NEEDS = {os.O_RDONLY: os.R_OK, os.O_WRONLY: os.W_OK}

Check = Callable[[Any], Awaitable[None]]


class RootSquash:
    def __init__(self, cache: KernelCache) -> None:
        self._pm = cache.pm
        self._nodes = cache.nodes

    def wrap(self, table: Mapping[int, Handler]) -> dict[int, Handler]:
        makers = Opcode.MKNOD, Opcode.MKDIR, Opcode.SYMLINK, Opcode.CREATE, Opcode.TMPFILE
        checks: dict[int, Check] = {
            **dict.fromkeys((*makers, Opcode.LINK), self._check_new_name),
            **dict.fromkeys((Opcode.UNLINK, Opcode.RMDIR), self._check_removal),
            **dict.fromkeys((Opcode.RENAME, Opcode.RENAME2), self._check_rename),
            **dict.fromkeys((Opcode.SETXATTR, Opcode.REMOVEXATTR), self._check_xattr_change),
            Opcode.GETXATTR: self._check_xattr_read,
            Opcode.LOOKUP: self._check_lookup,
            Opcode.READDIRPLUS: self._check_listing,
            Opcode.OPEN: self._check_open,
            Opcode.SETATTR: self._check_setattr,
        }
        return dict(table) | {code: _checked(table[code], check) for code, check in checks.items()}

    async def _require(self, ino: int, wanted: int) -> Inode:
        """The kernel may have cached the path, so the directories above are checked here too."""
        inode = await self._pm.getattr(ino)
        if not _allows(inode, wanted):
            raise CallError(errno.EACCES)
        node, seen = self._nodes.get(ino), {ino}
        while node is not None and node.names and (node := node.names[-1][0]).ino not in seen:
            seen.add(node.ino)
            if not _allows(await self._pm.getattr(node.ino), os.X_OK):
                raise CallError(errno.EACCES)
        return inode

    async def _check_lookup(self, request: requests.NameRequest) -> None:
        if request.name not in (b".", b".."):
            await self._require(request.ino, os.X_OK)

    async def _check_listing(self, request: requests.FuseRequest) -> None:
        await self._require(request.ino, os.R_OK)

    async def _check_new_name(self, request: requests.FuseRequest) -> None:
        await self._require(request.ino, os.W_OK | os.X_OK)

    async def _check_removal(self, request: requests.NameRequest) -> None:
        await self._require_removable(request.ino, request.name)

    async def _check_rename(self, request: requests.RenameRequest) -> None:
        await self._require_removable(request.ino, request.name)
        await self._require_removable(request.new_directory, request.new_name)

    async def _require_removable(self, parent: int, name: bytes) -> None:
        directory = await self._require(parent, os.W_OK | os.X_OK)
        if directory.mode & stat.S_ISVTX and directory.uid != NOBODY:
            inode = await self._pm.lookup(parent, name)
            if inode is not None and inode.uid != NOBODY:
                raise CallError(errno.EPERM)

    async def _check_open(self, request: requests.OpenRequest) -> None:
        flags = request.flags
        wanted = _OPEN_NEEDS.get(flags & os.O_ACCMODE, os.R_OK | os.W_OK)
        wanted |= os.W_OK if flags & os.O_TRUNC else 0
        await self._require(request.ino, os.X_OK if flags & _FOR_EXECVE else wanted)

    async def _check_setattr(self, request: requests.SetAttrRequest) -> None:
        truncates_by_name = request.size is not None and request.handle is None
        inode = await self._require(request.ino, os.W_OK if truncates_by_name else 0)
        gives_away = request.new_uid not in (None, inode.uid)
        if gives_away or request.new_gid not in (None, inode.gid, NOBODY):
            raise CallError(errno.EPERM)
        if inode.uid != NOBODY and request.size is None:
            times = {request.atime, request.mtime} - {None}
            if times - {NOW} or (request.mode, request.new_uid, request.new_gid) != (None,) * 3:
                raise CallError(errno.EPERM)
            if times and not _allows(inode, os.W_OK):
                raise CallError(errno.EACCES)

    async def _check_xattr_read(self, request: requests.GetXattrRequest) -> None:
        if request.name.startswith(b"user."):
            await self._require(request.ino, os.R_OK)

    async def _check_xattr_change(
        self, request: requests.SetXattrRequest | requests.NameRequest
    ) -> None:
        name = request.head if isinstance(request, requests.SetXattrRequest) else request.name
        is_acl = name.endswith((ACCESS, DEFAULT))
        inode = await self._require(request.ino, 0 if is_acl else os.W_OK)
        if is_acl and inode.uid != NOBODY:
            raise CallError(errno.EPERM)


def _allows(inode: Inode, wanted: int) -> bool:
    return Rights.of(inode).allow(wanted, NOBODY, (NOBODY,))


def _checked(handler: Handler, check: Check) -> Handler:
    async def work(request: requests.FuseRequest) -> bytes | None:
        if request.uid == 0:
            try:
                await check(request)
            except CallError:
                if not callers.is_own_helper(request.pid):  # as those that follow moved directories
                    raise
            request = replace(request, uid=NOBODY, gid=NOBODY)
        elif request.gid == 0:
            request = replace(request, gid=NOBODY)
        return await handler.work(request)

    return handler._replace(work=work)
