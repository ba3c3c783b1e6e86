"""One mount's life: connect, mount, serve the kernel, and unmount."""

import contextlib
import logging
import os
import select
import signal
import tempfile
from collections.abc import Awaitable, Callable
from functools import partial
from pathlib import Path

# The shim must be loaded before pyfuse3.
from goldrush.pm.fuse.transport.channel import READ_AHEAD_BYTES, Channel  # isort: skip

import pyfuse3
import trio

from fom.base.errors import UserError
from fom.base.identity import Role
from fom.config import Config
from fom.machine.linux.machine import real_machine
from fom.machine.linux.memory import settle_memory
from goldrush.pm.fuse.handlers.interrupts import Interrupts
from goldrush.pm.fuse.handlers.late_writes import LateWrites
from goldrush.pm.fuse.handlers.operations import Operations
from goldrush.pm.fuse.handlers.raw_handlers import RawHandlers
from goldrush.pm.fuse.handlers.writes import Writes
from goldrush.pm.fuse.kernel_cache.cache import KernelCache
from goldrush.pm.fuse.mount import mountpoint
from goldrush.pm.fuse.mount.options import MountOptions
from goldrush.pm.fuse.transport import wire
from goldrush.pm.fuse.transport.dispatcher import Dispatcher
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
        read_only="ro" in options.flags,
        timeout=options.timeout,
        cache_inodes=options.cache_inodes,
        cache_bytes=options.cache_bytes,
        claim=claim,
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
            dispatcher = Dispatcher()
            late_writes = LateWrites(channel, nursery)
            interrupts = Interrupts(
                channel, dispatcher, nursery, late_writes, cache.change_in_doubt
            )
            writes = Writes(channel, cache, interrupts)
            raw_handlers = RawHandlers(channel, cache, interrupts, writes)
            mount, fd = _mount(Operations(cache, interrupts, writes), volume, path, options.flags)
            cache.moves.find_mount = partial(mountpoint.root_of, mount.device)
            try:
                channel.connect(fd, raw_handlers.handlers())
                async with trio.open_nursery() as serving:
                    serving.start_soon(_read_requests, dispatcher, fd, serving.cancel_scope)
                    await _negotiated(channel)
                    mountpoint.widen_read_ahead(mount, READ_AHEAD_BYTES)
                    settle_memory()
                    await mounted(pm, reached.is_set())
            finally:
                channel.disconnect()
                if mountpoint.mounted_at(path) == mount and not _is_disconnected(fd):
                    mountpoint.unmount(path, abort=True)
                pyfuse3.close(unmount=False)
                if late_writes.pending:
                    log.error("%d bytes of mapped pages never reached a server", late_writes.bytes)
            nursery.cancel_scope.cancel()
        outer.cancel_scope.cancel()


def _check_kind(pm: ProcessManager, volume: str, *, raw: bool) -> None:
    assert pm.service is not None
    if (Settings.decode(pm.service.settings).raw_size is not None) != raw:
        kind, verb = ("file", "mount") if raw else ("raw", "attach")
        raise UserError(f"{volume} is a {kind} volume; use goldrush {verb}")


def _mount(
    operations: Operations, volume: str, path: Path, flags: set[str]
) -> tuple[mountpoint.Mounted, int]:
    flags = flags | {f"fsname={volume}", f"subtype={mountpoint.SUBTYPE}", "default_permissions"}
    if os.geteuid() == 0:  # like any other file system
        flags |= {"allow_other"} | {each for each in ("suid", "dev") if f"no{each}" not in flags}
    source: contextlib.AbstractContextManager[None] = contextlib.nullcontext()
    if "syncfs" in flags:
        flags, source = flags - {"syncfs"} | {"blkdev"}, mountpoint.block_device_named(volume)
    before = _fuse_descriptors()
    # libfuse and fusermount3 give their reasons only on standard error.
    with source, tempfile.TemporaryFile() as complaints:
        standard_error = os.dup(2)
        os.dup2(complaints.fileno(), 2)
        try:
            pyfuse3.init(operations, str(path), flags)
        except RuntimeError:
            complaints.seek(0)
            reason = " ".join(complaints.read().decode(errors="replace").split())
            raise UserError(f"cannot mount at {path}: {reason}") from None
        finally:
            os.dup2(standard_error, 2)
            os.close(standard_error)
    mount = mountpoint.mounted_at(path)
    if mount is None:
        raise UserError(f"{path} was unmounted at once by someone else; mount it again")
    (fd,) = _fuse_descriptors() - before
    return mount, fd


def _fuse_descriptors() -> set[int]:
    found = set()
    for name in os.listdir("/proc/self/fd"):
        with contextlib.suppress(OSError):
            if os.readlink(f"/proc/self/fd/{name}") == str(mountpoint.DEVICE):
                found.add(int(name))
    return found


def _is_disconnected(fd: int) -> bool:
    poll = select.poll()
    poll.register(fd, 0)
    return bool(poll.poll(0))


async def _read_requests(dispatcher: Dispatcher, fd: int, scope: trio.CancelScope) -> None:
    await dispatcher.run(fd)
    scope.cancel()


async def _negotiated(channel: Channel) -> None:
    """Wait for INIT, and check its result. It is queued already, so this takes very little time."""
    with trio.move_on_after(2):
        while not channel.minor:
            await trio.sleep(0.001)
    if not channel.minor:
        raise UserError(
            "the FUSE shim did not take hold, so locks would not reach other mounts; "
            "install goldrush again, against this machine's libfuse3"
        )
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
