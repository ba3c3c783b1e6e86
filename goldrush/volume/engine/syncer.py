"""Makes the journal durable: at once when someone waits, and otherwise after a short delay."""

from collections import deque
from collections.abc import Callable

import trio

from fom.machine.disk import File
from goldrush.volume.live.direct_writes import DirectWrites
from goldrush.volume.ondisk.disk_io import Alarm, DiskIo
from goldrush.volume.ondisk.envelope import encode_twice
from goldrush.volume.ondisk.journal import Journal
from goldrush.volume.ondisk.layout import Watermarks
from goldrush.volume.ondisk.limits import PlexLimits


class MarkFile:
    """It is written on the event loop alone, so that no older mark can overwrite a newer one."""

    def __init__(self, drive: DiskIo, mark: Watermarks, file: File) -> None:
        self.mark = mark
        self.file = file
        self._drive = drive

    def write(self) -> None:
        try:
            self.file.write(0, encode_twice(self.mark))
        except OSError as error:
            raise self._drive.fail(error) from error

    async def save(self) -> None:
        self.write()
        await self._drive.run(self.file.sync)


class Syncer:
    def __init__(
        self,
        drive: DiskIo,
        journal: Journal,
        marks: MarkFile,
        streams: DirectWrites,
        limits: PlexLimits,
        on_synced: Callable[[], None],
    ) -> None:
        self.synced = journal.tail
        self.lock = trio.Lock()  # held while it uses the disk
        self._drive = drive
        self._journal = journal
        self._marks = marks
        self._streams = streams
        self._delay = limits.sync_delay
        self._burst = limits.overlay_bytes // 4
        self._on_synced = on_synced
        self._alarm = Alarm()
        self._waiters: deque[tuple[int, Callable[[], None]]] = deque()
        self._unsynced = 0
        self._taken = journal.tail.offset  # by the newest sync, which may be under way
        self._mark_synced_at = trio.current_time()

    def appended(self, weight: int) -> None:
        if not self._unsynced:
            self._alarm.set(self._delay)
        self._unsynced += weight
        if self._unsynced >= self._burst:
            self._alarm.set()

    def hurry(self) -> None:
        if self._journal.tail.offset > self._taken:
            self._alarm.set()

    def when_synced(self, callback: Callable[[], None]) -> None:
        offset = self._journal.tail.offset
        if offset <= self.synced.offset and not self._waiters:
            callback()
        else:
            self._waiters.append((offset, callback))
            self.hurry()

    async def sync(self) -> None:
        done = trio.Event()
        self.when_synced(done.set)
        await self._drive.wait(done)

    def cut_back(self) -> None:
        self.synced = self._journal.tail
        self._taken = self._marks.mark.synced = self.synced.offset

    async def run(self) -> None:
        while True:
            await self._alarm.wait()
            try:
                self.lock.acquire_nowait()  # which spares a turn of the event loop
            except trio.WouldBlock:
                await self.lock.acquire()
            try:
                await self._sync()
            finally:
                self.lock.release()

    async def _sync(self) -> None:
        tail, now = self._journal.tail, trio.current_time()
        files = list(self._streams.unsynced.values())
        self._streams.unsynced.clear()
        self._unsynced, self._taken = 0, tail.offset
        advances = tail.offset > self.synced.offset
        if advances:
            files.append(self._journal.ring.file)
        # The mark is synced only now and then, so that most waits are for a single sync.
        if not advances or now - self._mark_synced_at >= 2 * self._delay:
            files.append(self._marks.file)
            self._mark_synced_at = now
        for file in files:
            await self._drive.sync(file)
        if advances:
            self.synced = tail
            self._marks.mark.synced = tail.offset
            self._marks.write()
            self._alarm.set(self._delay)
            while self._waiters and self._waiters[0][0] <= tail.offset:
                self._waiters.popleft()[1]()
            self._on_synced()
