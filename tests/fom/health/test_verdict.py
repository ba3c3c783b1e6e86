"""The two pure decisions: whom one observer suspects, and whom the cluster takes to be sick."""

import pytest

from fom.base.timings import Timings
from fom.health.links import LinkHistory, ProbeResult, ProbeRound
from fom.health.verdict import diagnose, neighbours
from fom.model.events import Cause
from fom.model.service import Service
from fom.protocol.health import Suspicion, Vitals
from fom.protocol.messages import Beat

SIZE, FAST, SLOW = 128 << 10, 0.003, 0.4
NODES = ["a", "b", "c", "d", "e"]


def suspected(rounds, distant=()):
    history = LinkHistory(Timings())
    for at, (x, peer) in enumerate(rounds):
        samples = {
            "x": x if isinstance(x, ProbeResult) else ProbeResult(x),
            "peer": ProbeResult(peer),
        }
        history.add(ProbeRound(at * 0.4, SIZE, samples), distant)
    return list(history.suspicions)


def test_a_node_is_suspected_once_it_has_been_far_slower_for_several_rounds():
    assert suspected([(SLOW, FAST)] * 3) == []
    assert suspected([(SLOW, FAST)] * 4) == ["x"]
    assert suspected([(SLOW, FAST), (FAST, FAST)] * 4) == ["x"]


def test_a_suspicion_outlasts_a_few_good_rounds():
    assert suspected([(SLOW, FAST)] * 8 + [(FAST, FAST)] * 6) == ["x"]
    assert suspected([(SLOW, FAST)] * 8 + [(FAST, FAST)] * 7) == []


def test_nobody_is_suspected_when_all_are_slow_or_the_difference_is_harmless():
    assert suspected([(SLOW, SLOW / 4)] * 20) == []
    assert suspected([(0.03, 0.001)] * 20) == []


def test_a_peer_that_is_only_lucky_for_a_while_condemns_nobody():
    assert suspected([(SLOW, SLOW)] * 10 + [(SLOW, FAST)] * 8) == []


def test_it_takes_more_rounds_if_a_peer_has_been_slow_too():
    assert suspected([(FAST, 0.2)] + [(2.4, FAST)] * 6) == []
    assert suspected([(FAST, 0.2)] + [(2.4, FAST)] * 7) == ["x"]


def test_a_link_that_is_full_of_work_is_not_sick():
    peers_rate = SIZE / FAST
    assert suspected([(ProbeResult(SLOW, peers_rate), FAST)] * 8) == []
    assert suspected([(ProbeResult(SLOW, peers_rate / 100), FAST)] * 8) == ["x"]


def test_a_node_in_another_zone_may_be_further_away():
    assert suspected([(0.16, FAST)] * 8) == ["x"]
    assert suspected([(0.16, FAST)] * 8, distant=["x"]) == []
    assert suspected([(2.4, FAST)] * 8, distant=["x"]) == ["x"]


def verdict(count=3, suspects=None, disks=None, doubts=None):
    names = NODES[:count]
    beats = {
        name: Beat(
            1,
            vitals=(disks or {}).get(name, Vitals(disk_ms=2, worst_disk_ms=5)),
            suspicions=tuple(Suspicion(each, 400, 3) for each in (suspects or {}).get(name, "")),
            doubts=tuple((doubts or {}).get(name, "")),
        )
        for name in names
    }
    copies = {"plexes": ("a", "b"), "in_sync": ("a", "b"), "primary": "a"}
    service = Service(id="1", number=1, name="v", kind="k", **copies)
    return diagnose(names, beats, lambda: [service], Timings())


def test_two_observers_make_a_verdict_that_says_what_they_measured():
    (sickness,) = verdict(suspects={"b": "a", "c": "a", "a": "b"}).values()
    assert (
        sickness.reason == "probes from b and c take 400 ms, while those of other nodes take 3 ms"
    )


def test_one_observer_or_a_minority_of_them_is_not_enough():
    assert verdict(suspects={"c": "a"}) == {}
    assert verdict(5, suspects={"b": "a", "c": "a"}) == {}
    assert list(verdict(5, suspects={"b": "a", "c": "a", "d": "a"})) == ["a"]


def test_a_majority_is_never_sick():
    assert verdict(suspects={"a": "b", "b": "a", "c": "ab"}) == {}


def test_a_bad_path_between_a_primary_and_its_mirror_costs_the_mirror_its_place():
    assert list(verdict(suspects={"a": "b", "b": "a"})) == ["b"]
    assert verdict(suspects={"a": "b", "b": "a"}, doubts={"c": "a"}) == {}
    assert verdict(suspects={"a": "c", "c": "a"}) == {}


def disk(milliseconds, operations=0):
    return Vitals(disk_ms=milliseconds, worst_disk_ms=milliseconds, disk_operations=operations)


@pytest.mark.parametrize(
    ("disks", "sick"),
    [
        ({"a": disk(300)}, ["a"]),
        ({"a": disk(30)}, []),
        ({"a": disk(300, operations=200)}, []),
        ({"a": disk(5000, operations=200)}, ["a"]),
        ({"a": disk(5000), "b": disk(2000)}, []),  # They store the same volume.
        ({"a": disk(5000), "d": disk(2000)}, ["a", "d"]),
    ],
)
def test_a_disk_is_sick_if_it_is_far_slower_than_those_that_do_the_same_work(disks, sick):
    found = verdict(5, disks=disks)
    assert list(found) == sick
    assert all(each.cause is Cause.DISK for each in found.values())


def test_each_node_is_probed_by_the_four_that_it_probes():
    members = [f"n{number}" for number in range(9)]
    for node in members:
        assert len(neighbours(members, node)) == 4
        assert all(node in neighbours(members, other) for other in neighbours(members, node))
