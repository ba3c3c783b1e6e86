"""The background process that starves a host or slows its disk, by stopping it over and over.

Usage: python -m goldrush.lab.duty_cycle cpu|disk DIR HOST SECONDS_RUNNING SECONDS_STOPPED
"""

import signal
import sys
import time
from pathlib import Path

from goldrush.lab import disks, faults, processes
from goldrush.lab.layout import Lab


def starve(lab: Lab, host: str, running: float, stopped: float) -> None:
    known = processes.find(lab, [host])
    while True:
        resume_at = time.monotonic() + stopped
        with faults.outside_store_writes(lab):
            # The search for new processes is slow, so the known ones are stopped before it.
            processes.signal_each(known, signal.SIGSTOP)
            known = processes.send(lab, [host], signal.SIGSTOP)
            processes.wait_stopped(known, stopped)
        time.sleep(max(0, resume_at - time.monotonic()))
        processes.signal_each(known, signal.SIGCONT)
        time.sleep(running)


def slow_disk(lab: Lab, host: str, running: float, stopped: float) -> None:
    while True:
        disks.set_hung(lab, host, hung=True)
        time.sleep(stopped)
        disks.set_hung(lab, host, hung=False)
        time.sleep(running)


if __name__ == "__main__":
    kind, folder, name, *seconds = sys.argv[1:]
    {"cpu": starve, "disk": slow_disk}[kind](Lab(Path(folder)), name, *map(float, seconds))
