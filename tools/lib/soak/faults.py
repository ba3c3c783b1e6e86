"""Chooses one real fault, causes it, undoes it, and waits until the cluster has healed."""

import time
from random import Random

from goldrush.lab import faults, roles
from goldrush.lab.layout import MOUNT_HOSTS, Lab
from tools.lib.common.lab import wait_until_healthy

CAUSE = {"cut": faults.cut, "kill": faults.kill, "freeze": faults.freeze}
UNDO = {"cut": faults.plug, "kill": faults.start, "freeze": faults.thaw}
TARGETS = ["primary"] * 4 + ["mirror"] * 2 + ["master", "leader", "all three", "mount"]


def inject_fault(lab: Lab, random: Random, survivor: str) -> str:
    """Returns what was done. The survivor, like the mounts, is never killed."""
    target = random.choice(TARGETS)
    if target == "mount":
        host = random.choice(MOUNT_HOSTS)
    else:
        host = roles.resolve(lab, "master" if target == "all three" else target)
    if target == "all three":
        roles.move_leader(lab, host)
        if roles.resolve(lab, "primary") != host:
            target = "master and leader"
    fault = random.choice([f for f in CAUSE if f != "kill" or host not in (survivor, *MOUNT_HOSTS)])
    # Short ones end in the middle of the failover, and a second one hits the recovery.
    for seconds in random.choice([[2.0]] * 4 + [[random.uniform(0.1, 1.2)], [1.5, 0.8]]):
        CAUSE[fault](lab, host)
        time.sleep(seconds)
        UNDO[fault](lab, host)
        time.sleep(random.uniform(0, 0.3))
    wait_until_healthy(lab)
    return f"{fault} {target}"
