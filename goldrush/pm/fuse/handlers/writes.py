"""Everything that changes a file's bytes: write calls, mapped pages, and fallocate."""

import contextlib
import errno
import logging
import os
import stat
from collections.abc import Awaitable, Callable
from functools import partial

from goldrush.pm.fuse.handlers.interrupts import Interrupts
from goldrush.pm.fuse.kernel_cache.cache import KernelCache
from goldrush.pm.fuse.kernel_cache.handles import Handle
from goldrush.pm.fuse.kernel_cache.nodes import Node
from goldrush.pm.fuse.kernel_cache.originals import merge
from goldrush.pm.fuse.transport import callers
from goldrush.pm.fuse.transport.channel import Channel
from goldrush.pm.fuse.transport.requests import FallocateRequest, FuseRequest, TransferRequest
from goldrush.pm.restart.notes import LateWrite
from goldrush.protocol.calls import (
    ASK_AGAIN,
    CAPABILITY,
    KEEP_SIZE,
    PUNCH_HOLE,
    ZERO_RANGE,
    CallError,
    Writer,
)
from goldrush.protocol.sessions import DROPS_PRIVILEGES

log = logging.getLogger(__name__)

_SETID = stat.S_ISUID | stat.S_ISGID
# How long to wait for a caller to fall asleep in its system call, so that we can see its flags.
# One that uses O_DIRECT may have submitted the write asynchronously, and never sleep.
_CALLER_WAIT_SECONDS, _DIRECT_CALLER_WAIT_SECONDS = 1.0, 0.01


