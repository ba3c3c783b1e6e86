"""One plex of a volume: its rows and blocks, its journal, and the states that it can be in."""

import errno
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from functools import partial
from pathlib import Path

import trio

from fom.base.buffer import Buffer
from fom.machine import Machine
from goldrush.protocol.features import FEATURES, decode_features
from goldrush.protocol.records import Position, Record
from goldrush.protocol.rows import INODES, encode
from goldrush.protocol.view import PlexFailure
from goldrush.volume.engine.engine import Engine, JournalEntry
from goldrush.volume.engine.recovery import Recovered, new_database, recover, start_journal
from goldrush.volume.live.reader import BlockReader, DamagedBlocks
from goldrush.volume.live.rows import LiveRows
from goldrush.volume.ondisk.control import ControlFile, lock_folder, read_control, with_damage
from goldrush.volume.ondisk.disk_io import DAMAGE_ERRORS, DiskIo, Steps
from goldrush.volume.ondisk.journal import PATCH
from goldrush.volume.ondisk.layout import Control, PlexId, PlexState
from goldrush.volume.ondisk.limits import MIB, PlexLimits
from goldrush.volume.repair.degraded_view import DegradedView
from goldrush.volume.repair.prune_damaged import prune_damaged
from goldrush.volume.repair.rebuild import rebuild
from goldrush.volume.repair.scan_objects import reach_of
from goldrush.volume.repair.verify import Verified, verify_blocks, verify_metadata, verify_pages

__all__ = [
    "DamagedBlocks",
    "JournalEntry",
    "Plex",
    "PlexId",
    "PlexLimits",
    "PlexState",
    "Verified",
    "open_plex",
]

Callback = Callable[[], None]


@asynccontextmanager
async def open_plex(
    machine: Machine, path: Path, plex_id: PlexId, limits: PlexLimits, disk_timeout: float
) -> AsyncIterator["Plex"]:
    """Lock a folder and recover its plex. Only a normal end of the block is a clean stop.

    When the plex fails, the block is cancelled and PlexFailure is raised. A folder that is in use,
    is another volume's or has a newer format raises UserError, and is left as it was.
    """
    folder = await lock_folder(machine, path, disk_timeout)
    io = DiskIo(folder, path, disk_timeout)
    raised: Exception | None = None
    try:
        control = ControlFile(io, await io.read(partial(read_control, folder, path, plex_id)))
        with io.in_service:
            async with trio.open_nursery() as nursery:
                try:
                    plex = Plex(machine, io, control, limits, nursery)
                    await plex._start()
                    yield plex
                    await plex._stop()
                except Exception as error:  # so that the nursery does not wrap it in a group
                    raised = error
                except BaseExceptionGroup as group:  # a failure, beside the cancellations it caused
                    raised, cancellations = group.split(Exception)
                    raise cancellations or group from None
                nursery.cancel_scope.cancel()
        await control.note_failure()
        if isinstance(raised, ExceptionGroup) and io.failure:
            raised = raised.split(PlexFailure)[1]
        if raised is not None:
            raise raised
        io.check()
    finally:
        io.end(f"the plex in {path} is closed")
        folder.close()


