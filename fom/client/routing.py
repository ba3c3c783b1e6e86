"""Chooses a client's way to the primary: directly, or through another node that relays its bytes.

A client that has trouble with the primary does not know whose fault that is. So it probes the
primary both ways at once, with full-size packets. If the primary is dead or busy, or the client's
own link is bad, both ways are alike and nothing changes. Only if the direct way alone is far worse
does the client go through the relay. It then keeps probing, and returns when the link is mended.
None of this involves the master, so one client's trouble never moves a service.
"""

import math
from collections.abc import Callable
from contextlib import suppress

import trio

from fom.base.backoff import Backoff
from fom.base.timings import Timings
from fom.base.wakeup import Wakeup
from fom.client.locator import Located, ServiceLocator
from fom.config import Member
from fom.protocol.health import Echo
from fom.protocol.messages import DIRECTORY, Ping
from fom.rpc.dialer import Dialer
from fom.rpc.message import ConnectionLost, Refused
from fom.rpc.relay import MAX_TEXT, RelayRequest, Via

PROBE = (bytes(2 << 10),) * 4  # Each echo fills a packet, and so shows a wrong MTU.
FAR_WORSE = 4  # times as long
CONFIRMATIONS = 2  # rounds in a row that must speak for a relay
# Rounds in a row that the direct way must pass. It doubles if the last return did not last.
FIRST_PROBATION, LONGEST_PROBATION = 3, 48
RELAPSE_SECONDS = 60.0
# In failure timeouts:
FIRST_WAIT_TIMEOUTS = 1 / 2  # A dead primary is replaced meanwhile, and then nothing is probed.
NOTICEABLE_TIMEOUTS = 1 / 4  # No probe that is quicker than this counts as far worse.
PROBE_TIMEOUTS = 8
PAUSE_TIMEOUTS = 2  # between rounds while a relay is used
LONGEST_PAUSE_TIMEOUTS = 8
LONGEST_DELAY_PAUSE_TIMEOUTS = 50  # Mere delays are normal on a long link, so they earn few probes.
IDLE_SHARE = 10  # The pause after a round is at least this many times its faster probe.


def is_far_worse(seconds: float, other: float, failure_timeout: float) -> bool:
    """Whether one probe is far worse than another. One that failed took infinitely long."""
    return seconds > max(FAR_WORSE * other, NOTICEABLE_TIMEOUTS * failure_timeout)


def is_mended(good_rounds: int, probation: int) -> bool:
    return good_rounds >= probation


