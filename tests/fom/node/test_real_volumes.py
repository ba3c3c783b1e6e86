"""Partitions and a stopped store, under real volumes and mounts."""

import stat

import pytest
import trio

from fom.model.events import EventKind
from fom.model.orders import Move
from goldrush.protocol.rows import ROOT
from tools.lib.simulator.scenario.cluster import start_cluster
from tools.lib.simulator.world.world import simulate


async def start(world):
    """n1 is master, n2 primary and n3 mirror. Returns two mounts and a file too."""
    cluster = await start_cluster(world)
    await cluster.create_volume()
    for node in ("n3", "n2"):
        await cluster.admin.execute(Move("shared", node))
        await cluster.wait_healthy()
    service = cluster.service()
    assert (cluster.master(), service.primary, sorted(service.in_sync)) == (
        "n1",
        "n2",
        ["n2", "n3"],
    )
    a, b = await cluster.mount(host="a"), await cluster.mount(host="b")
    file = await a.pm.create(ROOT, b"file", stat.S_IFREG | 0o644, 0, 0)
    return cluster, a.pm, b.pm, file.ino


async def take_turns(a, b, ino, seconds):
    expected = await a.read(ino, 0, 1000)
    for number in range(seconds):
        writer, reader = (a, b) if number % 2 else (b, a)
        with trio.fail_after(3):
            await writer.append(ino, b"%d," % number)
            expected += b"%d," % number
            assert await reader.read(ino, 0, 1000) == expected
        await trio.sleep(1)


async def reasons(cluster, kind):
    return [event.text for event in await cluster.admin.events() if event.kind is kind]


def test_mounts_read_and_write_for_longer_than_a_session_with_the_store_stopped():
    async def scenario(world):
        cluster, a, b, ino = await start(world)
        before = cluster.service()
        cluster.store.down = True
        await take_turns(a, b, ino, int(cluster.config.timings.session) + 3)
        await a.fsync()
        cluster.store.down = False
        await cluster.wait_healthy()
        assert cluster.service() == before

    simulate(scenario)


@pytest.mark.parametrize(
    "blocks", [[("n2", "n3")], [("n3", "n2")], [("n2", "n3"), ("n3", "n2")]], ids=str
)
def test_a_primary_that_cannot_talk_to_its_mirror_serves_alone_and_events_say_why(blocks):
    async def scenario(world):
        cluster, a, b, ino = await start(world)
        epoch = cluster.service().epoch
        for block in blocks:
            world.network.block(*block)
        await take_turns(a, b, ino, 4)
        service = cluster.service()
        assert (service.primary, service.epoch, service.in_sync) == ("n2", epoch, ("n2",))
        assert "n2 goes on without n3" in (await reasons(cluster, EventKind.OUT_OF_SYNC))[-1]
        (kept,) = await reasons(cluster, EventKind.KEPT)
        assert "n2 and n3 accuse each other" in kept
        world.network.heal()
        await cluster.wait_healthy()
        cluster.nodes["n2"].crash()
        assert await b.read(ino, 0, 100) == b"0,1,2,3,"
        await take_turns(a, b, ino, 1)

    simulate(scenario)


def test_a_mount_that_reaches_only_the_mirror_goes_through_it_and_events_say_why():
    async def scenario(world):
        cluster, a, b, ino = await start(world)
        before = cluster.service()
        world.network.partition(["a"], ["n1", "n2"])
        async with trio.open_nursery() as nursery:
            nursery.start_soon(a.append, ino, b"late")
            await b.append(ino, b"early ")
            await trio.sleep(5)
            assert not nursery.child_tasks and cluster.service() == before
            assert [relay.via for relay in (await cluster.admin.status()).relays] == ["n3"]
            notes = await reasons(cluster, EventKind.NOTE)
            assert any("the mount on a reaches the primary n2 through n3" in each for each in notes)
            await cluster.admin.execute(Move("shared", "n3"))
        assert await b.read(ino, 0, 100) == await a.read(ino, 0, 100) == b"early late"

    simulate(scenario)
