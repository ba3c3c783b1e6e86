import itertools

import numpy
import pytest
from msgspec.structs import replace

from goldrush.reliability import array as model
from goldrush.reliability.array_file import parse_array
from goldrush.reliability.fuzzy import Fuzzy

# The figures of Navarro and Manic's mail server.
SETTINGS = {
    "layout": "'raid1'",
    "disks": 200,
    "group": 2,
    "life_hours": 5 * 8760,
    "failures_per_hour": [n / 100_000 for n in (3, 5, 10, 20, 30)],
    "repairs_per_hour": [1 / 24, 1 / 16, 1 / 8, 1 / 4, 3 / 8],
    "read_share": [n / 100 for n in range(55, 76, 5)],
    "rebuild_slowdown": [n / 100 for n in range(3, 8)],
    "seek_seconds": [n / 10_000 for n in range(38, 43)],
    "rotation_seconds": 0.002,
    "block_bytes": 4096,
    "bytes_per_second": 200_000_000,
}


def toml(**changes):
    return "".join(f"{k} = {v}\n" for k, v in (SETTINGS | changes).items() if v is not None)


def array(**changes):
    return parse_array(toml(**changes))[0]


def test_the_mail_server_on_raid_1():
    result = model.forecast(array())
    start, end = result.timeline[0], result.timeline[-1]
    assert result.mttf_hours.central == pytest.approx(72_550)
    assert round(end.reliability.lowest, 6) == 0.000433
    assert [round(each, 5) for each in end.reliability[1:]] == [0.03291, 0.54679, 0.91924, 0.97952]
    assert [round(each) for each in start.iops] == [24918, 26142, 27406, 28714, 30066]
    assert round(end.iops.central) == 14_873
    assert round(start.users["large"].central) == round(0.9 * 27406.4 / 1.5)


def test_the_mail_server_on_raid_5():
    result = model.forecast(array(layout="'RAID 5'", group=5))
    start, end = result.timeline[0], result.timeline[-1]
    assert result.mttf_hours.central == pytest.approx(18_175)
    assert round(end.reliability.central, 5) == 0.08977
    assert (round(start.iops.central), round(end.iops.central)) == (24_500, 2_183)


def test_the_closed_form_agrees_with_stepping_the_matrix_hour_by_hour():
    first, second, repair = 200e-4, 1e-4, 1 / 8
    step = numpy.array([[1 - first, first], [repair, 1 - repair - second]])
    each = (0.65 + 0.35 / 2) / (0.004 + 0.002 + 4096 / 2e8)
    rewards = numpy.array([200 * each, 199 * 0.95 * each])
    state, work = numpy.array([1.0, 0.0]), 0.0
    for hour in range(300):
        if hour in (0, 1, 7, 299):
            assert model.reliability(array(), hour).central == pytest.approx(state.sum(), rel=1e-12)
            assert model.iops(array(), hour).central == pytest.approx(state @ rewards, rel=1e-12)
            assert model.cumulative_iops_hours(array(), hour).central == pytest.approx(work)
        work += state @ rewards
        state = state @ step


@pytest.mark.parametrize("hours", [3, 500, 43_800])
def test_the_bounds_are_the_extremes_over_all_inputs_between_them(hours):
    fuzzy = array()
    names = ["failures_per_hour", "repairs_per_hour", "read_share", "rebuild_slowdown"]
    names.append("seek_seconds")
    values = []
    for point in itertools.product(*(getattr(fuzzy, name)[::2] for name in names)):
        crisp = replace(fuzzy, **dict(zip(names, map(Fuzzy.crisp, point), strict=True)))
        values.append(model.iops(crisp, hours).central)
    bounds = model.iops(fuzzy, hours)
    assert (bounds.lowest, bounds.highest) == pytest.approx((min(values), max(values)))


@pytest.mark.parametrize("failures", [1e-15, 1e-9, 0.3, 1e4])
@pytest.mark.parametrize("repairs", [1e-9, 1, 60, 1e6])
def test_probabilities_stay_probabilities_at_any_rates(failures, repairs):
    extreme = array(failures_per_hour=failures, repairs_per_hour=repairs)
    chances = [moment.reliability.central for moment in model.forecast(extreme).timeline]
    assert chances[0] == 1
    assert all(0 <= later <= sooner + 1e-15 for sooner, later in itertools.pairwise(chances))


def test_a_profile_of_ones_own_may_be_fuzzy():
    described, profiles = parse_array(toml() + "[profiles]\nmine = [1, 2, 3, 4, 5]\n")
    start = model.forecast(described, profiles).timeline[0]
    assert start.users["mine"].lowest == pytest.approx(0.9 * start.iops.lowest / 5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"layout": "'raid0'"}, "give raid1 or raid5"),
        ({"group": 4}, "which has pairs"),
        ({"layout": "'raid5'"}, "group, in raid5, cannot be 2"),
        ({"disks": 201}, "do not divide"),
        ({"disks": 2.5}, "whole number"),
        ({"disks": "true"}, "give a number"),
        ({"disks": 10**400}, "too large"),
        ({"life_hours": -1}, "life_hours cannot be -1"),
        ({"failures_per_hour": 0}, "failures_per_hour cannot be 0"),
        ({"failures_per_hour": "nan"}, "cannot be nan"),
        ({"repairs_per_hour": "inf"}, "cannot be inf"),
        ({"read_share": 65}, "from 0 to 1"),
        ({"read_share": [0.1, 0.2]}, "has 2 values"),
        ({"read_share": [0.5, 0.4, 0.3, 0.2, 0.1]}, "out of order"),
        ({"seek_seconds": None}, "no value for seek_seconds"),
        ({"disk": 3}, "did you mean disks"),
        ({"disks": "= 3"}, "line 2"),
        ({"disks": "[" * 5000}, "nested too deeply"),
    ],
)
def test_an_impossible_array_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        array(**changes)
