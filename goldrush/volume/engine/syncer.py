"""Makes the journal durable: at once when someone waits, and otherwise after a short delay."""

from collections import deque
from collections.abc import Callable

import trio

from fom.base.wakeup import Wakeup
from fom.machine.disk import File
from goldrush.volume.live.direct_writes import DirectWrites
from goldrush.volume.ondisk.disk_io import DiskIo
from goldrush.volume.ondisk.envelope import encode_twice
from goldrush.volume.ondisk.journal import Journal
from goldrush.volume.ondisk.layout import Watermarks
from goldrush.volume.ondisk.limits import PlexLimits


class MarkFile:
    """The watermarks' file. Only the event loop writes it, so no old value overwrites a newer."""

    def __init__(self, io: DiskIo, mark: Watermarks, file: File) -> None:
        self.mark = mark
        self.file = file
        self._io = io

    def write(self) -> None:
        try:
            self.file.write(0, encode_twice(self.mark))
        except OSError as error:
            raise self._io.fail(error) from error

    async def save(self) -> None:
        self.write()
        await self._io.run(self.file.sync)


class Syncer:
    """Syncs the journal, with one sync for all the records that were appended meanwhile.

    Invariant: every frame up to `synced` is on the disk, and so is the data of its direct writes.
    Callbacks run in the order in which they were given.
    """

    def __init__(
        self,
        io: DiskIo,
        journal: Journal,
        marks: MarkFile,
        direct: DirectWrites,
        limits: PlexLimits,
        on_synced: Callable[[], None],
    ) -> None:
        self.synced = journal.tail
        self.lock = trio.Lock()  # held while it uses the disk
        self._io = io
        self._journal = journal
        self._marks = marks
        self._direct = direct
        self._delay = limits.sync_delay
        self._burst = limits.overlay_bytes // 4
        self._on_synced = on_synced
        self._wakeup = Wakeup()
        self._waiters: deque[tuple[int, Callable[[], None]]] = deque()
        self._unsynced = 0
        self._taken = journal.tail.offset  # how far the newest sync reaches, once it has ended
        self._mark_synced_at = trio.current_time()

    def appended(self, weight: int) -> None:
        if not self._unsynced:
            self._wakeup.schedule(self._delay)
        self._unsynced += weight
        if self._unsynced >= self._burst:
            self._wakeup.schedule()

    def hurry(self) -> None:
        if self._journal.tail.offset > self._taken:
            self._wakeup.schedule()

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
        await self._io.wait(done)

    def truncate(self) -> None:
        self.synced = self._journal.tail
        self._taken = self._marks.mark.synced = self.synced.offset

    async def run(self) -> None:
        while True:
            await self._wakeup.wait_scheduled()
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
        files = list(self._direct.unsynced.values())
        self._direct.unsynced.clear()
        self._unsynced, self._taken = 0, tail.offset
        advances = tail.offset > self.synced.offset
        if advances:
            files.append(self._journal.ring.file)
        # The mark is synced only now and then, so that most waits are for a single sync.
        if not advances or now - self._mark_synced_at >= 2 * self._delay:
            files.append(self._marks.file)
            self._mark_synced_at = now
        for file in files:
            await self._io.sync(file)
        if advances:
            self.synced = tail
            self._marks.mark.synced = tail.offset
            self._marks.write()
            self._wakeup.schedule(self._delay)
            while self._waiters and self._waiters[0][0] <= tail.offset:
                self._waiters.popleft()[1]()
            self._on_synced()
