"""Runs a plex's blocking disk calls off the event loop, each with a timeout."""

from collections.abc import Awaitable, Callable, Generator
from functools import partial
from pathlib import Path
from typing import TypeVar

import trio

from fom.machine.disk import File, Folder, TableDamaged
from goldrush.protocol.view import PlexFailure
from goldrush.volume.ondisk.envelope import Damaged, TooNew

T = TypeVar("T")

# Long blocking work that yields now and then, so that a slow disk is not taken for a hanging one.
# What it yields, if anything, is how many timeouts its next step may take.
Steps = Generator[float | None, None, T]

# Syncing many files also waits for what other programs have written to that file system. A disk
# that hangs meanwhile is still detected in the usual time, by the journal's next sync.
BULK_SYNC_TIMEOUTS = 15.0

DAMAGE_ERRORS = (Damaged, TableDamaged)
DISK_ERRORS = (OSError, TooNew, *DAMAGE_ERRORS)


class DiskIo:
    """The one way to a plex's disk.

    Invariant: after the first disk error or timeout, every wait and every later call raises
    PlexFailure. Nothing is retried, because after a failed sync the page cache may show data that
    will never reach the disk.
    """

    def __init__(self, folder: Folder, path: Path, timeout: float) -> None:
        self.folder = folder
        self.path = path
        self.timeout = timeout
        self.failure = ""
        self.cause: Exception | None = None
        self.in_service = trio.CancelScope()
        self._waits: dict[trio.CancelScope, None] = {}

    def fail(self, cause: Exception) -> PlexFailure:
        """Take the plex out of service, and return what to raise."""
        if not self.failure:
            self.cause = cause
            self.end(f"the plex in {self.path} has failed: {explain(cause)}")
            self.in_service.cancel()
        return PlexFailure(self.failure)

    def end(self, why: str) -> None:
        self.failure = self.failure or why
        for scope in list(self._waits):
            scope.cancel()

    def check(self) -> None:
        if self.failure:
            raise PlexFailure(self.failure)

    async def wait(self, event: trio.Event) -> None:
        """Wait for an event that a background task sets, or for the plex to fail."""
        await self._unless_failed(event.wait, shield=False)

    async def read(self, work: Callable[[], T]) -> T:
        """Run work that changes nothing, and so may be abandoned."""
        return await self._unless_failed(partial(self.folder.run, work, self.timeout), shield=False)

    async def run(self, work: Callable[[], T], timeouts: float = 1) -> T:
        """Run work to its end even if cancelled, so that it never overlaps what comes next."""
        await trio.lowlevel.checkpoint_if_cancelled()
        running = partial(self.folder.run, work, self.timeout * timeouts)
        return await self._unless_failed(running, shield=True)

    async def sync(self, file: File) -> None:
        """Sync a file more cheaply than `run` could. Only the syncer's task may call this."""
        await self._unless_failed(partial(self.folder.sync_file, file, self.timeout), shield=True)

    async def steps(self, work: Steps[T]) -> T:
        """Run long work one step at a time, each step with a timeout of its own."""
        results: list[T] = []

        def advance() -> float | None:
            try:
                return next(work)
            except StopIteration as stop:
                results.append(stop.value)
                return None

        timeouts = None
        try:
            while not results:
                timeouts = await self.run(advance, timeouts or 1)
        except trio.Cancelled:
            work.close()
            raise
        return results[0]

    async def _unless_failed(self, wait: Callable[[], Awaitable[T]], *, shield: bool) -> T:
        """A failure ends every wait at once, even that of a caller who is shielded."""
        self.check()
        with trio.CancelScope(shield=shield) as scope:
            self._waits[scope] = None
            try:
                return await wait()
            except DISK_ERRORS as error:
                raise self.fail(error) from error
            finally:
                del self._waits[scope]
        raise PlexFailure(self.failure)


def finish(work: Steps[T]) -> T:
    """Do all the steps at once, for a program that has no event loop to keep going."""
    while True:
        try:
            next(work)
        except StopIteration as stop:
            result: T = stop.value
            return result


def explain(error: Exception) -> str:
    if isinstance(error, OSError):
        return f"disk error: {error.strerror or error}"
    if isinstance(error, TableDamaged):
        return f"the metadata is damaged ({error})"
    return str(error)
