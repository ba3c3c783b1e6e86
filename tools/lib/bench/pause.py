"""Times the pause that programs see when a lab's primary fails, with a drill for each fault."""

import shlex
import statistics
import time

import msgspec

from fom.peers.heartbeats import FLAP_WINDOW_TIMEOUTS
from goldrush.drill.run import DrillReport
from goldrush.lab import faults
from goldrush.lab.hosts import GOLDRUSH
from goldrush.lab.layout import MOUNT_HOSTS, Lab
from tools.lib.common.lab import goldrush, wait_until_healthy

UNDO = {"cut": faults.plug, "kill": faults.start, "freeze": faults.thaw}


class Pauses(msgspec.Struct):
    fault: str
    # The longest call of each drill, in seconds.
    longest_calls: list[float]
    median: float


def time_pauses(lab: Lab, fault: str, count: int) -> Pauses:
    """A drill that finds a call failed, lost or doubled ends the benchmark: its time is void."""
    mounts = [lab.folder / host for host in MOUNT_HOSTS]
    longest = []
    wait_until_healthy(lab)
    steady = FLAP_WINDOW_TIMEOUTS * lab.config.timings.failure
    for _ in range(count):
        time.sleep(steady)  # or the last victim would count as flapping, and be kept out for long
        victim = goldrush(lab, "lab", "which", lab.folder, "primary").strip()
        command = shlex.join([*GOLDRUSH, "lab", fault, str(lab.folder), victim])
        try:
            output = goldrush(lab, "drill", *mounts, "--json", "--fault", command)
        finally:
            UNDO[fault](lab, victim)
        longest.append(msgspec.json.decode(output, type=DrillReport).longest_call)
        wait_until_healthy(lab)
    return Pauses(fault, longest, statistics.median(longest))