class Plex:
    """One copy of a volume. It is a View, and any call may raise PlexFailure.

    Invariant: an intact plex shows exactly the effect of the journal records up to `position`, and
    `checkpointed <= synced <= position.number`.

    Nothing may be appended while `format`, `truncate`, `begin_resync` or `rebuild` is under way.
    """

    def __init__(
        self,
        machine: Machine,
        io: DiskIo,
        control: ControlFile,
        limits: PlexLimits,
        nursery: trio.Nursery,
    ) -> None:
        self.on_synced: Callback = lambda: None
        # When a full disk stops all appends, a dispensable plex fails and any other waits.
        self.is_dispensable: Callable[[], bool] = lambda: False
        self.reach = Position(0, 0)  # the last record that a metadata rebuild would recover
        self._machine = machine
        self._io = io
        self._file = control
        self._limits = limits
        self._nursery = nursery
        self._engine: Engine | None = None
        self._live = live = LiveRows(io.fail)
        self._reader = reader = BlockReader(io, live)
        self.get, self.scan, self.seek = live.get, live.scan, live.seek
        self.allocated = live.allocated
        self.read, self.load, self.repair = reader.read, reader.load, reader.repair

    @property
    def state(self) -> PlexState:
        return PlexState.DAMAGED if self._control.damage else self._control.state

    @property
    def damage(self) -> str:
        """Why it is DAMAGED, for people."""
        return self._control.damage

    @property
    def can_rebuild(self) -> bool:
        """Whether it is DAMAGED, and was not in a full resync when that happened."""
        return bool(self._control.damage) and self._control.state is PlexState.WHOLE

    @property
    def lost_records(self) -> bool:
        """Whether its damage is in the journal, so that a rebuild gives up synced records."""
        return self._control.lost_records

    @property
    def suspect(self) -> bool:
        """Whether it may have lost records that it had taken but not synced."""
        return self._control.suspect

    @property
    def features(self) -> tuple[str, ...]:
        """The volume features that a release must know in order to open this plex."""
        return self._file.features

    @property
    def promised(self) -> int:
        return self._control.promised

    @property
    def position(self) -> Position:
        return self._engine.journal.position if self._engine else Position(0, 0)

    @property
    def synced(self) -> int:
        return self._engine.syncer.synced.number if self._engine else 0

    @property
    def checkpointed(self) -> int:
        """The last record that a checkpoint has begun on. Truncation cannot drop it."""
        return self._engine.checkpointer.begun if self._engine else 0

    @property
    def oldest(self) -> int:
        """The first record that the journal still has."""
        return self._engine.journal.oldest if self._engine else 1

    def epoch_of(self, number: int) -> int | None:
        cursor = self._engine.journal.after(number) if self._engine else None
        return None if cursor is None else cursor.epoch

    async def promise(self, epoch: int) -> None:
        """Store durably that primaries of older epochs are refused from now on."""
        if epoch > self.promised:
            await self._file.change(promised=epoch)

    async def trust(self) -> None:
        """Clear `suspect`, once the plex is known to lack no record."""
        if self.suspect:
            await self._file.change(suspect=False)

    async def format(self) -> None:
        """Turn an EMPTY plex into a WHOLE one with no rows."""
        assert self.state is PlexState.EMPTY
        with trio.CancelScope(shield=True):
            await self._file.change()  # so that files with no control file always mean damage
            digest = await self._io.run(partial(new_database, self._io.folder))
            await self._begin_at(Position(0, 0), digest, PlexState.WHOLE)

    def append(self, position: Position, record: Record, body: bytes, data: Buffer = b"") -> None:
        """Journal the next record, encoded as `body`. It shows at once, and is synced later."""
        engine = self._running
        assert position[1] == engine.journal.tail.number + 1, "records must come in order"
        if FEATURES in record.rows:
            self._add_features(record.rows[FEATURES])
        engine.append(0, position, record, body, data)

    def patch(self, record: Record, data: Buffer = b"") -> None:
        """Apply rows and blocks of a full resync, which take no record number.

        Checksum rows normally follow from the blocks. One that is given as a row names data that
        the source could not read, and so makes those blocks damaged here too.
        """
        assert self.state is PlexState.COPYING
        self._add_features(record.rows.get(FEATURES))
        self._running.append(PATCH, self.position, record, encode(record), data)

    def has_room(self) -> bool:
        return self._engine is None or self._engine.has_room()

    def when_room(self, callback: Callback) -> None:
        if self._engine is None:
            callback()
        else:
            self._engine.when_room(callback)

    def when_synced(self, callback: Callback) -> None:
        if self._engine is None:
            callback()
        else:
            self._engine.syncer.when_synced(callback)

    async def sync(self) -> None:
        if self._engine is not None:
            await self._engine.syncer.sync()

    def allow_checkpoint(self, number: int) -> None:
        """Allow a checkpoint up to this record, which is now on every in-sync disk."""
        if (
            self._engine is not None
            and number > (checkpointer := self._engine.checkpointer).allowed
        ):
            checkpointer.allowed = min(number, self._engine.journal.tail.number)
            checkpointer.consider()

    async def checkpoint(self) -> None:
        """Sync, and checkpoint what is allowed now rather than in a while."""
        await self._running.checkpointer.catch_up()

    async def records(self, first: int, max_bytes: int) -> list[JournalEntry] | None:
        """Read at least one record, unless `first` is yet to come. None means that it is gone."""
        return await self._running.records(first, max_bytes)

    async def truncate(self, number: int) -> None:
        """Drop the records after this one, which must be at least `checkpointed`."""
        assert self.state is PlexState.WHOLE
        if number < self.position.number:
            await self._running.truncate(number, self._machine.random)

    def space(self) -> tuple[int, int]:
        """Total and free bytes, less a reserve and what records in the overlay have claimed."""
        return self._engine.space() if self._engine else self._io.folder.space()

    async def begin_resync(self, position: Position) -> None:
        """Begin a full resync: keep what verifies, and start a new journal at `position`."""
        folder, engine, was_empty = self._io.folder, self._engine, self.state is PlexState.EMPTY
        with trio.CancelScope(shield=engine is not None or was_empty):  # pruning can take long
            await self._file.change(state=PlexState.COPYING, damage="a copy was being begun")
            if engine is not None:
                # Its records may have diverged, but checkpointing them makes rows and objects
                # agree. The resync's comparison then corrects whatever differs.
                engine.checkpointer.resyncing = True
                await engine.checkpointer.flush()
                await engine.stop()
                self._engine, digest = None, engine.checkpointer.head.digest
            elif was_empty:
                digest = await self._io.run(partial(new_database, folder))
            else:
                digest = await self._io.steps(prune_damaged(folder, self._limits))
            await self._begin_at(position, digest, PlexState.COPYING)

    async def finish_resync(self) -> None:
        """End a full resync: checkpoint everything so far, and become WHOLE."""
        assert self.state is PlexState.COPYING
        checkpointer = self._running.checkpointer
        with trio.CancelScope(shield=True):
            await checkpointer.flush()
            checkpointer.resyncing, checkpointer.allowed = False, checkpointer.begun
            await self._file.change(state=PlexState.WHOLE)

    async def pages(self) -> DegradedView:
        """Return a view of what a metadata rebuild will find, to serve reads during it."""
        pages = DegradedView(self._io)
        await pages.gather(self._machine.clock.wall_ns())
        if self.features:
            pages.rows[FEATURES] = encode(self.features)
        return pages

    async def rebuild(self) -> None:
        """Rebuild the metadata from the plex's own files. DAMAGED becomes WHOLE and suspect."""
        if not self.can_rebuild:
            raise PlexFailure(f"the plex in {self._io.path} is half copied, and cannot be rebuilt")
        await self._file.change()  # so that it stays DAMAGED if this is cut short
        chain, now = self._machine.random.getrandbits(64), self._machine.clock.wall_ns()
        work = rebuild(self._io.folder, self._control.id, self._limits, chain, now, self.features)
        await self._io.steps(work)
        await self._resume(PlexState.WHOLE, suspect=True)
        self._add_features(self.get(FEATURES))  # in case it was the control file that was lost

    async def verify(self, start: bytes = b"", max_bytes: int = 4 * MIB) -> Verified:
        """Check one piece of the plex. Begin with no `start`, and go on from each `resume`.

        It repairs pages and the journal, reports damaged blocks, and fails on damaged metadata.
        """
        if not start:
            return await verify_metadata(self._io, self._file, self._running)
        if start < INODES:
            return await verify_blocks(self._io, self._live, self._reader, start, max_bytes)
        return await verify_pages(self._io, self._live, self._running, start, max_bytes)

    @property
    def _control(self) -> Control:
        return self._file.control

    @property
    def _running(self) -> Engine:
        if self._engine is None:
            raise PlexFailure(f"the plex in {self._io.path} is {self.state.value}")
        return self._engine

    def _add_features(self, row: bytes | None) -> None:
        if row is not None:
            self._file.add_features(decode_features(row))

    async def _start(self) -> None:
        if self.state in (PlexState.WHOLE, PlexState.COPYING):
            await self._reopen()
        if self.can_rebuild:
            self.reach = await self._io.steps(reach_of(self._io.folder))

    async def _reopen(self) -> None:
        found = await self._io.steps(self._recover_or_report())
        if isinstance(found, Exception):
            self._file.control = with_damage(self._control, found)
            return
        boot = self._machine.boot_id
        lost_tail = self._control.running_in != "" and (
            self._control.running_in != boot
            or found.journal.tail.number < self._io.folder.shm_counter()[0]
        )
        whole = self.state is PlexState.WHOLE
        await self._file.change(running_in=boot, suspect=self.suspect or (lost_tail and whole))
        self._run(found)

    async def _stop(self) -> None:
        if self._engine is not None:
            await self._engine.stop()
            await self._file.change(running_in="")

    async def _begin_at(self, position: Position, digest: int, state: PlexState) -> None:
        folder, chain = self._io.folder, self._machine.random.getrandbits(64)
        await self._io.run(
            partial(start_journal, folder, self._control.id, position, digest, self._limits, chain)
        )
        await self._resume(state, suspect=False)

    async def _resume(self, state: PlexState, *, suspect: bool) -> None:
        with trio.CancelScope(shield=True):
            found = await self._io.steps(self._recover())
            await self._file.change(
                state=state,
                damage="",
                lost_records=False,
                suspect=suspect,
                running_in=self._machine.boot_id,
                promised=max(self.promised, found.journal.tail.epoch),
            )
            self._run(found)

    def _recover(self) -> Steps[Recovered]:
        return recover(self._io.folder, self._limits, self._machine.random.getrandbits(32))

    def _recover_or_report(self) -> Steps[Recovered | Exception]:
        try:
            return (yield from self._recover())
        except DAMAGE_ERRORS as error:
            return error

    def _run(self, found: Recovered) -> None:
        self._engine = Engine(
            self._io,
            self._control.id,
            self._limits,
            self._live,
            found,
            lambda: self.on_synced(),
            self._stuck,
        )
        self._engine.checkpointer.resyncing = self.state is PlexState.COPYING
        self._nursery.start_soon(self._engine.run)

    def _stuck(self) -> None:
        if self.is_dispensable():
            raise self._io.fail(OSError(errno.ENOSPC, "no space left for a checkpoint"))
