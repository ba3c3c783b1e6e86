"""The faults that hit a whole host, and their undoing. Those of its link are in `links`."""

import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from fom.base.errors import UserError
from goldrush.lab import disks, hosts, links, mounts, network, processes, programs
from goldrush.lab.layout import MOUNT_HOSTS, Lab

DEATH_TIMEOUT = 10.0
_DISK_WINDOW = 0.002  # seconds for which a slow disk works between two stalls


def cut(lab: Lab, host: str) -> None:
    """Loopback has no cable, so a plain lab freezes the host: the others hear the same silence."""
    if lab.cables:
        network.set_cable(lab, host, plugged=False)
    else:
        freeze(lab, host)


def plug(lab: Lab, host: str) -> None:
    if lab.cables:
        network.set_cable(lab, host, plugged=True)
    else:
        thaw(lab, host)


def kill(lab: Lab, host: str) -> None:
    """A dead mount stays in place and fails, so that nothing is written to the folder below it."""
    killed = processes.send(lab, [host], signal.SIGKILL)
    if host in MOUNT_HOSTS and not processes.wait_ended(killed, 2.0):
        mounts.abort(lab.folder / host)  # it waits in the kernel for an answer from itself
    if not processes.wait_ended(killed, DEATH_TIMEOUT):
        raise UserError(f"a process of {host} waits on a hung mount or disk; restore that first")


def start(lab: Lab, host: str) -> None:
    hosts.start(lab, [host])


def freeze(lab: Lab, host: str) -> None:
    programs.end(lab, f"{host}.cpu")  # which would thaw it again
    with outside_store_writes(lab):
        stopped = processes.send(lab, [host], signal.SIGSTOP)
        processes.wait_stopped(stopped, 1.0)
    if not stopped:
        raise UserError(f"{host} is not running; start it with `goldrush lab start`")


def thaw(lab: Lab, host: str) -> None:
    processes.send(lab, [host], signal.SIGCONT)


def starve(lab: Lab, host: str, running: float, stopped: float) -> None:
    """Let a host's processes run and stop in turn, for these numbers of seconds."""
    if not processes.find(lab, [host]):
        raise UserError(f"{host} is not running; start it with `goldrush lab start`")
    _start_duty_cycle(lab, host, "cpu", running, stopped)


def slow_disk(lab: Lab, host: str, stall: float) -> None:
    """Let a node's disk work only for a moment after each `stall` seconds."""
    disks.require(lab, host)
    _start_duty_cycle(lab, host, "disk", _DISK_WINDOW, stall)


def hang_disk(lab: Lab, host: str) -> None:
    programs.end(lab, f"{host}.disk")
    disks.set_hung(lab, host, hung=True)


def heal(lab: Lab, host: str) -> None:
    """Undo a host's starvation, and every fault of its disk and link but a cut."""
    if programs.end(lab, f"{host}.cpu"):
        thaw(lab, host)
    if host in disks.attached(lab):
        heal_disk(lab, host)
    if lab.cables:
        links.heal(lab, host)


def heal_disk(lab: Lab, host: str) -> None:
    programs.end(lab, f"{host}.disk")
    disks.set_hung(lab, host, hung=False)


@contextmanager
def outside_store_writes(lab: Lab) -> Iterator[None]:
    """Keep a host from being stopped while it holds the lock of a plain lab's SQLite store."""
    if isinstance(lab.config.store, Path) and lab.config.store.exists():
        from fom.store.sqlite import no_swap_under_way

        with no_swap_under_way(lab.config.store):
            yield
    else:
        yield


def _start_duty_cycle(lab: Lab, host: str, kind: str, running: float, stopped: float) -> None:
    programs.end(lab, f"{host}.{kind}")
    module = [sys.executable, "-m", "goldrush.lab.duty_cycle"]
    arguments = [kind, str(lab.folder), host, str(running), str(stopped)]
    programs.start(lab, f"{host}.{kind}", [*module, *arguments])
