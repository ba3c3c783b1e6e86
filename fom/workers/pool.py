"""Chooses a worker for each plex, starts workers when needed, and ends those that are stuck."""

import logging
import os
import signal
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from pathlib import Path

import trio

from fom.base.wakeup import Wakeup
from fom.workers.fd_channel import channel_pair, post, wait_for_message
from fom.workers.messages import TICK_SECONDS
from fom.workers.spawner import Spawner

log = logging.getLogger(__name__)

LATE_SECONDS = 1.25 * TICK_SECONDS


class Worker:
    def __init__(self, spawner: Spawner, device: int) -> None:
        self.device = device
        self.plexes = 0
        self.stuck = False
        self.silent_seconds = 0.0
        self.silence_changed = Wakeup()
        self.gone = trio.Event()
        self.retirement = trio.CancelScope()
        self._channel, far = channel_pair()
        with far:
            try:
                post(spawner.channel, b"worker", far)
            except OSError:
                self._channel.close()
                raise

    def give(self, control: socket.socket, callers: socket.socket) -> None:
        post(self._channel, b"plex", control, callers)

    async def watch(self, wait_seconds: float) -> None:
        # Silence is counted in ticks, so that a node that was itself stopped blames nobody.
        pid = silent = 0
        with self._channel, self.retirement:
            while (silent - 1) * LATE_SECONDS < wait_seconds:
                silent += 1
                with trio.move_on_after(LATE_SECONDS):
                    if (fd_message := await wait_for_message(self._channel)) is None:
                        return
                    pid, silent = int(fd_message.payload), 0
                if self.silent_seconds != (seconds := max(0, silent - 1) * LATE_SECONDS):
                    self.silent_seconds = seconds
                    self.silence_changed.notify()
            self.stuck = True
            log.error("ending worker %d, which did nothing for %g s", pid, wait_seconds)
            # It still holds its end of the channel, so the pid has not been reused.
            if pid:
                with suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGKILL)


class Pool:
    """Invariant: a worker serves one file system, which has at most one worker for each core."""

    def __init__(self, spawner: Spawner, nursery: trio.Nursery, cores: int) -> None:
        self._spawner = spawner
        self._nursery = nursery
        self._cores = cores
        self._workers: list[Worker] = []

    @asynccontextmanager
    async def place(self, path: Path, wait_seconds: float) -> AsyncIterator[Worker]:
        device = await _device_of(path, wait_seconds)
        fitting = [w for w in self._workers if w.device == device and w.plexes]
        if len(fitting) < self._cores:
            worker = Worker(self._spawner, device)
            self._workers.append(worker)
            self._nursery.start_soon(self._watch, worker, wait_seconds)
        else:
            worker = min(fitting, key=lambda each: each.plexes)
        worker.plexes += 1
        try:
            yield worker
        finally:
            worker.plexes -= 1
            if not worker.plexes:
                worker.retirement.cancel()

    async def _watch(self, worker: Worker, wait_seconds: float) -> None:
        await worker.watch(wait_seconds)
        self._workers.remove(worker)
        worker.gone.set()


async def _device_of(path: Path, wait_seconds: float) -> int:
    def look() -> int:
        return next(place for place in (path, *path.parents) if place.exists()).stat().st_dev

    with trio.move_on_after(wait_seconds):
        own = trio.CapacityLimiter(1)  # a hung disk must not use up the threads of the rest
        return await trio.to_thread.run_sync(look, abandon_on_cancel=True, limiter=own)
    raise TimeoutError(f"the disk of {path} gave no answer in {wait_seconds:g} s")
