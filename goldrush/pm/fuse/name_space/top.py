"""Answers the kernel for the top, and has a volume mounted when a call reaches its placeholder.

Mounting needs the lock of the placeholder, and its name in the kernel's cache. So a request can
wait for the mount only if its caller holds no such lock, and is not the first to look that name up.

1. We keep all names in the kernel's cache, with no timeout, by listing the top now and then. The
   kernel then asks only whether a name is still good, and holds no lock. That request waits for the
   mount, and the caller walks on into the volume. This is the usual way.
2. A call may still get to the placeholder itself. It gets ESTALE, on which the kernel walks the
   path again. By then the name is in its cache.
"""

import errno
import logging
import stat
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any

import trio
from msgspec.structs import replace
from xxhash import xxh3_64_intdigest

from fom.base.wakeup import Wakeup
from fom.client.catalog import ServiceCatalog
from goldrush.pm.fuse.handlers.interrupts import Interrupts
from goldrush.pm.fuse.handlers.late_writes import LateWrites
from goldrush.pm.fuse.mount.connection import KernelConnection
from goldrush.pm.fuse.name_space.listers import placeholder
from goldrush.pm.fuse.name_space.volumes import Volumes
from goldrush.pm.fuse.transport import replies, requests
from goldrush.pm.fuse.transport.callers import Look
from goldrush.pm.fuse.transport.dispatcher import Handler
from goldrush.pm.fuse.transport.requests import FuseRequest
from goldrush.pm.fuse.transport.slots import Slot
from goldrush.pm.fuse.transport.wire import Opcode
from goldrush.protocol.calls import CallError, Usage
from goldrush.protocol.rows import ROOT

log = logging.getLogger(__name__)

MOUNTED_NAME_SECONDS = 1.0  # for which the kernel goes into a mounted volume without asking the top
MOUNT_WAIT_SECONDS = 5.0  # for a lookup, in case its name has just left the kernel's cache
RELIST_SECONDS = 2.0  # after the kernel has dropped a name from its cache
_TOP_SECONDS = 3600.0
_CHANGES = (
    *(Opcode.SETATTR, Opcode.MKNOD, Opcode.MKDIR, Opcode.SYMLINK, Opcode.LINK, Opcode.CREATE),
    *(Opcode.UNLINK, Opcode.RMDIR, Opcode.RENAME, Opcode.RENAME2, Opcode.TMPFILE),
    *(Opcode.SETXATTR, Opcode.REMOVEXATTR),
)


def _node_of(name: str) -> int:
    """It depends on the name alone, so a new process needs to be told nothing."""
    return xxh3_64_intdigest(name.encode()) | 1 << 63


def _small(node: int) -> int:
    """A placeholder's inode number, and its offset in the listing, which fit 32-bit programs."""
    return 3 + node % ((1 << 31) - 3)


