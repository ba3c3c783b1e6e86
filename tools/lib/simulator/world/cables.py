"""A host's cable when it half works: what loss, a wrong MTU, a low rate and delay do to TCP."""

import math
from dataclasses import dataclass, field
from random import Random

PACKET = 1460  # the bytes of a full-size packet
FIRST_RETRANSMISSION = 0.2  # It doubles with each further loss of the same packet.
FAST_RETRANSMISSION = 0.001  # A loss is repaired this fast while more packets follow it.


@dataclass
class Lane:
    """One direction of a cable. Set the first four fields at any time."""

    loss: float = 0.0  # the share of packets
    mtu: float = math.inf  # A larger frame, and all behind it, waits until this is raised.
    rate: float = math.inf  # bytes a second, shared by all connections
    delay: float = 0.0
    carried: int = 0  # bytes, ever
    _free_at: float = 0.0

    def mend(self) -> None:
        self.loss, self.mtu, self.rate, self.delay = 0.0, math.inf, math.inf, 0.0
        self._free_at = 0.0

    def withdraw(self, size: int) -> None:
        self._free_at -= size / self.rate

    def transmit(self, size: int, now: float, random: Random) -> float:
        """Returns when a frame of this size, sent now, has come through."""
        if self.rate < math.inf:
            now = self._free_at = max(now, self._free_at) + size / self.rate
        if self.loss:
            now += size // PACKET * self.loss * FAST_RETRANSMISSION
            timeout = FIRST_RETRANSMISSION
            while random.random() < self.loss:  # Only a timeout repairs the last packet.
                now, timeout = now + timeout, 2 * timeout
        return now + self.delay


@dataclass
class Cable:
    outgoing: Lane = field(default_factory=Lane)
    incoming: Lane = field(default_factory=Lane)
