"""`-o writeback`, between real process managers and primaries in the simulator."""

import errno
import re
from functools import partial

import pytest
import trio

from fom.model import orders
from goldrush.om.quota_client import QuotaClient
from goldrush.pm.session import stream
from goldrush.protocol.calls import Sync
from goldrush.protocol.features import WRITE_BEHIND, features_of
from goldrush.protocol.feed import Action, ReadFeed
from goldrush.protocol.locks import Lock, LockMode
from goldrush.protocol.records import BLOCK, MAX_IO, Position
from goldrush.protocol.rows import ROOT
from goldrush.protocol.settings import Durability, Settings
from goldrush.protocol.write_behind import SendQueued
from goldrush.volume.ondisk.limits import TINY
from tests.om.serving.stage import FOLDER, Stage, errno_of, make, names_in, play, staged
from tests.om.snapshots.rig import Operator, top_of, with_operator
from tools.lib.simulator.scenario.cluster import start_cluster
from tools.lib.simulator.scenario.plexes import PlexInspector
from tools.lib.simulator.world.world import simulate


def queued(pm):
    return pm.counters().get("queued", 0)


async def held_file(pm, name=b"f", folder=ROOT):
    """A file that holds b"old", in a directory that the mount holds. Nothing is left queued."""
    await make(pm, name + b"-first", folder=folder)
    ino = await make(pm, name, b"old", folder)
    await pm.fsync(ino)
    assert queued(pm)
    return ino


async def events_of(stage):
    return "\n".join(event.text for event in await stage.cluster.admin.events())


@staged(writeback=True)
async def test_a_burst_of_changes_takes_few_messages_and_the_primary_makes_the_same_inodes(stage):
    a, frames = stage.a, stage.frames()
    folder = await make(a, b"d", mode=FOLDER)
    for number in range(200):
        ino = await make(a, b"%d" % number, b"x" * (number * 100), folder)
        await a.append(ino, b"tail")
        await a.append(ino, b"more")
        await a.setattr(ino, mode=0o600, size=number * 50 if number % 3 == 0 else None)
        await a.rename(folder, b"%d" % number, folder, b"r%d" % number)
        if number % 5 == 0:
            await a.link(ino, folder, b"l%d" % number)
        if number % 4 == 0:
            await a.unlink(folder, b"r%d" % number)
    mine = await a.listing(folder, 0)
    assert queued(a) > 1200
    assert len(frames) < 60
    assert await stage.b.listing(folder, 0) == mine
    assert await stage.b.getattr(folder) == await a.getattr(folder)
    assert await stage.b.read((await stage.b.lookup(folder, b"r1")).ino, 96, 99) == b"xxxxtailmore"


@staged(writeback=True)
async def test_removing_many_files_that_another_mount_made_takes_few_messages(stage):
    folder = await make(stage.b, b"d", mode=FOLDER)
    for number in range(100):
        await make(stage.b, b"%d" % number, folder=folder)
    await trio.sleep(1)
    await names_in(stage.a, folder)
    for number in range(100):
        await stage.a.unlink(folder, b"%d" % number)
    assert queued(stage.a) > 90
    assert await names_in(stage.b, folder) == {}


@staged(writeback=True)
async def test_a_write_and_its_fsync_are_one_message(stage):
    ino, frames = await held_file(stage.a), stage.frames()
    await stage.a.write(ino, 0, b"new")
    await stage.a.fsync(ino)
    assert [kind for kind in frames if isinstance(kind, type)] == [SendQueued]


@staged(writeback=True)
async def test_another_mount_waits_for_a_holder_that_is_away_even_through_a_failover(stage):
    ino = await held_file(stage.a)
    stage.network.cut("a")
    await stage.a.write(ino, 0, b"new")
    read = stage.start(stage.b.read, ino, 0, 9)
    await stage.fail_over()
    assert not read.done.is_set()
    stage.network.plug("a")
    assert await read.result() == b"new"
    await stage.a.fsync(ino)