class Top:
    """The handlers of the top's requests, and the dispatcher's `Hooks`."""

    def __init__(
        self,
        connection: KernelConnection,
        catalog: ServiceCatalog,
        volumes: Volumes,
        nursery: trio.Nursery,
    ) -> None:
        self._channel = connection.channel
        self._catalog = catalog
        self._volumes = volumes
        self._listers = volumes.listers
        self._names: dict[int, str] = {}  # by node: those that the kernel may have been given
        self._is_informed = trio.Event()
        self._relist = Wakeup()
        no_writes = LateWrites(self._channel, nursery)
        self._interrupts = Interrupts(connection.dispatcher, nursery, no_writes, lambda: None)
        self.late, self.wait_for_late = no_writes.pending, no_writes.wait
        self.errno_of = self._interrupts.errno_of

    def handlers(self) -> dict[int, Handler]:
        def at_top(answer: Callable[[Any], bytes]) -> Callable[[Any], Awaitable[bytes]]:
            return partial(self._answer_or_mount, answer)

        return {
            **dict.fromkeys(_CHANGES, Handler(FuseRequest, self._change)),
            Opcode.INTERRUPT: Handler(
                requests.InterruptRequest, self._interrupts.interrupt, replies=False
            ),
            Opcode.FORGET: Handler(FuseRequest, self._forget, replies=False),
            Opcode.BATCH_FORGET: Handler(FuseRequest, self._forget, replies=False),
            Opcode.LOOKUP: Handler(requests.NameRequest, self._lookup),
            Opcode.GETATTR: Handler(FuseRequest, at_top(_attributes)),
            Opcode.GETXATTR: Handler(FuseRequest, at_top(_no_xattr)),
            Opcode.LISTXATTR: Handler(requests.ListXattrRequest, at_top(_no_xattrs)),
            Opcode.STATFS: Handler(FuseRequest, at_top(lambda _: replies.statfs(Usage(0, 0, 0)))),
            Opcode.OPENDIR: Handler(FuseRequest, at_top(self._open)),
            Opcode.RELEASEDIR: Handler(requests.HandleRequest, self._close),
            Opcode.READDIRPLUS: Handler(requests.TransferRequest, self._list),
        }

    def resumed(self, slot: Slot) -> None:
        if slot.is_interrupted:
            self._interrupts.signalled(slot.unique)

    def resumed_request_ended(self, unique: int) -> None:
        """It has made no change."""

    async def clear_place(self, name: str) -> None:
        """Invalidating a name also detaches what is mounted on it, in every mount namespace."""
        drop = partial(self._channel.drop_name, ROOT, name.encode())
        await trio.to_thread.run_sync(drop, abandon_on_cancel=True)

    async def follow_catalog(self) -> None:
        seen = None
        while True:
            while self._catalog.entries is seen:
                await self._catalog.changed.wait()
            seen = self._catalog.entries
            self._volumes.read_catalog()
            self._names = {_node_of(name): name for name in self._shown()}
            self._is_informed.set()
            self._relist.schedule()

    async def keep_names_cached(self, listed: Callable[[], None]) -> None:
        """`listed` runs after each time."""
        while True:
            await self._relist.wait_scheduled()
            if (path := self._volumes.find_top()) is not None:
                await self._volumes.helpers.list_directory(path)
            listed()

    def _shown(self) -> set[str]:
        """A mounted volume stays, even if it is not listed, until its own link says it is gone."""
        return self._volumes.listed.keys() | self._volumes.places.keys()

    async def _forget(self, request: FuseRequest) -> None:
        self._relist.schedule(RELIST_SECONDS)

    async def _lookup(self, request: requests.NameRequest) -> bytes:
        volumes, name = self._volumes, request.name.decode(errors="replace")
        if request.ino != ROOT:
            raise await self._try_again(request)
        if name not in volumes.places:
            await self._is_informed.wait()
            if name not in volumes.listed:
                raise CallError(errno.ENOENT)
        if not volumes.is_mounted(name) and await self._needs_volume(request):
            volumes.start_mounting(name)
            if self._channel.knows(_node_of(name)):
                with trio.move_on_after(MOUNT_WAIT_SECONDS):
                    if not await volumes.mount(name):
                        raise CallError(errno.EIO)
        return self._entry(name)

    def _entry(self, name: str) -> bytes:
        node, seconds = _node_of(name), MOUNTED_NAME_SECONDS * self._volumes.is_mounted(name)
        return replies.entry(node, placeholder(_small(node)), seconds, 0.0)

    async def _needs_volume(self, request: FuseRequest) -> bool:
        if request.pid in self._volumes.helpers.pids:
            return False
        return await self._listers.look_of(request) is not Look.WITHOUT_MOUNTING

    async def _name_of(self, request: FuseRequest) -> str:
        await self._is_informed.wait()
        if (name := self._names.get(request.ino)) is None:
            raise CallError(errno.ENOENT)
        return name

    async def _answer_or_mount(self, answer: Callable[[Any], bytes], request: FuseRequest) -> bytes:
        """For a request that holds no lock."""
        if request.ino == ROOT or not await self._needs_volume(request):
            return answer(request)
        name = await self._name_of(request)
        self._volumes.forget_if_gone(name)
        raise CallError(errno.ESTALE if await self._volumes.mount(name) else errno.EIO)

    async def _try_again(self, request: FuseRequest) -> CallError:
        """For a request that holds the placeholder's lock. The next walk waits for the mount."""
        name = await self._name_of(request)
        self._volumes.forget_if_gone(name)
        self._volumes.start_mounting(name)
        return CallError(errno.ESTALE)

    async def _change(self, request: FuseRequest) -> None:
        raise CallError(errno.EPERM) if request.ino == ROOT else await self._try_again(request)

    def _open(self, request: FuseRequest) -> bytes:
        """The handle is the opener's thread, since its closing names no caller."""
        self._listers.opened(request.pid)
        return replies.opened(request.pid, direct_io=False, keep_pages=False)

    async def _close(self, request: requests.HandleRequest) -> None:
        self._listers.closed(request.handle)

    async def _list(self, request: requests.TransferRequest) -> bytes:
        await self._is_informed.wait()
        dots = ((1, "."), (2, ".."))
        names = sorted((_small(_node_of(name)), name) for name in self._shown())
        parts, room = [], request.size
        for offset, name in (*dots, *names):
            if offset > request.offset:
                entry, ino = (self._entry(name), offset) if offset > 2 else (replies.NO_ENTRY, ROOT)
                part = replies.listed(entry, name.encode(), ino, stat.S_IFDIR, offset)
                if (room := room - len(part)) < 0:
                    break
                parts.append(part)
        return b"".join(parts)


def _attributes(request: FuseRequest) -> bytes:
    if request.ino != ROOT:
        return replies.attributes(placeholder(_small(request.ino)), 0.0)
    # A link count of 1 tells `find` that the number of subdirectories is not known.
    top = replace(placeholder(ROOT), mode=stat.S_IFDIR | 0o555, nlink=1)
    return replies.attributes(top, _TOP_SECONDS)


def _no_xattr(request: FuseRequest) -> bytes:
    raise CallError(errno.ENODATA)


def _no_xattrs(request: requests.ListXattrRequest) -> bytes:
    return replies.sized(b"", request.room)
