"""One mount's life: connect, mount, serve the kernel, and unmount."""

import logging
import os
import select
import signal
from collections.abc import Awaitable, Callable
from functools import partial
from pathlib import Path

import trio

from fom.base.errors import UserError
from fom.base.identity import Role
from fom.config import Config
from fom.machine.linux.machine import real_machine
from fom.machine.linux.memory import settle_memory
from goldrush.pm.fuse.handlers.interrupts import Interrupts
from goldrush.pm.fuse.handlers.late_writes import LateWrites
from goldrush.pm.fuse.handlers.locking import Locking
from goldrush.pm.fuse.handlers.operations import Operations
from goldrush.pm.fuse.handlers.writes import Writes
from goldrush.pm.fuse.handlers.xattrs import Xattrs
from goldrush.pm.fuse.inotify.replayer import Replayer
from goldrush.pm.fuse.kernel_cache.cache import KernelCache
from goldrush.pm.fuse.mount import device, mountpoint
from goldrush.pm.fuse.mount.options import MountOptions
from goldrush.pm.fuse.transport import wire
from goldrush.pm.fuse.transport._shim import memory_file
from goldrush.pm.fuse.transport.channel import READ_AHEAD_BYTES, Channel
from goldrush.pm.fuse.transport.dispatcher import Dispatcher, Handler
from goldrush.pm.fuse.transport.requests import FuseRequest, InitRequest, InterruptRequest
from goldrush.pm.fuse.transport.slots import Slots
from goldrush.pm.fuse.transport.wire import Opcode
from goldrush.pm.manager import Options, ProcessManager, open_manager
from goldrush.protocol.sessions import Claim
from goldrush.protocol.settings import Settings

log = logging.getLogger(__name__)


async def serve(
    config: Config,
    volume: str,
    path: Path,
    options: MountOptions,
    *,
    claim: Claim = Claim.NONE,
    mounted: Callable[[ProcessManager, bool], Awaitable[None]],
) -> None:
    """Serve `volume` at `path` until it is unmounted, or a signal asks to stop.

    A `claim` is for a raw volume. `mounted` runs beside the mount, and is told whether the volume
    has been reached yet.
    """
    if "syncfs" in options.flags:
        mountpoint.check_syncfs()
    machine = real_machine(config.credential(Role.MOUNT), encrypt=config.encrypt)
    wanted = Options(
        host=options.host,
        path=bytes(path).decode(errors="backslashreplace"),
        read_only="ro" in options.flags,
        timeout=options.timeout,
        cache_inodes=options.cache_inodes,
        cache_bytes=options.cache_bytes,
        claim=claim,
        snapshot=options.snapshot,
    )
    channel = Channel()
    async with trio.open_nursery() as outer:
        cache = KernelCache(channel, outer, options.cache_inodes, options.cache_bytes)
        async with (
            open_manager(machine, config, volume, cache, wanted) as pm,
            trio.open_nursery() as nursery,
        ):
            cache.pm = pm
            reached = trio.Event()

            async def reach() -> None:
                await pm.ready()
                _check_kind(pm, volume, raw=claim is not Claim.NONE)
                reached.set()

            await nursery.start(_cancel_on_signal, nursery.cancel_scope)
            nursery.start_soon(reach)
            with trio.move_on_after(options.wait):
                await reached.wait()
            dispatcher = Dispatcher(channel, Slots(memory_file("goldrush-requests")))
            late_writes = LateWrites(channel, nursery)
            interrupts = Interrupts(dispatcher, nursery, late_writes, cache.change_in_doubt)
            handlers = {
                Opcode.INIT: Handler(InitRequest, channel.negotiate, waits=False),
                Opcode.DESTROY: Handler(FuseRequest, _nothing),
                Opcode.INTERRUPT: Handler(
                    InterruptRequest, interrupts.interrupt, waits=False, replies=False
                ),
                **Operations(cache, Writes(channel, cache, interrupts)).handlers(),
                **Locking(channel, cache, interrupts).handlers(),
                **Xattrs(channel, cache).handlers(),
            }
            if options.inotify:
                replayer = Replayer(channel, cache)
                handlers = replayer.wrap(handlers)
                nursery.start_soon(replayer.run)
            mount, fd = device.mount(volume, path, options.flags)
            cache.moves.find_mount = partial(mountpoint.root_of, mount.device)

            async def read_requests() -> None:
                await dispatcher.run(handlers, interrupts)
                serving.cancel_scope.cancel()

            try:
                channel.connect(fd, 0)
                async with trio.open_nursery() as serving:
                    serving.start_soon(read_requests)
                    await _negotiated(channel)
                    mountpoint.widen_read_ahead(mount, READ_AHEAD_BYTES)
                    settle_memory()
                    await mounted(pm, reached.is_set())
            finally:
                channel.disconnect()
                if mountpoint.mounted_at(path) == mount and not _is_disconnected(fd):
                    mountpoint.unmount(path, abort=True)
                os.close(fd)
                if late_writes.pending:
                    log.error("%d bytes of mapped pages never reached a server", late_writes.bytes)
            nursery.cancel_scope.cancel()
        outer.cancel_scope.cancel()


def _check_kind(pm: ProcessManager, volume: str, *, raw: bool) -> None:
    assert pm.service is not None
    if (Settings.decode(pm.service.settings).raw_size is not None) != raw:
        kind, verb = ("file", "mount") if raw else ("raw", "attach")
        raise UserError(f"{volume} is a {kind} volume; use goldrush {verb}")


def _is_disconnected(fd: int) -> bool:
    poll = select.poll()
    poll.register(fd, 0)
    return bool(poll.poll(0))


async def _nothing(_: FuseRequest) -> None:
    pass


async def _negotiated(channel: Channel) -> None:
    """Wait for INIT, and check its result. It is queued already, so this takes very little time."""
    await channel.negotiated.wait()
    if channel.minor < wire.OLDEST_MINOR:
        raise UserError(
            f"this kernel's FUSE is too old (7.{channel.minor}); use Linux 5.11 or later"
        )


async def _cancel_on_signal(
    scope: trio.CancelScope, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED
) -> None:
    with trio.open_signal_receiver(signal.SIGTERM, signal.SIGINT, signal.SIGHUP) as signals:
        task_status.started()
        await anext(signals)
        scope.cancel()
