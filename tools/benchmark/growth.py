"""Whether a call costs more, or a process takes more memory, as a volume grows."""

import os
import random
import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from goldrush.lab.layout import Lab
from tools.benchmark.idle import idle_costs

MIB = 1 << 20
GROWTH = 10  # from the first size to the second
PROBES = 1000


@dataclass
class Growth:
    name: str
    unit: str
    small: float
    large: float


def growths(lab: Lab, files: int, mebibytes: int) -> Iterator[Growth]:
    """The sizes are the larger ones. What it makes stays in the lab."""
    here, there = (lab.folder / host / f"growth-{os.getpid()}" for host in "ab")
    here.mkdir()
    yield from _compare(lab, "one folder", _Files(here, there, "flat/{n}").grow, files)
    yield from _compare(lab, "a tree", _Files(here, there, "tree/{top}/{low}/{n}").grow, files)
    yield from _compare(lab, "one file", _BigFile(here, there).grow, mebibytes)


def _compare(
    lab: Lab, name: str, grow: Callable[[int], dict[str, float]], size: int
) -> Iterator[Growth]:
    def measure(size: int) -> tuple[dict[str, float], dict[str, float]]:
        calls = grow(size)
        memory = {cost.name: cost.proportional_mib for cost in idle_costs(lab, 0.1)}
        return calls, {"largest node": max(map(memory.get, lab.nodes)), "mount": memory["a"]}

    for unit, small, large in zip(
        ("µs", "MiB"), measure(size // GROWTH), measure(size), strict=True
    ):
        yield from (Growth(f"{name}: {key}", unit, small[key], large[key]) for key in small)


class _Stopwatch(list[float]):
    @contextmanager
    def lap(self) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self.append(1e6 * (time.perf_counter() - began))

    def mean_of_last(self, count: int) -> float:
        return statistics.fmean(self[-count:])


class _Files:
    def __init__(self, here: Path, there: Path, pattern: str) -> None:
        self._here, self._there, self._pattern = here, there, pattern
        self._creates = _Stopwatch()

    def grow(self, count: int) -> dict[str, float]:
        folder = None
        for number in range(len(self._creates), count):
            path = self._here / self._name(number)
            if path.parent != folder:
                (folder := path.parent).mkdir(parents=True, exist_ok=True)
            with self._creates.lap():
                os.mknod(path)
        stats = _Stopwatch()
        for number in random.Random(count).sample(range(count), min(PROBES, count)):
            with stats.lap():
                (self._there / self._name(number)).stat()
        return {
            "create": self._creates.mean_of_last(10 * PROBES),
            "cold stat": stats.mean_of_last(PROBES),
        }

    def _name(self, number: int) -> str:
        return self._pattern.format(n=number, top=number // 10_000, low=number // 100)


class _BigFile:
    def __init__(self, here: Path, there: Path) -> None:
        self._here, self._there = here / "big", there / "big"
        self._writes = _Stopwatch()

    def grow(self, mebibytes: int) -> dict[str, float]:
        data, reads = os.urandom(MIB), _Stopwatch()
        with self._here.open("ab", buffering=0) as file:
            while len(self._writes) < mebibytes:
                with self._writes.lap():
                    file.write(data)
            os.fsync(file.fileno())
        with self._there.open("rb", buffering=0) as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_RANDOM)
            for block in random.Random(mebibytes).choices(range(mebibytes * 256), k=PROBES):
                with reads.lap():
                    os.pread(file.fileno(), 4096, block * 4096)
        return {
            "write 1 MiB": self._writes.mean_of_last(PROBES // 2),
            "random read": reads.mean_of_last(PROBES),
        }
