"""Decides when to checkpoint and how far, and opens and closes streams in between."""

import errno
from bisect import bisect_right
from collections.abc import Callable

import trio
from msgspec.structs import replace

from fom.machine.disk import File
from goldrush.volume.engine.checkpoint import write_checkpoint
from goldrush.volume.engine.syncer import MarkFile, Syncer
from goldrush.volume.live.direct_writes import MAX_STREAMS, DirectWrites, has_object
from goldrush.volume.live.rows import LiveRows
from goldrush.volume.ondisk.disk_io import TROUBLE, Alarm, DiskIo
from goldrush.volume.ondisk.journal import Journal
from goldrush.volume.ondisk.layout import Head, PlexId
from goldrush.volume.ondisk.limits import PlexLimits
from goldrush.volume.ondisk.objects import object_name, remove_object


class Checkpointer:
    def __init__(
        self,
        drive: DiskIo,
        plex_id: PlexId,
        limits: PlexLimits,
        head: Head,
        live: LiveRows,
        journal: Journal,
        marks: MarkFile,
        streams: DirectWrites,
        syncer: Syncer,
        on_tried: Callable[[bool], None],
    ) -> None:
        """`on_tried` hears of each attempt: whether not even all the records together would fit."""
        self.head = head
        self.lock = trio.Lock()  # held while it changes objects or the database
        self.copying = False  # then no record needs leave: nobody relies on this plex
        self.short_of_space = False
        begun = [p.end.number for p in live.overlay.pending if p.end.offset <= marks.mark.begun]
        self.begun = max(begun, default=head.end.number)  # these can no longer be cut back
        self.allowed = self.begun
        self._drive = drive
        self._id = plex_id
        self._limits = limits
        self._live = live
        self._journal = journal
        self._marks = marks
        self._streams = streams
        self._syncer = syncer
        self._on_tried = on_tried
        self._alarm = Alarm()
        self._working = self._disk_full = False
        self._due = trio.current_time() + limits.checkpoint_delay  # new streams cannot put it off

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
            self._alarm.set(0 if self._is_urgent() else self._limits.checkpoint_delay)

    def want_stream(self, ino: int) -> None:
        streams = self._streams
        if ino not in streams.wanted and len(streams.files) + len(streams.wanted) < MAX_STREAMS:
            streams.wanted.add(ino)
            self._alarm.set()

    async def run(self) -> None:
        while True:
            self._working = False
            self.consider()
            await self._alarm.wait()
            self._working = True
            async with self.lock:
                if self._streams.wanted:
                    await self._open_streams()
                    if not self._is_urgent() and trio.current_time() < self._due:
                        continue
                await self.checkpoint()

    async def checkpoint(self) -> None:
        """Take all that is both allowed and synced. The caller holds the lock."""
        pending, journal, mark = self._live.overlay.pending, self._journal, self._marks.mark
        count = bisect_right(range(len(pending)), False, key=lambda i: not self._may_take(i))
        if not count:
            return
        end = pending[count - 1].end
        self._due = trio.current_time() + self._limits.checkpoint_delay
        self.begun, mark.begun = end.number, max(mark.begun, end.offset)
        await self._marks.save()
        history = 0 if self.copying else self._limits.history_records
        head = replace(self.head, end=end, oldest=journal.history_for(end, history))
        folder, streams = self._drive.folder, set(self._streams.files)
        done = await self._drive.steps(
            write_checkpoint(folder, self._id, pending[:count], head, streams, self._limits)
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
        await self.close_streams()

    async def catch_up(self) -> None:
        """Checkpoint all that is allowed, now."""
        await self._syncer.sync()
        async with self.lock:
            with trio.CancelScope(shield=True):
                await self.checkpoint()
        self.consider()

    async def flush(self) -> None:
        """As `catch_up`, for a caller that cannot go on without it."""
        await self.catch_up()
        if self._disk_full:
            raise self._drive.fail(OSError(errno.ENOSPC, "no space left for a checkpoint"))

    async def close_streams(self) -> None:
        """Those with nothing pending. The caller holds the lock."""
        files, folder = self._streams.files, self._drive.folder
        busy = self._live.overlay.blocks.streamed
        idle = {ino: files.pop(ino) for ino in list(files) if ino not in busy}
        if not idle:
            return
        try:
            needless = [ino for ino in idle if not has_object(self._live.checkpoint(), ino)]
        except TROUBLE as error:
            raise self._drive.fail(error) from error

        def work() -> None:
            changed: list[str] = []
            for file in idle.values():
                file.close()
            for ino in needless:
                remove_object(folder, ino, changed)
            folder.sync(changed)

        await self._drive.run(work)
        self._marks.mark.streams = list(files)
        self._marks.write()

    async def _open_streams(self) -> None:
        streams, folder = self._streams, self._drive.folder
        inos = sorted(streams.wanted)
        self._marks.mark.streams = [*streams.files, *inos]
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

        streams.files.update(await self._drive.run(work))
        streams.wanted.difference_update(inos)

    def _is_urgent(self) -> bool:
        frees_much = self._live.overlay.growth < -self._limits.overlay_bytes
        return (self.short_of_space or frees_much or self.load() > 1 / 3) and not self._disk_full

    def _may_take(self, index: int) -> bool:
        end = self._live.overlay.pending[index].end
        return end.offset <= self._syncer.synced.offset and (
            self.copying or end.number <= self.allowed
        )
