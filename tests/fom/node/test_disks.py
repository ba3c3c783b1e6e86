"""Nodes with several disks, in the simulator, under a real volume and its mounts."""

import dataclasses
import stat
from pathlib import Path

import pytest
import trio

from fom.base.errors import UserError
from fom.base.timings import Timings
from fom.disks.choice import choose_disk
from fom.disks.data_disk import DataDisk
from fom.model import orders
from fom.model.disks import DiskState, DiskStatus
from fom.node.plex_mover import PlexMover
from fom.operations import disks, questions, rebuild, recover
from goldrush.protocol.calls import CallError
from goldrush.protocol.rows import ROOT
from tests.fom.operations.rig import Agree, Cluster, Declined, decline, member, read, write
from tools.lib.simulator.world.disk import SimDisk
from tools.lib.simulator.world.world import simulate

FIRST, SECOND, THIRD = "/var/lib/goldrush", "/second", "/third"
NODES = "n1", "n2", "n3"
GIB = 1 << 30


def play(test, seed=0, remirror=600.0):
    """Each node has two disks in its config, and a third that is mounted and not yet used.

    The second is the largest, so the volume "shared" lies there.
    """

    async def main(world):
        timings = Timings(heartbeat=0.2, disk=5.0, remirror=remirror)
        cluster = Cluster(world, tuple(map(member, NODES)), timings)
        cluster.config = dataclasses.replace(cluster.config, more_data=(Path(SECOND),))
        for node in NODES:
            for path, size in ((SECOND, 100 * GIB), (THIRD, 50 * GIB)):
                world.host(node).more_disks[path] = SimDisk(world.fork_random(), size)
        await cluster.start(*NODES)
        await cluster.wait_healthy()
        assert (await cluster.create_volume()).plexes == ("n1", "n2")
        await write(cluster, b"first")
        await test(cluster)

    simulate(main, seed)


def on_disks(**options):
    def decorate(function):
        def test():
            play(function, **options)

        return test

    return decorate


def hardware(cluster, node, path):
    return cluster.world.host(node).more_disks[path]


async def disk_of(cluster, node, volume="shared"):
    found = await cluster.admin.service(volume)
    path = next(copy.path for copy in found.copies if copy.node == node)
    return path.partition(f"/{node}/")[0]


async def look(cluster, node, path):
    return disks.find_disk(await cluster.admin.status(), node, path)


async def until_state(cluster, node, path, state):
    with trio.fail_after(30):
        while (await look(cluster, node, path)).state is not state:
            await trio.sleep(0.2)


async def drain(cluster, node, path):
    await disks.set_draining(cluster.admin, node, path, draining=True)
    await disks.wait_until_drained(cluster.admin, node, path)


class Appender:
    """Appends numbers to a file, and knows the longest wait."""

    def __init__(self, cluster, volume="shared"):
        self.cluster, self.volume, self.count, self.longest = cluster, volume, 0, 0.0
        self.stopping, self.stopped = False, trio.Event()

    async def start(self):
        self.pm = (await self.cluster.mount(self.volume, host=f"w-{self.volume}")).pm
        self.ino = (await self.pm.create(ROOT, b"log", stat.S_IFREG | 0o644, 0, 0)).ino
        self.cluster.world.nursery.start_soon(self._run)
        return self

    async def _run(self):
        while not self.stopping:
            began = trio.current_time()
            await self.pm.write(self.ino, 4 * self.count, self.count.to_bytes(4))
            self.count += 1
            self.longest = max(self.longest, trio.current_time() - began)
            await trio.sleep(0.03)
        self.stopped.set()

    async def check(self):
        self.stopping = True
        with trio.fail_after(30):
            await self.stopped.wait()
            reader = await self.cluster.mount(self.volume, host="checker")
            found = bytes(await reader.pm.read(self.ino, 0, 1 << 20))
        assert found == b"".join(n.to_bytes(4) for n in range(self.count)), "writes are lost"


