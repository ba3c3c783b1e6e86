"""Follows the memory and the descriptors of a lab's long-lived processes."""

import os
import statistics
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from goldrush.lab import processes
from goldrush.lab.layout import Lab

LEAST_READINGS = 40  # with fewer, the caches are still filling
# The last quarter may exceed the two before it by this share, and this much more.
GROWTH, SLACK = 0.15, 8


class Use(NamedTuple):
    """The median in each quarter of the run."""

    memory_mib: list[float]
    descriptors: list[float]


class ResourceMonitor:
    def __init__(self, lab: Lab, hosts: list[str]) -> None:
        self._lab = lab
        self._readings: dict[str, list[tuple[float, int]]] = {host: [] for host in hosts}

    def read(self) -> None:
        for host, readings in self._readings.items():
            memory, descriptors = 0.0, 0
            for process in processes.find(self._lab, [host]):
                folder = Path(f"/proc/{process.pid}")
                with suppress(OSError):  # a command that has just ended
                    if (folder / "comm").read_bytes() != b"etcd\n":
                        words = (folder / "smaps_rollup").read_text().split()
                        memory += int(words[words.index("Pss:") + 1]) / 1024
                        descriptors += len(os.listdir(folder / "fd"))
            readings.append((memory, descriptors))

    def use(self) -> dict[str, Use]:
        return {
            host: Use(*map(_quarters, zip(*readings, strict=True)))
            for host, readings in self._readings.items()
            if len(readings) >= 4
        }

    def leaks(self) -> list[str]:
        return [
            f"the {name} of {host} kept growing: {quarters}"
            for host, use in self.use().items()
            for name, quarters in use._asdict().items()
            if len(self._readings[host]) >= LEAST_READINGS and keeps_growing(quarters)
        ]


def keeps_growing(quarters: list[float]) -> bool:
    return quarters[3] > (quarters[1] + quarters[2]) / 2 * (1 + GROWTH) + SLACK


def _quarters(values: tuple[float, ...]) -> list[float]:
    size = len(values)
    return [statistics.median(values[n * size // 4 : (n + 1) * size // 4]) for n in range(4)]
