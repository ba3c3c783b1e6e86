"""Measures the memory and the CPU time that a lab's hosts use while nothing happens."""

import os
import time
from collections.abc import Mapping, Sequence
from pathlib import Path

import msgspec

from fom.base.errors import UserError
from goldrush.lab import processes
from goldrush.lab.layout import Lab
from tools.lib.common.lab import wait_until_healthy


class IdleCost(msgspec.Struct):
    name: str
    processes: int
    # Pages that processes share count in full for each.
    resident_mib: float
    # Here they are divided among those that share them.
    proportional_mib: float
    percent_of_a_core: float


def idle_costs(lab: Lab, seconds: float) -> list[IdleCost]:
    """A host's etcd is counted apart from its node."""
    wait_until_healthy(lab)
    groups: dict[str, list[int]] = {}
    try:
        for host in lab.hosts:
            for process in processes.find(lab, [host]):
                is_etcd = Path(f"/proc/{process.pid}/comm").read_bytes() == b"etcd\n"
                groups.setdefault(f"{host} etcd" if is_etcd else host, []).append(process.pid)
        return measure(groups, seconds)
    except (FileNotFoundError, ProcessLookupError):
        raise UserError(f"a process in {lab.folder} ended, so it is not idle; try again") from None


def measure(groups: Mapping[str, Sequence[int]], seconds: float) -> list[IdleCost]:
    began = time.monotonic()
    before = {name: sum(map(_cpu_seconds, pids)) for name, pids in groups.items()}
    time.sleep(seconds)
    used = {name: sum(map(_cpu_seconds, pids)) - before[name] for name, pids in groups.items()}
    elapsed = time.monotonic() - began
    return [
        IdleCost(
            name,
            len(pids),
            sum(_mebibytes(pid, "Rss:") for pid in pids),
            sum(_mebibytes(pid, "Pss:") for pid in pids),
            100 * used[name] / elapsed,
        )
        for name, pids in groups.items()
    ]


def _cpu_seconds(pid: int) -> float:
    user, system = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


def _mebibytes(pid: int, field: str) -> float:
    words = Path(f"/proc/{pid}/smaps_rollup").read_text().split()
    return int(words[words.index(field) + 1]) / 1024
