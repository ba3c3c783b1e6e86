"""A plex whose checkpoint finds no space can take no record, not even one that deletes."""

import pytest
import trio
from msgspec.structs import replace

from goldrush.protocol.mirroring import WINDOW
from goldrush.protocol.records import BLOCK
from goldrush.volume.ondisk.layout import JOURNAL
from goldrush.volume.ondisk.limits import MIB, TINY
from tests.om.mirroring.rig import key, run

LIMITS = replace(TINY, journal_bytes=MIB, stream_bytes=1 << 30)
PIECE = b"x" * 16 * BLOCK


async def write_files(rig, first, count):
    with trio.fail_after(60):
        for ino in range(first, first + count):
            await rig.put_file(ino, PIECE)


async def fill_the_disk(rig, node):
    """Once its journal has its full size, so that appends go on working."""
    await write_files(rig, 10, 20)
    await rig.checkpointed()
    disk = rig.disk(node)
    assert disk.files[f"{rig.folder(node)}/{JOURNAL}"].size == LIMITS.journal_bytes
    disk.capacity = disk.used


def test_a_mirror_that_is_stuck_on_a_full_disk_is_dropped_and_returns_when_there_is_space():
    async def scenario(rig):
        primary, mirror = rig.primary, rig.mirror
        await fill_the_disk(rig, mirror)
        await write_files(rig, 100, 10)
        assert rig.service.in_sync == (primary,)
        rig.disk(mirror).capacity *= 100
        await rig.assert_alike()

    run(scenario, nodes=2, limits=LIMITS)


def test_a_copy_that_does_not_fit_its_disk_does_not_stop_the_volume():
    async def scenario(rig):
        primary, mirror = rig.primary, rig.mirror
        await write_files(rig, 10, 60)
        rig.crash(mirror)
        rig.remove(mirror)
        rig.disk(mirror).capacity = rig.disk(mirror).used + 2 * MIB
        await rig.start(mirror)
        await trio.sleep(1)
        await write_files(rig, 100, WINDOW // len(PIECE) + 10)
        assert rig.service.in_sync == (primary,)

    run(scenario, nodes=2, limits=LIMITS)


@pytest.mark.parametrize("copies", [1, 2])
def test_a_primary_that_is_stuck_on_a_full_disk_gives_way_unless_it_is_the_last(copies):
    async def scenario(rig):
        old, primary = await rig.log(), rig.primary
        await rig.put(1)
        await fill_the_disk(rig, primary)
        with trio.move_on_after(5):
            await write_files(rig, 100, 10)
        assert (rig.primary == primary) == (copies == 1)
        assert await rig.get(1) == b"value"
        if copies == 1:
            assert await rig.log() is old and not old.has_room()
            rig.disk(primary).capacity *= 100
        with trio.fail_after(10):
            await rig.put(2)
        assert (await rig.log()).view.get(key(2)) == b"value"

    run(scenario, copies=copies, nodes=2, limits=LIMITS)
