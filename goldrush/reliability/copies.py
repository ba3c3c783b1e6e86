"""Predicts a volume's availability and its time to data loss from its number of copies."""

import math

import msgspec

from goldrush.reliability.checks import within
from goldrush.reliability.metadata import MAX_HOURS, MIN_HOURS, Holders, hours_to_loss

YEAR_HOURS = 8760


class Times(msgspec.Struct, frozen=True, kw_only=True):
    """Mean times, in hours. Failures are independent, and all times are exponential."""

    node_mttf: float  # between failures of one node, of any kind
    node_mttr: float  # until a failed node is back
    pause: float  # that calls wait when a node with a copy fails
    catch_up: float  # from its return until its copy is in sync
    disk_mttf: float  # between losses of one node's data
    replace: float  # until there is an empty disk to rebuild on
    rebuild: float  # to fill that disk

    def __post_init__(self) -> None:
        for name in self.__struct_fields__:
            least = MIN_HOURS if name.endswith(("mttf", "mttr")) else 0
            within(
                f"{name.replace('_', ' ')}, in hours,", getattr(self, name), least, MAX_HOURS / 10
            )


class Prediction(msgspec.Struct, frozen=True):
    copies: int
    availability: float
    downtime_seconds_a_year: float
    mttdl_hours: float  # mean time to data loss
    loss_in_five_years: float  # its probability


def predict(copies: int, times: Times, voters: int = 0) -> Prediction:
    """`voters` are the nodes that run the store; with 0, the store is taken to be always there."""
    within("the number of copies", copies, 1, 8)
    down = unavailability(copies, times, voters)
    restore = max(MIN_HOURS, times.replace + times.rebuild)
    held = Holders(copies, times.disk_mttf, restore)
    hours = float(hours_to_loss(held, msgspec.structs.replace(held, count=0)))
    return Prediction(
        copies, 1 - down, down * YEAR_HOURS * 3600, hours, -math.expm1(-5 * YEAR_HOURS / hours)
    )


def unavailability(copies: int, times: Times, voters: int = 0) -> float:
    """The share of time with no copy in sync, or in a pause, or waiting for the store."""
    # A birth-death chain over the copies in sync, from all to none. From none, only the
    # copy that failed last will do, and it needs no catching up.
    weights = [1.0]
    for left in range(copies, 0, -1):
        any_back = (times.node_mttr + times.catch_up) / (copies - left + 1)
        stay = any_back if left > 1 else times.node_mttr
        weights.append(weights[-1] * left / times.node_mttf * stay)
    chance = {copies - lost: weight / sum(weights) for lost, weight in enumerate(weights)}
    pauses = sum(chance[left] * left for left in range(2, copies + 1)) / times.node_mttf
    stuck = 0.0
    if copies > 1 and voters:
        # Serving needs no store, so it matters only if the majority goes with one of the copies.
        stuck = _no_majority(voters, times) * min(1, copies / voters)
    return min(1.0, chance[0] + pauses * times.pause + stuck)


def _no_majority(voters: int, times: Times) -> float:
    away = times.node_mttr / (times.node_mttf + times.node_mttr)
    return sum(
        math.comb(voters, gone) * away**gone * (1 - away) ** (voters - gone)
        for gone in range((voters + 1) // 2, voters + 1)
    )
