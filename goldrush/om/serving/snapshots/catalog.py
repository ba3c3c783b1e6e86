"""Takes and deletes snapshots, and frees what the deleted ones held."""

from collections import Counter
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import asynccontextmanager, contextmanager
from typing import TypeVar

import trio
from msgspec.structs import replace

from fom.base.wakeup import Wakeup, called_back
from fom.rpc.message import Refused
from goldrush.fs.edit import Edit
from goldrush.fs.snapshots import naming
from goldrush.fs.snapshots.history import Steps
from goldrush.fs.snapshots.reclaiming import reclaim_some
from goldrush.om.serving.state import EpochState
from goldrush.protocol import rows
from goldrush.protocol.features import SNAPSHOTS, Feature, features_of
from goldrush.protocol.snapshots import snapshot_rows as kept
from goldrush.protocol.snapshots.snapshot_rows import (
    FIRST_LISTING_INO,
    FIRST_SNAPSHOT_INO,
    LIVE,
    MAX_SNAPSHOTS,
    Snapshot,
    Summary,
)
from goldrush.protocol.view import each_miss, totals_of

T = TypeVar("T")


class Catalog:
    """Invariant: snapshots come and go only during a `turn`, and no transition runs during one.

    Nor does any mount write behind during one, so the volume has every change that has returned.
    A `turn_to_free` differs in that alone, because a mount's queue may be waiting for its space.
    """

    def __init__(self, state: EpochState) -> None:
        self.state = state
        self.history = state.history
        self.volume = state.host.service.name
        self.changed = Wakeup()  # notified when the catalog changes, or a transition ends
        self._turn = trio.Lock()
        self._being_read: Counter[int] = Counter()

    @asynccontextmanager
    async def turn(self) -> AsyncIterator[None]:
        async with self.state.terms.paused(), self.turn_to_free():
            yield

    @asynccontextmanager
    async def turn_to_free(self) -> AsyncIterator[None]:
        async with self._turn:
            await self.changed.until(lambda: not self.state.holds_calls)
            yield

    def find(self, id: bytes) -> Snapshot:
        if (found := self.history.with_id(id)) is None:
            raise Refused(f"that snapshot of {self.volume} has just been deleted")
        return found

    async def create(self, id: bytes, name: str, *, scheduled: bool = False) -> Snapshot:
        """Its record follows those of all calls that have returned, so it holds them all."""
        async with self.turn():
            await called_back(self.state.log.when_room)
            if (snapshot := self.history.with_id(id)) is None:
                name = name or self.unused_name("auto-" if scheduled else "")
                self.check_room_for(name)
                edit = self.state.new_edit()
                self.use(edit, SNAPSHOTS)
                snapshot = replace(self.of_the_present(edit, name, id), scheduled=scheduled)
                self.change(edit, added=[snapshot])
        await called_back(self.state.log.when_synced)
        return snapshot

    async def delete(self, id: bytes) -> None:
        """Returns once its space is free. The work goes on if the caller is cancelled."""
        async with self.turn_to_free():
            if (snapshot := self.history.with_id(id)) is not None:
                self.change(self.state.new_edit(), deleted=[snapshot])
        await self.changed.until(lambda: all(each.id != id for each in self.history.deleted))
        await called_back(self.state.log.when_synced)

    def check_room_for(self, name: str) -> None:
        if not naming.is_snapshot_name(name):
            raise Refused(f"no snapshot can be called {name[:100]!r}; {naming.NAME_RULE}")
        if self.history.named(name) is not None:
            raise Refused(f"{self.volume} has a snapshot called {name} already")
        if len(self.history.snapshots) >= MAX_SNAPSHOTS:
            raise Refused(
                f"{self.volume} has {MAX_SNAPSHOTS} snapshots, which is the limit; delete some"
            )

    def check_feature(self, feature: Feature) -> None:
        is_on = feature.name in features_of(self.state.log.view)
        if not is_on and (obstacle := self.state.features.obstacle(feature)):
            raise Refused(f"{obstacle}; upgrade there first")

    def use(self, edit: Edit, feature: Feature) -> None:
        self.check_feature(feature)
        edit.use(feature)

    def unused_name(self, prefix: str, *coming: str) -> str:
        """`coming` are the names of snapshots that are about to be added."""
        taken = {*coming, *(each.name for each in self.history.snapshots)}
        return naming.name_by_time(prefix, self.state.host.machine.clock.wall_ns(), taken)

    def of_the_present(self, edit: Edit, name: str, id: bytes = b"") -> Snapshot:
        """The row of a new snapshot. The edit that adds it may change no inode."""
        number, totals = kept.summary_of(edit.view).last_number + 1, totals_of(edit.view)
        while kept.slot_of(number) in self.history.by_slot:
            number += 1
        id = id or self.state.host.machine.random.randbytes(16)
        return Snapshot(number, id, name, edit.now, totals.next_ino, totals.blocks)

    def change(
        self, edit: Edit, added: Sequence[Snapshot] = (), deleted: Sequence[Snapshot] = ()
    ) -> None:
        """Append the edit, with these changes to the catalog."""
        state, old = self.state, kept.summary_of(edit.view)
        for snapshot in (*added, *(replace(each, deleted=True) for each in deleted)):
            edit.rows[kept.catalog_key(snapshot.number)] = rows.encode(snapshot)
        gone = {each.number for each in deleted}
        times = [
            each.taken for each in (*self.history.snapshots, *added) if each.number not in gone
        ]
        last = max([old.last_number, *(each.number for each in added)])
        summary = Summary(last, len(times), max(times, default=0), old.version + 1, edit.now)
        edit.rows[kept.SUMMARY] = rows.encode(summary)
        state.append(edit)
        self._reload()
        if deleted:
            self._withdraw(deleted)
            state.has_reclaimable.schedule()

    @contextmanager
    def reading(self, *snapshots: Snapshot) -> Iterator[None]:
        """The schedule leaves these alone meanwhile."""
        numbers = Counter(each.number for each in snapshots)
        self._being_read += numbers
        try:
            yield
        finally:
            self._being_read -= numbers

    def is_in_use(self, snapshot: Snapshot) -> bool:
        mounted = (session.snapshot for session in self.state.sessions.values())
        return snapshot.number in self._being_read or snapshot.number in mounted

    async def run_steps(self, steps: Steps[T], *needed: Snapshot) -> T:
        """Run long work that reads these snapshots. It may raise Unreadable."""
        while True:
            for each in needed:
                if 0 < each.number < LIVE and self.history.numbered(each.number) is None:
                    raise Refused(f"the snapshot {each.name} was deleted meanwhile")
            try:
                miss = next(steps)
            except StopIteration as stop:
                result: T = stop.value
                return result
            for one in each_miss(miss) if miss else ():
                await self.state.log.load(one.ino, one.first, one.count)
            await trio.lowlevel.checkpoint()

    async def reclaim(self) -> None:
        """Free space for as long as the epoch lasts, with one record in flight at a time."""
        state = self.state
        while True:
            edit = state.new_edit()
            if not reclaim_some(edit, self.history):
                await state.has_reclaimable.wait_scheduled()
                await called_back(state.log.when_room)
                continue
            state.append(edit)
            if any(key[:1] == kept.CATALOG for key in edit.rows):
                self._reload()
            await called_back(state.log.when_committed)
            await called_back(state.log.when_room)

    def _reload(self) -> None:
        self.state.reload_snapshots()
        self.changed.notify()

    def _withdraw(self, deleted: Sequence[Snapshot]) -> None:
        """Take deleted snapshots out of the mounts' caches, and end the mounts of them."""
        slots, numbers = {each.slot for each in deleted}, {each.number for each in deleted}
        self.state.leases.recall_where(
            lambda ino: ino < FIRST_LISTING_INO and ino // FIRST_SNAPSHOT_INO in slots
        )
        for session in self.state.sessions.values():
            if session.snapshot in numbers and session.connection is not None:
                session.connection.close("its snapshot has been deleted")
