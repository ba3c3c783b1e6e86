"""A restore or a receive that cannot fit is refused before it holds up any call."""

import errno

import pytest
import trio

from fom.base.errors import UserError
from goldrush.protocol.calls import KEEP_SIZE, CallError
from goldrush.protocol.records import BLOCK
from goldrush.protocol.rows import ROOT
from goldrush.protocol.settings import Settings
from goldrush.volume.ondisk.limits import MIB
from tests.om.serving.stage import make, names_in
from tests.om.snapshots.rig import Operator, delete_all_and_check, settled, with_operator

ALONE = {"nodes": 1, "copies": 1}


def shrink_disk(stage, node, size):
    stage.world.host(node).disk.capacity = size


@with_operator(**ALONE)
async def test_a_restore_needs_room_for_the_reservations_that_come_back(stage, operator):
    pm = stage.a
    shrink_disk(stage, "n1", 256 * MIB)
    most = (await pm.statfs()).free_bytes * 2 // 3
    await pm.fallocate(await make(pm, b"first"), KEEP_SIZE, 0, most)
    later = await make(pm, b"later", b"old")
    await operator.create("one")
    await pm.unlink(ROOT, b"first")
    await pm.write(later, 0, b"new")
    await settled(stage)
    await pm.fallocate(await make(pm, b"second"), KEEP_SIZE, 0, most)
    with trio.fail_after(20), pytest.raises(UserError, match="of space for this"):
        await operator.restore("one")
    await pm.unlink(ROOT, b"second")
    await settled(stage)
    await operator.restore("one")
    assert await pm.read(later, 0, 3) == b"old"


@with_operator(nodes=2, copies=1)
async def test_a_receive_needs_room_for_the_reservations_that_it_brings(stage, operator):
    await stage.a.fallocate(await make(stage.a, b"reserved"), KEEP_SIZE, 0, 512 * MIB)
    await make(stage.a, b"later", b"data")
    await operator.create("one")
    shrink_disk(stage, (await stage.cluster.create_volume("far", copies=1)).primary, 256 * MIB)
    stream, far = await operator.send("one"), Operator(stage.cluster, "far")
    with trio.fail_after(20), pytest.raises(UserError, match=r"far (is full|lacks)"):
        await far.receive(stream)
    assert await names_in((await stage.cluster.mount("far", "c")).pm) == {}


@with_operator(**ALONE)
async def test_small_files_count_by_their_blocks_and_not_by_their_stream(stage, operator):
    for number in range(12):
        await make(stage.a, b"%d" % number, b"x")
    await operator.create("one")
    stream = await operator.send("one")
    for name, blocks in (("tight", 11), ("enough", 12)):
        await stage.cluster.create_volume(name, Settings(size_limit=blocks * BLOCK), copies=1)
    with pytest.raises(UserError, match=r"tight (is full|lacks)"):
        await Operator(stage.cluster, "tight").receive(stream)
    await Operator(stage.cluster, "enough").receive(stream)


@with_operator(**ALONE)
async def test_attributes_that_a_snapshot_keeps_cannot_use_up_the_reserve(stage, operator):
    pm, size = stage.a, 60_000
    inos = [await make(pm, b"%d" % number) for number in range(3)]
    for ino in inos:
        await pm.setxattr(ino, b"user.large", b"a" * size)
    await operator.create("one")
    await pm.setxattr(inos[0], b"user.large", b"b" * size)
    await trio.sleep(5)  # for a checkpoint
    disk = stage.world.host("n1").disk
    while free := (await pm.statfs()).free_bytes:
        disk.capacity -= max(free, BLOCK)
    await pm.setxattr(inos[0], b"user.large", b"c" * size)  # Its old value is kept already.
    with pytest.raises(CallError) as refusal:
        await pm.setxattr(inos[1], b"user.large", b"b" * size)
    assert refusal.value.errno == errno.ENOSPC
    await pm.unlink(ROOT, b"2")
    await delete_all_and_check(stage, operator)
