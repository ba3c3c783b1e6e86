"""Clock, network and disk as parameters, so that the same code runs for real and in a simulator.

Code above this package never opens a socket, reads a clock or touches a plex's files directly. It
is given a `Machine`, whose interfaces are in `clock.py`, `network.py` and `disk.py`; start with
those. `linux/` implements them on a real host, and `tools/lib/simulator` in memory, with faults.
"""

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