def test_a_copy_goes_where_there_is_most_space_for_the_load():
    def disk(path, free, plexes=0, operations=0, total=100):
        return DiskStatus(
            path=path,
            state=DiskState.OK,
            total_bytes=total,
            free_bytes=free,
            plexes=("id",) * plexes,
            operations_per_second=operations,
        )

    def chosen(*found, size=0):
        return getattr(choose_disk(found, size), "path", None)

    assert chosen(disk("a", 50), disk("b", 60)) == "b"
    assert chosen(disk("a", 50), disk("b", 60, plexes=1)) == "a"
    assert chosen(disk("a", 50), disk("b", 60, operations=500)) == "a"
    assert chosen(disk("a", 20, plexes=9), disk("nearly full", 90, total=1000)) == "a"
    assert chosen(disk("a", 50), disk("b", 60, plexes=5), size=55) == "b"
    assert chosen(disk("a", 50), size=55) is None


@pytest.mark.parametrize("fault", ["failing", "hanging", "latency", "unmounted"])
def test_a_failed_disk_costs_only_its_own_copies(fault):
    async def test(cluster):
        await cluster.create_volume("other", copies=3)
        assert [await disk_of(cluster, "n1", name) for name in ("shared", "other")] == [
            SECOND,
            FIRST,
        ]
        other, writer = cluster.service("other"), await Appender(cluster).start()
        disk = hardware(cluster, "n1", SECOND)
        if fault == "unmounted":
            del cluster.world.host("n1").more_disks[SECOND]
        else:
            healthy = getattr(disk, fault)
            setattr(disk, fault, 0.5 if fault == "latency" else True)
        await cluster.until(lambda: cluster.service().in_sync == ("n2",), 8)
        await trio.sleep(8)
        status = await cluster.admin.status()
        assert any(f"the disk {SECOND} of n1 is" in text for text in status.warnings)
        assert (cluster.service("other"), cluster.service().in_sync) == (other, ("n2",))
        assert not cluster.world.host("n1").disk.under(SECOND), "it wrote into the mount point"
        if fault == "unmounted":
            cluster.world.host("n1").more_disks[SECOND] = disk
        else:
            setattr(disk, fault, healthy)
        await cluster.wait_healthy(20)
        await writer.check()
        assert writer.longest < 5
        told = [event.text for event in await cluster.admin.events()]
        assert f"the disk {SECOND} of n1 works again" in told

    play(test)


@on_disks(remirror=10.0)
async def test_a_failed_disks_copy_is_made_anew_and_its_old_image_never_runs(cluster):
    disk = hardware(cluster, "n1", SECOND)
    disk.failing = True
    await write(cluster, b"second")
    await cluster.until(lambda: cluster.service().in_sync == ("n2",))
    await cluster.wait_healthy()
    assert (await disk_of(cluster, "n1"), cluster.service().plexes) == (FIRST, ("n1", "n2"))
    await write(cluster, b"third")
    cluster.kill("n1")
    disk.failing = False
    await cluster.start("n1")
    await cluster.wait_healthy()
    await cluster.until(lambda: not disk.under(f"{SECOND}/n1/plexes"))
    await cluster.until(lambda: not disk.under(f"{SECOND}/n1/set-aside"))
    cluster.kill("n2")
    assert await read(cluster) == b"third"


async def drain_under_writes(cluster, copies):
    await cluster.create_volume("busy", copies=copies)
    node = cluster.primary_of("busy")
    old = await disk_of(cluster, node, "busy")
    for disk in cluster.world.host(node).disks:
        disk.latency = 0.02  # so that writes come between the passes
    writer = await Appender(cluster, "busy").start()
    await trio.sleep(0.5)
    await drain(cluster, node, old)
    await cluster.wait_healthy()
    assert await disk_of(cluster, node, "busy") != old
    assert (cluster.primary_of("busy") == node) == (copies == 1)
    if copies > 1:
        cluster.kill(cluster.primary_of("busy"))
    await writer.check()
    assert writer.longest < 2
    assert not (await look(cluster, node, old)).set_aside


