"""Runs the system's programs for a lab, and the background processes that keep up a fault."""

import os
import shutil
import signal
import subprocess
from collections.abc import Sequence
from pathlib import Path

from fom.base.errors import UserError
from goldrush.lab import processes
from goldrush.lab.layout import Lab

END_TIMEOUT = 10.0

_PACKAGES = {
    "nft": "nftables",
    "tc": "iproute2",
    "vde_switch": "vde-switch",
    "wirefilter": "vde-wirefilter",
    "mkfs.ext4": "e2fsprogs",
    "mount": "mount",
}


def require(*programs: str) -> None:
    for program in programs:
        if shutil.which(program) is None:
            raise UserError(f"the lab needs {program}; run `apt install {_PACKAGES[program]}`")


def run(purpose: str, *words: str | Path) -> str:
    """Return a command's output. If it fails, the error says that the lab cannot `purpose`."""
    done = subprocess.run(words, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    if done.returncode != 0:
        cause = done.stderr.strip().partition("\n")[0]
        raise UserError(f"cannot {purpose}: {cause}; it needs root, and support in the kernel")
    return done.stdout


def start(lab: Lab, job: str, words: Sequence[str | Path]) -> None:
    """Start a process that runs until `end` or `lab down`. It belongs to no host."""
    # It holds both ends of its standard input, because wirefilter exits at the end of that.
    reading, writing = os.pipe()
    lab.log(job).parent.mkdir(exist_ok=True)
    try:
        with lab.log(job).open("ab") as log:
            subprocess.run(
                ["setsid", "--fork", *words],
                env={**os.environ, **processes.mark(lab, job)},
                cwd="/",
                stdin=reading,
                stdout=log,
                stderr=log,
                pass_fds=[writing],
                check=True,
            )
    finally:
        os.close(reading)
        os.close(writing)


def end(lab: Lab, job: str) -> bool:
    """Kill a job's processes, and return whether there were any."""
    killed = processes.send(lab, [job], signal.SIGKILL)
    processes.wait_ended(killed, END_TIMEOUT)
    return bool(killed)
