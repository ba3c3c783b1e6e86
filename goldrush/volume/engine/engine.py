"""Joins the journal, the overlay, the syncer and the checkpointer into the write path."""

from collections import deque
from collections.abc import Callable
from random import Random
from typing import NamedTuple

import trio

from fom.base.buffer import Buffer
from goldrush.protocol.records import Position, Record
from goldrush.protocol.rows import TOTALS
from goldrush.protocol.view import PlexFailure
from goldrush.volume.engine.ballast import Ballast
from goldrush.volume.engine.checkpointer import Checkpointer
from goldrush.volume.engine.recovery import Recovered, decode_record
from goldrush.volume.engine.syncer import MarkFile, Syncer
from goldrush.volume.live.direct_writes import DirectWrites, streamed_data, sweep
from goldrush.volume.live.rows import LiveRows
from goldrush.volume.ondisk.disk_io import DiskIo, Steps
from goldrush.volume.ondisk.envelope import LostRecords
from goldrush.volume.ondisk.journal import PATCH, STREAMED
from goldrush.volume.ondisk.layout import Cursor, PlexId
from goldrush.volume.ondisk.leaves import LeafStore
from goldrush.volume.ondisk.limits import MIB, PlexLimits

_LARGEST_RESERVE = 1024 * MIB


class JournalEntry(NamedTuple):
    position: Position
    body: bytes
    data: bytes


