"""Mean time to metadata loss with copies and attributes pages, after Wang, Feng, Wang and Lu."""

from collections.abc import Callable
from fractions import Fraction

import msgspec

from goldrush.reliability.checks import within
from goldrush.reliability.markov import Number, mean_time_to_absorption

MAX_HOLDERS = 8
# With these, the longest time (16 holders) still fits in a float.
MIN_HOURS, MAX_HOURS = 1e-6, 1e12


class Holders(msgspec.Struct, frozen=True):
    """Copies of the metadata, or attributes pages: each fails and is repaired on its own."""

    count: int
    mttf_hours: float
    mttr_hours: float


def hours_to_loss(copies: Holders, pages: Holders) -> Fraction:
    """The exact mean time until every copy and every page is down at once."""
    check(copies, pages)
    # By way of its digits, 0.1 is one tenth and not the nearest binary fraction.
    return _solve(copies, pages, lambda hours: Fraction(str(hours)))


def estimate_hours_to_loss(copies: Holders, pages: Holders) -> float:
    """The same to about 14 digits, and quick enough to draw curves with."""
    return _solve(copies, pages, float)


def check(copies: Holders, pages: Holders) -> None:
    for name, holders in {"copies": copies, "pages": pages}.items():
        within(f"the number of {name}", holders.count, 0, MAX_HOLDERS)
        within(f"the MTTF of the {name}, in hours,", holders.mttf_hours, MIN_HOURS, MAX_HOURS)
        within(f"the MTTR of the {name}, in hours,", holders.mttr_hours, MIN_HOURS, MAX_HOURS)
    if copies.count + pages.count == 0:
        raise ValueError("with no copies and no pages there is no metadata; give at least one")


def _solve(copies: Holders, pages: Holders, number: Callable[[float], Number]) -> Number:
    def moves(x: int, y: int) -> dict[tuple[int, int], Number]:
        rates = {
            (x - 1, y): x / number(copies.mttf_hours),
            (x, y - 1): y / number(pages.mttf_hours),
            (x + 1, y): (copies.count - x) / number(copies.mttr_hours),
            (x, y + 1): (pages.count - y) / number(pages.mttr_hours),
        }
        return {state: rate for state, rate in rates.items() if rate}

    alive = [(x, y) for x in range(copies.count + 1) for y in range(pages.count + 1) if x or y]
    return mean_time_to_absorption({(x, y): moves(x, y) for x, y in alive})
