"""Mounts the volumes below the top, and unmounts them when they are idle or deleted."""

import logging
import math
from collections.abc import Awaitable, Callable
from pathlib import Path

import trio

from fom.base.errors import UserError, first_error
from fom.base.wakeup import Wakeup
from fom.client.catalog import ServiceCatalog
from fom.machine.linux.memory import COLLECT_INTERVAL_SECONDS, collect
from goldrush.pm.fuse.mount import mountpoint
from goldrush.pm.fuse.mount.server import ServingProcess
from goldrush.pm.fuse.mount.volume_mount import VolumeMount
from goldrush.pm.fuse.name_space.helpers import Helpers
from goldrush.pm.fuse.name_space.listers import ListedRoot, Listers
from goldrush.protocol.settings import KIND, Settings

log = logging.getLogger(__name__)

IDLE_LOOKS = 4  # how often a volume is looked at within the time for which it may be idle
DELETED_LOOK_SECONDS = 0.2


class _Place:
    """The placeholder of one volume, while that is mounted on it, or about to be."""

    def __init__(self, volume: VolumeMount) -> None:
        self.volume = volume
        self.settled = trio.Event()  # clear while it is being mounted or unmounted


class Volumes:
    """Its invariant is that at most one mount is being made, or is in place, for each name.

    A mount that has left its place is served until the kernel lets go of it, since it may still be
    in use through a bind mount or a descriptor.
    """

    def __init__(
        self, process: ServingProcess, catalog: ServiceCatalog, nursery: trio.Nursery
    ) -> None:
        self.helpers = Helpers()
        self.listers = Listers()
        self.listed: dict[str, str] = {}  # the ids of the file volumes, by name
        self.places: dict[str, _Place] = {}
        # The top sets these two once it is mounted.
        self.find_top: Callable[[], Path | None] = lambda: None
        self.clear_place: Callable[[str], Awaitable[None]] = lambda name: trio.sleep(0)
        self._process = process
        self._catalog = catalog
        self._nursery = nursery
        self._list_changed = Wakeup()

    def read_catalog(self) -> None:
        self.listed = {
            entry.name: entry.id
            for entry in self._catalog.entries or ()
            if entry.kind == KIND and Settings.decode(entry.settings).raw_size is None
        }
        self._list_changed.notify()

    def take_over(self) -> list[str]:
        """Serve the last process's mounts. Returns the names of any that died with it."""
        top, process = self.find_top(), self._process
        below = [each for each in mountpoint.mounts() if each.path.parent == top]
        in_place = {each.path.name: each.device for each in below}
        for name, kept in process.inherited_mounts:
            if name != "/":
                place = _Place(VolumeMount(process, name, process.spec.path / name, kept))
                place.settled.set()
                if in_place.get(name) == place.volume.connection.mounted.device:
                    self.places[name] = place
                self._nursery.start_soon(self._serve, name, place)
        return [name for name in in_place if name not in self.places]

    def is_mounted(self, name: str) -> bool:
        return name in self.places and self.places[name].settled.is_set()

    def forget_if_gone(self, name: str) -> None:
        """Someone may have unmounted it, which we hear of only when the kernel lets go of it."""
        if self.is_mounted(name) and not self._is_in_place(name, self.places[name]):
            del self.places[name]

    def start_mounting(self, name: str) -> None:
        if name not in self.places and not self._process.ending.is_set():
            volume = VolumeMount(self._process, name, self._process.spec.path / name)
            self.places[name] = _Place(volume)
            self._nursery.start_soon(self._serve, name, self.places[name])

    async def mount(self, name: str) -> bool:
        """Return once the volume is mounted, or that has failed. It needs no answer from a node."""
        while name in self.places and not self.is_mounted(name):
            await self.places[name].settled.wait()
        self.start_mounting(name)
        if name in self.places:
            await self.places[name].settled.wait()
        return name in self.places

    async def give_memory_back(self) -> None:
        """A collection stalls all volumes for long, so it waits until half of them have gone."""
        most = 0
        while True:
            await trio.sleep(COLLECT_INTERVAL_SECONDS)
            most = max(most, len(self.places))
            if most and len(self.places) <= most // 2:
                most = len(self.places)
                collect()

    async def _serve(self, name: str, place: _Place) -> None:
        volume = place.volume

        async def mount() -> tuple[mountpoint.Mounted, int]:
            if (top := self.find_top()) is None:
                raise UserError("the top has been unmounted")
            return await self.helpers.mount(name, top / name, self._process.spec.options.flags)

        async def mounted() -> None:
            place.settled.set()
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._unmount_when_idle, name, place)
                nursery.start_soon(self._remove_when_deleted, name, place)

        try:
            await volume.serve(mount, mounted, ListedRoot(self.listers, volume).wrap)
        except* UserError as group:
            log.error("%s: %s", name, first_error(group))
        if self._is_in_place(name, place):  # where it would give ENOTCONN for ever
            await self.clear_place(name)
        self._leave(name, place)

    async def _unmount_when_idle(self, name: str, place: _Place) -> None:
        """The kernel knows of uses that we do not, such as working directories. It then refuses."""
        volume, idle, looks = place.volume, self._process.spec.options.idle, 0
        while self.places.get(name) is place and idle < math.inf:
            await trio.sleep(idle / IDLE_LOOKS)
            looks = looks + 1 if volume.has_been_idle() else 0
            if looks < IDLE_LOOKS or (top := self.find_top()) is None:
                continue
            if not self._is_in_place(name, place):
                return self._leave(name, place)
            looks, place.settled = 0, trio.Event()
            with trio.CancelScope(shield=True):  # which the end of the mount would cancel
                if await self.helpers.unmount(top / name):
                    self._leave(name, place)
            place.settled.set()
        return None

    async def _remove_when_deleted(self, name: str, place: _Place) -> None:
        pm = place.volume.pm
        while self.places.get(name) is place:
            own_id = pm.service.id if pm.service else None
            if name in self.listed and own_id in (None, self.listed[name]):
                await self._list_changed.wait()
            elif pm.obstacle and self._catalog.entries is not None:
                await self.clear_place(name)
                self._leave(name, place)
            else:  # The volume's own link to the nodes has yet to confirm it.
                await trio.sleep(DELETED_LOOK_SECONDS)

    def _is_in_place(self, name: str, place: _Place) -> bool:
        top, connection = self.find_top(), place.volume.connection
        if top is None or not connection.was_mounted:
            return False
        found = mountpoint.mounted_at(top / name)
        is_ours = found is not None and found.device == connection.mounted.device
        return is_ours and self.places.get(name) is place  # A device's number is used again.

    def _leave(self, name: str, place: _Place) -> None:
        if self.places.get(name) is place:
            del self.places[name]
        place.settled.set()
