import random

import pytest
from msgspec.structs import replace

from goldrush.reliability.copies import Times, predict, unavailability

TIMES = Times(node_mttf=1000, node_mttr=1, pause=0, catch_up=0, disk_mttf=5e4, replace=3, rebuild=1)


def test_one_copy_is_as_good_as_its_node_and_its_disk():
    one = predict(1, replace(TIMES, pause=1), voters=3)
    assert (one.availability, one.mttdl_hours) == pytest.approx((1000 / 1001, 5e4))


def test_data_loss_follows_the_metadata_model():
    assert predict(2, TIMES).mttdl_hours == 3.12575e8


def test_a_third_copy_costs_pauses_and_three_voters_bound_what_it_gains():
    quick = replace(TIMES, node_mttr=1e-6, pause=0.001)
    assert unavailability(3, quick) == pytest.approx(1.5 * unavailability(2, quick))
    assert unavailability(3, TIMES) < 1e-8
    assert unavailability(3, TIMES, voters=3) == pytest.approx(3e-6, rel=0.01)


def test_a_simulation_of_two_copies_agrees():
    """A copy that returns while the other is away is stale, and cannot serve."""
    chance = random.Random(0)
    up, in_sync, now, down = {0, 1}, {0, 1}, 0.0, 0.0
    due = [chance.expovariate(1 / 20) for _ in up]
    for _ in range(60_000):
        node = due.index(min(due))
        down += (due[node] - now) * (not up & in_sync)
        now = due[node]
        up ^= {node}
        in_sync = set(up) if up & in_sync else in_sync
        due[node] = now + chance.expovariate(1 / 20 if node in up else 1)
    # The model has the stale copy stay away meanwhile, so it errs on the safe side.
    assert 0.95 < unavailability(2, replace(TIMES, node_mttf=20)) / (down / now) < 1.15


def test_impossible_times_are_refused():
    with pytest.raises(ValueError, match="node mttf, in hours, cannot be 0"):
        replace(TIMES, node_mttf=0)
