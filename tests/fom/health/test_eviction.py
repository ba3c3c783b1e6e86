"""Real nodes in the simulator, with a host that is sick rather than dead."""

from random import Random

import pytest
import trio

from fom.model.status import ServiceState
from tools.lib.simulator.scenario.cluster import start_cluster
from tools.lib.simulator.scenario.injection import sickness
from tools.lib.simulator.scenario.injection.sickness import duties_of, evictions
from tools.lib.simulator.scenario.run import TIMINGS
from tools.lib.simulator.world.world import simulate

FILE = 0o100644


def run(scenario, nodes=3):
    async def main(world):
        cluster = await start_cluster(world, nodes, timings=TIMINGS)
        await cluster.create_volume()
        await scenario(cluster)

    simulate(main)


def slow_down(cluster, node):
    cluster.world.network.cable(node).outgoing.delay = 0.1


async def sick_nodes(cluster):
    return [node.member.name for node in (await cluster.new_admin().status()).nodes if node.sick]


@pytest.mark.parametrize("role", ["primary", "mirror"])
@pytest.mark.parametrize("illness", sickness.ILLNESSES, ids=lambda illness: illness.__name__)
def test_a_sick_host_loses_its_duties_and_the_volume_is_whole_on_the_others(illness, role):
    async def scenario(cluster):
        victim = cluster.primary_of() if role == "primary" else cluster.mirrors_of()[0]
        steps = illness(cluster.world, victim, 100, Random(0))
        cluster.world.nursery.start_soon(sickness.run_steps, steps)
        await cluster.until(lambda: not duties_of(cluster, victim), seconds=10)
        await cluster.until(lambda: victim not in cluster.service().plexes)
        assert len(cluster.service().in_sync) == 2
        await trio.sleep(1)
        assert await sick_nodes(cluster) == [victim]

    run(scenario)


def test_a_host_is_let_back_in_when_it_is_well_and_kept_out_for_longer_the_next_time():
    async def scenario(cluster):
        for expected in (30, 60):
            slow_down(cluster, "n3")
            await trio.sleep(6)
            cluster.world.network.heal()
            await trio.sleep(expected)
            assert await sick_nodes(cluster) == ["n3"]
            await trio.sleep(6)
            assert await sick_nodes(cluster) == []
        assert [text.split(" ")[1] for text in await evictions(cluster)] == ["is", "has"] * 2

    run(scenario)


def test_the_last_copy_in_sync_goes_on_serving_however_sick_its_host_is():
    async def scenario(cluster):
        await cluster.create_volume("lone", copies=1)
        mount, home = await cluster.mount("lone"), cluster.primary_of("lone")
        slow_down(cluster, home)
        stops = cluster.world.network.on_send(
            lambda frame: frame.hold() if frame.endpoint == "mirroring" else None
        )
        await trio.sleep(15)
        assert await sick_nodes(cluster) == [home]
        assert cluster.service("lone").in_sync == (home,)
        await mount.pm.create(1, b"file", FILE, 0, 0)
        stops()
        await cluster.until(lambda: home not in cluster.service("lone").plexes)
        await mount.pm.lookup(1, b"file")

    run(scenario)


def test_only_a_minority_is_kept_out():
    async def scenario(cluster):
        slow_down(cluster, "n4")
        await trio.sleep(6)
        slow_down(cluster, "n3")
        await trio.sleep(25)
        assert await sick_nodes(cluster) == ["n4"]

    run(scenario, nodes=4)


@pytest.mark.parametrize("fault", ["cut", "freeze"])
def test_a_host_that_is_away_for_a_while_is_not_taken_for_sick(fault):
    async def scenario(cluster):
        host, network = cluster.world.host("n2"), cluster.world.network
        for seconds in (0.4, 1, 5):
            network.cut("n2") if fault == "cut" else host.freeze()
            await trio.sleep(seconds)
            network.heal()
            host.thaw()
            await trio.sleep(5)
        assert await evictions(cluster) == []

    run(scenario)


def test_a_sick_master_that_cannot_be_replaced_is_still_followed():
    async def scenario(cluster):
        mount, master = await cluster.mount(), cluster.master()
        assert master == cluster.primary_of()
        (spare,) = set(cluster.nodes) - set(cluster.service().plexes)
        cluster.world.network.cut(spare)
        await trio.sleep(3)
        cluster.world.host(master).disk.latency = 1.0
        await trio.sleep(20)
        with trio.fail_after(1):
            await mount.pm.create(1, b"file", FILE, 0, 0)
        assert master not in cluster.service().in_sync
        status = await cluster.new_admin().status()
        assert status.master == master

    run(scenario)


@pytest.mark.parametrize(("nodes", "fate"), [(3, "mended"), (4, "dead")])
def test_a_host_that_no_longer_looks_sick_does_not_shield_one_that_does(nodes, fate):
    async def scenario(cluster):
        first, second = f"n{nodes}", cluster.primary_of()
        slow_down(cluster, first)
        await trio.sleep(6)
        assert await sick_nodes(cluster) == [first]
        cluster.world.network.heal()
        if fate == "dead":
            cluster.world.network.cut(first)
        await trio.sleep(5)
        slow_down(cluster, second)
        await cluster.until(lambda: not duties_of(cluster, second), seconds=10)
        assert await sick_nodes(cluster) == [second]

    run(scenario, nodes)


def test_one_slow_path_does_not_keep_out_a_host_whose_disk_is_mended():
    async def scenario(cluster):
        cluster.world.network.delay("n3", "n1", 0.1)
        disk = cluster.world.host("n3").disk
        disk.latency = 1.0
        await trio.sleep(10)
        assert await sick_nodes(cluster) == ["n3"]
        disk.latency = 0.002
        await trio.sleep(45)
        assert await sick_nodes(cluster) == []

    run(scenario)


def test_with_no_node_to_spare_the_volume_is_degraded_until_the_host_returns():
    async def scenario(cluster):
        await cluster.create_volume("three", copies=3)
        slow_down(cluster, "n3")
        await trio.sleep(15)
        found = await cluster.new_admin().service("three")
        assert (found.state, found.reason) == (ServiceState.DEGRADED, "n3 is sick")
        cluster.world.network.heal()
        await trio.sleep(40)
        assert (await cluster.new_admin().service("three")).state is ServiceState.HEALTHY

    run(scenario)
