"""The performability of a disk array: a Markov reward model after Navarro and Manic.

The array is whole, rebuilding one disk, or has lost data. Such a chain moves only between
neighbouring states and each state earns less than the one before, so every result is monotone in
every input, as `extend` needs.
"""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import msgspec

from goldrush.reliability.checks import within
from goldrush.reliability.fuzzy import Fuzzy, extend

# Disk accesses for each small write.
WRITE_COST = {"raid1": 2, "raid5": 4}
# IOPS for each user.
PROFILES = {
    "light": Fuzzy.crisp(0.5),
    "average": Fuzzy.crisp(0.75),
    "heavy": Fuzzy.crisp(1.0),
    "large": Fuzzy.crisp(1.5),
}
# The rest goes to the server's logs.
USERS_SHARE = 0.9
MAX_PROFILES = 32
# A forecast has a warning if it differs from that of independent groups by more than this share.
MODEL_TOLERANCE = 0.1
RANGES = {
    "failures_per_hour": (1e-15, 1e4),
    "repairs_per_hour": (1e-9, 1e6),
    "read_share": (0.0, 1.0),
    "rebuild_slowdown": (0.0, 1.0),
    "seek_seconds": (0.0, 1e3),
    "rotation_seconds": (0.0, 1e3),
    "block_bytes": (1.0, 1e12),
    "bytes_per_second": (1.0, 1e15),
}


class Array(msgspec.Struct, frozen=True, kw_only=True):
    layout: str
    disks: int
    group: int
    life_hours: float
    failures_per_hour: Fuzzy
    repairs_per_hour: Fuzzy
    read_share: Fuzzy
    rebuild_slowdown: Fuzzy
    seek_seconds: Fuzzy
    rotation_seconds: Fuzzy
    block_bytes: Fuzzy
    bytes_per_second: Fuzzy

    def __post_init__(self) -> None:
        if self.layout not in WRITE_COST:
            raise ValueError(f"layout cannot be {self.layout[:30]!r}; give raid1 or raid5")
        within("disks", self.disks, 2, 10**7)
        if self.layout == "raid1" and self.group != 2:
            raise ValueError(f"group cannot be {self.group} in raid1, which has pairs; give 2")
        if self.layout == "raid5":
            within("group, in raid5,", self.group, 3, 10**7)
        if self.disks % self.group:
            raise ValueError(
                f"{self.disks} disks do not divide into groups of {self.group}; change one of them"
            )
        within("life_hours", self.life_hours, 1e-3, 1e9)
        for name, (low, high) in RANGES.items():
            getattr(self, name).check(name, low, high)


class Moment(msgspec.Struct, frozen=True):
    hours: float
    reliability: Fuzzy
    iops: Fuzzy
    cumulative_iops_hours: Fuzzy
    users: dict[str, Fuzzy]


class Forecast(msgspec.Struct, frozen=True):
    array: Array
    mttf_hours: Fuzzy
    timeline: list[Moment]  # from the start to the end of the life span
    warnings: list[str] = []  # the ways in which the input is outside what the model holds for


class _Weights(NamedTuple):
    """Probabilities of the two working states, or the hours spent in them."""

    whole: float
    rebuilding: float


def mttf_hours(array: Array) -> Fuzzy:
    def mttf(failures: float, repairs: float) -> float:
        first, second = array.disks * failures, (array.group - 1) * failures
        return (first + second + repairs) / (first * second)

    return extend(mttf, array.failures_per_hour.falling(), array.repairs_per_hour)


def reliability(array: Array, hours: float) -> Fuzzy:
    """The probability that no data is lost by then."""

    def survives(failures: float, repairs: float) -> float:
        return min(1.0, sum(_weights(array, failures, repairs, partial(_decay, array, hours))))

    return extend(survives, array.failures_per_hour.falling(), array.repairs_per_hour)


def iops(array: Array, hours: float) -> Fuzzy:
    """The expected throughput at that time, in which a lost array counts as zero."""
    return _reward(array, partial(_decay, array, hours))


def cumulative_iops_hours(array: Array, hours: float) -> Fuzzy:
    """The sum of `iops` up to that time. One IOPS-hour is 3,600 operations."""
    return _reward(array, lambda rate: -math.expm1(_log_decay(array, hours, rate)) / rate)


