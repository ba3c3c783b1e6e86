"""The requests about extended attributes, as which the kernel also passes ACLs."""

import errno
from functools import partial

from goldrush.pm.fuse.handlers.watching import read_changes
from goldrush.pm.fuse.handlers.writes import naming_writer
from goldrush.pm.fuse.kernel_cache.cache import KernelCache
from goldrush.pm.fuse.transport import replies, requests
from goldrush.pm.fuse.transport.channel import Channel
from goldrush.pm.fuse.transport.dispatcher import Handler
from goldrush.pm.fuse.transport.wire import InitFlag, Opcode
from goldrush.protocol.acl import ACCESS, DEFAULT
from goldrush.protocol.calls import CallError, Writer
from goldrush.protocol.feed import CHANGES

_NAMESPACES = (b"user.", b"trusted.", b"security.")


class Xattrs:
    def __init__(self, channel: Channel, cache: KernelCache) -> None:
        self._channel = channel
        self._pm = cache.pm
        self._acls = cache.acls

    def handlers(self) -> dict[int, Handler]:
        return {
            Opcode.GETXATTR: Handler(requests.GetXattrRequest, self.get),
            Opcode.LISTXATTR: Handler(requests.ListXattrRequest, self.names),
            Opcode.SETXATTR: Handler(requests.SetXattrRequest, self.set),
            Opcode.REMOVEXATTR: Handler(requests.NameRequest, self.remove),
        }

    async def get(self, request: requests.GetXattrRequest) -> bytes:
        name = request.name
        if name.startswith(_NAMESPACES):
            value = await self._pm.getxattr(request.ino, name)
        elif name in (ACCESS, DEFAULT):
            value = (await self._acls.of(self._pm, request.ino)).get(name, b"")
            if not value:
                raise CallError(errno.ENODATA)
        elif name.startswith(CHANGES):
            value = await read_changes(self._pm, request)
        else:
            raise CallError(errno.EOPNOTSUPP)
        return replies.sized(value, request.room)

    async def names(self, request: requests.ListXattrRequest) -> bytes:
        names = await self._pm.listxattr(request.ino)
        names += await self._acls.of(self._pm, request.ino)
        shown = (name for name in names if request.uid == 0 or not name.startswith(b"trusted."))
        return replies.sized(b"".join(name + b"\0" for name in shown), request.room)

    async def set(self, request: requests.SetXattrRequest) -> None:
        is_extended = bool(self._channel.features & InitFlag.SETXATTR_EXT)
        name, drops_setgid = request.name_and_setgid(is_extended)
        if name in (ACCESS, DEFAULT):
            send = partial(self._set_acl, request.ino, name, request.value, drops_setgid)
            await naming_writer(request, send, privileged=is_extended or request.uid == 0)
        else:
            await self._pm.setxattr(request.ino, _stored(name), request.value, request.flags)

    async def remove(self, request: requests.NameRequest) -> None:
        if request.name in (ACCESS, DEFAULT):
            await self._set_acl(request.ino, request.name, b"", False, None)
        else:
            await self._pm.removexattr(request.ino, _stored(request.name))

    async def _set_acl(
        self, ino: int, name: bytes, acl: bytes, drop_setgid: bool, writer: Writer | None
    ) -> None:
        inode = await self._pm.newer.set_acl(
            ino, acl, default=name == DEFAULT, drop_setgid=drop_setgid, writer=writer
        )
        self._acls.note(ino, inode)


def _stored(name: bytes) -> bytes:
    """The name, if it is one under which a volume stores attributes."""
    if not name.startswith(_NAMESPACES):
        raise CallError(errno.EOPNOTSUPP)
    return name
