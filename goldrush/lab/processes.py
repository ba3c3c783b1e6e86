"""Finds and signals a lab's processes, and no others.

Each carries a mark in its environment. Its children inherit the mark even if they become daemons,
and a child that has cleared its environment counts as its parent does.
"""

import os
import signal
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from goldrush.lab.layout import Lab

MARK = "GOLDRUSH_LAB_HOST"


class Process(NamedTuple):
    pid: int
    started: int  # with the pid, it tells this process from any later one


class _Status(NamedTuple):
    state: str
    parent: int
    started: int


def mark(lab: Lab, host: str) -> dict[str, str]:
    return {MARK: f"{lab.id}/{host}"}


def find(lab: Lab, hosts: Collection[str] | None = None) -> list[Process]:
    """Return the live processes of these hosts, or of all, except the caller."""
    return [process for process, host in _marked(lab) if hosts is None or host in hosts]


def hosts(lab: Lab) -> set[str]:
    """Return the hosts that have live processes. This needs none of the lab's files."""
    return {host for _, host in _marked(lab)}


def _marked(lab: Lab) -> list[tuple[Process, str]]:
    statuses: dict[int, _Status] = {}
    marks: dict[int, str] = {}
    for pid in (int(name) for name in os.listdir("/proc") if name.isdigit()):
        status = _status(f"/proc/{pid}")
        if status is not None and status.state not in "ZX":
            statuses[pid] = status
            if (found := _mark_of(pid)) is not None:
                marks[pid] = found
    mine = []
    for pid, status in statuses.items():
        ancestor = pid
        while ancestor in statuses and ancestor not in marks:
            ancestor = statuses[ancestor].parent
        lab_id, _, host = marks.get(ancestor, "").partition("/")
        if lab_id == lab.id and pid != os.getpid():
            mine.append((Process(pid, status.started), host))
    return mine


def send(lab: Lab, hosts: Collection[str] | None, number: signal.Signals) -> list[Process]:
    """Signal them all. For a kill or a stop, that includes any that are forked meanwhile."""
    signalled: list[Process] = []
    while fresh := [process for process in find(lab, hosts) if process not in signalled]:
        signal_each(fresh, number)
        signalled += fresh
        if number not in (signal.SIGKILL, signal.SIGSTOP):
            break
    return signalled


def signal_each(processes: Collection[Process], number: signal.Signals) -> None:
    for process in processes:
        # The pidfd is opened before the check, so it cannot be that of a later process.
        with suppress(ProcessLookupError, PermissionError), _pidfd(process.pid) as handle:
            if not _exists(process):
                continue
            if handle is None:
                os.kill(process.pid, number)
            else:
                signal.pidfd_send_signal(handle, number)


def wait_ended(processes: Collection[Process], seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    for process in processes:
        while _exists(process) and _thread_states(process) not in ([], ["Z"], ["X"]):
            if time.monotonic() > deadline:
                return False
            time.sleep(0.002)
    return True


def wait_stopped(processes: Collection[Process], seconds: float) -> None:
    """Until no thread runs. One that waits for a disk or a mount stops when that call returns."""
    deadline = time.monotonic() + seconds
    for process in processes:
        while time.monotonic() < deadline and "R" in _thread_states(process):
            time.sleep(0.002)


def _thread_states(process: Process) -> list[str]:
    try:
        threads = [_status(each.path) for each in os.scandir(f"/proc/{process.pid}/task")]
    except OSError:
        return []
    return [thread.state for thread in threads if thread is not None]


def _exists(process: Process) -> bool:
    status = _status(f"/proc/{process.pid}")
    return status is not None and status.started == process.started


@contextmanager
def _pidfd(pid: int) -> Iterator[int | None]:
    """Yield None if this Python, this kernel or a sandbox has no pidfds."""
    handle = None
    if hasattr(os, "pidfd_open") and hasattr(signal, "pidfd_send_signal"):
        with suppress(OSError):
            handle = os.pidfd_open(pid)
    try:
        yield handle
    finally:
        if handle is not None:
            os.close(handle)


def _status(folder: str) -> _Status | None:
    try:
        fields = Path(folder, "stat").read_bytes().rpartition(b")")[2].split()
    except OSError:
        return None
    return _Status(fields[0].decode(), int(fields[1]), int(fields[19])) if fields else None


def _mark_of(pid: int) -> str | None:
    try:
        environment = b"\0" + Path(f"/proc/{pid}/environ").read_bytes()
    except OSError:
        return None
    _, found, rest = environment.partition(f"\0{MARK}=".encode())
    return rest.partition(b"\0")[0].decode(errors="replace") if found else None
