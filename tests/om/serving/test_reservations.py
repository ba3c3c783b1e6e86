"""Reserved space can be written to, whoever else has filled the volume or the disks."""

import errno
from itertools import count

import pytest
import trio

from goldrush.fs import reservations
from goldrush.om.serving.state import EpochState
from goldrush.protocol.calls import CallError
from goldrush.protocol.settings import Settings
from goldrush.volume.engine.ballast import Ballast
from tests.om.serving.stage import errno_of, make, play
from tools.lib.simulator.scenario.cluster import start_cluster
from tools.lib.simulator.world.world import simulate

PIECE = 64 << 10
SIZE = 32 * PIECE


async def reserve(pm):
    ino = await make(pm, b"reserved")
    await pm.fallocate(ino, 0, 0, SIZE)
    return ino


async def fill(pm, ino):
    with pytest.raises(CallError) as refusal:
        for number in count():
            await pm.write(ino, number * PIECE, b"f" * PIECE)
    assert refusal.value.errno == errno.ENOSPC


async def use_it_all(stage, ino):
    before = stage.cluster.primary_of()
    with trio.fail_after(60):
        for offset in range(0, SIZE, PIECE):
            await stage.a.write(ino, offset, b"r" * PIECE)
        await stage.a.fsync()
        await trio.sleep(5)
        await stage.cluster.wait_healthy()
    assert stage.cluster.primary_of() == before
    assert await stage.b.read(ino, SIZE - PIECE, PIECE) == b"r" * PIECE


def disks(stage):
    return [stage.world.host(name).disk for name in stage.cluster.nodes]


async def another_mount_fills_the_size_limit(stage):
    ino, filler = await reserve(stage.a), await make(stage.b, b"filler")
    assert (await stage.b.statfs()).free_bytes == SIZE // 2
    assert await errno_of(stage.b.fallocate(filler, 0, 0, SIZE)) == errno.ENOSPC
    await fill(stage.b, filler)
    await stage.fail_over()
    await use_it_all(stage, ino)


async def another_mount_fills_the_disks(stage):
    for disk in disks(stage):
        disk.fill(free=8 * SIZE)
    filler = await make(stage.b, b"filler")
    free = (await stage.b.statfs()).free_bytes
    ino = await reserve(stage.a)
    assert 0 <= free - SIZE - (await stage.b.statfs()).free_bytes < SIZE // 8
    await fill(stage.b, filler)
    await stage.fail_over()
    await use_it_all(stage, ino)


async def another_program_fills_the_disks(stage):
    ino = await reserve(stage.a)
    await stage.fail_over()
    await trio.sleep(5)
    for disk in disks(stage):
        disk.fill()
    await use_it_all(stage, ino)


PLANTS = {
    another_mount_fills_the_size_limit: (reservations, "consume", lambda edit, inode, _: inode),
    another_mount_fills_the_disks: (EpochState, "disk_space", lambda state: state.log.space()),
    another_program_fills_the_disks: (Ballast, "_grow", lambda _: False),
}


@pytest.mark.parametrize("scenario", PLANTS)
def test_the_scenario_holds_and_finds_its_planted_bug(scenario, monkeypatch):
    limited = scenario is another_mount_fills_the_size_limit
    settings = Settings(size_limit=SIZE * 3 // 2 if limited else None)
    play(scenario, settings=settings)
    monkeypatch.setattr(*PLANTS[scenario])
    with pytest.raises((AssertionError, CallError, trio.TooSlowError)):
        play(scenario, settings=settings)


def test_deleting_the_file_gives_the_disks_their_space_back():
    async def scenario(stage):
        before = sum(disk.used for disk in disks(stage))
        await reserve(stage.a)
        assert sum(disk.used for disk in disks(stage)) > before + 2 * SIZE
        await stage.a.unlink(1, b"reserved")
        await trio.sleep(10)
        assert sum(disk.used for disk in disks(stage)) < before + SIZE // 4

    play(scenario)


def test_while_a_node_is_too_old_the_space_is_only_checked():
    async def main(world):
        world.host("n3").first_release = True
        cluster = await start_cluster(world, 3)
        await cluster.create_volume("shared", Settings(size_limit=SIZE))
        pm = (await cluster.mount(host="a")).pm
        inode = await pm.getattr(await reserve(pm))
        assert (inode.size, inode.reserved, (await pm.statfs()).free_bytes) == (SIZE, 0, SIZE)
        assert await errno_of(pm.fallocate(inode.ino, 0, 0, 2 * SIZE)) == errno.ENOSPC

    simulate(main)
