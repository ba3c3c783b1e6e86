"""Clock, network and disk as parameters, so that the same code runs for real and in a simulator."""

import random
from dataclasses import dataclass

from fom.machine.clock import Clock
from fom.machine.disk import Disk
from fom.machine.network import Network


@dataclass(frozen=True)
class Machine:
    """All that one process can see of the world. Sleeps and timeouts are trio's own."""

    clock: Clock
    network: Network
    disk: Disk
    random: random.Random
    boot_id: str
