"""Recognises the calls by which a listing of the top looks at each volume, as `ls -l` does."""

import errno
import os
import stat
from collections import Counter
from collections.abc import Awaitable, Callable, Mapping
from functools import partial
from typing import Any

import trio

from goldrush.pm.fuse.mount.volume_mount import VolumeMount
from goldrush.pm.fuse.transport import callers, replies
from goldrush.pm.fuse.transport.callers import Look
from goldrush.pm.fuse.transport.dispatcher import Handler
from goldrush.pm.fuse.transport.requests import FuseRequest
from goldrush.pm.fuse.transport.wire import Opcode
from goldrush.protocol.calls import CallError
from goldrush.protocol.rows import ROOT, Inode

PATIENCE_SECONDS = 1.0  # for which a listing waits for one volume
GIVEN_UP_SECONDS = 5.0  # for which it then does not wait for that volume again

Work = Callable[[Any], Awaitable[bytes | None]]


def placeholder(ino: int) -> Inode:
    """Anyone may pass through it, which is what mounts the volume. Its times are all 0."""
    return Inode(ino, stat.S_IFDIR | 0o711, os.geteuid(), os.getegid(), 2, 0, 0, 0)


class Listers:
    """The threads that have the top open."""

    def __init__(self) -> None:
        self.threads: Counter[int] = Counter()

    def opened(self, pid: int) -> None:
        self.threads[pid] += 1

    def closed(self, pid: int) -> None:
        self.threads -= Counter([pid])

    async def look_of(self, request: FuseRequest) -> Look:
        return await callers.look_of(request.pid) if request.pid in self.threads else Look.NONE


class ListedRoot:
    """Answers a lister for the root of a volume that does not answer, with what is known of it.

    Its invariant is that no program gets into a volume on the strength of a placeholder's rights.
    """

    def __init__(self, listers: Listers, volume: VolumeMount) -> None:
        self._listers = listers
        self._volume = volume
        self._began = trio.current_time()
        self._given_up_until = 0.0
        self._unchecked: set[int] = set()  # the threads that were shown the placeholder

    def wrap(self, handlers: Mapping[int, Handler]) -> dict[int, Handler]:
        wrapped = dict(handlers)
        for opcode in (Opcode.GETATTR, Opcode.STATX, Opcode.GETXATTR, Opcode.LISTXATTR):
            real = handlers[opcode]
            wrapped[opcode] = real._replace(work=partial(self._look, opcode, real.work))
        real = handlers[Opcode.LOOKUP]
        wrapped[Opcode.LOOKUP] = real._replace(work=partial(self._lookup, real.work))
        return wrapped

    def _look(self, opcode: Opcode, real: Work, request: FuseRequest) -> Awaitable[bytes | None]:
        if request.ino == ROOT and request.pid in self._listers.threads:
            return self._look_for_lister(opcode, real, request)
        return real(request)

    async def _look_for_lister(
        self, opcode: Opcode, real: Work, request: FuseRequest
    ) -> bytes | None:
        if await self._listers.look_of(request) is Look.NONE:
            return await real(request)
        now = trio.current_time()
        deadline = (now if self._volume.pm.is_connected else self._began) + PATIENCE_SECONDS
        if now > self._given_up_until and deadline > now:
            try:
                with trio.move_on_at(deadline):
                    return await real(request)
            except CallError as error:
                if error.errno != errno.EIO:  # which is what a volume with no live copy gives
                    raise
            self._given_up_until = trio.current_time() + GIVEN_UP_SECONDS
        if opcode in (Opcode.GETXATTR, Opcode.LISTXATTR):
            raise CallError(errno.ENODATA)
        inode = self._volume.cache.nodes[ROOT].kernel_attrs
        if not inode.mode:
            inode = placeholder(ROOT)
            self._unchecked.add(request.pid)
        return (replies.statx if opcode is Opcode.STATX else replies.attributes)(inode, 0.0)

    def _lookup(self, real: Work, request: FuseRequest) -> Awaitable[bytes | None]:
        return self._check_again(request) if request.pid in self._unchecked else real(request)

    async def _check_again(self, request: FuseRequest) -> None:
        """On ESTALE the kernel walks the path again, and then gets the root's real attributes."""
        self._unchecked.remove(request.pid)
        await self._volume.pm.getattr(ROOT)
        self._given_up_until = 0.0
        raise CallError(errno.ESTALE)
