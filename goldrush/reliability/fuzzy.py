"""Five-point fuzzy numbers, and the extension principle for monotone functions of them."""

from collections.abc import Callable
from typing import NamedTuple

from goldrush.reliability.checks import within


class Fuzzy(NamedTuple):
    """The values at membership 0, 0.5, 1, 0.5 and 0."""

    lowest: float
    low: float
    central: float
    high: float
    highest: float

    @classmethod
    def crisp(cls, value: float) -> "Fuzzy":
        return cls(value, value, value, value, value)

    def check(self, name: str, low: float, high: float) -> None:
        for value in self:
            within(name, value, low, high)
        if list(self) != sorted(self):
            raise ValueError(f"the five values of {name} are out of order; list the lowest first")

    def falling(self) -> "Fuzzy":
        """Mark an argument of `extend` whose growth makes the result smaller."""
        return Fuzzy(*reversed(self))


def extend(function: Callable[..., float], *arguments: Fuzzy) -> Fuzzy:
    """Apply a function that grows with each argument, or shrinks with those marked `falling`.

    At each level of membership, a monotone function's extremes lie at two opposite corners of the
    arguments' box. Each argument has one value in each evaluation, so the bounds are reached by
    real inputs; interval arithmetic would let one rate be high and low at once.
    """
    # Sorting only undoes rounding, where neighbours agree to the last digit.
    return Fuzzy(*sorted(function(*corner) for corner in zip(*arguments, strict=True)))
