"""The faults, and their undoing. Each hits all of one host's processes."""

import signal
from contextlib import ExitStack
from pathlib import Path

from fom.base.errors import UserError
from goldrush.lab import hosts, mounts, network, processes
from goldrush.lab.layout import MOUNT_HOSTS, Lab

DEATH_TIMEOUT = 10.0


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
    with ExitStack() as stack:
        if isinstance(lab.config.store, Path) and lab.config.store.exists():
            from fom.store.sqlite import no_swap_under_way

            stack.enter_context(no_swap_under_way(lab.config.store))
        stopped = processes.send(lab, [host], signal.SIGSTOP)
        processes.wait_stopped(stopped, 1.0)
    if not stopped:
        raise UserError(f"{host} is not running; start it with `goldrush lab start`")


def thaw(lab: Lab, host: str) -> None:
    processes.send(lab, [host], signal.SIGCONT)
