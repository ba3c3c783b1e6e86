import random
import statistics
from fractions import Fraction

import pytest

from goldrush.reliability.metadata import Holders, estimate_hours_to_loss, hours_to_loss


def alike(p, q, mttf=50_000, mttr=4):
    return Holders(p, mttf, mttr), Holders(q, mttf, mttr)


@pytest.mark.parametrize(
    ("p", "q", "hours"),
    [(2, 0, 3.12575e8), (1, 1, 3.12575e8), (2, 1, 2.604895925e12), (3, 3, 2.544393169e24)],
)
def test_known_times(p, q, hours):
    assert float(hours_to_loss(*alike(p, q))) == pytest.approx(hours, rel=5e-10)
    assert estimate_hours_to_loss(*alike(p, q)) == pytest.approx(hours, rel=5e-10)


def test_the_papers_closed_forms_hold_exactly():
    l1, m1, l2, m2 = Fraction(1, 50_000), Fraction(1, 4), Fraction(1, 7000), Fraction(10)
    forms = {
        (1, 0): 1 / l1,
        (2, 0): (3 * l1 + m1) / (2 * l1**2),
        (3, 0): (11 * l1**2 + 7 * l1 * m1 + 2 * m1**2) / (6 * l1**3),
        (0, 1): 1 / l2,
        (1, 1): 1 / l1 + (l1 + m1) * (l1 + m2) / (l1 * l2 * (l1 + l2 + m1 + m2)),
    }
    for (p, q), hours in forms.items():
        assert hours_to_loss(Holders(p, 50_000, 4), Holders(q, 7000, 0.1)) == hours


@pytest.mark.parametrize(("p", "q"), [(2, 0), (2, 1), (1, 3)])
def test_a_monte_carlo_run_agrees(p, q):
    copies, pages = Holders(p, 10, 6), Holders(q, 7, 4)
    holders = [copies] * p + [pages] * q
    chance = random.Random(1)

    def one_life():
        up = [True] * len(holders)
        due = [chance.expovariate(1 / each.mttf_hours) for each in holders]
        while True:
            now = min(due)
            which = due.index(now)
            up[which] = not up[which]
            if not any(up):
                return now
            mean = holders[which].mttf_hours if up[which] else holders[which].mttr_hours
            due[which] = now + chance.expovariate(1 / mean)

    lives = [one_life() for _ in range(4000)]
    error = statistics.stdev(lives) / len(lives) ** 0.5
    assert statistics.fmean(lives) == pytest.approx(hours_to_loss(copies, pages), abs=3 * error)


def test_the_longest_time_allowed_fits_in_a_float():
    assert 1e250 < float(hours_to_loss(*alike(8, 8, 1e12, 1e-6))) < 1e300


@pytest.mark.parametrize(
    "inputs",
    [(0, 0), (-1, 2), (9, 0), (2, 1, 0), (2, 1, 100, -4), (2, 1, float("nan")), (2, 1, 1, 1e999)],
)
def test_impossible_inputs_are_refused(inputs):
    with pytest.raises(ValueError, match="; give"):
        hours_to_loss(*alike(*inputs))