def users(throughput: Fuzzy, iops_per_user: Fuzzy) -> Fuzzy:
    return extend(lambda have, each: USERS_SHARE * have / each, throughput, iops_per_user.falling())


def forecast(array: Array, profiles: Mapping[str, Fuzzy] = PROFILES, steps: int = 5) -> Forecast:
    within("the number of profiles", len(profiles), 0, MAX_PROFILES)
    within("the number of steps", steps, 1, 10_000)
    for name, each in profiles.items():
        each.check(f"the IOPS of profile {name!r}", 1e-9, 1e9)

    def moment(hours: float) -> Moment:
        now = iops(array, hours)
        served = {name: users(now, each) for name, each in profiles.items()}
        so_far = cumulative_iops_hours(array, hours)
        return Moment(hours, reliability(array, hours), now, so_far, served)

    timeline = [moment(array.life_hours * step / steps) for step in range(steps + 1)]
    return Forecast(array, mttf_hours(array), timeline, model_warnings(array))


def model_warnings(array: Array) -> list[str]:
    """Say if the model's single rebuild at a time is too far from what such an array does.

    In the model, no disk of another group fails while one is rebuilt. Real groups fail and rebuild
    independently, so an array survives only as often as all its groups do.
    """
    groups = array.disks // array.group
    one_group = msgspec.structs.replace(array, disks=array.group)
    modelled = reliability(array, array.life_hours)
    for ours, each in zip(modelled, reliability(one_group, array.life_hours), strict=True):
        exact = each**groups
        # Both the chance of surviving and the chance of a loss must be close.
        if abs(ours - exact) > max(MODEL_TOLERANCE * min(exact, 1 - exact), 1e-15 * groups):
            return [
                f"the model rebuilds one disk at a time in the whole array, which does not hold "
                f"for {array.disks} disks at these rates: where it gives a chance of loss of "
                f"{1 - ours:.3g} (reliability {ours:.3g}), {groups} independent groups give "
                f"{1 - exact:.3g} (reliability {exact:.3g}); plan one group, and raise its "
                f"reliability to the power of {groups}"
            ]
    return []


def _decay(array: Array, hours: float, rate: float) -> float:
    return math.exp(_log_decay(array, hours, rate))


def _log_decay(array: Array, hours: float, rate: float) -> float:
    """The chain moves once an hour, as in the paper, or more often if that is too coarse.

    With less than an even chance of any move in a step, it stays a chain, and monotone.
    """
    failures = (array.disks + array.group - 1) * array.failures_per_hour.highest
    step = min(1.0, 0.5 / (failures + array.repairs_per_hour.highest))
    return hours / step * math.log1p(-rate * step)


def _weights(
    array: Array, failures: float, repairs: float, mode: Callable[[float], float]
) -> _Weights:
    """Solve the chain in closed form: it is the sum of two modes, one slow and one fast."""
    first, second = array.disks * failures, (array.group - 1) * failures
    # Neither root is found by a subtraction: the slow one can be 1e-30 of the fast one.
    gap = math.sqrt((first - second) ** 2 + repairs * (2 * (first + second) + repairs))
    fast = (first + second + repairs + gap) / 2
    slow = first * second / fast
    difference = (mode(slow) - mode(fast)) / gap
    return _Weights(mode(fast) + (second + repairs - slow) * difference, first * difference)


def _reward(array: Array, mode: Callable[[float], float]) -> Fuzzy:
    def per_disk(reads: float, seek: float, rotation: float, block: float, speed: float) -> float:
        useful = reads + (1 - reads) / WRITE_COST[array.layout]
        return useful / (seek + rotation + block / speed)

    def disks_at_work(failures: float, repairs: float, slowdown: float) -> float:
        weights = _weights(array, failures, repairs, mode)
        return weights.whole * array.disks + weights.rebuilding * (array.disks - 1) * (1 - slowdown)

    each = extend(
        per_disk,
        array.read_share,
        array.seek_seconds.falling(),
        array.rotation_seconds.falling(),
        array.block_bytes.falling(),
        array.bytes_per_second,
    )
    disks = extend(
        disks_at_work,
        array.failures_per_hour.falling(),
        array.repairs_per_hour,
        array.rebuild_slowdown.falling(),
    )
    # The two factors share no input, so their product is still exact.
    return extend(lambda one, many: one * many, each, disks)
