"""Chooses one real fault, causes it, undoes it, and waits until the cluster has healed."""

import time
from random import Random

from goldrush.lab import faults, links, roles
from goldrush.lab.layout import MOUNT_HOSTS, Lab
from goldrush.lab.links import Direction
from tools.lib.common.lab import wait_until_healthy
from tools.lib.soak.restarts import restart_server

CAUSE = {"cut": faults.cut, "kill": faults.kill, "freeze": faults.freeze}
UNDO = {"cut": faults.plug, "kill": faults.start, "freeze": faults.thaw}
TARGETS = ["primary"] * 4 + ["mirror"] * 2 + ["master", "leader", "all three", "mount"]
PARTIAL = ["lose", "black-hole", "delay", "throttle", "partition", "starve"]
RESTART_SHARE = 0.15
DISK = ["slow-disk", "hang-disk"]


def inject_fault(lab: Lab, random: Random, survivor: str) -> str:
    """Returns what was done. The survivor, like the mounts' supervisors, is never killed."""
    if random.random() < RESTART_SHARE:
        return restart_server(lab, random, survivor)
    target = random.choice(TARGETS)
    if target == "mount":
        host = random.choice(MOUNT_HOSTS)
    else:
        host = roles.resolve(lab, "master" if target == "all three" else target)
    if target == "all three":
        roles.move_leader(lab, host)
        if roles.resolve(lab, "primary") != host:
            target = "master and leader"
    if random.random() < 0.5:
        fault = _limp(lab, random, host)
        wait_until_healthy(lab)
        return f"{fault} {target}"
    fault = random.choice([f for f in CAUSE if f != "kill" or host not in (survivor, *MOUNT_HOSTS)])
    # Short ones end in the middle of the failover, and a second one hits the recovery.
    for seconds in random.choice([[2.0]] * 4 + [[random.uniform(0.1, 1.2)], [1.5, 0.8]]):
        CAUSE[fault](lab, host)
        time.sleep(seconds)
        UNDO[fault](lab, host)
        time.sleep(random.uniform(0, 0.3))
    wait_until_healthy(lab)
    return f"{fault} {target}"


def _limp(lab: Lab, random: Random, host: str) -> str:
    """Leave a host half working for a while, and return the fault's name."""
    is_mount = host in MOUNT_HOSTS
    fault = random.choice(PARTIAL if is_mount else PARTIAL + DISK)
    direction = random.choice([Direction.IN, Direction.OUT, Direction.BOTH])
    match fault:
        case "lose":
            links.lose(lab, host, random.choice([2, 15, 30]), direction)
        case "black-hole":
            links.black_hole(lab, host, random.choice([576, 1400]), direction)
        case "delay":
            links.delay(lab, host, random.choice([0.02, 0.1]), direction)
        case "throttle":
            links.throttle(lab, host, random.choice([256_000, 3_000_000]), direction)
        case "partition":
            peer = roles.resolve(lab, "primary") if is_mount else random.choice(MOUNT_HOSTS)
            links.partition(lab, host, peer, direction)
        case "starve":
            faults.starve(lab, host, 0.03, 0.3)
        case "slow-disk":
            faults.slow_disk(lab, host, 0.2)
        case "hang-disk":
            faults.hang_disk(lab, host)
    # A short one ends while the cluster is making up its mind, and a long one after it has acted.
    time.sleep(random.choice([random.uniform(1, 5), 12.0]))
    faults.heal(lab, host)
    return fault
