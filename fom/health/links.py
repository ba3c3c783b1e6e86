"""Decides from one observer's probes which nodes it suspects. There is no I/O here."""

from collections import deque
from collections.abc import Collection, Mapping, Sequence
from statistics import fmean, median_high
from typing import NamedTuple

from fom.base.timings import Timings
from fom.protocol.health import Suspicion

FAR_WORSE = 8  # How many times slower than its peers a node must be.
WINDOW = 8  # A node is judged by this many rounds,
ENOUGH_BAD = 4  # of which this many must be bad, so that a single hiccup is no ground.
# Peers are judged by this many rounds too. On a network that is lossy everywhere, some peer is
# often lucky for a few rounds, but not for this many.
LONG_WINDOW = 32
MEMORY_TIMEOUTS = 50  # Rounds are forgotten after this many failure timeouts.
# A link that carries this share of what its peers' probes achieve is busy, and not sick.
BUSY_SHARE = 1 / 3


class ProbeResult(NamedTuple):
    seconds: float  # that the probe took, or would have taken at the pace at which it went
    link_rate: float = 0.0  # bytes a second that the node's link carried meanwhile
    stalled: bool = False  # Nothing at all came back.


class ProbeRound(NamedTuple):
    """The probes that were sent to several nodes at one moment."""

    at: float
    size: int  # the bytes of each probe, in one direction
    samples: Mapping[str, ProbeResult]


class LinkHistory:
    """One observer's recent rounds, and the suspicions that follow from them."""

    def __init__(self, timings: Timings) -> None:
        self.suspicions: dict[str, Suspicion] = {}
        self._timings = timings
        self._rounds: deque[ProbeRound] = deque(maxlen=LONG_WINDOW)

    def add(self, latest: ProbeRound, distant: Collection[str] = ()) -> None:
        """`distant` names the nodes that are expected to be further away than the rest."""
        self._rounds.append(latest)
        self.forget_old(latest.at)
        for node in latest.samples:
            floor = self._timings.failure * (1 / 2 if node in distant else 1 / 8)
            if node in self.suspicions:
                # It keeps its first figures, so that heartbeats do not change with each round.
                if self._count_bad(node, floor) <= 1:
                    del self.suspicions[node]
            elif (suspicion := self._examine(node, floor)) is not None:
                self.suspicions[node] = suspicion

    def forget_old(self, now: float) -> None:
        oldest = now - MEMORY_TIMEOUTS * self._timings.failure
        while self._rounds and self._rounds[0].at < oldest:
            self._rounds.popleft()
        for node in [node for node in self.suspicions if not self._window(node)]:
            del self.suspicions[node]

    def _window(self, node: str) -> list[ProbeRound]:
        return [each for each in self._rounds if node in each.samples][-WINDOW:]

    def _count_bad(self, node: str, floor: float) -> int:
        return sum(is_outlier(each, node, floor / 2) for each in self._window(node))

    def _examine(self, node: str, floor: float) -> Suspicion | None:
        window = self._window(node)
        # If its peers have had slow rounds too, it takes more to rule out plain bad luck.
        peers_bad = sum((_peers_seconds(each, node) or 0) >= floor for each in window)
        if self._count_bad(node, floor) < min(ENOUGH_BAD + 3 * peers_bad, WINDOW - 1):
            return None
        own = fmean(each.samples[node].seconds for each in window)
        peers = max(_mean_of_peers(window, node), _mean_of_peers(self._rounds, node))
        if own < floor or not is_far_worse(own, peers):
            return None
        bad = [each for each in window if is_outlier(each, node, floor / 2)]
        stalled = bad[-1].at - bad[0].at if all(each.samples[node].stalled for each in bad) else 0
        return Suspicion(node, round(own * 1000), round(peers * 1000), round(stalled * 1000))


def is_far_worse(seconds: float, peers_seconds: float) -> bool:
    return seconds >= FAR_WORSE * peers_seconds


def is_outlier(probes: ProbeRound, node: str, floor: float) -> bool:
    """Whether a node was far slower than the others in one round, and not merely busy."""
    own, peers = probes.samples[node], _peers_seconds(probes, node)
    if peers is None or own.seconds < floor or not is_far_worse(own.seconds, peers):
        return False
    return not is_busy(own.link_rate, probes.size / max(peers, 1e-6))


def is_busy(link_rate: float, peers_rate: float) -> bool:
    """Probes queue behind bulk data on a full link, although the link does all that it can."""
    return link_rate >= BUSY_SHARE * peers_rate


def _peers_seconds(probes: ProbeRound, node: str) -> float | None:
    others = [sample.seconds for name, sample in probes.samples.items() if name != node]
    return median_high(others) if others else None


def _mean_of_peers(rounds: Sequence[ProbeRound], node: str) -> float:
    return fmean(found for each in rounds if (found := _peers_seconds(each, node)) is not None)
