"""Keeps mapped pages that the servers are slow to take, so that a killed program can end.

A program that exits waits until its changed pages are written back, and no signal ends that wait.
Failing the write would end it, but would lose pages that living programs may share. So after a
while we tell the kernel that the write is done, and finish it ourselves. It is then *late*.
"""

from collections.abc import Awaitable, Callable

import trio

from goldrush.pm.fuse.transport.channel import Channel
from goldrush.pm.restart.log import REQUEST
from goldrush.pm.restart.notes import LateWrite

LATE_AFTER_SECONDS = 2.0
MAX_LATE_BYTES = 256 << 20  # beyond this the kernel waits, as it would without us

Write = Callable[[], Awaitable[None]]
Failed = Callable[[Exception], None]


class LateWrites:
    """Its invariant is that no program can tell that a write is late.

    Every other request first waits for the late writes, so `msync`, `close`, a read, an unlock and
    a rename all come after them. Only `munmap` and the end of a program do not wait.
    """

    def __init__(self, channel: Channel, nursery: trio.Nursery) -> None:
        self.pending: dict[trio.Event, int] = {}  # the end of each late write, and its inode
        self.bytes = 0
        self._channel = channel
        self._log = channel.log
        self._nursery = nursery

    async def wait(self, ino: int | None = None) -> None:
        """Wait for the writes that are late now, to one inode or to all."""
        for finished, written in list(self.pending.items()):
            if ino in (None, written):
                await finished.wait()

    def then(self, work: Callable[[], Awaitable[None]]) -> None:
        """Run `work` after the writes that are late now, whatever becomes of the caller."""

        async def run() -> None:
            await self.wait()
            await work()

        self._nursery.start_soon(run)

    async def run(
        self,
        ino: int,
        offset: int,
        data: bytes,
        write: Write,
        failed_late: Failed,
        *,
        connected: bool,
    ) -> None:
        """Start `write`, and return when it has ended or has become late."""
        late = LateWrite(REQUEST.get(), ino, offset, data)
        finished, errors = self._start(late, write, failed_late)
        with trio.move_on_after(0 if self.pending and not connected else LATE_AFTER_SECONDS):
            await finished.wait()
        if not finished.is_set() and self.bytes + len(data) <= MAX_LATE_BYTES:
            self._note_late(finished, late)
            self._log.late[late.request] = late
            self._log.staged.append(late)
            return
        await finished.wait()
        if errors:
            raise errors[0]

    def resume(self, late: LateWrite, write: Write, failed_late: Failed) -> None:
        """Go on with a write that was late in an earlier process."""
        self._note_late(self._start(late, write, failed_late)[0], late)

    def _note_late(self, finished: trio.Event, late: LateWrite) -> None:
        self.pending[finished] = late.ino
        self.bytes += len(late.data)
        self._channel.want_flush("late writes", True)

    def _start(
        self, late: LateWrite, write: Write, failed_late: Failed
    ) -> tuple[trio.Event, list[Exception]]:
        finished, errors = trio.Event(), []
        earlier = [event for event, written in self.pending.items() if written == late.ino]

        async def run() -> None:
            REQUEST.set(late.request)
            for event in earlier:  # they may hold older contents of the same pages
                await event.wait()
            try:
                await write()
            except Exception as error:
                errors.append(error)
                if finished in self.pending:
                    failed_late(error)
            if self.pending.pop(finished, None) is not None:
                self.bytes -= len(late.data)
                self._log.end_late_write(late.request)
                self._channel.want_flush("late writes", bool(self.pending))
            finished.set()

        self._nursery.start_soon(run)
        return finished, errors
