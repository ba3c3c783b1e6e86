"""Kills a mount's serving process, or has it hand over, and waits until the next one serves."""

import signal
import time
from contextlib import suppress
from pathlib import Path
from random import Random

from fom.base.errors import UserError
from goldrush.lab import faults, hosts, processes, roles
from goldrush.lab.layout import MOUNT_HOSTS, Lab
from tools.lib.common.lab import wait_until_healthy

START_SECONDS = 30.0


def restart_server(lab: Lab, random: Random, survivor: str) -> str:
    """Returns what was done. The survivor is a node that is never killed."""
    host, how = random.choice(MOUNT_HOSTS), random.choice(["kill", "kill", "remount"])
    time.sleep(random.uniform(0, 0.5))
    primary = roles.resolve(lab, "primary") if random.random() < 0.25 else None
    cause, undo = (faults.cut, faults.plug) if primary == survivor else (faults.kill, faults.start)
    if primary is not None:
        cause(lab, primary)
    if how == "remount":
        done = hosts.administer(lab, "remount", str(lab.folder / host))
        if done.returncode:
            raise UserError(f"goldrush remount failed: {hosts.last_line(done.stderr)}")
    else:
        _kill(lab, host)
        if random.random() < 0.25:  # again, while the next one starts or takes over
            time.sleep(random.uniform(0, 0.8))
            _kill(lab, host)
            how = "kill twice"
    if primary is None:
        return f"{how} serving process"
    time.sleep(2)
    undo(lab, primary)
    wait_until_healthy(lab)
    return f"{how} serving process, and {cause.__name__} primary"


def _kill(lab: Lab, host: str) -> None:
    killed = _servers(lab, host, but=[])
    processes.signal_each(killed, signal.SIGKILL)
    _servers(lab, host, but=killed)


def _servers(lab: Lab, host: str, but: list[processes.Process]) -> list[processes.Process]:
    """Wait for a serving process that is none of these."""
    deadline = time.monotonic() + START_SECONDS
    while time.monotonic() < deadline:
        for process in processes.find(lab, [host]):
            with suppress(OSError):
                words = Path(f"/proc/{process.pid}/cmdline").read_bytes().split(b"\0")
                if b"goldrush.pm.fuse.mount" in words and process not in but:
                    return [process]
        time.sleep(0.01)
    raise UserError(f"no process serves {host}; see {lab.log(host)}")