@staged(writeback=True)
async def test_an_expired_mount_loses_its_queue_and_says_so_once(stage):
    ino = await held_file(stage.a)
    stage.network.cut("a")
    await stage.a.write(ino, 0, b"new")
    ghost = await make(stage.a, b"ghost")
    assert await stage.b.read(ino, 0, 9) == b"old"
    assert await make(stage.b, b"other") != ghost
    stage.network.plug("a")
    assert await stage.a.lookup(ROOT, b"ghost") is None
    assert await errno_of(stage.a.fsync()) == errno.EIO
    await stage.a.fsync()
    assert {ino, ghost} <= stage.mount_a.kernel.session_losses[0]
    await trio.sleep(2)
    assert re.search(r"unsynced changes to .*/f[, ].*may be lost", await events_of(stage))


@staged(writeback=True)
async def test_an_unlock_waits_for_the_queue_and_happens_though_its_caller_has_left(stage):
    ino = await held_file(stage.a)
    await stage.a.lock(Lock(ino, 1, LockMode.EXCLUSIVE), False)
    stage.network.cut("a")
    await stage.a.write(ino, 0, b"new")
    with trio.move_on_after(0.5):
        await stage.a.lock(Lock(ino, 1, LockMode.NONE), False)
    assert stage.a.holds_locks(ino, 1, False)
    stage.network.plug("a")
    await stage.b.lock(Lock(ino, 2, LockMode.EXCLUSIVE), True)
    stage.mount_a.process.crash()
    assert await stage.b.read(ino, 0, 9) == b"new"


@staged(writeback=True)
async def test_another_mounts_fsync_takes_the_files_queued_changes(stage):
    ino = await held_file(stage.a)
    stage.network.cut("a")
    await stage.a.write(ino, 0, b"new")
    syncs = [stage.start(stage.b.fsync, each) for each in (ino, ROOT)]
    await stage.b.fsync(ino - 1)
    await trio.sleep(1)
    assert not any(each.done.is_set() for each in syncs)
    stage.network.plug("a")
    for each in syncs:
        await each.result()


@staged(writeback=True)
async def test_an_fsync_of_the_first_release_names_no_file_and_so_takes_all_queued_changes(stage):
    ino = await held_file(stage.a)
    stage.network.cut("a")
    await stage.a.write(ino, 0, b"new")
    sync = stage.start(stage.b.fsync, Sync().ino)
    await trio.sleep(1)
    assert not sync.done.is_set()
    stage.network.plug("a")
    await sync.result()
    stage.mount_a.process.crash()
    assert await stage.b.read(ino, 0, 9) == b"new"


@staged(writeback=True)
async def test_the_queue_is_bounded(stage):
    ino = await held_file(stage.a)
    stage.network.cut("a")
    before = queued(stage.a)
    with trio.move_on_after(0.2):
        for _ in range(20):
            await stage.a.write(ino, 0, bytes(MAX_IO))
    assert queued(stage.a) - before == stream.MAX_QUEUED_BYTES // MAX_IO


@staged(writeback=True)
async def test_an_unmount_waits_for_the_queue(stage):
    ino = await held_file(stage.a)
    stage.network.cut("a")
    await stage.a.write(ino, 0, b"new")
    leaving = stage.start(stage.mount_a.unmount)
    await trio.sleep(5)
    assert not leaving.done.is_set()
    stage.network.plug("a")
    await leaving.result()
    assert await stage.b.read(ino, 0, 9) == b"new"


@staged(writeback=True)
async def test_an_idle_mount_gives_its_leases_back(stage):
    ino = await held_file(stage.a)
    await trio.sleep(2)
    stage.mount_a.process.crash()
    with trio.fail_after(1):
        assert await stage.b.read(ino, 0, 9) == b"old"


