"""Measures how long a client's calls could not reach the primary, for the availability ledger."""

from fom.base.timings import Timings
from fom.client.locator import ServiceLocator
from fom.model.service import STALL_TIMEOUTS


class WaitMeter:
    """The primary cannot see such a wait, and the heartbeats between the nodes may not either.

    A wait is reported only if another node answered early in it. Otherwise the client itself was
    cut off, which is no downtime of the service.
    """

    def __init__(self, locator: ServiceLocator, timings: Timings) -> None:
        self._locator = locator
        self._timings = timings
        self._oldest: object = None
        self._seconds = 0.0
        self._heard_at = 0.0
        self._in_touch = False

    def tick(self, oldest: object, *, blocked: bool) -> None:
        """Call this each heartbeat, with the oldest call that waits, or None.

        `blocked` says that the primary is silent, or that there is no connection to it. A new
        connection does not end a wait: only that call's end does.
        """
        timings = self._timings
        if oldest is not self._oldest:
            if self._in_touch and self._seconds >= STALL_TIMEOUTS * timings.failure:
                self._locator.report_wait(self._seconds)
            self._oldest, self._seconds, self._in_touch = oldest, 0.0, False
        if oldest is not None and blocked:
            heard_at = self._locator.last_heard()
            if 0 < self._seconds < 2 * timings.failure and heard_at != self._heard_at:
                self._in_touch = True
            self._heard_at = heard_at
            self._seconds += timings.heartbeat
