"""A disk is unmounted while a copy is being moved to it, before its probe can notice."""

import pytest
import trio

from fom.model.disks import DiskState
from fom.node.plex_mover import PlexMover
from fom.operations import disks
from tests.fom.node.test_disks import FIRST, SECOND, disk_of, drain, play, until_state
from tests.fom.operations.rig import read
from tests.om.serving.stage import make


@pytest.mark.parametrize("step", ["_hand_over", "_copy_the_rest"])
def test_the_only_copy_is_not_moved_to_a_disk_that_has_just_been_unmounted(step, monkeypatch):
    async def test(cluster):
        await cluster.create_volume("lone", copies=1)
        pm = (await cluster.mount("lone", host="writer")).pm
        await pm.write(await make(pm, b"file"), 0, b"kept", sync=True)
        node = cluster.primary_of("lone")
        await drain(cluster, node, SECOND)
        await disks.set_draining(cluster.admin, node, SECOND, draining=False)
        assert await disk_of(cluster, node, "lone") == FIRST
        host, unmounted, do_step = cluster.world.host(node), [], getattr(PlexMover, step)

        async def then_unmount(*arguments):
            await do_step(*arguments)
            if not unmounted:
                unmounted.append(host.more_disks.pop(SECOND))

        monkeypatch.setattr(PlexMover, step, then_unmount)
        await disks.set_draining(cluster.admin, node, FIRST, draining=True)
        await until_state(cluster, node, SECOND, DiskState.MISSING)
        assert host.disk.under(SECOND) == []
        host.more_disks[SECOND] = unmounted[0]
        with trio.fail_after(60):
            await until_state(cluster, node, SECOND, DiskState.OK)
            await trio.sleep(11)  # The move is tried again.
            await disks.wait_until_drained(cluster.admin, node, FIRST)
            assert await read(cluster, "lone") == b"kept"

    play(test)