@pytest.mark.parametrize("copies", [1, 3])
def test_a_disk_is_drained_under_writes_with_no_spare_node(copies):
    play(lambda cluster: drain_under_writes(cluster, copies))


def test_a_move_that_skips_its_last_pass_is_found(monkeypatch):
    async def nothing(*_):
        pass

    monkeypatch.setattr(PlexMover, "_copy_the_rest", nothing)
    with pytest.raises((AssertionError, CallError)):
        for seed in range(5):
            play(lambda cluster: drain_under_writes(cluster, 1), seed)


@pytest.mark.parametrize("steps", range(0, 44, 5))
def test_a_power_cut_at_any_step_of_a_move_loses_nothing(steps):
    async def test(cluster):
        await cluster.create_volume("lone", copies=1)
        node = cluster.primary_of("lone")
        host, left = cluster.world.host(node), steps
        old = await disk_of(cluster, node, "lone")
        mount = await cluster.mount("lone", host="writer")
        ino = (await mount.pm.create(ROOT, b"file", stat.S_IFREG | 0o644, 0, 0)).ino
        await mount.pm.write(ino, 0, b"kept", sync=True)
        await disks.set_draining(cluster.admin, node, old, draining=True)

        def step():
            nonlocal left
            if (left := left - 1) == -1:
                host.power_cut()
                raise OSError("the power is off")

        for disk in (host.disk, *host.more_disks.values()):
            disk.on_step = step
        await cluster.until(lambda: not host.powered, 10)
        await cluster.start(node)
        await cluster.wait_healthy()
        await disks.wait_until_drained(cluster.admin, node, old)
        assert await read(cluster, "lone") == b"kept"

    play(test)


@on_disks()
async def test_a_working_disk_is_replaced_by_another_while_the_primary_fails(cluster):
    writer = await Appender(cluster).start()
    await disks.set_draining(cluster.admin, "n2", FIRST, draining=True)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(disks.replace_disk, cluster.new_admin(), decline, "n2", SECOND, THIRD)
        await trio.sleep(0.3)
        cluster.kill("n1")
    assert await disk_of(cluster, "n2") == THIRD
    await writer.check()
    cluster.kill("n2")
    await cluster.start("n1", "n2")
    await cluster.wait_healthy()
    (n2,) = (node for node in (await cluster.admin.status()).nodes if node.member.name == "n2")
    assert [disk.path for disk in n2.disks] == [FIRST, THIRD], "the config brought it back"


@on_disks()
async def test_a_failed_disk_is_replaced_in_its_place(cluster):
    await disks.set_draining(cluster.admin, "n1", FIRST, draining=True)
    cluster.world.host("n1").more_disks[SECOND] = SimDisk(cluster.world.fork_random(), 5 * GIB)
    await until_state(cluster, "n1", SECOND, DiskState.MISSING)
    await cluster.until(lambda: cluster.service().in_sync == ("n2",))
    await disks.remove_disk(cluster.admin, decline, "n1", SECOND, replacing=True)
    await cluster.wait_healthy()
    assert await disk_of(cluster, "n1") == SECOND
    cluster.kill("n2")
    assert await read(cluster) == b"first"
    order = next(e for e in await cluster.admin.events() if "was replaced" in e.text)
    assert order.operator.name == "admin"


@on_disks()
async def test_the_best_copy_is_given_up_only_after_a_question_and_never_erased(cluster):
    with pytest.raises(Declined, match="works, and holds copies of shared"):
        await disks.remove_disk(cluster.admin, decline, "n1", SECOND)
    cluster.kill("n2")
    await write(cluster, b"only on n1")
    disk = hardware(cluster, "n1", SECOND)
    disk.failing = True
    await until_state(cluster, "n1", SECOND, DiskState.FAILED)
    with pytest.raises(Declined, match="best copy of shared"):
        await disks.remove_disk(cluster.admin, decline, "n1", SECOND)
    await disks.remove_disk(cluster.admin, Agree(), "n1", SECOND)
    disk.failing = False
    await disks.add_disk(cluster.admin, "n1", SECOND)
    await trio.sleep(5)
    assert (await look(cluster, "n1", SECOND)).set_aside == (cluster.service().id,)
    assert disk.under(f"{SECOND}/n1/set-aside")


