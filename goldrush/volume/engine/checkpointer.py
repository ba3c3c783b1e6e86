"""Decides when to checkpoint and how far, and opens and closes objects for direct writes."""

import errno
from bisect import bisect_right
from collections.abc import Callable

import trio
from msgspec.structs import replace

from fom.base.wakeup import Wakeup
from fom.machine.disk import File
from goldrush.volume.engine.checkpoint import write_checkpoint
from goldrush.volume.engine.syncer import MarkFile, Syncer
from goldrush.volume.live.direct_writes import MAX_DIRECT_FILES, DirectWrites, has_object
from goldrush.volume.live.rows import LiveRows
from goldrush.volume.ondisk.disk_io import DISK_ERRORS, DiskIo
from goldrush.volume.ondisk.journal import Journal
from goldrush.volume.ondisk.layout import Head, PlexId
from goldrush.volume.ondisk.limits import PlexLimits
from goldrush.volume.ondisk.objects import object_name, remove_object


class Checkpointer:
    """Invariant: a record is checkpointed only if it is synced here and at most `allowed`.

    A checkpoint cannot be undone. So the owner allows a record only when every in-sync plex has it
    on disk, after which no failover can drop it.
    """

    def __init__(
        self,
        io: DiskIo,
        plex_id: PlexId,
        limits: PlexLimits,
        head: Head,
        live: LiveRows,
        journal: Journal,
        marks: MarkFile,
        direct: DirectWrites,
        syncer: Syncer,
        on_tried: Callable[[bool], None],
        make_space: Callable[[], None],
    ) -> None:
        """`on_tried` is called after each attempt, with True if the disk is hopelessly full.

        That means that even a checkpoint of all pending records, with their deletes, did not fit.
        """
        self.head = head
        self.lock = trio.Lock()  # held while it changes objects or the database
        # A plex in full resync cannot be promoted, so it may checkpoint any synced record
        # without waiting until every in-sync disk has it.
        self.resyncing = False
        self.short_of_space = False
        begun = [p.end.number for p in live.overlay.pending if p.end.offset <= marks.mark.begun]
        self.begun = max(begun, default=head.end.number)  # truncation must stop at this record
        self.allowed = self.begun
        self._io = io
        self._id = plex_id
        self._limits = limits
        self._live = live
        self._journal = journal
        self._marks = marks
        self._direct = direct
        self._syncer = syncer
        self._on_tried = on_tried
        self._make_space = make_space
        self._wakeup = Wakeup()
        self._working = self._disk_full = False
        # Opening objects for direct writes must not put a checkpoint off beyond this time.
        self._due = trio.current_time() + limits.checkpoint_delay

    def load(self) -> float:
        """How much of the overlay's or the journal's bound is used: the greater share."""
        journal = self._journal
        return max(
            self._live.overlay.weight / self._limits.overlay_bytes,
            (journal.tail.offset - journal.keep_from) * 4 / journal.ring.size,
        )

    def consider(self) -> None:
        pending = self._live.overlay.pending
        if pending and not self._working and self._may_take(0):
            self._wakeup.schedule(0 if self._is_urgent() else self._limits.checkpoint_delay)

    def want_direct(self, ino: int) -> None:
        direct = self._direct
        if ino not in direct.wanted and len(direct.files) + len(direct.wanted) < MAX_DIRECT_FILES:
            direct.wanted.add(ino)
            self._wakeup.schedule()

    async def run(self) -> None:
        while True:
            self._working = False
            self.consider()
            await self._wakeup.wait_scheduled()
            self._working = True
            async with self.lock:
                if self._direct.wanted:
                    await self._open_direct_files()
                    if not self._is_urgent() and trio.current_time() < self._due:
                        continue
                await self.checkpoint()

    async def checkpoint(self) -> None:
        """Checkpoint every record that is both allowed and synced. The caller holds the lock."""
        pending, journal, mark = self._live.overlay.pending, self._journal, self._marks.mark
        count = bisect_right(range(len(pending)), False, key=lambda i: not self._may_take(i))
        if not count:
            return
        end = pending[count - 1].end
        self._due = trio.current_time() + self._limits.checkpoint_delay
        self.begun, mark.begun = end.number, max(mark.begun, end.offset)
        await self._marks.save()
        history = 0 if self.resyncing else self._limits.history_records
        head = replace(self.head, end=end, oldest=journal.history_for(end, history))
        self._make_space()
        folder, direct = self._io.folder, set(self._direct.files)
        done = await self._io.steps(
            write_checkpoint(folder, self._id, pending[:count], head, direct, self._limits)
        )
        self._disk_full = done is None
        if done is None:
            self._on_tried(count == len(pending))
            return
        self.head = done
        self._live.checkpoint().forget()
        self._live.overlay.reset(pending[count:])
        journal.keep_from = mark.done = end.offset
        journal.forget_before(done.oldest)
        self._marks.write()
        self._on_tried(False)
        await self.close_direct_files()

    async def catch_up(self) -> None:
        """Checkpoint all that is allowed, now."""
        await self._syncer.sync()
        async with self.lock:
            with trio.CancelScope(shield=True):
                await self.checkpoint()
        self.consider()

    async def flush(self) -> None:
        """Do as `catch_up` does, but fail the plex if the disk is too full."""
        await self.catch_up()
        if self._disk_full:
            raise self._io.fail(OSError(errno.ENOSPC, "no space left for a checkpoint"))

    async def close_direct_files(self) -> None:
        """Close the objects that have no direct write pending. The caller holds the lock."""
        files, folder = self._direct.files, self._io.folder
        busy = self._live.overlay.blocks.streamed
        idle = {ino: files.pop(ino) for ino in list(files) if ino not in busy}
        if not idle:
            return
        try:
            needless = [ino for ino in idle if not has_object(self._live.checkpoint(), ino)]
        except DISK_ERRORS as error:
            raise self._io.fail(error) from error

        def work() -> None:
            changed: list[str] = []
            for file in idle.values():
                file.close()
            for ino in needless:
                remove_object(folder, ino, changed)
            folder.sync(changed)

        await self._io.run(work)
        self._marks.mark.streams = list(files)
        self._marks.write()

    async def _open_direct_files(self) -> None:
        direct, folder = self._direct, self._io.folder
        inos = sorted(direct.wanted)
        self._marks.mark.streams = [*direct.files, *inos]
        await self._marks.save()

        def work() -> dict[int, File]:
            try:
                files = {ino: folder.open(object_name(ino), create=True) for ino in inos}
            except OSError as error:
                if error.errno != errno.ENOSPC:
                    raise
                return {}
            folder.sync([object_name(ino) for ino in inos])
            return files

        direct.files.update(await self._io.run(work))
        direct.wanted.difference_update(inos)

    def _is_urgent(self) -> bool:
        frees_much = self._live.overlay.growth < -self._limits.overlay_bytes
        return (self.short_of_space or frees_much or self.load() > 1 / 3) and not self._disk_full

    def _may_take(self, index: int) -> bool:
        end = self._live.overlay.pending[index].end
        return end.offset <= self._syncer.synced.offset and (
            self.resyncing or end.number <= self.allowed
        )
