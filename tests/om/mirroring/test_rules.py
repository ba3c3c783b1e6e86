import pytest

from fom.base.timings import MAX_DRIFT
from fom.model.service import Service
from goldrush.om.mirroring import rules
from goldrush.protocol.mirroring import MirrorReport, Standing
from goldrush.protocol.records import Position


def plex(standing, epoch=0, number=0, checkpointed=0):
    return MirrorReport(standing, 9, Position(epoch, number), checkpointed)


WHOLE = plex(Standing.TRUSTED, 1, 10)
SUSPECT = plex(Standing.SUSPECT, 1, 10)
LONGER = plex(Standing.SUSPECT, 1, 12)
LATER = plex(Standing.SUSPECT, 2, 11)
BARE = plex(Standing.REBUILDABLE)
EMPTY = plex(Standing.USELESS)


@pytest.mark.parametrize(
    ("own", "others", "expected"),
    [
        (WHOLE, {}, "lead"),
        (WHOLE, {"b": LATER}, "lead"),
        (WHOLE, {"b": None}, "wait"),
        (WHOLE, {"b": plex(Standing.SUSPECT, 1, 30, checkpointed=20)}, "b"),
        (plex(Standing.SUSPECT, 1, 30, checkpointed=20), {"b": WHOLE}, "lead after loss"),
        (LATER, {"b": WHOLE, "c": None}, "b"),
        (SUSPECT, {"b": LONGER, "c": None}, "wait"),
        (SUSPECT, {"b": LONGER, "c": LATER}, "c"),
        (SUSPECT, {"b": SUSPECT}, "lead after loss"),
        (SUSPECT, {"b": EMPTY}, "lead after loss"),
        (BARE, {"b": SUSPECT}, "b"),
        (BARE, {"b": BARE}, "lead after loss"),
        (BARE, {"b": None}, "wait"),
        (EMPTY, {"b": BARE}, "b"),
        (EMPTY, {"b": EMPTY}, "wait"),
        (EMPTY, {}, "wait"),
    ],
)
def test_the_surest_plex_leads(own, others, expected):
    match rules.choose_leader(own, others):
        case rules.Lead(after_loss):
            verdict = "lead after loss" if after_loss else "lead"
        case rules.Yield(node):
            verdict = node
        case rules.Wait():
            verdict = "wait"
    assert verdict == expected


def test_a_lease_ends_for_a_slow_holder_before_it_does_for_a_fast_giver():
    assert rules.lease_held_until(0, 1) * (1 + MAX_DRIFT) < rules.lease_given_until(0, 1)


def test_a_plex_that_was_forced_to_lead_gave_no_lease_and_waits_out_a_whole_one():
    assert rules.old_leases_end(3.0, now=100.0, lease=0.7, forced=False) == 3.0
    assert rules.old_leases_end(3.0, now=100.0, lease=0.7, forced=True) > 100.7


@pytest.mark.parametrize(
    ("version", "in_sync", "counts"), [(5, ("a",), True), (6, ("a", "b"), True), (6, ("a",), False)]
)
def test_a_proposed_mirror_counts_until_a_later_version_is_without_it(version, in_sync, counts):
    names = {"id": "1", "number": 1, "name": "v", "kind": "volume", "primary": "a"}
    service = Service(**names, plexes=("a", "b"), in_sync=in_sync, version=version)
    assert rules.must_count(service, "b", proposed_at=5) == counts