class Writes:
    def __init__(self, channel: Channel, cache: KernelCache, interrupts: Interrupts) -> None:
        self._channel = channel
        self._cache = cache
        self._pm = cache.pm
        self._purges = cache.purges
        self._originals = cache.originals
        self._interrupts = interrupts

    async def write(
        self, request: TransferRequest, handle: Handle, offset: int, data: bytes
    ) -> None:
        node = handle.node
        if request.is_write_back:
            await self._write_back(node, offset, data)
            return
        if request.is_direct:
            await self._write_past_cache(request, handle, offset, data)
        else:
            node.note_pages()
            self._originals.note_write(node.ino, offset, data)
            node.cached_writes += 1
            try:
                await self._send(request, handle, offset, data)
            finally:
                node.cached_writes -= 1
        node.note_size(max(node.min_size, offset + len(data)))
        if request.drops_setuid and node.kernel_attrs.mode & _SETID:
            self._cache.coherence.drop([node], lambda: None)

    async def fallocate(self, request: FallocateRequest, node: Node) -> None:
        mode, offset, length = request.mode, request.offset, request.length
        send = partial(self._pm.fallocate, node.ino, mode, offset, length)
        await naming_writer(request, send, privileged=request.uid == 0)
        if mode & (PUNCH_HOLE | ZERO_RANGE):
            self._originals.note_zeroed(node.ino, offset, offset + length)
        if not mode & KEEP_SIZE:
            node.note_size(max(node.min_size, offset + length))

    # Write calls

    async def _write_past_cache(
        self, request: TransferRequest, handle: Handle, offset: int, data: bytes
    ) -> None:
        """Write, and leave no page of the range in the kernel's cache.

        From Linux 6.6 the kernel drops those pages first, but a reader may fetch them again before
        the write is done. Older kernels do not drop them, nor write back what a mapping changed.
        """
        node = handle.node
        kernel_drops = self._channel.drops_pages_on_direct_write or not handle.direct_io
        if not kernel_drops and node.mappable and self._may_have_pages(node):
            await self._purges.drop_range(node, offset, len(data))
        reads_before = node.reads_begun - node.reads
        if handle.may_have_capability:
            await self._drop_capability(handle)
        await self._send(request, handle, offset, data)
        if node.reads_begun == reads_before and (kernel_drops or not self._may_have_pages(node)):
            return
        if node.readable:
            await self._purges.drop_range(node, offset, len(data))
            await self._purges.wait_for_readers(node, offset + len(data))
        else:
            node.pages_stale = True  # so the next open drops them

    def _may_have_pages(self, node: Node) -> bool:
        return node.has_pages or node in self._purges.running

    async def _drop_capability(self, handle: Handle) -> None:
        """The kernel removes it only for a write through its cache, and an old primary never."""
        handle.may_have_capability = False
        if not self._pm.primary_knows(DROPS_PRIVILEGES):
            with contextlib.suppress(CallError):
                await self._pm.getxattr(handle.node.ino, CAPABILITY)
                await self._pm.removexattr(handle.node.ino, CAPABILITY)

    async def _send(
        self, request: TransferRequest, handle: Handle, offset: int, data: bytes
    ) -> None:
        """Write at `offset` or append, whichever the program asked for.

        RWF_APPEND and RWF_NOAPPEND override the descriptor's O_APPEND, and the kernel does not pass
        them on. We can see them in /proc, but that takes time, so we look only if it matters. It
        does not matter where the file ends at `offset`, which the primary can check as it writes.
        """
        node = handle.node
        appends = bool(request.open_flags & os.O_APPEND)
        if offset == node.min_append_offset and not handle.raced:
            try:
                return await self._send_as(request, node, offset, data, appends, only_at_end=True)
            except CallError as error:
                if error.errno != ASK_AGAIN:
                    raise
            handle.raced = True
        if appends or offset >= node.min_append_offset:
            direct = request.open_flags & os.O_DIRECT
            patience = _DIRECT_CALLER_WAIT_SECONDS if direct else _CALLER_WAIT_SECONDS
            flags = await callers.write_flags(request.pid, patience)
            appends = bool(
                flags & callers.RWF_APPEND or (appends and not flags & callers.RWF_NOAPPEND)
            )
        return await self._send_as(request, node, offset, data, appends, only_at_end=False)

    async def _send_as(
        self,
        request: TransferRequest,
        node: Node,
        offset: int,
        data: bytes,
        appends: bool,
        *,
        only_at_end: bool,
    ) -> None:
        pm, ino = self._pm, node.ino
        # The kernel itself follows a write through its cache with an fsync.
        sync = request.is_direct and bool(request.open_flags & os.O_DSYNC)

        async def send(writer: Writer | None) -> None:
            if appends:
                only_at = offset if only_at_end else None
                if await pm.append(ino, data, sync=sync, writer=writer, only_at=only_at) != offset:
                    return  # the kernel has it in the wrong place, as if another mount had written
            else:
                await pm.write(ino, offset, data, sync=sync, writer=writer, only_at_end=only_at_end)
            node.own_writes += 1

        await naming_writer(request, send, privileged=not request.drops_setuid)

    # Mapped pages

    def resume(self) -> None:
        """Finish the late writes of an earlier process. Their originals are gone."""

        async def write(late: LateWrite) -> None:
            try:
                await self._pm.write_back(late.ino, late.offset, late.data, None)
            finally:
                self._pm.release_inherited(late.request)

        for late in self._channel.log.late.values():
            failed = partial(self._failed_late, late.ino)
            self._interrupts.late_writes.resume(late, partial(write, late), failed)

    async def _write_back(self, node: Node, offset: int, data: bytes) -> None:
        node.note_pages()
        runs = list(self._originals.runs(node.ino, offset, len(data)))
        self._originals.note_write(node.ino, offset, data)

        async def write() -> None:
            try:
                for start, end, original in runs:
                    await self._write_run(
                        node, start, data[start - offset : end - offset], original
                    )
            except CallError:
                self._originals.forget(node.ino)
                raise

        failed, connected = partial(self._failed_late, node.ino), self._pm.is_connected
        await self._interrupts.late_writes.run(
            node.ino, offset, data, write, failed, connected=connected
        )

    async def _write_run(
        self, node: Node, offset: int, ours: bytes, original: bytes | None
    ) -> None:
        """Write pages back. If another mount has changed them too, keep its changes."""
        if await self._replace(node, offset, ours, original):
            node.own_writes += 1
            return
        assert original is not None
        while True:
            theirs = await self._pm.read(node.ino, offset, len(ours), direct=True)
            merged = merge(original, ours, theirs)
            if merged == theirs or await self._replace(node, offset, merged, theirs):
                break
        self._cache.coherence.drop([node], lambda: None)  # the kernel's pages lack their changes

    async def _replace(self, node: Node, offset: int, new: bytes, old: bytes | None) -> bool:
        try:
            await self._pm.write_back(node.ino, offset, new, old)
        except CallError as error:
            if error.errno != ASK_AGAIN:
                raise
            return False
        return True

    def _failed_late(self, ino: int, error: Exception) -> None:
        """As after a local disk's failed write-back, each descriptor's next sync or close fails."""
        code = self._interrupts.errno_of(error)
        if code != errno.ESTALE:  # which means that the file has been deleted
            log.error("mapped pages of inode %d were lost: %s", ino, os.strerror(code))
        for handle in self._cache.handles.open.values():
            if handle.node.ino == ino:
                handle.write_error = code
                self._cache.handles.note(handle)
                self._channel.want_flush("write errors", True)


async def naming_writer(
    request: FuseRequest, send: Callable[[Writer | None], Awaitable[None]], *, privileged: bool
) -> None:
    """Make a change that may clear setgid, and look the caller's groups up only if asked to."""
    if privileged:
        return await send(None)
    try:
        return await send(Writer(request.gid))
    except CallError as error:
        if error.errno != ASK_AGAIN:
            raise
    return await send(Writer(request.gid, sorted(callers.groups_of(request.pid))))
