"""The read leases that a plex has given, which a new primary on that plex must wait out."""

from fom.model.host import Host
from goldrush.om.mirroring import rules


class LeasePromises:
    """Invariant: after `given_until`, no primary or mount relies on a lease from this plex."""

    def __init__(self, host: Host) -> None:
        self._now = host.machine.clock.now
        self._longest = host.timings.lease
        self.given_until = rules.leases_at_start(self._now(), self._longest)

    def give(self, seconds: float) -> float:
        """Returns the length of the lease, which may be shorter than was asked for."""
        seconds = min(seconds, self._longest)
        self.given_until = max(self.given_until, rules.lease_given_until(self._now(), seconds))
        return seconds
