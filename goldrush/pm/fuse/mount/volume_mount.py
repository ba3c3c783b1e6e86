"""One volume's mount in the serving process: connect, mount or take over, serve, and unmount."""

import logging
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from contextlib import asynccontextmanager
from functools import partial
from pathlib import Path

import trio

from fom.base.errors import UserError
from goldrush.pm.fuse.handlers.assembly import Handlers
from goldrush.pm.fuse.handlers.squashing import RootSquash
from goldrush.pm.fuse.inotify.replayer import Replayer
from goldrush.pm.fuse.kernel_cache import restart
from goldrush.pm.fuse.kernel_cache.cache import KernelCache
from goldrush.pm.fuse.mount import device, mountpoint, runtime
from goldrush.pm.fuse.mount.connection import KernelConnection
from goldrush.pm.fuse.mount.options import ALL_VOLUMES
from goldrush.pm.fuse.mount.server import ServingProcess
from goldrush.pm.fuse.transport.dispatcher import Handler
from goldrush.pm.manager import Options, ProcessManager, open_manager
from goldrush.pm.restart.notes import Originals
from goldrush.pm.session.dead_sessions import SessionSecret
from goldrush.protocol.paths import split_volume
from goldrush.protocol.sessions import Claim
from goldrush.protocol.settings import Settings

log = logging.getLogger(__name__)

TAKE_OVER_SECONDS = 10.0  # for which `goldrush remount` waits for a server


