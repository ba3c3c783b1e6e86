import itertools
import statistics

import pytest

from goldrush.reliability.estimates import Estimate, availability, discretionary
from goldrush.reliability.fleet import analyse
from goldrush.reliability.reports import CAUSES, DAY, Drop, Report, System, difference


def report(days, name="a", clustered=True, version="1", **down):
    system = System(name, version, "example.org", "host", clustered)
    return Report(system, days * DAY, tuple(down.get(cause, 0) for cause in CAUSES))


@pytest.mark.parametrize(
    ("before", "after", "reason"),
    [
        (report(27.9), report(35), Drop.SETTLING),
        (report(28), report(35), None),
        (report(40), report(40), Drop.NOT_POSITIVE),
        (report(40), report(30), Drop.NOT_POSITIVE),
        (report(40), report(130), None),
        (report(40), report(130.1), Drop.TOO_LONG),
        (report(40, disk=5), report(41, disk=4), Drop.NEGATIVE_DOWNTIME),
        (report(40), report(41, disk=DAY), None),
        (report(40), report(41, disk=DAY, power=1), Drop.EXCESS_DOWNTIME),
        (report(40, disk=0.1, power=0.2), report(41, operator=0.3), None),
    ],
)
def test_a_delta_is_dropped_for_its_reason(before, after, reason):
    deltas = difference([before, after])
    assert [why for why, count in deltas.dropped.items() if count] == [reason] * bool(reason)
    assert deltas.kept == (reason is None)


def test_an_upgrade_begins_a_new_system():
    reports = [report(30), report(31), report(32, version="2", disk=9)]
    group = analyse([*reports, report(34, version="2", disk=9)]).clustered
    assert (group.systems, group.total_seconds, group.availability.value) == (2, 3 * DAY, 1)


def test_systems_are_pooled_by_time_and_grouped_by_clustering():
    fleet = analyse(
        [
            *(report(30, "a", disk=100), report(30, "b"), report(30, "c", False)),
            report(31, "a", disk=110, power=20),
            report(33, "b", operator=30, likely_power=4, network=6),
            report(32, "c", False, software=864),
        ]
    )
    assert fleet.clustered.availability.value == 1 - 70 / (4 * DAY)
    assert fleet.clustered.without_power_and_operator.value == 1 - 16 / (4 * DAY)
    assert fleet.clustered.downtime_seconds["disk"] == 10
    assert fleet.standalone.availability == Estimate(0.995, None)


def test_correcting_an_old_outage_cannot_give_availability_over_one():
    group = analyse([report(30, disk=50), report(31, power=50)]).clustered
    assert group.without_power_and_operator.value == 1


def test_the_bootstrap_is_seeded_and_near_the_spread_of_all_resamples():
    pairs = [(1, 100), (9, 300), (0, 50), (30, 200)]
    every = [
        sum(down for down, _ in drawn) / sum(total for _, total in drawn)
        for drawn in itertools.product(pairs, repeat=len(pairs))
    ]
    down, total = zip(*pairs, strict=True)
    assert availability(down, total).error == pytest.approx(statistics.pstdev(every), rel=0.03)
    assert availability(down, total) == availability(down, total) != availability(down, total, 1)


def test_discretionary_availability_adds_relative_errors_in_quadrature():
    result = discretionary(Estimate(0.999, 0.0003), Estimate(0.5, 0.2))
    assert (result.value, result.error) == pytest.approx((0.9995, 0.0005 * 0.5))
    assert discretionary(Estimate(1, 0), Estimate(0, 0)) == Estimate(1, 0)
    with pytest.raises(ValueError, match="share of downtime cannot be 40"):
        discretionary(Estimate(1, 0), Estimate(40, 0))