@on_disks()
async def test_orders_that_make_no_sense_are_refused(cluster):
    admin = cluster.admin
    await disks.set_draining(admin, "n3", FIRST, draining=True)
    for order, words in (
        (disks.add_disk(admin, "n1", SECOND), "one of the node's disks already"),
        (disks.add_disk(admin, "n1", "relative"), "absolute path"),
        (disks.add_disk(admin, "n9", THIRD), "there is no node"),
        (disks.remove_disk(admin, decline, "n1", FIRST), "records and its etcd member"),
        (disks.remove_disk(admin, decline, "n1", THIRD), "has no disk /third"),
        (disks.set_draining(admin, "n3", SECOND, draining=True), "no other disk"),
    ):
        with pytest.raises(UserError, match=words):
            await order
    cluster.world.host("n1").disk.fill(20_000)
    await trio.sleep(1)
    with pytest.raises(UserError, match="no other disk of n1 has room"):
        await drain(cluster, "n1", SECOND)
    assert await read(cluster) == b"first"


async def leave_the_only_copy_on_an_added_disk(cluster):
    await disks.add_disk(cluster.admin, "n1", THIRD)
    await disks.set_draining(cluster.admin, "n1", FIRST, draining=True)
    await drain(cluster, "n1", SECOND)
    await cluster.wait_healthy()
    cluster.kill("n2")
    await write(cluster, b"newest")
    await trio.sleep(2)
    cluster.wipe("n1")  # which is only its first disk


@pytest.mark.parametrize("procedure", ["nothing", "rebuild", "recover"])
def test_a_node_whose_first_disk_was_wiped_finds_its_copies_on_the_others(procedure):
    async def test(cluster):
        await leave_the_only_copy_on_an_added_disk(cluster)
        if procedure == "nothing":
            await cluster.start("n1", "n2")
        elif procedure == "rebuild":
            cluster.kill("n3")
            cluster.data.clear()
            await cluster.start(*NODES)
            await rebuild.rebuild(cluster.new_admin(), decline, revoked=[])
        else:
            await cluster.start("n1")
            await recover.recover(cluster.new_admin(), Agree(), revoked=[], node_serials={})
        assert await read(cluster) == b"newest"

    play(test)


@on_disks()
async def test_a_rebuild_does_not_go_on_without_a_disk_that_it_cannot_read(cluster):
    await leave_the_only_copy_on_an_added_disk(cluster)
    cluster.kill("n3")
    cluster.data.clear()
    disk = cluster.world.host("n1").more_disks.pop(THIRD)
    await cluster.start(*NODES)
    with pytest.raises(UserError, match="cannot read its disk /third"):
        await rebuild.rebuild(cluster.new_admin(), decline, revoked=[])
    cluster.world.host("n1").more_disks[THIRD] = disk
    await until_state(cluster, "n1", THIRD, DiskState.OK)
    await rebuild.rebuild(cluster.new_admin(), decline, revoked=[])
    assert await read(cluster) == b"newest"


@on_disks()
async def test_a_deleted_volume_moves_with_its_disk_and_can_be_undeleted(cluster):
    key = cluster.service().id
    await questions.delete(cluster.admin, Agree(), "shared", now=False)
    for node in ("n1", "n2"):
        await drain(cluster, node, SECOND)
        await disks.remove_disk(cluster.admin, decline, node, SECOND)
    await cluster.admin.execute(orders.Undelete(key, "shared"))
    assert await read(cluster) == b"first"


def test_a_node_that_takes_an_empty_mount_point_for_its_disk_is_found(monkeypatch):
    async def any_label(disk):
        return disk.id or "new"

    monkeypatch.setattr(DataDisk, "check_label", any_label)
    with pytest.raises((AssertionError, trio.TooSlowError)):
        test_a_failed_disk_costs_only_its_own_copies("unmounted")
