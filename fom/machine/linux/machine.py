"""The machine that this process really runs on."""

import random
import resource
from pathlib import Path

from fom.base.credential import Credential
from fom.machine import Machine
from fom.machine.clock import SystemClock
from fom.machine.linux.disk import RealDisk
from fom.machine.linux.network import RealNetwork


def real_machine(credential: Credential, *, encrypt: bool) -> Machine:
    # The usual soft limit of 1,024 descriptors is below what the connection limits allow.
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    return Machine(
        clock=SystemClock(),
        network=RealNetwork(credential, encrypt=encrypt),
        disk=RealDisk(),
        random=random.SystemRandom(),
        boot_id=Path("/proc/sys/kernel/random/boot_id").read_text().strip(),
    )
