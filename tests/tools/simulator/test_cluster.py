import stat

import pytest

from goldrush.om.kind import VolumeKind
from goldrush.protocol.rows import ROOT
from tools.lib.simulator.scenario.cluster import start_cluster
from tools.lib.simulator.world.world import simulate


async def write_across_a_failover(world, fault):
    cluster = await start_cluster(world)
    await cluster.create_volume()
    a, b = await cluster.mount(host="a"), await cluster.mount(host="b")
    file = await a.pm.create(ROOT, b"file", stat.S_IFREG | 0o644, 0, 0)
    await a.pm.append(file.ino, b"before ")
    primary = cluster.primary_of()
    await fault(cluster, primary)
    await a.pm.append(file.ino, b"after")
    assert await b.pm.read(file.ino, 0, 100) == b"before after"
    assert cluster.primary_of() != primary
    await cluster.start_node(primary)
    await cluster.wait_healthy()
    await a.unmount()
    return world.trace.render(frames=10_000)


async def crash(cluster, node):
    cluster.nodes[node].crash()


async def power_cut(cluster, node):
    cluster.world.host(node).power_cut()


async def stop(cluster, node):
    await cluster.stop_node(node)


@pytest.mark.parametrize("fault", [crash, power_cut, stop])
def test_a_whole_cluster_fails_over_and_replays_exactly(fault):
    first, second = (simulate(lambda w: write_across_a_failover(w, fault), 3) for _ in range(2))
    assert first == second


def test_a_bug_in_a_plex_fails_the_run(monkeypatch):
    async def bug(self, host):
        raise ZeroDivisionError

    async def create(world):
        await (await start_cluster(world)).create_volume()

    monkeypatch.setattr(VolumeKind, "run", bug)
    with pytest.raises(ZeroDivisionError):
        simulate(create)