class Engine:
    """The write path of an open plex, from one recovery until the next.

    Invariant: the overlay holds exactly the journal's frames after the checkpoint. `append` never
    awaits, so a reader sees all of a record or none of it.
    """

    def __init__(
        self,
        io: DiskIo,
        plex_id: PlexId,
        limits: PlexLimits,
        live: LiveRows,
        found: Recovered,
        on_synced: Callable[[], None],
        on_stuck: Callable[[], None],
    ) -> None:
        live.leaves, live.overlay = found.leaves, found.overlay
        self.journal = journal = found.journal
        self.marks = marks = MarkFile(io, found.mark, found.mark_file)
        self._io = io
        self._limits = limits
        self._live = live
        self._on_synced = on_synced
        self._on_stuck = on_stuck
        self._direct = direct = DirectWrites(live, limits)
        direct.files.update(found.direct)
        self.syncer = syncer = Syncer(io, journal, marks, direct, limits, self._synced)
        self.checkpointer = Checkpointer(
            io,
            plex_id,
            limits,
            found.head,
            live,
            journal,
            marks,
            direct,
            syncer,
            self._tried,
            self._make_space,
        )
        self._ballast = Ballast(io, found, self._write_overhead, self._spare_bytes)
        self._room_waiters: deque[Callable[[], None]] = deque()
        self._running = trio.CancelScope()
        # The last record's number is also kept in shared memory, which outlives this process.
        # By it the next process can tell whether the journal has lost records that were unsynced.
        self._reached = io.folder.shm_counter()
        self._reached[0] = journal.tail.number

    async def run(self) -> None:
        with self._running:
            try:
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(self._ballast.run)
                    nursery.start_soon(self.syncer.run)
                    nursery.start_soon(self.checkpointer.run)
            except* PlexFailure:
                pass  # DiskIo has recorded the failure, and takes the plex out of service

    async def stop(self) -> None:
        """Checkpoint what is allowed, and close the files. Nothing may be appended meanwhile."""
        await self.checkpointer.catch_up()
        async with self.checkpointer.lock, self.syncer.lock:
            self._running.cancel()
            await self.marks.save()
            table = self._live.checkpoint().table
            self._live.leaves = None
            self._live.overlay.reset(())

            def work() -> None:
                table.close()
                for file in (
                    self.journal.ring.file,
                    self.marks.file,
                    *self._direct.files.values(),
                ):
                    file.close()

            await self._io.run(work)
            self._reached[0] = 0

    def append(
        self, flags: int, position: Position, record: Record, body: bytes, data: Buffer
    ) -> None:
        if self._io.failure:
            raise PlexFailure(self._io.failure)
        self._make_space(len(data))
        try:
            checksums = (
                self._write_direct(record, data) if len(data) >= self._limits.stream_bytes else None
            )
            if checksums is None:
                end = self.journal.append(flags, position, body, data)
            else:
                end = self.journal.append(flags | STREAMED, position, body, checksums)
        except OSError as error:
            raise self._io.fail(error) from error
        self._reached[0] = end.number
        before = self._live.overlay.weight
        self._live.apply(record, len(body), data, end, checksums)
        self.syncer.appended(max(self._live.overlay.weight - before, len(data)))
        if TOTALS in record.rows:
            self._ballast.follow(record.rows[TOTALS])

    def has_room(self) -> bool:
        return self.checkpointer.load() < 1

    def when_room(self, callback: Callable[[], None]) -> None:
        if self.has_room() and not self._room_waiters:
            callback()
        else:
            self._room_waiters.append(callback)
            self.syncer.hurry()
            self.checkpointer.consider()

    def space(self) -> tuple[int, int]:
        """The free space includes the ballast. The primary subtracts what is reserved."""
        total, free = self._unreserved()
        free += self._ballast.size
        growth = self._live.overlay.growth
        # `growth` is an estimate. Near a full disk, checkpoint early so that the figure becomes
        # exact, and so that deletes really free their space.
        short = free - self._ballast.reserved_bytes < 4 * abs(growth) + self._limits.reserve_bytes
        self.checkpointer.short_of_space = short
        if short:
            self.syncer.hurry()
            self.checkpointer.consider()
        return total, max(0, min(total, free - growth))

    async def records(self, first: int, max_bytes: int) -> list[JournalEntry] | None:
        journal, folder = self.journal, self._io.folder
        start, last, salt = journal.after(first - 1), journal.tail.number, journal.salt
        if start is None or first > last:
            return None if first < journal.oldest else []
        entries: list[JournalEntry] = []

        def work() -> Cursor | None:
            """Returns the place after which the journal is unreadable, if that is the trouble."""
            size, reached = 0, start
            for frame in journal.ring.frames(start):
                reached = frame.end
                if frame.flags & PATCH:
                    continue
                data: bytes | None = frame.data
                if frame.flags & STREAMED:
                    data = streamed_data(folder, decode_record(frame.body), frame.data)
                if data is None:  # overwritten since
                    return None
                entries.append(JournalEntry(frame.end.position, frame.body, data))
                size += len(frame.body) + len(data)
                if size >= max_bytes or frame.end.number == last:
                    return None
            return reached

        broken = await self._io.read(work)
        if journal.salt != salt:
            return None  # the journal was truncated meanwhile
        if broken is not None and not entries:
            await self.unreadable_after(broken)
        return entries or None

    async def unreadable_after(self, cursor: Cursor) -> None:
        """Handle a frame that fails its checksum: checkpoint it from memory, or fail the plex."""
        if cursor.offset >= self.journal.keep_from:
            await self.checkpointer.catch_up()
        if cursor.offset >= self.journal.keep_from:
            lost = LostRecords(f"the journal is damaged after record {cursor.number}")
            raise self._io.fail(lost)
        if cursor.number >= self.journal.oldest - 1:
            self.journal.forget_before(self.checkpointer.head.end)

    async def truncate(self, number: int, random: Random) -> None:
        journal, checkpointer, overlay = self.journal, self.checkpointer, self._live.overlay
        await self.syncer.sync()  # so that nobody is left waiting for a record that is gone
        async with checkpointer.lock, self.syncer.lock:
            end = journal.after(number)
            if end is None or number < checkpointer.begun:
                raise ValueError(
                    f"cannot truncate to {number}: {checkpointer.begun} is checkpointed"
                )
            journal.truncate(end, random.getrandbits(32))
            self._reached[0] = number
            overlay.reset([each for each in overlay.pending if each.end.offset <= end.offset])
            checkpointer.allowed = min(checkpointer.allowed, number)
            self.syncer.truncate()
            self._ballast.follow(self._live.get(TOTALS))
            with trio.CancelScope(shield=True):
                await self.marks.save()  # first, or the shorter journal would look damaged
                await self._io.run(journal.end_here)
                if self._direct.files:
                    await self._io.steps(self._sweep_direct_files())
                    await checkpointer.close_direct_files()
        self._wake_room_waiters()

    def _sweep_direct_files(self) -> Steps[None]:
        folder, kept = self._io.folder, self._live.overlay.blocks.streamed
        leaves = LeafStore.open(folder, 1)
        changed: list[str] = []
        for ino in self._direct.files:
            yield from sweep(folder, leaves, ino, kept.get(ino, ()), changed)
        leaves.table.close()
        folder.sync(changed)

    def _write_direct(self, record: Record, data: Buffer) -> bytes | None:
        # Near a full disk the space that was promised may not be free until the next checkpoint.
        if not self._direct.suits(record) or self._unreserved()[1] < self._limits.overlay_bytes:
            return None
        extent = record.extents[0]
        if extent.ino in self._direct.files:
            return self._direct.write(extent, data)
        self.checkpointer.want_direct(extent.ino)
        return None

    def _unreserved(self) -> tuple[int, int]:
        try:
            total, free = self._io.folder.space()
        except OSError as error:
            raise self._io.fail(error) from error
        reserve = max(self._limits.reserve_bytes, min(total // 32, _LARGEST_RESERVE))
        ring, grown = self.journal.ring.size, self.journal.allocated
        return max(0, total - reserve - ring), free - reserve - max(0, ring - grown)

    def _spare_bytes(self) -> int:
        return self._unreserved()[1] - max(self._live.overlay.growth, 0)

    def _write_overhead(self, length: int) -> int:
        """The space that the journal and the database may come to need for this much data."""
        ring, grown = self.journal.ring.size, self.journal.allocated
        return min(max(ring - grown, 0), grown + 2 * length) + 2 * self._limits.reserve_bytes

    def _make_space(self, length: int = 0) -> None:
        """Draw on the ballast if the disk lacks room for the overlay and this much more data."""
        if self._ballast.size:
            growth = max(self._live.overlay.growth, 0)
            self._ballast.give(growth + length + self._write_overhead(length))

    def _synced(self) -> None:
        self.checkpointer.consider()
        self._on_synced()

    def _tried(self, nothing_fits: bool) -> None:
        if nothing_fits and not self.has_room():
            self._on_stuck()
        self._ballast.settle()
        self._wake_room_waiters()

    def _wake_room_waiters(self) -> None:
        while self._room_waiters and self.has_room():
            self._room_waiters.popleft()()
