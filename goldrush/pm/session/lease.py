"""A mount's cache lease, and the renewals that also keep its session alive."""

import math

import trio

from fom.base.timings import MAX_DRIFT, Timings
from fom.base.wakeup import Wakeup
from fom.client.binding import Binding
from fom.client.calls import Call
from fom.machine.clock import Clock
from goldrush.pm.cache.inodes import Cache
from goldrush.pm.session.held_intents import HeldIntents
from goldrush.pm.session.inode_refs import InodeRefs
from goldrush.protocol.calls import Answer
from goldrush.protocol.sessions import KEEP_ALIVES, Renew, Renewed

RENEWALS_PER_LEASE = 4
RENEWALS_AFTER_LAST_CALL = 8


class Lease:
    """The time until which a mount may answer from its cache.

    Its invariant is that the lease ends here no later than it does on the primary. So it counts
    from when the renewal was sent, and allows for the drift of both clocks.
    """

    def __init__(
        self,
        clock: Clock,
        timings: Timings,
        binding: Binding,
        intents: HeldIntents,
        inode_refs: InodeRefs,
        cache: Cache,
    ) -> None:
        self._now = clock.now
        self._timings = timings
        self._binding = binding
        self._intents = intents
        self._inode_refs = inode_refs
        self._cache = cache
        self._until = -math.inf
        self._renewals_left = 0
        self._due = False  # a renewal is needed even if the lease is not
        self._pending = 0
        self._wakeup = Wakeup()

    def left(self) -> float:
        """The seconds that are left of the lease."""
        return max(self._until - self._now(), 0.0)

    def note_use(self) -> None:
        """The mount is in use, so keep renewing the lease for a while."""
        if not self._renewals_left:
            self._wakeup.notify()
        self._renewals_left = RENEWALS_AFTER_LAST_CALL

    def renew_soon(self) -> None:
        """Send a renewal even if the mount is idle, because there is news for the primary."""
        self._due = True
        self._wakeup.notify()

    def end(self) -> bool:
        """Give the lease up.

        Returns whether there was one, in which case the kernel may hold copies.
        """
        had_one, self._until = self._until > -math.inf, -math.inf
        return had_one

    def renewal(self, *, lease: bool) -> Call[Renewed]:
        self._pending += 1
        return _Renewal(self, Renew(lease, 0, [], []))

    async def run(self) -> None:
        while True:
            if not (self._renewals_left or self._due or self._inode_refs.have_news()):
                with trio.move_on_after(self._timings.session / KEEP_ALIVES):
                    await self._wakeup.wait()
            wanted, self._renewals_left = self._renewals_left > 0, max(self._renewals_left - 1, 0)
            if not self._pending:
                self._binding.calls.start(self.renewal(lease=wanted))
            await trio.sleep(self._timings.lease / RENEWALS_PER_LEASE)

    def fill_in(self, message: Renew) -> float:
        """Complete a renewal as it is sent, and return the time from which its lease will count."""
        self._due = False
        message.serial, message.intents = self._intents.serial, self._intents.all()
        message.released = self._inode_refs.take_released(self._binding.calls)
        self._cache.drop(message.released)
        return self._now()

    def renewed(self, asked_at: float, renewed: Renewed) -> None:
        if renewed.lease > 0:
            self._until = max(self._until, lease_end(asked_at, renewed.lease))
        if renewed.voided:
            self._intents.discard(renewed.voided)
            self.renew_soon()

    def renewal_ended(self) -> None:
        self._pending -= 1


def lease_end(asked_at: float, seconds: float) -> float:
    """On this clock, a time before which the lease has surely not ended on the primary's."""
    return asked_at + seconds * (1 - 2 * MAX_DRIFT)


class _Renewal(Call[Renewed]):
    def __init__(self, lease: Lease, message: Renew) -> None:
        super().__init__(message)
        self.weight = 0
        self._lease, self._renew = lease, message
        self._asked_at = 0.0

    def before_send(self) -> None:
        self._asked_at = self._lease.fill_in(self._renew)

    def on_reply(self, result: Renewed, data: memoryview) -> Answer:
        self._lease.renewed(self._asked_at, result)
        return Answer()

    def on_end(self) -> None:
        self._lease.renewal_ended()
