"""Watches a node's disks, gives each plex its directory, and takes stock of a disk that appears."""

import errno
import logging
from collections.abc import Callable, Iterable
from contextlib import suppress

import trio

from fom.base.wakeup import Wakeup
from fom.disks.data_disk import DataDisk
from fom.disks.disk_set import DiskSet
from fom.disks.probe import DiskTimes, sickness_of
from fom.model.disks import DiskState
from fom.model.events import Operator
from fom.model.memory import CopyOnDisk
from fom.model.orders import Note
from fom.model.records import holders
from fom.model.service import Condition
from fom.node.plex_host import NodeContext, PlexHost
from fom.node.plexes import Plexes

log = logging.getLogger(__name__)

WELL_PERIODS = 10  # A sick disk is used again once it has looked well for this many probes.
# A plex on a failed disk is made anew on another disk after this share of `timings.remirror`, which
# is before the master would turn to another node.
RECREATE_SHARE = 0.5


class DiskKeeper:
    """A node with one disk starts none of these tasks, and its plexes never wait here."""

    def __init__(
        self,
        context: NodeContext,
        disks: DiskSet,
        plexes: Plexes,
        nursery: trio.Nursery,
    ) -> None:
        self.changed = Wakeup()  # notified after each probe of any disk
        self._context = context
        self._node = context.heartbeats.name
        self._timings = context.config.timings
        self._disks = disks
        self._plexes = plexes
        self._examine = plexes.examine
        self._nursery = nursery
        self._times: dict[DataDisk, DiskTimes] = {}
        self._told: dict[DataDisk, tuple[DiskState, float]] = {}  # its state, and since when

    def watch_all(self, remembered: Iterable[str] = ()) -> None:
        """Watch every disk. The cluster remembers them for a node whose first disk was wiped."""
        for path in remembered:
            self._disks.hear_of(path)
        for disk in self._disks.all.values() if self._disks.is_many else ():
            if disk not in self._times:
                self._times[disk] = DiskTimes(self._timings.failure)
                self._nursery.start_soon(self._watch, disk)

    async def wait_for_stock(self) -> None:
        """Wait until each disk has been read, or has turned out to be unreadable."""
        await self.changed.until(lambda: all(d.was_looked_at for d in self._disks.all.values()))

    def tell(self, text: str, operator: Operator | None = None) -> None:
        log.info("%s", text)
        self._context.master_link.post(Note("", self._node, text), operator)
        self._context.on_status()

    async def prepare(self, host: PlexHost) -> None:
        """Set the directory that a plex is to run from. Raises OSError if it must not run."""
        disks, key = self._disks, host.service.id
        if key not in disks.places:  # A disk that has not been read yet may hold it.
            await self.changed.until(
                lambda: all(d.was_looked_at or not d.is_unread for d in disks.all.values())
            )
        if key not in disks.places:
            await self.changed.until(
                lambda: disks.choose() or all(d.was_looked_at for d in disks.all.values())
            )
            disks.places.setdefault(key, disks.choose() or self._last_resort())
        elif self._should_recreate(host) and (new := disks.choose()):
            old, disks.places[key] = disks.places[key], new
            old.is_tidy = False
            self.tell(
                f"{self._node} makes its copy of {host.service.name} anew on {new.path}, "
                f"since {old.path} is {old.state.value}"
            )
        disk = disks.places[key]
        host.path = disks.path_of(key)
        if disks.is_many:
            await self.changed.until(lambda: disk.was_looked_at)
            await self._check_usable(disk, host)
        await disks.commit()

    def _last_resort(self) -> DataDisk:
        working = (disk for disk in self._disks.all.values() if disk.is_tidy)
        return next(working, self._disks.first)

    def _should_recreate(self, host: PlexHost) -> bool:
        """Only a plex that the service has gone on without can be given up."""
        disk, service = self._disks.places[host.service.id], host.service
        state, since = self._told.get(disk, (DiskState.OK, 0.0))
        lasted = self._context.machine.clock.now() - since
        return (
            not (state.works or disk.state.works)
            and lasted >= RECREATE_SHARE * self._timings.remirror
            and self._node not in service.in_sync
            and not host.is_down(service.primary)
        )

    async def _check_usable(self, disk: DataDisk, host: PlexHost) -> None:
        if not disk.trouble and not disk.sickness:
            try:
                # Otherwise a disk that has just been unmounted would get a plex in its mount point.
                with trio.move_on_after(self._timings.disk):
                    await disk.check_label()
            except OSError as error:
                disk.note_trouble(error)
        is_needed = self._node in host.service.in_sync
        if disk.trouble or not disk.is_tidy or (disk.sickness and not is_needed):
            why = disk.trouble or disk.sickness or "it has yet to be checked"
            raise OSError(f"its disk {disk.path} is {disk.state.value}: {why}")

    # Watching

    async def _watch(self, disk: DataDisk) -> None:
        times, clock = self._times[disk], self._context.machine.clock
        counter: list[Callable[[], int]] = []  # The first probe that succeeds puts it here.
        counted, well_periods = None, 0
        with disk.watching:
            async with trio.open_nursery() as nursery:
                while True:
                    if times.periods_waited is None:
                        times.periods_waited = 0
                        nursery.start_soon(self._probe, disk, times, counter)
                    await trio.sleep(times.period)
                    if times.periods_waited is not None:
                        times.periods_waited += 1
                    if counter:
                        before, counted = counted, (clock.now(), counter[0]())
                        if before is not None:
                            rate = (counted[1] - before[1]) / (counted[0] - before[0])
                            times.operation_rates.append(max(rate, 0))
                    disk.operations_per_second = times.operations_per_second
                    if times.waiting >= self._timings.disk:
                        disk.note_trouble(TimeoutError(f"no answer in {self._timings.disk:g} s"))
                    sickness = self._sickness(disk)
                    well_periods = 0 if sickness else well_periods + 1
                    if sickness or well_periods >= WELL_PERIODS:
                        disk.sickness = sickness and (disk.sickness or sickness)
                    disk.was_looked_at |= not disk.state.works
                    self._react(disk)
        del self._times[disk]
        self._told.pop(disk, None)
        disk.was_looked_at = True
        self.changed.notify()

    def _sickness(self, disk: DataDisk) -> str:
        if disk.first:  # That one makes the whole host sick, as it holds etcd's member too.
            return ""
        others = (t for d, t in self._times.items() if d is not disk and not d.trouble)
        return sickness_of(self._times[disk], others)

    async def _probe(
        self, disk: DataDisk, times: DiskTimes, counter: list[Callable[[], int]]
    ) -> None:
        machine = self._context.machine
        try:
            if disk.may_label:
                await disk.label_if_new(machine.random)
                disk.may_label = False
            label = await disk.check_label()
            began = machine.clock.now()
            try:
                await machine.disk.sync_scratch_file(disk.folder / "probe")
            except OSError as error:
                if error.errno != errno.ENOSPC:
                    raise
            times.writes.append(machine.clock.now() - began)
            times.periods_waited = None
            await disk.measure()
            if not disk.is_tidy or not counter:
                disk.device = await machine.disk.device_of(disk.folder)
                counter[:] = [await machine.disk.operation_counter(disk.folder)]
            if not disk.is_tidy:
                await self._take_stock(disk, label)
            disk.trouble = ""
        except OSError as error:
            times.periods_waited = None
            disk.note_trouble(error)
        disk.was_looked_at = True
        self._react(disk)

    def _react(self, disk: DataDisk) -> None:
        """Tell of a change of state, and stop or restart the disk's plexes to suit it."""
        self.changed.notify()
        state = DiskState.OK if disk.state.works else disk.state
        if state is self._told.get(disk, (DiskState.OK, 0.0))[0]:
            return
        self._told[disk] = state, self._context.machine.clock.now()
        what = "works again" if state.works else f"is {state.value}"
        why = f": {disk.trouble or disk.sickness}" * (not state.works)
        self.tell(f"the disk {disk.path} of {self._node} {what}{why}")
        for key in self._disks.plexes_on(disk):
            if (host := self._plexes.running.get(key)) is None:
                continue
            if state.works:
                if host.report().condition is Condition.FAILED:
                    host.stop()  # It is started again at once.
            elif host.has_stand_in():
                host.interrupt(f"its disk {disk.path} {what}{why}")

    # Taking stock

    async def _take_stock(self, disk: DataDisk, label: str) -> None:
        """Set aside every plex that the map does not put on this disk.

        A disk that the node has never seen may hold plexes that the node has forgotten, because its
        first disk was wiped. Those are taken back into use.
        """
        disks, machine = self._disks, self._context.machine
        async with disk.renaming:
            if disk.is_tidy:
                return
            may_adopt = disk.is_unread and all(label != each.id for each in disks.removed)
            disk.set_aside = set(await machine.disk.list_folder(disk.aside))
            for key in await machine.disk.list_folder(disk.plexes):
                if may_adopt and disks.places.setdefault(key, disk) is not disk:
                    await self._prefer_newer(key, disk)
                if disks.places.get(key) is not disk:
                    await disks.commit()  # The saved map may still lead here.
                    await disk.put_aside(key)
            disk.id, disk.is_tidy = label, True
        with suppress(OSError):  # A plex that needs the new map says why it cannot be saved.
            await disks.commit()
        self._context.on_status()

    async def _prefer_newer(self, key: str, found_on: DataDisk) -> None:
        def merit(copy: CopyOnDisk | None) -> tuple[bool, tuple[int, int]]:
            return (False, (0, 0)) if copy is None else (copy.usable, copy.position)

        found = await self._examine(key, found_on.plexes / key)
        if found is not None and found.unreadable:
            raise OSError(found.unreadable)
        if merit(found) <= merit(await self._examine(key, self._disks.path_of(key))):
            return
        async with self._plexes.paused(key):
            placed = await self._examine(key, self._disks.path_of(key))
            if merit(found) > merit(placed) and not (placed and placed.unreadable):
                if (old := self._disks.places.get(key)) is not None:
                    old.is_tidy = False
                self._disks.places[key] = found_on

    def may_erase_old_plex(self, key: str) -> bool:
        """Whether the service has no use for a plex that was set aside, even as a last resort."""
        if (entry := self._context.records.entries.get(key)) is None:
            return False
        if entry.deleted:
            return not entry.kept_until_ns
        if self._node not in holders(entry.service):
            return True
        host = self._plexes.running.get(key)
        return host is not None and host.is_current()
