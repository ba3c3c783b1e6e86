"""Whether a call costs more, or a process takes more memory, as a volume grows.

Two labs hold the two sizes and take turns, since a machine's speed drifts more than the cost does.
"""

import os
import random
import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from goldrush.lab.layout import Lab
from goldrush.volume.ondisk.layout import DATABASE
from goldrush.volume.ondisk.objects import object_name
from tools.lib.bench import page_cache
from tools.lib.bench.idle import idle_costs
from tools.lib.bench.labs import start_lab

MIB = 1 << 20
GROWTH = 10  # from the first size to the second
ROUNDS = 20
CALLS = 50  # in each round

Call = Callable[[], object]


@dataclass
class Growth:
    name: str
    unit: str
    small: float
    large: float


def growths(parent: Path | None, files: int, mebibytes: int) -> Iterator[Growth]:
    """The sizes are the larger ones."""
    with ExitStack() as stack:
        labs = [start_lab(stack, parent) for _ in range(2)]
        for name, kind, size in (
            ("one folder", partial(_Files, pattern="flat/{n}"), files),
            ("a tree", partial(_Files, pattern="tree/{top}/{low}/{n}"), files),
            ("one file", _BigFile, mebibytes),
        ):
            small, large = kind(labs[0], size // GROWTH), kind(labs[1], size)
            for call in small.calls:
                times = _take_turns([small.calls[call], large.calls[call]])
                yield Growth(f"{name}: {call}", "µs", *times)
            less, more = map(_memory, labs)
            yield from (Growth(f"{name}: {who}", "MiB", less[who], more[who]) for who in less)


def _take_turns(sides: Sequence[Callable[[], list[Call]]]) -> list[float]:
    """For each side, the median over the rounds of a call's mean time."""

    def one_round(calls: list[Call]) -> float:
        began = time.perf_counter()
        for call in calls:
            call()
        return 1e6 * (time.perf_counter() - began) / len(calls)

    rounds = [[one_round(prepare()) for prepare in sides] for _ in range(ROUNDS)]
    return [statistics.median(side) for side in zip(*rounds, strict=True)]


def _memory(lab: Lab) -> dict[str, float]:
    memory = {cost.name: cost.proportional_mib for cost in idle_costs(lab, 0.1)}
    return {"largest node": max(memory[node] for node in lab.nodes), "mount": memory["a"]}


class _Files:
    def __init__(self, lab: Lab, count: int, pattern: str) -> None:
        self._lab, self._pattern, self._count = lab, pattern, 0
        while self._count < count:
            for call in self._creates():
                call()
        self._unseen = random.Random(count).sample(range(self._count), ROUNDS * CALLS)
        self.calls: dict[str, Callable[[], list[Call]]] = {
            "cold stat": self._stats,
            "create": self._creates,
        }

    def _creates(self) -> list[Call]:
        paths = [self._path("a", self._count + number) for number in range(CALLS)]
        self._count += CALLS
        for folder in {path.parent for path in paths}:
            folder.mkdir(parents=True, exist_ok=True)
        return [partial(os.mknod, path) for path in paths]

    def _stats(self) -> list[Call]:
        """Each is one lookup: fewer of a larger tree's folders would be known to the mount."""
        paths = [self._path("b", self._unseen.pop()) for _ in range(CALLS)]
        for path in paths:
            path.parent.stat()
        page_cache.load(self._lab.folder.glob(f"n*/plexes/*/{DATABASE}*"))
        return [path.stat for path in paths]

    def _path(self, host: str, number: int) -> Path:
        name = self._pattern.format(n=number, top=number // 10_000, low=number // 100)
        return self._lab.folder / host / name


class _BigFile:
    def __init__(self, lab: Lab, mebibytes: int) -> None:
        self._lab, self._blocks, self._data = lab, mebibytes * 256, os.urandom(MIB)
        self._random = random.Random(mebibytes)
        for _ in range(mebibytes):
            self._append()
        self.calls: dict[str, Callable[[], list[Call]]] = {
            "random read": self._reads,
            "write 1 MiB": lambda: [self._append] * 5,
        }

    def _append(self) -> None:
        with (self._lab.folder / "a/big").open("ab", buffering=0) as file:
            file.write(self._data)

    def _reads(self) -> list[Call]:
        """From the disk: only the smaller file would fit in the page cache."""
        inode = (self._lab.folder / "b/big").stat().st_ino
        page_cache.evict(self._lab.folder.glob(f"n*/plexes/*/{object_name(inode)}"))
        return [partial(self._read, self._random.randrange(self._blocks)) for _ in range(CALLS)]

    def _read(self, block: int) -> None:
        with (self._lab.folder / "b/big").open("rb", buffering=0) as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_RANDOM)
            os.pread(file.fileno(), 4096, block * 4096)