class VolumeMount:
    """Its invariant is that only a stop, an unmount or a UserError ends the mount and its session.

    Any other exception is a bug. It leaves both to the next process.
    """

    pm: ProcessManager
    cache: KernelCache
    handlers: Handlers

    def __init__(
        self, process: ServingProcess, volume: str, path: Path, kept: str = "", where: str = ""
    ) -> None:
        """`kept` is for `KernelConnection`.

        `where` stands for the path in finding dead mounts, if the path is new each time.
        """
        self.connection = KernelConnection(process, volume, path, kept)
        self.reached = trio.Event()  # set once the volume has been found, and is of the right kind
        self._process = process
        self._volume, self._directory = split_volume(volume)
        self._path = path
        self._options = process.spec.options
        self._claim = Claim(process.spec.claim)
        self._place = runtime.Place(process.config.cluster_id, volume, where or str(path))

    async def serve(
        self,
        mount: Callable[[], Awaitable[tuple[mountpoint.Mounted, int]]],
        mounted: Callable[[], Awaitable[None]],
        wrap: Callable[[Mapping[int, Handler]], dict[int, Handler]] = dict,
    ) -> None:
        """Serve the volume until it is unmounted, or the process is to end.

        `mount` makes the mount, unless an earlier process has. `mounted` runs beside it. `wrap`
        may change the table of handlers.
        """
        process, connection = self._process, self.connection
        channel, options = connection.channel, self._options
        secret_file = connection.extra_file(self._place.new_file)
        dead = {} if connection.is_inherited else self._place.dead_sessions()
        try:
            async with trio.open_nursery() as outer:
                cache = KernelCache(channel, outer, options.cache_inodes, options.cache_bytes)
                async with self._open_manager(cache, dead), trio.open_nursery() as nursery:
                    self._restore(cache, nursery)
                    self.handlers.table = wrap(self.handlers.table)
                    nursery.start_soon(self._keep_secret, secret_file, list(dead))
                    nursery.start_soon(connection.ending_on_user_error, self._reach)
                    nursery.start_soon(connection.cancel_at_end, nursery.cancel_scope)
                    try:
                        await self._serve_kernel(cache, mount, mounted)
                    finally:
                        process.last_words.remove(self._leave_originals)
                    nursery.cancel_scope.cancel()
                outer.cancel_scope.cancel()
        finally:
            if connection.is_over:
                if self.pm.secret is None:
                    runtime.remove_secret(secret_file)
                connection.close()

    async def _serve_kernel(
        self,
        cache: KernelCache,
        mount: Callable[[], Awaitable[tuple[mountpoint.Mounted, int]]],
        mounted: Callable[[], Awaitable[None]],
    ) -> None:
        connection = self.connection
        if not connection.is_inherited:
            await connection.mount(mount)
        cache.moves.find_mount = partial(mountpoint.root_of, connection.mounted.device)
        try:
            await connection.serve(self.handlers.table, self.handlers, mounted)
        finally:
            if connection.is_over and (late := self.handlers.late_writes).pending:
                log.error("%d bytes of mapped pages never reached a server", late.bytes)

    @asynccontextmanager
    async def _open_manager(
        self, cache: KernelCache, dead: dict[Path, tuple[int, int]]
    ) -> AsyncIterator[None]:
        process, options = self._process, self._options
        wanted = Options(
            host=options.host,
            path=bytes(self._path).decode(errors="backslashreplace"),
            read_only="ro" in options.flags,
            timeout=options.timeout,
            writeback=options.writeback,
            cache_inodes=options.cache_inodes,
            cache_bytes=options.cache_bytes,
            claim=self._claim,
            is_one_of_many=process.spec.volume == ALL_VOLUMES,
            snapshot=options.snapshot,
            directory=self._directory,
            any_directory=process.spec.volume == "/",
        )
        async with open_manager(
            process.machine,
            process.config,
            self._volume,
            cache,
            wanted,
            log=self.connection.log,
            dead=[SessionSecret(*secret) for secret in dead.values()],
        ) as self.pm:
            cache.pm = self.pm
            yield

    def _restore(self, cache: KernelCache, nursery: trio.Nursery) -> None:
        """Take the last process's state, if there was one. No task has run yet."""
        process, connection = self._process, self.connection
        channel, restart_log = connection.channel, connection.log
        self.cache = cache
        if connection.is_inherited:
            died_at, lease = process.supervision.died_at, process.config.timings.lease
            restart.restore(cache, restart_log.inherited, died_at, lease)
        restart_log.sources.append(partial(restart.snapshot, cache))
        self.handlers = Handlers(channel, connection.dispatcher, cache, nursery)
        identity = process.machine.network.identity()
        if identity is not None and identity.squashes_root and self._claim is Claim.NONE:
            self.handlers.table = RootSquash(cache).wrap(self.handlers.table)
        if self._options.inotify:
            replayer = Replayer(channel, cache)
            self.handlers.table = replayer.wrap(self.handlers.table)
            nursery.start_soon(replayer.run)
        restart_log.snapshot()
        process.last_words.append(self._leave_originals)

    def _leave_originals(self) -> None:
        for ino, pages in self.cache.originals.files.items():
            self.connection.log.write(Originals(ino, pages))

    def has_been_idle(self) -> bool:
        """Whether nothing has used the mount since the last time that this was asked."""
        dispatcher = self.connection.dispatcher
        was_woken, dispatcher.was_woken = dispatcher.was_woken, False
        is_busy = dispatcher.running or self.cache.handles.open or self.handlers.late
        return not (was_woken or is_busy)

    async def _reach(self) -> None:
        pm = self.pm
        if pm.secret is None:
            await pm.ready()
            if not self._options.snapshot:  # That of a raw volume mounts too, as the file `disk`.
                _check_kind(pm, self._volume, raw=self._claim is not Claim.NONE)
        while not pm.is_connected:
            await pm.session_changed()
        self.reached.set()

    async def _keep_secret(self, file: int, dead: list[Path]) -> None:
        """Leave the secret of each new session in the file. By then the dead ones have ended."""
        written = None
        while True:
            if (secret := self.pm.secret) is not None and secret != written:
                runtime.write_secret(file, *secret)
                written = secret
                while dead:
                    dead.pop().unlink(missing_ok=True)
            await self.pm.session_changed()


async def serve_one(
    process: ServingProcess,
    mounted: Callable[[VolumeMount], Awaitable[None]],
    where: str = "",
) -> None:
    """Serve the one volume that the process's spec names. `mounted` must report it as ready."""
    spec, options = process.spec, process.spec.options
    kept = dict(process.inherited_mounts).get(spec.volume, "")
    volume = VolumeMount(process, spec.volume, spec.path, kept, where)

    async def mount() -> tuple[mountpoint.Mounted, int]:
        if "syncfs" in options.flags:
            mountpoint.check_syncfs()
        with trio.move_on_after(options.wait):
            await volume.reached.wait()
        return device.mount(spec.volume, spec.path, options.flags)

    async def when_mounted() -> None:
        if volume.connection.is_inherited:
            with trio.move_on_after(TAKE_OVER_SECONDS):
                await volume.reached.wait()
        await mounted(volume)

    await volume.serve(mount, when_mounted)


def _check_kind(pm: ProcessManager, volume: str, *, raw: bool) -> None:
    assert pm.service is not None
    if (Settings.decode(pm.service.settings).raw_size is not None) != raw:
        kind, verb = ("file", "mount") if raw else ("raw", "attach")
        raise UserError(f"{volume} is a {kind} volume; use goldrush {verb}")
