"""Restores a snapshot, or applies a staged stream, so that no mount sees anything in between.

The first record snapshots the present and stores a `Transition` row. For as long as that row
exists, on this primary or a later one, the mounts' calls wait. Their connections are closed once at
the start, which makes them drop all that they have cached, as in a failover. The last record comes
only when every mount has done so, or has lost its lease.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import trio
from msgspec.structs import replace

from fom.base.units import in_units
from fom.base.wakeup import called_back
from fom.rpc.connection import Connection
from fom.rpc.message import Refused
from goldrush.fs import changes, tree
from goldrush.fs.edit import Edit
from goldrush.fs.snapshots.applying import ChunkOf, Step, apply_some
from goldrush.fs.snapshots.delta import Change, ChunkChange, Delta, InodeChange, is_same_file
from goldrush.fs.snapshots.frames import item_of
from goldrush.fs.snapshots.history import EMPTY, PRESENT, Steps, loading
from goldrush.om.serving.session import Session
from goldrush.om.serving.snapshots import staging
from goldrush.om.serving.snapshots.catalog import Catalog
from goldrush.protocol import rows
from goldrush.protocol.records import BLOCK
from goldrush.protocol.sessions import Claim
from goldrush.protocol.snapshots import snapshot_rows as kept
from goldrush.protocol.snapshots.snapshot_rows import RECEIVING, TRANSITION, Snapshot, Transition
from goldrush.protocol.view import Unreadable

BATCH = 256  # changes between two notes of how far it has come
POLL_SECONDS = 0.02
NEW_INODE_BYTES = 2 * BLOCK
BLOCK_OVERHEAD_BYTES = 32  # what the database takes for a block's checksum


class Transitions:
    def __init__(self, catalog: Catalog, resume_calls: Callable[[], None]) -> None:
        self._catalog = catalog
        self._state = catalog.state
        self._history = catalog.history
        self._resume_calls = resume_calls
        # The mounts that may still answer from their caches: their old connections, and until when.
        self._caching: list[tuple[Session, Connection | None, float]] = []
        self._reported_full = False

    async def restore(self, id: bytes, undo_id: bytes) -> Snapshot:
        catalog = self._catalog
        async with catalog.turn():
            if self._history.with_id(undo_id) is None:
                target = catalog.find(id)
                self.check_detached()
                await self.check_can_go_back_to(target)
                await called_back(self._state.log.when_room)
                self.check_detached()
                edit = self._state.new_edit()
                name = catalog.unused_name("before-restore-")
                catalog.check_room_for(name)
                present = catalog.of_the_present(edit, name, undo_id)
                self.hold_calls()
                self.begin(edit, present, Transition(present.number, target.number))
        return await self.outcome(undo_id)

    def check_detached(self) -> None:
        """A block device's user caches its blocks, and cannot be told that they have changed."""
        if self._state.settings.raw_size is not None and (hosts := self._live_hosts()):
            raise Refused(f"{self._catalog.volume} is attached on {hosts}; detach it first")

    def check_inos_may_be_reused(self) -> None:
        if hosts := self._live_hosts():
            raise Refused(
                f"this would give inode numbers that are in use in {self._catalog.volume} to other "
                f"files; unmount it on {hosts} first"
            )

    def check_space(self, needed: int, disk_only: int = 0) -> None:
        state = self._state
        disk_only += needed // BLOCK * BLOCK_OVERHEAD_BYTES
        free = min(state.disk_space().free - disk_only, state.room_for_data())
        if needed + disk_only and needed > free:
            raise Refused(
                f"{self._catalog.volume} lacks {in_units(needed - free)} of space for this; "
                "delete some snapshots, or raise its size limit"
            )

    async def check_can_go_back_to(
        self, target: Snapshot, needed: int = 0, disk_only: int = 0
    ) -> None:
        """The two counts are bytes that must be left afterwards, as for `check_space`."""
        own, own_disk_only = await self._catalog.run_steps(self._needs_of(target), target)
        self.check_space(own + needed, own_disk_only + disk_only)

    def hold_calls(self) -> None:
        """From now on nothing changes. Either `begin` or `release_calls` must follow."""
        state = self._state
        state.holds_calls = True
        state.orphans.is_paused = True
        for session in state.sessions.values():
            if not session.snapshot:
                self._caching.append((session, session.connection, state.leases.until(session)))
                if session.connection is not None:
                    session.connection.close("the volume is being put into another state")

    def release_calls(self) -> None:
        self._state.holds_calls, self._caching = False, []
        self._state.orphans.resume()
        self._state.boundaries.changed.notify()
        self._resume_calls()
        self._catalog.changed.notify()

    def begin(self, edit: Edit, present: Snapshot, transition: Transition) -> None:
        self._state.intents.void_all(edit)
        self._state.boundaries.doubt_all(edit)
        edit.rows[TRANSITION] = rows.encode(transition)
        self._catalog.change(edit, added=[present])

    async def outcome(self, id: bytes) -> Snapshot:
        """Wait for the transition's end, and return the snapshot that it should have left."""
        await self._catalog.changed.until(lambda: not self._state.holds_calls)
        await called_back(self._state.log.when_synced)
        if (found := self._history.with_id(id)) is None:
            raise Refused(
                f"it met blocks that are damaged on every copy, so {self._catalog.volume} is as it "
                "was; see `goldrush scrub`"
            )
        return found

    async def run(self) -> None:
        """Carry out each transition that is begun, and one that an earlier primary has left."""
        view = self._state.log.view
        while True:
            await self._catalog.changed.until(partial(view.get, TRANSITION))
            while (transition := kept.transition_of(view)) is not None:
                try:
                    await self._go_back(transition)
                    if transition.receives:
                        await self._apply_stream()
                except Unreadable:
                    self._turn_round(transition)
                else:
                    await self._finish(transition)
            await called_back(self._state.log.when_synced)
            self.release_calls()

    def _live_hosts(self) -> str:
        is_raw = self._state.settings.raw_size is not None
        hosts = {
            session.row.host
            for session in self._state.sessions.values()
            if (session.row.claim != Claim.NONE if is_raw else not session.snapshot)
        }
        return ", ".join(sorted(hosts))

    def _needs_of(self, target: Snapshot) -> Steps[tuple[int, int]]:
        """The bytes that going back will copy or reserve, and the disk space of its new inodes."""
        delta, history = Delta(self._history, PRESENT, target), self._history
        blocks = inodes = 0
        for change in delta.changes():
            if change is None:
                yield None
            elif isinstance(change, ChunkChange):
                if moved := history.covered(change.ino, change.chunk, target.number):
                    blocks += (moved & delta.target.filled(change.ino, change.chunk)).bit_count()
            elif isinstance(change, InodeChange) and change.new and change.ino != rows.ROOT:
                live = tree.find_inode(history.stored, change.ino)
                inodes += live is None and not change.new.blocks  # Otherwise its object is there.
                blocks += max(change.new.reserved - (live.reserved if live else 0), 0)
                if live is not None and not is_same_file(live, change.new):
                    self.check_inos_may_be_reused()
        return blocks * BLOCK, inodes * NEW_INODE_BYTES

    async def _go_back(self, transition: Transition) -> None:
        if transition.target is None:
            return
        present = self._history.numbered(transition.present)
        target = self._history.numbered(transition.target) if transition.target else EMPTY
        assert present is not None and target is not None
        delta = Delta(self._history, present, target)
        found = delta.changes(transition.after)
        while batch := await self._catalog.run_steps(_next_batch(found)):
            steps = [
                ChunkOf(delta.target, each.ino, each.chunk)
                if isinstance(each, ChunkChange)
                else item_of(each)
                for each in batch
            ]
            await self._apply(steps, despite_damage=transition.failed)
            self._note(replace(transition, after=batch[-1].position))
        if transition.receives:  # Going back once more would undo the frames that are applied.
            self._note(replace(transition, target=None))

    async def _apply_stream(self) -> None:
        state = self._state
        while (staged := kept.receiving_of(state.log.view)) and staged.first < staged.end:
            read = partial(staging.staged_after, state.log.view, staged.first)
            frame = await self._catalog.run_steps(loading(read))
            await self._apply(frame.steps)
            edit, first = state.new_edit(), staged.first
            while first < frame.end:
                first = staging.free_staged(edit, first, frame.end)
            edit.rows[RECEIVING] = rows.encode(replace(staged, first=frame.end))
            state.append(edit)

    async def _apply(self, steps: Sequence[Step], *, despite_damage: bool = False) -> None:
        state, done = self._state, 0
        most = 1 if despite_damage else BATCH

        def append_some() -> int | None:
            edit = state.new_edit()
            counter = state.log.position.number + 1
            count = apply_some(edit, self._history, steps[done : done + most], counter)
            if edit.new_blocks + edit.new_kept > 0 and not state.disk_space().free:
                return None
            state.append(edit)
            return count

        while done < len(steps):
            await called_back(state.log.when_room)
            try:
                count = await self._catalog.run_steps(loading(append_some))
            except Unreadable as damage:
                if not despite_damage:
                    raise
                state.host.record_event(f"some blocks could not be put back: {damage}")
                count = 1
            if count is None:
                await self._wait_for_space()
            done += count or 0

    async def _wait_for_space(self) -> None:
        if not self._reported_full:
            self._reported_full = True
            self._state.host.record_event(
                "a restore or a receive has run out of disk space, and all calls wait for it; "
                "free some space on the disks of this volume's copies"
            )
        await trio.sleep(self._state.host.timings.heartbeat)

    def _turn_round(self, transition: Transition) -> None:
        """It cannot be finished, so go back to the state in which it began."""
        edit = self._state.new_edit()
        mixed = self._catalog.of_the_present(edit, self._catalog.unused_name("unfinished-"))
        back = Transition(mixed.number, transition.present, keeps_present=False, failed=True)
        if transition.receives and (staged := kept.receiving_of(edit.view)):
            edit.rows[RECEIVING] = rows.encode(replace(staged, token=b""))  # It is abandoned.
        self.begin(edit, mixed, back)

    async def _finish(self, transition: Transition) -> None:
        state, catalog = self._state, self._catalog
        while any(self._may_use_cache(*each) for each in self._caching):
            await trio.sleep(POLL_SECONDS)
        if state.settings.raw_size is not None and not transition.receives:
            changes.grow_disk(edit := state.new_edit(), state.settings.raw_size)
            state.append(edit)
        state.feed.interrupt()
        edit, added = state.new_edit(), []
        edit.rows[TRANSITION] = None
        present = self._history.numbered(transition.present)
        target = self._history.numbered(transition.target or 0)
        assert present is not None
        deleted = [] if transition.keeps_present else [present]
        if transition.failed and target is not None:
            deleted.append(target)
            text = "a restore or a receive met damaged blocks, and was undone"
        elif transition.receives and (staged := kept.receiving_of(edit.view)):
            header, edit.rows[RECEIVING] = staged.header, None
            snapshot = catalog.of_the_present(edit, header.name, header.id)
            added = [
                replace(snapshot, taken=header.taken, scheduled=header.scheduled, received=True)
            ]
            text = f"received the snapshot {header.name}"
        else:
            text = f"restored the snapshot {target.name if target else ''}"
        catalog.change(edit, added, deleted)
        kept_as = f"; the state before is the snapshot {present.name}"
        state.host.record_event(text + kept_as * transition.keeps_present)

    def _may_use_cache(self, session: Session, old: Connection | None, until: float) -> bool:
        return session.connection is old and self._state.timers.now() < until

    def _note(self, progress: Transition) -> None:
        edit = self._state.new_edit()
        edit.rows[TRANSITION] = rows.encode(progress)
        self._state.append(edit)


def _next_batch(found: Iterator[Change | None]) -> Steps[list[Change]]:
    batch = []
    for change in found:
        if change is None:
            yield None
        else:
            batch.append(change)
            if len(batch) == BATCH:
                break
    return batch
