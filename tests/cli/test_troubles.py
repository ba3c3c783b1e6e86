"""Each trouble that stops no call is shown in the table, the JSON and the metrics."""

import msgspec

from fom.config import Member
from fom.machine.network import Address
from fom.model.service import Service
from fom.model.status import CopyStatus, NodeStatus, Relay, ServiceState, ServiceStatus, Status
from fom.protocol.messages import Inspection
from fom.protocol.metrics_snapshot import MetricsSnapshot
from goldrush.cli.commands.monitoring.status import _print_cluster
from goldrush.metrics import Get, Metrics
from goldrush.reports.cluster import cluster_report


def troubled():
    def node(name, free=50, **trouble):
        member = Member(name, Address(name, 7440))
        usual = {"up": True, "draining": False, "detail": "", "total_bytes": 100}
        return NodeStatus(member=member, free_bytes=free, **usual, **trouble)

    place = {"plexes": ("n1",), "in_sync": ("n1",), "primary": "n1"}
    copy = CopyStatus(
        node="n1", in_sync=True, path="", condition=None, detail="", catch_up=None, counters={}
    )
    volume = ServiceStatus(
        service=Service(id="1", number=1, name="v", kind="other", **place),
        state=ServiceState.HEALTHY,
        reason="",
        needs=(),
        used_bytes=95,
        copies=(copy,),
        total_bytes=100,
        free_bytes=5,
    )
    return Status(
        master="n1",
        paused="",
        unrecorded=(),
        warnings=(),
        nodes=(node("n1", free=9), node("n2", sick="slow"), node("n3", etcd_trouble="is damaged")),
        services=(volume,),
        relays=(Relay("a", "v", "n3", "n1"), Relay("a", "another", "n3", "n2")),
    )


def test_the_table_and_the_json_name_each_trouble(capsys):
    report = cluster_report(troubled())
    _print_cluster(report)
    rows = {line.split()[0]: line for line in capsys.readouterr().out.splitlines() if line}
    assert "nearly full" in rows["n1"] and "sick" in rows["n2"] and "etcd down" in rows["n3"]
    (volume,) = msgspec.to_builtins(report)["volumes"]
    assert volume["nearly_full"] and volume["relayed_mounts"] == ({"host": "a", "via": "n3"},)


async def test_the_metrics_show_each_trouble():
    async def read():
        own = Inspection({}, (), {}, 100, 50, etcd_trouble="is damaged")
        usual = {"master": "n1", "paused": False, "hears": {}, "services": {}, "statement": None}
        return MetricsSnapshot(own=own, status=troubled(), **usual)

    page = await Metrics("c", "n1", read).answer(Get("/metrics", "localhost"))
    assert {
        "goldrush_node_etcd_member_down 1.0",
        'goldrush_node_sick{peer="n1"} 0.0',
        'goldrush_node_sick{peer="n2"} 1.0',
        'goldrush_volume_free_bytes{volume="v"} 5.0',
        'goldrush_volume_relayed_mounts{volume="v"} 1.0',
    } <= set(page.body.decode().splitlines())
