"""Carries out an operator's orders about this node's disks. They need no master and no store."""

from contextlib import AsyncExitStack
from pathlib import Path

import trio

from fom.base.errors import UserError
from fom.config.rules import check_disks
from fom.disks.data_disk import DataDisk
from fom.disks.disk_set import DiskSet
from fom.model.disks import DiskRecord
from fom.model.events import Operator
from fom.node.disk_keeper import DiskKeeper
from fom.node.plex_host import NodeContext
from fom.node.plex_mover import PlexMover
from fom.node.plexes import Plexes
from fom.protocol.messages import AddDisk, DrainDisk, RemoveDisk
from fom.rpc.message import Refused


class DiskOrders:
    """Invariant: a plex is given up only if the order names it. No order erases anything."""

    def __init__(
        self,
        context: NodeContext,
        disks: DiskSet,
        plexes: Plexes,
        keeper: DiskKeeper,
        mover: PlexMover,
    ) -> None:
        self._context = context
        self._node = context.heartbeats.name
        self._disks = disks
        self._plexes = plexes
        self._keeper = keeper
        self._mover = mover
        self._one_at_a_time = trio.Lock()

    async def carry_out(self, order: AddDisk | DrainDisk | RemoveDisk, operator: Operator) -> None:
        async with self._one_at_a_time:
            with trio.CancelScope(
                shield=True
            ):  # An operator who hangs up leaves nothing half done.
                try:
                    await self._disks.check_writable()
                    if isinstance(order, AddDisk):
                        done = await self._add(order.path)
                    elif isinstance(order, DrainDisk):
                        done = self._drain(self._find(order.path), order.draining)
                    else:
                        done = await self._remove(self._find(order.path), order)
                    await self._disks.commit()
                except OSError as error:
                    raise Refused(
                        f"cannot write the records in {self._disks.first.folder}: "
                        f"{error.strerror or error}; make room on that disk, or replace it"
                    ) from None
                self._mover.retry_now()
                self._keeper.tell(f"the disk {order.path} of {self._node} {done}", operator)
        with trio.move_on_after(self._context.config.timings.disk):
            await self._keeper.wait_for_stock()

    def _find(self, path: str) -> DataDisk:
        if path not in self._disks.all:
            raise Refused(f"there is no disk {path[:300]}; use one of {', '.join(self._disks.all)}")
        return self._disks.all[path]

    async def _add(self, path: str) -> str:
        if self._context.config.member(self._node).witness:
            raise Refused("a witness stores no volume, so it needs no more disks")
        try:
            check_disks([*map(Path, self._disks.all), Path(path)])
        except UserError as error:
            raise Refused(str(error)) from None
        self._begin_using(await self._labelled(str(Path(path))))
        return "was added"

    async def _labelled(self, path: str) -> DataDisk:
        disk, seconds = self._disks.new_disk(DiskRecord(path)), self._context.config.timings.disk
        try:
            with trio.fail_after(seconds):
                await self._context.machine.disk.device_of(Path(path))  # It must exist.
                await disk.label_if_new(self._context.machine.random)
                label = await disk.check_label()
        except (OSError, trio.TooSlowError) as error:
            why = getattr(error, "strerror", "") or str(error) or f"no answer in {seconds:g} s"
            raise Refused(
                f"cannot use {path}: {why}; mount a disk there that the node can write to"
            ) from None
        for other in self._disks.all.values():
            if other.id == label and other.path != path:
                raise Refused(f"{path} holds the disk that belongs at {other.path}; mount it there")
        return disk

    def _begin_using(self, disk: DataDisk) -> None:
        self._disks.all[disk.path] = disk
        self._keeper.watch_all()

    def _drain(self, disk: DataDisk, draining: bool) -> str:
        if draining and not any(d.accepts for d in self._disks.all.values() if d is not disk):
            raise Refused(
                f"no other disk could take the copies on {disk.path}; add one, or run "
                f"`goldrush cluster drain {self._node}`"
            )
        disk.draining = draining
        return "is being drained" if draining else "takes copies again"

    async def _remove(self, disk: DataDisk, order: RemoveDisk) -> str:
        if disk.first:
            raise Refused(
                f"{disk.path} also holds the node's records and its etcd member; to replace it, "
                "drain it, stop the node, change the disk, and start the node"
            )
        successor = await self._labelled(disk.path) if order.replacing else None
        held = self._check_named(disk, order)
        async with AsyncExitStack() as stack:
            # A move may hold one of them, and it never waits for this order.
            for key in held:
                if (host := self._plexes.running.get(key)) is not None:
                    host.interrupt(f"its disk {disk.path} is being removed")
                await stack.enter_async_context(self._plexes.paused(key))
            self._check_named(disk, order)
            disk.watching.cancel()
            self._disks.remove(disk)
            if successor is not None:
                self._begin_using(successor)
            self._disks.first.draining &= self._disks.is_many
        done = "was replaced" if order.replacing else "was removed"
        return done + (f", and {len(held)} of the node's copies given up" if held else "")

    def _check_named(self, disk: DataDisk, order: RemoveDisk) -> list[str]:
        held = self._disks.plexes_on(disk)
        if not set(held).issubset(order.giving_up):
            raise Refused(f"{disk.path} has just been given another copy; run the command again")
        return held
