"""Many mounts work on one volume while its primary fails: their shares, and their longest pause."""

import os
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import msgspec

from fom.base.errors import UserError
from goldrush.lab import faults, roles
from goldrush.lab.layout import MOUNT_HOSTS, VOLUME, Lab
from tools.lib.bench.labs import start_lab
from tools.lib.common.lab import goldrush
from tools.lib.common.releases import WORKING_TREE

DATA = bytes(4096)
LONGEST_WAIT_SECONDS = 60.0


class CrowdReport(msgspec.Struct):
    mounts: int
    fault: str
    rounds_per_second: float  # of all mounts together, before the fault
    # The rounds of the mount that did the fewest, and of the one that did the most, over the mean.
    least_share: float
    most_share: float
    longest_call_before: float  # in seconds
    longest_call: float  # of any mount, from the fault on


@dataclass
class _Worker:
    """Each round makes a file in the directory that all share, writes to it, and closes it."""

    folder: Path
    name: str
    rounds: int = 0
    longest: float = 0.0
    stopping: bool = False

    def run(self) -> None:
        while not self.stopping:
            path, began = self.folder / f"{self.name}-{self.rounds}", time.monotonic()
            fd = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL)
            opened = time.monotonic()
            os.write(fd, DATA)
            os.close(fd)
            self.longest = max(self.longest, opened - began, time.monotonic() - opened)
            self.rounds += 1


def measure_crowd(parent: Path | None, mounts: int, seconds: float, fault: str) -> CrowdReport:
    """Work for `seconds` before the fault and after it. Cutting a cable needs root."""
    with ExitStack() as stack:
        pool = stack.enter_context(ThreadPoolExecutor(mounts))  # It ends after the lab has.
        lab = start_lab(stack, parent, WORKING_TREE, *["--cables"] * (fault == "cut"))
        (lab.folder / MOUNT_HOSTS[0] / "crowd").mkdir()
        workers = [_Worker(_mount(lab, n) / "crowd", f"m{n}") for n in range(mounts)]
        primary = roles.resolve(lab, "primary")
        running = [pool.submit(worker.run) for worker in workers]
        try:
            _wait_for_a_round(workers)
            began = [worker.rounds for worker in workers]
            time.sleep(seconds)
            before = _take_longest(workers)
            rate = (sum(worker.rounds for worker in workers) - sum(began)) / seconds
            getattr(faults, fault)(lab, primary)
            _wait_for_a_round(workers)
            time.sleep(seconds)
            done = [worker.rounds - first for worker, first in zip(workers, began, strict=True)]
        finally:
            for worker in workers:
                worker.stopping = True
        for each in running:
            each.result(LONGEST_WAIT_SECONDS)
        made, found = sum(worker.rounds for worker in workers), len(os.listdir(workers[0].folder))
        if made != found:
            raise UserError(f"the mounts made {made} files, and {found} are there")
    mean = sum(done) / mounts
    shares = min(done) / mean, max(done) / mean
    return CrowdReport(mounts, fault, rate, *shares, before, _take_longest(workers))


def _mount(lab: Lab, number: int) -> Path:
    if number < len(MOUNT_HOSTS):
        return lab.folder / MOUNT_HOSTS[number]
    path = lab.folder / f"m{number}"
    path.mkdir()
    mount = ("goldrush", "mount", VOLUME, path, "-o", f"host={path.name}")
    goldrush(lab, "lab", "exec", lab.folder, MOUNT_HOSTS[number % 2], "--", *mount)
    return path


def _take_longest(workers: list[_Worker]) -> float:
    longest = max(worker.longest for worker in workers)
    for worker in workers:
        worker.longest = 0.0
    return longest


def _wait_for_a_round(workers: list[_Worker]) -> None:
    """Wait until every worker has begun a round and finished it."""
    targets = [worker.rounds + 2 for worker in workers]
    deadline = time.monotonic() + LONGEST_WAIT_SECONDS
    while any(worker.rounds < target for worker, target in zip(workers, targets, strict=True)):
        if time.monotonic() > deadline:
            raise UserError(f"some mounts did nothing for {LONGEST_WAIT_SECONDS:g} s")
        time.sleep(0.05)
