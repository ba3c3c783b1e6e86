"""Keeps checked work running on several mounts for as long as the caller likes.

async with running(["/mnt/a", "/mnt/b"], timeout=60) as workload:
    for fault in faults:
        await fault()
        await workload.flowing()
        pauses.append(workload.take_longest_call())
    tally = await workload.finish()
"""

import contextlib
import os
import secrets
import time
from collections.abc import AsyncIterator, Sequence

import trio

from fom.base.errors import UserError
from goldrush.drill import messages
from goldrush.drill.messages import Promised, WorkProgress
from goldrush.drill.remote import Remote, WorkerError, WorkerHung
from goldrush.drill.tally import Harm, HarmTally

MAX_PATHS = 256
LAST_TRY = 3.0


class DrillWorker:
    """What is known of the work on one path."""

    def __init__(self, number: int, path: str, remote: Remote) -> None:
        # A path may be any bytes; reports are text.
        self.path = os.fsencode(path).decode(errors="backslashreplace")
        self.remote = remote
        self.tally = HarmTally()
        self.promised = Promised(number)
        self.round_began = 0.0
        self.recent_longest_call = 0.0
        self.stopped = False

    def take_in(self, progress: WorkProgress) -> None:
        self._count(progress.tally)
        self.promised.lines = progress.promised.lines
        self.promised.failed_lines += progress.promised.failed_lines
        self.promised.names = progress.promised.names
        self.round_began = progress.round_began

    def give_up(self, error: WorkerError, timeout: float) -> None:
        tally = HarmTally()
        tally.note(Harm.ERROR, str(error))
        if isinstance(error, WorkerHung):
            tally.time("hung", timeout)
        self._count(tally)

    def _count(self, tally: HarmTally) -> None:
        self.tally.add(self.located(tally))
        self.recent_longest_call = max(self.recent_longest_call, tally.longest_call)

    def located(self, tally: HarmTally) -> HarmTally:
        tally.findings = [f"{self.path}: {finding}" for finding in tally.findings]
        return tally


class Workload:
    def __init__(self, workers: list[DrillWorker], timeout: float) -> None:
        self.workers = workers
        self._timeout = timeout
        self._news = trio.Event()

    @property
    def tally(self) -> HarmTally:
        """The counts so far. Lost and doubled lines show only in what `finish` returns."""
        total = HarmTally()
        for worker in self.workers:
            total.add(worker.tally)
        return total

    def take_longest_call(self) -> float:
        """The longest call since this was last asked. Ask after `flowing`."""
        longest = max(worker.recent_longest_call for worker in self.workers)
        for worker in self.workers:
            worker.recent_longest_call = 0.0
        return longest

    async def flowing(self) -> bool:
        """Wait until every worker has been through a whole new round. False if one never will."""
        now = time.monotonic()
        while any(not each.stopped and each.round_began < now for each in self.workers):
            await self._news.wait()
        return not any(worker.stopped for worker in self.workers)

    async def finish(self) -> HarmTally:
        """Stop the work, and audit it through every path that still answers."""
        await self.stop()
        views: list[HarmTally] = []
        async with trio.open_nursery() as nursery:
            for worker in self.workers:
                if worker.remote.alive:
                    nursery.start_soon(self._audit, worker, views)
        total = self.tally
        # Every path shows the same lost line: the worst view counts it once.
        total.add(max(views, key=lambda view: view.harm, default=HarmTally()))
        return total

    async def stop(self) -> None:
        for worker in self.workers:
            await worker.remote.tell(messages.Stop())
        while not all(worker.stopped for worker in self.workers):
            await self._news.wait()

    async def follow(self, worker: DrillWorker) -> None:
        def on_progress(progress: WorkProgress) -> None:
            worker.take_in(progress)
            self._announce()

        try:
            await worker.remote.outcome(on_progress)
        except WorkerError as error:
            worker.give_up(error, self._timeout)
        worker.stopped = True
        self._announce()

    def _announce(self) -> None:
        self._news.set()
        self._news = trio.Event()

    async def _audit(self, worker: DrillWorker, views: list[HarmTally]) -> None:
        request = messages.Audit([each.promised for each in self.workers])
        try:
            views.append(worker.located(await worker.remote.ask(request)))
        except WorkerError as error:
            worker.give_up(error, self._timeout)


async def _create(worker: DrillWorker) -> None:
    try:
        await worker.remote.ask(messages.CreateFiles())
    except WorkerError as error:
        raise UserError(
            f"cannot make a folder in {worker.path}: {error}; give a mounted, writable folder"
        ) from None


async def _join(worker: DrillWorker, creator: DrillWorker) -> None:
    try:
        await worker.remote.ask(messages.Join())
    except WorkerError as error:
        raise UserError(
            f"{worker.path} does not show what was made in {creator.path}: {error}; "
            "give the same folder on each mount of one volume"
        ) from None


async def _remove(folder: str, timeout: float) -> bool:
    """A new process does this, so that it works whatever became of the workers."""
    remote = await Remote.start(0, folder, timeout)
    try:
        await remote.ask(messages.Remove())
    except WorkerError:
        return False
    finally:
        await remote.end()
    return True


async def _clean_up(workers: list[DrillWorker], folders: list[str], timeout: float) -> None:
    answering = [each for each in workers if each.remote.alive]
    for worker in workers:
        await worker.remote.end()
    for worker in answering:
        if await _remove(folders[worker.promised.worker], timeout):
            return
    if not answering:
        # After a cancellation or a hang, nothing says that the mount will answer.
        await _remove(folders[0], min(timeout, LAST_TRY))


@contextlib.asynccontextmanager
async def running(paths: Sequence[str], timeout: float) -> AsyncIterator[Workload]:
    """Work on each path, in a folder that is removed afterwards.

    A path on which no call returns for `timeout` seconds counts as an error, and is given up.
    """
    if not 1 <= len(paths) <= MAX_PATHS:
        raise UserError(f"a drill takes 1 to {MAX_PATHS} paths, not {len(paths)}")
    name = f"goldrush-drill-{secrets.token_hex(4)}"
    folders = [os.path.join(os.getcwd(), path, name) for path in paths]
    workers: list[DrillWorker] = []
    try:
        for number, path in enumerate(paths):
            remote = await Remote.start(number, folders[number], timeout)
            workers.append(DrillWorker(number, path, remote))
        await _create(workers[0])
        for worker in workers:
            await _join(worker, workers[0])
        workload = Workload(workers, timeout)
        async with trio.open_nursery() as nursery:
            for worker in workers:
                await worker.remote.tell(messages.StartWork())
                nursery.start_soon(workload.follow, worker)
            yield workload
            await workload.stop()
    finally:
        with trio.CancelScope(shield=True):
            await _clean_up(workers, folders, timeout)