class Router:
    """Invariant: a relay is chosen only after a probe through it has reached the primary."""

    def __init__(
        self,
        locator: ServiceLocator,
        dialer: Dialer,
        timings: Timings,
        client: str,
        on_change: Callable[[], None],
    ) -> None:
        self._locator = locator
        self._dialer = dialer
        self._failure = timings.failure
        self._client = client[:MAX_TEXT]
        self._on_change = on_change
        self._via: Via | None = None
        self._complaint = Wakeup()
        self._complained = False
        self._delays_count_from = 0.0
        self._turn = 0  # which node to try as the relay
        self._probation = FIRST_PROBATION
        self._returned_at = -math.inf

    def via(self, located: Located) -> Via | None:
        """The relay to this primary, if one is in use."""
        is_current = self._via is not None and self._via.request.node == located.service.primary
        return self._via if is_current else None

    def complain(self) -> None:
        """The primary is silent, or a connection to it has failed."""
        self._complained = True
        self._complaint.notify()

    def note_delays(self) -> None:
        """Several answers have been late, as they are when packets are lost."""
        if trio.current_time() >= self._delays_count_from:
            self.complain()

    async def run(self) -> None:
        failure = self._failure
        pauses = Backoff(failure, LONGEST_PAUSE_TIMEOUTS * failure)
        delay_pauses = Backoff(PAUSE_TIMEOUTS * failure, LONGEST_DELAY_PAUSE_TIMEOUTS * failure)
        while True:
            began = trio.current_time()
            await self._complaint.until(lambda: self._complained)
            quiet_for, located = trio.current_time() - began, self._locator.located
            await trio.sleep(FIRST_WAIT_TIMEOUTS * failure)
            self._complained = False
            if located is None or not self._is_current(located):
                continue
            if await self._find_relay(located):
                await self._stay_until_mended(located)
                pauses.reset()
                delay_pauses.reset()
            else:
                # Its own pause is part of the quiet, and must not be taken for a recovery.
                pause = delay_pauses.next_pause(ran_for=quiet_for / 2)
                self._delays_count_from = trio.current_time() + pause
                await trio.sleep(pauses.next_pause(ran_for=quiet_for))

    async def _find_relay(self, located: Located) -> bool:
        """Start to use a relay, if the direct way is far worse than the next node in turn."""
        if (relay := self._next_relay()) is None:
            return False
        for _ in range(CONFIRMATIONS):
            direct, relayed = await self._compare(located, relay)
            if not (is_far_worse(direct, relayed, self._failure) and self._is_current(located)):
                return False
        relapsed = trio.current_time() < self._returned_at + RELAPSE_SECONDS
        self._probation = (
            min(2 * self._probation, LONGEST_PROBATION) if relapsed else FIRST_PROBATION
        )
        self._use(located, relay, relayed)
        return True

    async def _stay_until_mended(self, located: Located) -> None:
        """Return once the direct way is in use again, as it is at first with any new primary."""
        good_rounds, pause = 0, PAUSE_TIMEOUTS * self._failure
        relay = self._member_in_use()
        while relay is not None and not is_mended(good_rounds, self._probation):
            with trio.move_on_after(pause):
                await self._complaint.until(lambda: self._complained)
            await trio.sleep(FIRST_WAIT_TIMEOUTS * self._failure)
            self._complained = False
            if (now := self._locator.located) is None or self.via(now) is None:
                self._via = None
                return
            direct, relayed = await self._compare(located, relay)
            if relayed < math.inf:
                good_rounds = 0 if is_far_worse(direct, relayed, self._failure) else good_rounds + 1
                pause = max(PAUSE_TIMEOUTS * self._failure, IDLE_SHARE * min(direct, relayed))
                if relay != self._member_in_use():
                    self._use(located, relay, relayed)
            elif direct < math.inf:
                break
            else:
                good_rounds, relay = 0, self._next_relay()
        self._via, self._returned_at = None, trio.current_time()
        self._on_change()

    def _use(self, located: Located, relay: Member, seconds: float) -> None:
        reason = f"a probe took {seconds * 1000:.0f} ms that way, and failed or lagged directly"
        self._via = self._through(located, relay, reason)
        self._on_change()

    def _through(self, located: Located, relay: Member, reason: str = "") -> Via:
        request = RelayRequest(located.service.primary, located.service.id, self._client, reason)
        return Via(relay.name, relay.address, request)

    def _member_in_use(self) -> Member | None:
        return self._locator.member(self._via.name) if self._via else None

    def _next_relay(self) -> Member | None:
        candidates = self._locator.other_nodes()
        self._turn += 1
        return candidates[self._turn % len(candidates)] if candidates else None

    def _is_current(self, located: Located) -> bool:
        now = self._locator.located
        return (
            now is not None
            and now.service.epoch == located.service.epoch
            and not (now.waiting or now.failed or self._locator.leaving)
        )

    async def _compare(self, located: Located, relay: Member) -> tuple[float, float]:
        """Probe both ways at once. One is given up as soon as it is far worse than the other."""
        began, seconds = trio.current_time(), [math.inf, math.inf]

        async def measure(index: int, via: Via | None) -> None:
            with suppress(ConnectionLost, Refused):
                await self._probe(located, via)
                seconds[index] = took = trio.current_time() - began
                enough = max(FAR_WORSE * took, NOTICEABLE_TIMEOUTS * self._failure)
                scope.deadline = min(scope.deadline, began + enough)

        with trio.move_on_after(PROBE_TIMEOUTS * self._failure) as scope:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(measure, 0, None)
                nursery.start_soon(measure, 1, self._through(located, relay))
        return seconds[0], seconds[1]

    async def _probe(self, located: Located, via: Via | None) -> None:
        primary = located.service.primary
        link = await self._dialer.dial(located.address, DIRECTORY, node=primary, via=via)
        try:
            for data in PROBE:
                await (link.call(Echo(), data) if link.knows(Echo) else link.call(Ping()))
        finally:
            link.abort("the probe is over")
