"""Probes this node's neighbours in rounds, all alike and at the same moment."""

import math
from collections import deque
from contextlib import suppress
from typing import Any

import trio

from fom.base.backoff import Backoff
from fom.base.timings import Timings
from fom.base.wakeup import Wakeup
from fom.config import Member
from fom.health.links import WINDOW, LinkHistory, ProbeResult, ProbeRound, is_far_worse
from fom.health.verdict import neighbours
from fom.machine.clock import Clock
from fom.peers.heartbeats import Heartbeats
from fom.peers.record_cache import RecordCache
from fom.protocol.health import PROBES, Echo
from fom.rpc.connection import Connection, Request
from fom.rpc.dialer import Dialer
from fom.rpc.message import ConnectionLost, Refused

# A light probe is one echo, just large enough to fill a packet. A full probe is several larger
# ones in a row, so that delay, loss and a low rate add up in it as they do in real work.
# They begin small, so that a very slow link runs out of time before it is sent much.
LIGHT_PROBE = (bytes(1500),)
FULL_PROBE = tuple(bytes(kib << 10) for kib in (2, 4, 8, 16, 16, 16, 32, 32))
ACTIVE_LINK_RATE = 50_000  # A link that carries this many bytes a second gets full probes.
IDLE_SHARE = 30  # A round is followed by a pause of this many times its fastest probe.
# In failure timeouts:
ROUND_TIMEOUTS = 1 / 2
ALERT_TIMEOUTS = 1 / 16  # A probe that stands out and takes this long begins an alert.
LIGHT_GAP_TIMEOUTS = 1 / 150  # Light probes that twice differ by this much call for a full round.
ALERT_PERIOD_TIMEOUTS = 2 / 3
LONGEST_PAUSE_TIMEOUTS = 16
SLOW_NETWORK_TIMEOUTS = 1 / 10  # If even the fastest echo takes this long, probes stay light.
# After a full round that no node finished, probes stay light for this long, growing each time.
LIGHT_ONLY_TIMEOUTS = (2, 100)
REDIAL_TIMEOUTS = 5  # A connection on which an echo is this late is replaced.


class _ProbeLink:
    """The connection for probes of one node. At most one echo is under way on it."""

    def __init__(self, member: Member, dialer: Dialer, timings: Timings) -> None:
        self.member = member
        self.scope = trio.CancelScope()
        self.sent_bytes = 0
        self._dialer = dialer
        self._timings = timings
        self._connection: Connection | None = None
        self._awaited_since: float | None = None
        self._changed = Wakeup()

    async def run(self) -> None:
        member, patience = self.member, REDIAL_TIMEOUTS * self._timings.failure
        with self.scope:
            while True:
                began = trio.current_time()
                with suppress(ConnectionLost, Refused), trio.move_on_after(patience):
                    self._connection = await self._dialer.dial(
                        member.address, PROBES, self, node=member.name
                    )
                self._changed.notify()
                try:
                    await self._changed.until(lambda: self._connection is None)
                finally:
                    self._close()
                await trio.sleep_until(began + self._timings.heartbeat)

    async def echo(self, data: bytes) -> None:
        """Returns once the data has come back, after any echo that an earlier round left."""
        since, patience = self._awaited_since, REDIAL_TIMEOUTS * self._timings.failure
        if since is not None and trio.current_time() > since + patience:
            self._close()  # TCP backs off for longer and longer, and would hide a recovery.
        await self._changed.until(self._is_ready)
        assert self._connection is not None
        self._awaited_since = trio.current_time()
        self.sent_bytes += len(data)
        self._connection.start(Echo(), self._answered, data)
        await self._changed.until(self._is_ready)

    def handle(self, request: Request[Any]) -> None:
        """The other end only replies."""

    def closed(self, why: ConnectionLost) -> None:
        if self._connection is not None and not self._connection.is_open:
            self._connection = self._awaited_since = None
            self._changed.notify()

    def _is_ready(self) -> bool:
        return self._connection is not None and self._awaited_since is None

    def _answered(self, *_: object) -> None:
        self._awaited_since = None
        self._changed.notify()

    def _close(self) -> None:
        if self._connection is not None:
            self._connection.close("the probe is over")


