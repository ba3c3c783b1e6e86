"""Ratios with bootstrap standard errors, and discretionary availability from two of them."""

import math
from collections.abc import Sequence

import msgspec

from goldrush.reliability.checks import within

RESAMPLES = 5000
# Draws held in memory at once.
BATCH = 1 << 21


class Estimate(msgspec.Struct, frozen=True):
    value: float
    error: float | None  # the standard error; one sample has none


def ratio(parts: Sequence[float], wholes: Sequence[float], seed: int = 0) -> Estimate:
    """sum(parts) / sum(wholes), and its spread when the pairs are drawn again with replacement."""
    count = len(parts)
    if not count or count != len(wholes) or min(wholes) <= 0:
        raise ValueError("a ratio needs at least one part, and a positive whole for each")
    value = math.fsum(parts) / math.fsum(wholes)
    if count == 1:
        return Estimate(value, None)
    import numpy

    random = numpy.random.default_rng(seed)
    part, whole = numpy.array(parts), numpy.array(wholes)
    ratios: list[float] = []
    while left := RESAMPLES - len(ratios):
        drawn = random.integers(count, size=(min(left, BATCH // count + 1), count))
        ratios.extend(part[drawn].sum(axis=1) / whole[drawn].sum(axis=1))
    return Estimate(value, float(numpy.std(ratios, ddof=1)))


def availability(down: Sequence[float], total: Sequence[float], seed: int = 0) -> Estimate:
    """Availability over independent systems, from each one's downtime and time in service."""
    lost = ratio(down, total, seed)
    return Estimate(1 - lost.value, lost.error)


def discretionary(available: Estimate, share: Estimate) -> Estimate:
    """Count only the product's `share` of the downtime: not waiting for parts, nor deferral."""
    within("the product's share of downtime", share.value, 0, 1)
    within("the error of the product's share", share.error or 0, 0, 1)
    down = 1 - available.value
    error = None
    if available.error is not None and share.error is not None:
        # The relative errors add in quadrature; multiplied out, so that zero downtime is fine.
        error = math.hypot(available.error * share.value, share.error * down)
    return Estimate(1 - down * share.value, error)


def nines(available: float) -> float | None:
    """0.999 has three. With no downtime there is nothing to count."""
    return abs(math.log10(1 - available)) if available < 1 else None
