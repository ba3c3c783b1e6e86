"""A plex's way to its disk. The first error or long silence is the last: nothing is retried."""

import math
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
# that hangs meanwhile is found out in the usual time by the journal's next sync.
BULK_SYNC = 15.0

DAMAGE = (Damaged, TableDamaged)
TROUBLE = (OSError, TooNew, *DAMAGE)


class DiskIo:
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
        """Wait for what a background task does."""
        await self._unless_failed(event.wait, shield=False)

    async def read(self, work: Callable[[], T]) -> T:
        """Run work that changes nothing, and so may be abandoned."""
        return await self._unless_failed(partial(self.folder.run, work, self.timeout), shield=False)

    async def run(self, work: Callable[[], T], patience: float = 1) -> T:
        """Run work to its end even if cancelled, so that it never overlaps what comes next."""
        await trio.lowlevel.checkpoint_if_cancelled()
        running = partial(self.folder.run, work, self.timeout * patience)
        return await self._unless_failed(running, shield=True)

    async def sync(self, file: File) -> None:
        """As `run`, for the one task that syncs all the time."""
        await self._unless_failed(partial(self.folder.sync_file, file, self.timeout), shield=True)

    async def steps(self, work: Steps[T]) -> T:
        results: list[T] = []

        def advance() -> float | None:
            try:
                return next(work)
            except StopIteration as stop:
                results.append(stop.value)
                return None

        patience = None
        try:
            while not results:
                patience = await self.run(advance, patience or 1)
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
            except TROUBLE as error:
                raise self.fail(error) from error
            finally:
                del self._waits[scope]
        raise PlexFailure(self.failure)


class Alarm:
    """Wakes one background task, at the earliest time asked for. Unset, it costs nothing."""

    def __init__(self) -> None:
        self._scope = trio.CancelScope()
        self._sleeper = trio.lowlevel.ParkingLot()

    def set(self, delay: float = 0.0) -> None:
        if not delay:
            if not self._sleeper.unpark():  # which is much cheaper than a cancellation
                self._scope.cancel()
        elif self._scope.deadline == math.inf:
            self._scope.deadline = trio.current_time() + delay

    async def wait(self) -> None:
        with self._scope:
            await self._sleeper.park()
        self._scope = trio.CancelScope()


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