class Prober:
    """Announces on this node's heartbeats which neighbours it suspects.

    Invariant: only nodes that are heard are probed, and a probe counts only if its node was heard
    throughout. So a node that is dead, cut off or frozen is never taken for a sick one.
    """

    def __init__(
        self,
        clock: Clock,
        timings: Timings,
        dialer: Dialer,
        heartbeats: Heartbeats,
        records: RecordCache,
    ) -> None:
        self.probe_bytes = 0  # sent by this node, as probes and as echoes of others' probes
        self._clock = clock
        self._timings = timings
        self._dialer = dialer
        self._heartbeats = heartbeats
        self._records = records
        self._history = LinkHistory(timings)
        self._links: dict[str, _ProbeLink] = {}
        self._light_only = Backoff(*(n * timings.failure for n in LIGHT_ONLY_TIMEOUTS), factor=6)
        self._light_until = -math.inf
        self._lagging = False  # whether the last light probes were far apart
        self._alert_rounds = 0  # how many more rounds are full and frequent, whatever they find
        self._fastest: deque[tuple[float, float]] = deque(maxlen=3)  # a probe, and one echo of it

    def handle(self, request: Request[Any]) -> None:
        """Answer another node's probe."""
        self.probe_bytes += len(request.data)
        request.reply(None, request.data)

    def closed(self, why: ConnectionLost) -> None:
        """Nothing is kept for a connection."""

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            while True:
                began = trio.current_time()
                self._follow_neighbours(nursery)
                doubts = await self._probe_all() if len(self._links) > 1 else ()
                self._history.forget_old(self._clock.now())
                self._announce(doubts)
                self._follow_neighbours(nursery)
                await trio.sleep_until(began + self._period())

    def _follow_neighbours(self, nursery: trio.Nursery) -> None:
        members = self._records.members
        wanted = {
            name: members[name]
            for name in neighbours(list(members), self._heartbeats.name)
            # Releases that send no vitals answer no probes either.
            if (beat := self._heartbeats.beat_of(name)) is not None and beat.vitals is not None
        }
        for name, link in list(self._links.items()):
            if wanted.get(name) != link.member:
                self._links.pop(name).scope.cancel()
        for name, member in wanted.items():
            if name not in self._links:
                self._links[name] = _ProbeLink(member, self._dialer, self._timings)
                nursery.start_soon(self._links[name].run)

    async def _probe_all(self) -> tuple[str, ...]:
        """Run one round. Returns the nodes that did not finish it, if some other did."""
        probe = FULL_PROBE if self._wants_full_round() else LIGHT_PROBE
        samples: dict[str, ProbeResult] = {}
        unfinished: list[str] = []
        async with trio.open_nursery() as nursery:
            for link in self._links.values():
                nursery.start_soon(self._probe, link, probe, samples, unfinished)
        if len(samples) < 2:
            return ()
        seconds = [sample.seconds for sample in samples.values()]
        self._fastest.append((min(seconds), min(seconds) / len(probe)))
        failure = self._timings.failure
        stands_out = is_far_worse(max(seconds), min(seconds))
        lagging = (
            probe is LIGHT_PROBE and max(seconds) - min(seconds) >= LIGHT_GAP_TIMEOUTS * failure
        )
        lagged_before, self._lagging = self._lagging, lagging
        if stands_out and max(seconds) >= ALERT_TIMEOUTS * failure:
            self._alert_rounds = WINDOW
        elif lagging and lagged_before:
            self._alert_rounds = 1
        elif self._alert_rounds:
            self._alert_rounds -= 1
        if probe is FULL_PROBE:
            self._spare_slow_links(all_failed=len(unfinished) == len(samples))
            latest = ProbeRound(self._clock.now(), sum(map(len, probe)), samples)
            self._history.add(latest, self._distant())
        return tuple(sorted(unfinished)) if len(unfinished) < len(samples) else ()

    async def _probe(
        self,
        link: _ProbeLink,
        probe: tuple[bytes, ...],
        samples: dict[str, ProbeResult],
        unfinished: list[str],
    ) -> None:
        name, began, sent_before, echoes = link.member.name, self._clock.now(), link.sent_bytes, 0
        with trio.move_on_after(ROUND_TIMEOUTS * self._timings.failure):
            for data in probe:
                await link.echo(data)
                echoes += 1
        took = self._clock.now() - began
        self.probe_bytes += link.sent_bytes - sent_before
        beat = self._heartbeats.beat_of(name)
        if beat is None or beat.vitals is None or self._heartbeats.steady_for(name) < took:
            return
        seconds = took * len(probe) / max(echoes, 1)
        samples[name] = ProbeResult(seconds, beat.vitals.link_rate, stalled=not echoes)
        if echoes < len(probe):
            unfinished.append(name)

    def _spare_slow_links(self, *, all_failed: bool) -> None:
        """A traffic shaper passes light probes at once, so only a full round shows a slow link."""
        if all_failed:
            self._light_until = self._clock.now() + self._light_only.next_pause()
        else:
            self._light_only.reset()

    def _is_alert(self) -> bool:
        """Another's suspicion counts too, as a verdict needs ours and light probes miss loss."""
        beats = filter(None, map(self._heartbeats.beat_of, self._links))
        accused = (suspicion.node for beat in beats for suspicion in beat.suspicions)
        watched = (*self._history.suspicions, *self._records.cluster.sick, *accused)
        return self._alert_rounds > 0 or any(name in self._links for name in watched)

    def _wants_full_round(self) -> bool:
        fastest_echo = min((echo for _, echo in self._fastest), default=0.0)
        is_slow = fastest_echo >= SLOW_NETWORK_TIMEOUTS * self._timings.failure
        if is_slow or self._clock.now() < self._light_until:
            return False
        beats = (self._heartbeats.beat_of(name) for name in self._links)
        rates = (beat.vitals.link_rate for beat in beats if beat and beat.vitals)
        return self._is_alert() or any(rate >= ACTIVE_LINK_RATE for rate in rates)

    def _period(self) -> float:
        """Where every link is slow, probes must not take much of what there is."""
        failure = self._timings.failure
        if (left := self._light_until - self._clock.now()) > 0:
            return min(max(left, failure), LONGEST_PAUSE_TIMEOUTS * failure)
        shortest = failure * (ALERT_PERIOD_TIMEOUTS if self._is_alert() else 1)
        fastest = min((probe for probe, _ in self._fastest), default=0.0)
        return max(shortest, min(IDLE_SHARE * fastest, LONGEST_PAUSE_TIMEOUTS * failure))

    def _distant(self) -> list[str]:
        """A node in another zone is expected to be slower than those in this node's own."""
        own = self._records.members.get(self._heartbeats.name)
        zones = {name: link.member.zone for name, link in self._links.items()}
        if own is None or own.zone not in zones.values():
            return []
        return [name for name, zone in zones.items() if zone != own.zone]

    def _announce(self, doubts: tuple[str, ...]) -> None:
        suspicions, own = tuple(self._history.suspicions.values()), self._heartbeats.own
        if (suspicions, doubts) != (own.suspicions, own.doubts):
            self._heartbeats.announce(suspicions=suspicions, doubts=doubts)
