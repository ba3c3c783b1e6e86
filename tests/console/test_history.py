"""The graphs' history, from the counters of primaries that come and go."""

from types import SimpleNamespace

from fom.model.traffic import CallTally
from goldrush.console.history import KEPT_SECONDS, LoadHistory


def status(primary, calls):
    tally = CallTally(written_bytes=100 * calls)
    tally.buckets[3] = calls
    service = SimpleNamespace(id="1", name="v", primary=primary)
    nodes = [SimpleNamespace(up=True, member=SimpleNamespace(name=n)) for n in ("n1", "n2")]
    return SimpleNamespace(nodes=nodes, services=[SimpleNamespace(service=service, traffic=tally)])


def test_a_failover_or_a_restart_is_a_gap_and_never_a_spike():
    history = LoadHistory()
    counts = [("n1", 500), ("n1", 520), ("n2", 9000), ("n2", 9010), ("n2", 4), None, ("n2", 4)]
    for index, seen in enumerate(counts):
        history.add(seen and status(*seen), 2.0 * index)

    def calls(*subject):
        return [point and point.calls for _, point in history.of(subject, 12.0)]

    assert calls("volume", "v") == [None, 10, None, 5, None, None, None]
    assert calls("node", "n1") == [None, 10, 0, 0, 0, None, 0]
    point = history.of(("volume", "v"), 12.0)[1][1]
    assert (point.written_bytes, point.median) == (1000, 0.00075)
    history.add(None, 11.0 + KEPT_SECONDS)
    assert len(calls("volume", "v")) == 2