@staged(writeback=True, settings=Settings(size_limit=8 << 20))
async def test_a_full_volume_refuses_a_write_itself_and_never_one_that_was_answered(stage):
    async def fill(pm, ino):
        written = 0
        while True:
            job = stage.start(pm.append, ino, bytes(16 * BLOCK))
            await job.done.wait()
            if job.errno:
                assert job.errno == errno.ENOSPC
                return written
            written += 16 * BLOCK

    theirs = await make(stage.b, b"theirs")
    await trio.sleep(1)
    mine = await held_file(stage.a)
    await stage.a.setattr(mine, size=0)
    jobs = stage.start(fill, stage.a, mine), stage.start(fill, stage.b, theirs)
    sizes = [await job.result() for job in jobs]
    await stage.a.fsync(mine)
    assert sum(sizes) == 8 << 20
    assert [(await stage.b.getattr(ino)).size for ino in (mine, theirs)] == sizes
    assert queued(stage.a) > 10


@pytest.mark.parametrize("is_unlinked", [False, True])
def test_space_that_a_queued_change_frees_is_there_for_another_mount(is_unlinked):
    async def scenario(stage):
        a, size = stage.a, 9 << 20
        theirs = await make(stage.b, b"theirs", folder=await make(stage.b, b"d", mode=FOLDER))
        large = await make(stage.b, b"large")
        for offset in range(0, size, MAX_IO):
            await stage.b.write(large, offset, bytes(MAX_IO))
        await trio.sleep(1)
        await held_file(a)
        await a.setattr(large, mode=0o600)
        stage.network.cut("a")
        with trio.fail_after(0.1):
            await (a.unlink(ROOT, b"large") if is_unlinked else a.setattr(large, size=0))
        growing = stage.start(stage.b.fallocate, theirs, 0, 0, size)
        await trio.sleep(4)
        stage.network.plug("a")
        await growing.result()

    play(scenario, writeback=True, settings=Settings(size_limit=16 << 20))


@staged(writeback=True)
async def test_a_new_quota_counts_queued_changes_and_is_then_kept_exactly(stage):
    folder = await make(stage.a, b"d", mode=FOLDER)
    ino = await held_file(stage.a, folder=folder)
    await stage.a.write(ino, 0, bytes(2 * BLOCK))
    quotas = QuotaClient(stage.cluster.new_admin(), "shared")
    assert (await quotas.set(b"/d", 10 * BLOCK, None)).used_bytes == 2 * BLOCK
    for _ in range(8):
        await stage.a.append(ino, bytes(BLOCK))
    assert await errno_of(stage.a.append(ino, b"x")) == errno.EDQUOT


@with_operator(writeback=True)
async def test_a_snapshot_holds_the_changes_that_were_queued(stage, operator):
    ino = await held_file(stage.a)
    stage.network.cut("a")
    await stage.a.write(ino, 0, b"new")
    taking = stage.start(operator.client.create, "s")
    await trio.sleep(1)
    stage.network.plug("a")
    await taking.result()
    for _ in range(4):
        await stage.a.write(ino, 0, b"now")
    found = await stage.b.lookup(await top_of(stage.b, "s"), b"f")
    assert await stage.b.read(found.ino, 0, 9) == b"new"
    assert await stage.b.read(ino, 0, 9) == b"now"


@staged(writeback=True)
async def test_a_directory_that_is_still_queued_can_be_mounted(stage):
    await held_file(stage.a)
    stage.network.cut("a")
    await make(stage.a, b"page", folder=await make(stage.a, b"web", mode=FOLDER))
    mounting = stage.start(partial(stage.cluster.mount, host="c", directory=b"web"))
    await trio.sleep(1)
    stage.network.plug("a")
    assert set(await names_in((await mounting.result()).pm)) == {b"page"}


