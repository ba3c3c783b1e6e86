"""Time in which a mount cannot reach the primary, though the nodes see nothing wrong."""

import stat

import pytest
import trio

from goldrush.protocol.rows import ROOT
from goldrush.protocol.sessions import FILES
from tools.lib.simulator.scenario.cluster import start_cluster
from tools.lib.simulator.world.world import simulate

SECONDS = 8


def downtime_of(cause, mounts):
    """Return the longest call and the ledger's downtime, with a fault that lasts SECONDS."""

    async def scenario(world):
        cluster = await start_cluster(world)
        await cluster.create_volume("shared")
        made = [await cluster.mount("shared", host) for host in mounts]
        await trio.sleep(5)
        began, undo = trio.current_time(), cause(world, cluster)
        async with trio.open_nursery() as nursery:
            for host, mount in zip(mounts, made, strict=True):
                nursery.start_soon(mount.pm.create, ROOT, host.encode(), stat.S_IFREG, 0, 0)
            await trio.sleep(SECONDS)
            undo()
        took = trio.current_time() - began
        await trio.sleep(5)
        (balance,) = (await cluster.admin.ledger("shared")).balances
        return took, sum(balance.sums.downtime.values()), balance.outages

    return simulate(scenario, 0)


@pytest.mark.parametrize("mounts", ["a", "abc"])
def test_a_wait_for_the_primary_is_counted_once(mounts):
    def silence_primary(world, cluster):
        held, primary = [], cluster.primary_of()

        def hold(frame):
            if frame.endpoint == FILES.name and frame.sender.name == primary:
                held.append(frame.hold())

        remove = world.network.on_send(hold)
        return lambda: [undo() for undo in (remove, *held)]

    took, downtime, outages = downtime_of(silence_primary, mounts)
    assert took >= SECONDS and outages == 1
    assert downtime == pytest.approx(took, abs=1.5)


def test_a_mount_that_is_cut_off_from_every_node_is_no_downtime():
    def cut_mount(world, cluster):
        world.network.cut("a")
        return world.network.heal

    took, downtime, _ = downtime_of(cut_mount, "a")
    assert took >= SECONDS and downtime == 0
