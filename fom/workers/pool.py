"""Chooses a worker for each plex, starts workers when needed, and ends those that are stuck."""

import logging
import os
import signal
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from pathlib import Path

import trio

from fom.workers.fd_channel import door_pair, post, wait_for_parcel
from fom.workers.messages import TICK
from fom.workers.spawner import Spawner

log = logging.getLogger(__name__)

LATE = 1.25 * TICK


class Worker:
    def __init__(self, spawner: Spawner, device: int) -> None:
        self.device = device
        self.plexes = 0
        self.stuck = False
        self.gone = trio.Event()
        self.retirement = trio.CancelScope()
        self._door, far = door_pair()
        with far:
            try:
                post(spawner.door, b"worker", far)
            except OSError:
                self._door.close()
                raise

    def give(self, control: socket.socket, callers: socket.socket) -> None:
        post(self._door, b"plex", control, callers)

    async def watch(self, patience: float) -> None:
        # Silence is counted in ticks, so that a node that was itself stopped blames nobody.
        pid = silent = 0
        with self._door, self.retirement:
            while (silent - 1) * LATE < patience:
                silent += 1
                with trio.move_on_after(LATE):
                    if (parcel := await wait_for_parcel(self._door)) is None:
                        return
                    pid, silent = int(parcel.note), 0
            self.stuck = True
            log.error("ending worker %d, which did nothing for %g s", pid, patience)
            if pid:  # it still holds its door, so the number is still its own
                with suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGKILL)


class Pool:
    """A worker serves one file system, and a file system has at most one worker per core."""

    def __init__(self, spawner: Spawner, nursery: trio.Nursery, cores: int) -> None:
        self._spawner = spawner
        self._nursery = nursery
        self._cores = cores
        self._workers: list[Worker] = []

    @asynccontextmanager
    async def place(self, path: Path, patience: float) -> AsyncIterator[Worker]:
        device = await _device_of(path, patience)
        fitting = [w for w in self._workers if w.device == device and w.plexes]
        if len(fitting) < self._cores:
            worker = Worker(self._spawner, device)
            self._workers.append(worker)
            self._nursery.start_soon(self._watch, worker, patience)
        else:
            worker = min(fitting, key=lambda each: each.plexes)
        worker.plexes += 1
        try:
            yield worker
        finally:
            worker.plexes -= 1
            if not worker.plexes:
                worker.retirement.cancel()

    async def _watch(self, worker: Worker, patience: float) -> None:
        await worker.watch(patience)
        self._workers.remove(worker)
        worker.gone.set()


async def _device_of(path: Path, patience: float) -> int:
    def look() -> int:
        return next(place for place in (path, *path.parents) if place.exists()).stat().st_dev

    with trio.move_on_after(patience):
        own = trio.CapacityLimiter(1)  # a hung disk must not use up the threads of the rest
        return await trio.to_thread.run_sync(look, abandon_on_cancel=True, limiter=own)
    raise TimeoutError(f"the disk of {path} gave no answer in {patience:g} s")