@staged(writeback=True)
async def test_a_watcher_hears_of_a_queued_write_before_its_directory_is_moved_away(stage):
    b = stage.b
    watched = await make(b, b"watched", mode=FOLDER)
    ino = await make(b, b"f", folder=await make(b, b"d", folder=watched, mode=FOLDER))
    await b.newer.read_feed(ReadFeed(watched, None, 0))
    await trio.sleep(1)
    for _ in range(4):
        await stage.a.write(ino, 0, b"old")
    await stage.a.fsync(ino)
    cursor = (await b.newer.read_feed(ReadFeed(watched, Position(0, 0), 0))).cursor
    stage.network.cut("a")
    with trio.fail_after(0.1):
        await stage.a.write(ino, 0, b"new")
    moving = stage.start(b.rename, watched, b"d", ROOT, b"d")
    await trio.sleep(1)
    stage.network.plug("a")
    await moving.result()
    await stage.a.fsync(ino)
    page = await b.newer.read_feed(ReadFeed(watched, cursor, 0))
    assert [change.action for change in page.changes] == [Action.MODIFY, Action.MOVE]


@with_operator(writeback=True, nodes=1, copies=1)
async def test_deleting_a_snapshot_makes_room_for_a_batch_that_waits_for_it(stage, operator):
    a, disk = stage.a, stage.world.host("n1").disk
    large = await make(stage.b, b"large", bytes(MAX_IO))
    await operator.create("old")
    await stage.b.setattr(large, size=0)
    await trio.sleep(5)  # for a checkpoint
    ino = await held_file(a)
    while free := (await a.statfs()).free_bytes:
        disk.capacity -= max(free, BLOCK)
    await a.append(ino, bytes(4 * BLOCK))
    sync, taking = stage.start(a.fsync, ino), stage.start(Operator(stage.cluster).create, "new")
    await trio.sleep(1)
    assert not sync.done.is_set()
    with trio.fail_after(30):
        await operator.delete("old")
        await sync.result()
        await taking.result()


@staged(writeback=True)
async def test_a_stream_with_a_gap_ends_the_session_and_changes_nothing(stage):
    ino = await held_file(stage.a)
    queue = stage.a._session.stream
    queue.committed, queue.next_number = queue.committed + 1, queue.next_number + 1
    await stage.a.write(ino, 0, b"new")
    assert await errno_of(stage.a.fsync(ino)) == errno.EIO
    assert await stage.b.read(ino, 0, 9) == b"old"
    await trio.sleep(2)
    assert "some of its changes are missing" in await events_of(stage)


@staged(writeback=True, settings=Settings(Durability.DISK))
async def test_nothing_is_queued_on_a_volume_whose_changes_must_be_on_disk(stage):
    for number in range(10):
        await make(stage.a, b"%d" % number, b"x")
    assert not queued(stage.a)


@staged(writeback=True)
async def test_a_term_ends_when_changes_must_be_on_disk_from_now_on(stage):
    ino, old = await held_file(stage.a), stage.cluster.service().settings
    new = Settings(Durability.DISK).encode()
    await stage.cluster.admin.execute(orders.Configure("shared", settings=new, old_settings=old))
    await stage.a.write(ino, 0, b"new")
    await trio.sleep(stream.IDLE_SECONDS / 2)
    before = queued(stage.a)
    await stage.a.write(ino, 0, b"now")
    assert queued(stage.a) == before


def beside(old_host):
    """Make some changes with the option. Returns how many were queued, and the features."""
    plexes, found = PlexInspector(TINY), []

    async def main(world):
        world.host(old_host).first_release = True
        cluster = await start_cluster(world)
        await cluster.create_volume()
        a, b = await cluster.mount(host="a", writeback=True), await cluster.mount(host="b")
        inos = [await make(a.pm, b"%d" % number, b"x") for number in range(10)]
        await a.pm.write(inos[-1], 0, b"new")
        assert await b.pm.read(inos[-1], 0, 9) == b"new"
        await Stage(world, cluster, a, b).fail_over()
        await a.pm.fsync(inos[-1])
        found.extend((queued(a.pm), features_of(plexes.of(cluster.nodes[cluster.primary_of()]))))

    with plexes.watching():
        simulate(main)
    return found


def test_nothing_is_queued_beside_an_old_node():
    for node in ("n1", "n2", "n3"):
        assert beside(node) == [0, ()]


def test_an_old_mount_sees_queued_changes():
    count, features = beside("b")
    assert count > 10
    assert features == (WRITE_BEHIND.name,)
