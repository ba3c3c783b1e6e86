"""Counts a plex's calls by kind and by latency, for the metrics and the console."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import zip_longest

import msgspec

# The upper bounds of the buckets, in seconds. They are part of the protocol, and never change.
LATENCY_BOUNDS = (
    1e-4,
    2.5e-4,
    5e-4,
    1e-3,
    2.5e-3,
    5e-3,
    0.01,
    0.025,
    0.05,
    0.1,
    0.25,
    0.5,
    1,
    2.5,
    10,
)


class CallTally(msgspec.Struct, array_like=True):
    """The calls of one kind that have been answered."""

    # How many took at most each bound and more than the one before. The last is for longer ones.
    buckets: list[int] = msgspec.field(default_factory=lambda: [0] * (len(LATENCY_BOUNDS) + 1))
    seconds: float = 0.0
    read_bytes: int = 0
    written_bytes: int = 0

    @property
    def calls(self) -> int:
        return sum(self.buckets)

    def plus(self, other: "CallTally", times: int = 1) -> "CallTally":
        return CallTally(
            [a + times * b for a, b in zip_longest(self.buckets, other.buckets, fillvalue=0)],
            self.seconds + times * other.seconds,
            self.read_bytes + times * other.read_bytes,
            self.written_bytes + times * other.written_bytes,
        )


Traffic = Mapping[str, CallTally]  # by kind of call, since the plex was opened


def total_of(tallies: Iterable[CallTally]) -> CallTally:
    total = CallTally()
    for tally in tallies:
        total = total.plus(tally)
    return total


def quantile(buckets: Sequence[int], share: float) -> float | None:
    """The seconds within which that share of the calls ended, interpolated as Prometheus does."""
    if not (rank := share * sum(buckets)):
        return None
    lower = 0.0
    for upper, count in zip(LATENCY_BOUNDS, buckets, strict=False):
        if rank <= count:
            return lower + (upper - lower) * rank / count
        lower, rank = upper, rank - count
    return lower
