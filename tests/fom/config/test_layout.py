import pytest

from fom.config.layout import lay_out, weaknesses


def hosts(count):
    return [f"10.0.0.{n}" for n in range(1, count + 1)]


@pytest.mark.parametrize(("nodes", "voters"), [(1, 1), (2, 1), (3, 3), (4, 3), (5, 5), (16, 5)])
def test_an_odd_number_of_nodes_vote_and_at_most_five(nodes, voters):
    assert sum(member.voter for member in lay_out(hosts(nodes), [], {})) == voters


def test_a_witness_always_votes_and_the_other_voters_spread_over_zones():
    zones = {"n1": "a", "n2": "a", "n3": "b", "w": "c"}
    members = lay_out(hosts(3), ["W.example.org"], zones)
    assert [member.name for member in members if member.voter] == ["n1", "n3", "w"]
    assert weaknesses(members, own_etcd=True) == []


@pytest.mark.parametrize(
    ("servers", "witnesses", "zones", "warning"),
    [
        (["a", "b"], [], {}, "nothing fails over if a is lost"),
        (["a"], ["v", "w"], {}, "only a stores data"),
        (["a=h:1000", "b=h:2000", "c"], [], {}, "2 nodes share h"),
        (["a", "b", "c"], [], {"a": "x", "b": "x", "c": "y"}, "if zone x is lost"),
    ],
)
def test_a_layout_that_cannot_fail_over_gets_a_warning(servers, witnesses, zones, warning):
    (found,) = weaknesses(lay_out(servers, witnesses, zones), own_etcd=True)
    assert warning in found
