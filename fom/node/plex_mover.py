"""Moves plexes off the disks that are being drained, one at a time, while they serve."""

import logging
from collections.abc import Callable
from contextlib import suppress

import trio

from fom.disks.data_disk import DataDisk
from fom.disks.disk_set import DiskSet
from fom.model.service import Condition
from fom.node.disk_keeper import DiskKeeper
from fom.node.plex_host import NodeContext, PlexHost
from fom.node.plexes import Plexes

log = logging.getLogger(__name__)

MAX_EARLY_PASSES = 4
SMALL_PASS_BYTES = 16 << 20  # After a pass that copied no more than this, the last one is short.
HAND_OVER_TIMEOUTS = 5
RETRY_SECONDS = 10.0


class _HeldUp(Exception):
    """A plex cannot be moved just now. The text says why."""


class PlexMover:
    """A move copies the directory while the plex runs, and then only what has changed since.

    Invariant: the map names the new disk only once a pass that began after the plex had stopped is
    durable there. Until then the old directory is the plex, and is left as it is.
    """

    def __init__(
        self, context: NodeContext, disks: DiskSet, plexes: Plexes, keeper: DiskKeeper
    ) -> None:
        self._context = context
        self._files = context.machine.disk
        self._node = context.heartbeats.name
        self._disks = disks
        self._plexes = plexes
        self._keeper = keeper
        self._retry_at: dict[str, float] = {}

    async def run(self) -> None:
        cleaned: set[DataDisk] = set()  # of what an interrupted move has left
        while True:
            await self._keeper.changed.wait()
            await self._keeper.wait_for_stock()
            for disk in list(self._disks.all.values()):
                if disk.is_tidy and disk.state.works:
                    with suppress(OSError):  # The disk's probe reports its errors.
                        if disk not in cleaned:
                            await self._files.remove_tree(disk.incoming)
                            cleaned.add(disk)
                        await self._erase_old_plexes(disk)
                    await self._drain(disk)

    async def _erase_old_plexes(self, disk: DataDisk) -> None:
        for key in sorted(disk.set_aside):
            if self._keeper.may_erase_old_plex(key):
                await self._files.remove_tree(disk.aside / key)
                disk.set_aside.discard(key)

    async def _drain(self, disk: DataDisk) -> None:
        if not (disk.draining and self._disks.plexes_on(disk)):
            disk.holdup = ""
        for key in self._disks.plexes_on(disk):
            if not disk.draining or trio.current_time() < self._retry_at.get(key, 0):
                continue
            entry = self._context.records.entries.get(key)
            name = key if entry is None else entry.service.name
            try:
                target = await self._move(key, disk)
            except (OSError, _HeldUp) as error:
                if disk.draining and self._disks.places.get(key) is disk:
                    disk.holdup = f"the copy of {name} cannot be moved: {error}"
                    self._retry_at[key] = trio.current_time() + RETRY_SECONDS
                    log.warning("%s: %s", disk.path, disk.holdup)
            else:
                self._retry_at.pop(key, None)
                text = f"{self._node} moved its copy of {name} from {disk.path} to {target.path}"
                self._keeper.tell(text)

    def retry_now(self) -> None:
        self._retry_at.clear()
        for disk in self._disks.all.values():
            disk.holdup = ""

    async def _move(self, key: str, source: DataDisk) -> DataDisk:
        old = source.plexes / key
        self._check_movable(self._plexes.running.get(key))
        if (target := self._disks.choose(await self._files.tree_bytes(old))) is None:
            raise _HeldUp(f"no other disk of {self._node} has room for it")
        new = target.incoming / key

        def check_wanted() -> None:
            is_there = self._disks.all.get(target.path) is target and target.accepts
            if not (source.draining and self._disks.places.get(key) is source and is_there):
                raise _HeldUp(f"{target.path} takes no copies now")

        try:
            await self._files.remove_tree(new)
            for _ in range(MAX_EARLY_PASSES):
                await target.check_label()  # Nothing may be written to a bare mount point.
                if await self._files.copy_tree(old, new) <= SMALL_PASS_BYTES:
                    break
            check_wanted()
            await self._disks.check_writable()
            await self._hand_over(key)
            await self._finish(key, source, target, check_wanted)
        except (OSError, _HeldUp):
            with suppress(OSError):
                await self._files.remove_tree(new)
            raise
        finally:
            if (host := self._plexes.running.get(key)) is not None:
                host.set_moving(False)
        with suppress(OSError):
            await self._files.remove_tree(source.aside / key)
            source.set_aside.discard(key)
        return target

    def _check_movable(self, host: PlexHost | None) -> None:
        """A plex that did not stop cleanly is checked when it next opens, and only in its place."""
        if host is None or self._node not in host.service.in_sync:
            return
        if host.report().condition is Condition.FAILED or host.was_cut_short:
            raise _HeldUp("it has failed, and the volume has not gone on without it")

    async def _hand_over(self, key: str) -> None:
        """Let a mirror lead, if there is one, so that calls do not wait for the last pass."""
        if (host := self._plexes.running.get(key)) is None:
            return
        host.set_moving(True)
        timings = self._context.config.timings
        with trio.move_on_after(HAND_OVER_TIMEOUTS * timings.failure):
            while host.has_stand_in() and (
                host.service.primary == self._node or not host.is_current()
            ):
                await trio.sleep(timings.heartbeat / 2)

    async def _finish(
        self, key: str, source: DataDisk, target: DataDisk, check_wanted: Callable[[], None]
    ) -> None:
        async with self._plexes.paused(key) as stopped:
            self._check_movable(stopped)
            check_wanted()
            await self._copy_the_rest(key, source, target)
            async with target.renaming:
                check_wanted()
                try:
                    await self._files.rename_tree(target.incoming / key, target.plexes / key)
                    await target.check_label()  # It may have been unmounted since its last probe.
                    check_wanted()
                except (OSError, _HeldUp):
                    target.is_tidy = False
                    raise
                self._disks.places[key] = target
            try:
                await self._disks.commit()
                async with source.renaming:
                    await source.put_aside(key)
            except OSError:
                source.is_tidy = False
                raise

    async def _copy_the_rest(self, key: str, source: DataDisk, target: DataDisk) -> None:
        await target.check_label()
        await self._files.copy_tree(source.plexes / key, target.incoming / key)
        await source.check_label()  # An unmounted disk would have looked like an empty plex.
