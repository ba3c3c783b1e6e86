import errno
import stat

import pytest
import trio

from fom.base.wakeup import called_back
from fom.model import orders
from fom.model.service import Condition
from goldrush.protocol import rows
from goldrush.protocol.calls import CallError
from goldrush.protocol.mirroring import Fetch
from goldrush.protocol.records import BLOCK
from goldrush.protocol.view import Unreadable
from goldrush.volume.ondisk.layout import DATABASE, JOURNAL, OBJECTS
from goldrush.volume.plex import Plex
from goldrush.volume.repair.fsck import problems_in
from tests.om.mirroring.rig import DATA, NAME, run
from tools.lib.simulator.scenario.cluster import start_cluster
from tools.lib.simulator.world.world import simulate


def test_a_read_that_meets_damage_is_answered_from_another_plex_and_repairs_it():
    async def scenario(rig):
        ino = await rig.make_tree()
        rig.spoil(rig.primary, ino, 1)
        rig.spoil(next(iter((await rig.log()).mirrors.links)), ino, 1)  # the first to be asked
        assert await rig.read(ino, 0, 3) == DATA
        await rig.assert_alike()
        assert any("/folder/file was damaged" in text for text in await rig.events())

    run(scenario, copies=3)


@pytest.mark.parametrize("copies", [1, 2])
def test_with_no_good_copy_only_that_range_fails_and_an_event_names_the_file(copies):
    async def scenario(rig):
        ino = await rig.make_tree()
        for node in rig.service.plexes:
            rig.spoil(node, ino, 1)
        with pytest.raises(Unreadable):
            await rig.read(ino, 0, 3)
        assert await rig.read(ino, 2, 1) == DATA[2 * BLOCK :]
        await trio.sleep(0.1)
        assert any("/folder/file has blocks that" in text for text in await rig.events())

    run(scenario, copies=copies)


def test_a_repair_outlasts_a_broken_connection():
    async def scenario(rig):
        ino = await rig.make_tree()
        rig.spoil(rig.primary, ino, 1)
        remove = rig.network.on_send(
            lambda frame: (remove(), frame.reset()) if frame.kind == Fetch else None
        )
        assert await rig.read(ino, 0, 3) == DATA

    run(scenario)


def test_a_mirror_that_waits_to_be_copied_afresh_still_gives_its_good_blocks():
    async def scenario(rig):
        ino, log = await rig.make_tree(), await rig.log()
        old = log.mirrors.links[rig.mirror]
        rig.cluster.store.down = True  # so it stays in sync, greeted but not aligned
        rig.runners[rig.primary].role.syncs[rig.mirror].distrust("it differs")
        await rig.until(lambda: log.mirrors.links.get(rig.mirror, old) is not old)
        rig.spoil(rig.primary, ino, 1)
        assert await rig.read(ino, 0, 3) == DATA

    run(scenario)


async def spoil_the_journal(rig, node, *, remove=False):
    """Kill every node, with damage in a synced record that no checkpoint has."""
    await rig.put(1, b"needle")
    await called_back((await rig.log()).when_synced)
    await rig.put(2)
    await called_back((await rig.log()).when_synced)
    for each in rig.cluster.nodes:
        rig.crash(each)
    journal = rig.disk(node).files[f"{rig.folder(node)}/{JOURNAL}"]
    journal.flip(journal.read(0, 1 << 20).index(b"needle"))
    if remove:
        del rig.disk(node).files[f"{rig.folder(node)}/{JOURNAL}"]


def test_a_primary_with_a_damaged_journal_yields_and_is_copied():
    async def scenario(rig):
        old = await rig.log()
        await spoil_the_journal(rig, rig.primary)
        await rig.start(*rig.cluster.nodes)
        await rig.log(after=old.epoch)
        assert await rig.get(1) == b"needle"
        await rig.assert_alike()

    run(scenario)


@pytest.mark.parametrize("harm", ["damaged", "missing"])
def test_the_last_copy_goes_on_from_a_damaged_journal_only_when_an_operator_says_so(harm):
    async def scenario(rig):
        old, ino = await rig.log(), await rig.make_tree()
        await spoil_the_journal(rig, rig.primary, remove=harm == "missing")
        await rig.start(*rig.cluster.nodes)
        await trio.sleep(3)
        (copy,) = (await rig.cluster.admin.service(NAME)).copies
        assert copy.condition is Condition.WAITING and f"journal is {harm}" in copy.detail
        assert len(rig.served) == 1
        await rig.cluster.admin.execute(orders.ForcePromote(NAME, rig.primary, rig.service.epoch))
        await rig.log(after=old.epoch)
        assert await rig.read(ino, 0, 3) == DATA and await rig.get(1) is None

    run(scenario, copies=1)


@pytest.mark.parametrize("lost", [[DATABASE], [DATABASE, JOURNAL, "control"]])
@pytest.mark.parametrize("copies", [1, 2])
def test_metadata_that_is_lost_on_every_plex_is_rebuilt_in_place(copies, lost):
    async def scenario(rig):
        ino, old = await rig.make_tree(), await rig.log()
        tree = old.view.scan(*rows.span(rows.INODES), 100)
        for node in rig.service.plexes:
            rig.crash(node)
            for name in lost:
                rig.remove(node, name)
        await rig.start(*rig.service.plexes)
        log = await rig.log(after=old.epoch)
        assert log.view.scan(*rows.span(rows.INODES), 100) == tree and not problems_in(log.view)
        assert rows.decode_epoch(log.view.get(rows.key_of(rows.EPOCHS, log.epoch))).after_loss
        assert await rig.read(ino, 0, 3) == DATA
        await rig.assert_alike()

    run(scenario, copies=copies)


@pytest.mark.parametrize("also", [JOURNAL, OBJECTS])
def test_the_plex_of_which_most_is_left_is_the_one_that_is_rebuilt(also):
    async def scenario(rig):
        ino, old, primary = await rig.make_tree(), await rig.log(), rig.primary
        await rig.put_file(ino, DATA[::-1])
        await called_back(old.when_synced)
        for node in rig.service.plexes:
            rig.crash(node)
            rig.remove(node, DATABASE)
        rig.remove(primary, also)
        await rig.start(*rig.service.plexes)
        await rig.log(after=old.epoch)
        assert await rig.read(ino, 0, 3) == DATA[::-1]
        await rig.assert_alike()

    run(scenario)


def test_a_gutted_plex_is_not_rebuilt_and_copied_over_one_with_a_damaged_journal():
    async def scenario(rig):
        ino, old = await rig.make_tree(), await rig.log()
        primary, mirror = rig.primary, rig.mirror
        await spoil_the_journal(rig, mirror)
        rig.remove(primary, DATABASE)
        rig.remove(primary, OBJECTS)
        await rig.start(*rig.cluster.nodes)
        await trio.sleep(5)
        assert len(rig.served) == 1
        await rig.cluster.admin.execute(orders.ForcePromote(NAME, mirror, rig.service.epoch))
        await rig.log(after=old.epoch)
        assert await rig.read(ino, 0, 3) == DATA
        await rig.assert_alike()

    run(scenario)


def test_a_plex_does_not_rebuild_while_one_that_may_be_whole_is_away():
    async def scenario(rig):
        await rig.put(1)
        old, primary, mirror = await rig.log(), rig.primary, rig.mirror
        rig.crash(primary)
        rig.crash(mirror)
        rig.remove(primary, DATABASE)
        await rig.start(primary)
        await trio.sleep(3)
        await rig.start(mirror)
        await rig.log(after=old.epoch)
        assert await rig.get(1) == b"value"
        assert not any("rebuilding" in text for text in await rig.events())

    run(scenario)


def test_a_plex_at_the_position_of_a_rebuilt_one_is_still_copied():
    async def scenario(rig):
        await rig.put(1)  # a row that no attributes page has
        await rig.make_tree()
        old, primary, mirror = await rig.log(), rig.primary, rig.mirror
        await rig.cluster.stop_node(mirror)
        await rig.until(lambda: rig.service.in_sync == (primary,))
        rig.crash(primary)
        rig.remove(primary, DATABASE)
        await rig.start(primary, mirror)
        await rig.log(after=old.epoch)
        await rig.assert_alike()

    run(scenario)


@pytest.mark.parametrize("copies", [1, 2])
def test_during_a_long_rebuild_mounts_can_read_but_not_write(copies, monkeypatch):
    async def scenario(world):
        async def slow_rebuild(plex):
            await go_on.wait()
            await rebuild(plex)

        go_on, rebuild = trio.Event(), Plex.rebuild
        monkeypatch.setattr(Plex, "rebuild", slow_rebuild)
        cluster = await start_cluster(world)
        service = await cluster.create_volume(copies=copies)
        pm = (await cluster.mount()).pm
        ino = (await pm.create(rows.ROOT, b"file", stat.S_IFREG | 0o644, 0, 0)).ino
        await pm.write(ino, 0, bytes(len(DATA)))
        await trio.sleep(4)
        await pm.write(ino, 0, DATA)  # which only the journal has
        for node in service.plexes:
            cluster.nodes[node].crash()
            folder = f"{cluster.config.data_dir(node)}/plexes/{service.id}"
            del world.host(node).disk.files[f"{folder}/{DATABASE}"]
        for node in service.plexes:
            await cluster.start_node(node)
        await trio.sleep(3)
        assert [each.name for each in await pm.listing(rows.ROOT, 0)] == [b"file"]
        assert await pm.read(ino, 0, 1 << 20) == DATA
        with pytest.raises(CallError) as refusal:
            await pm.write(ino, 0, b"new")
        assert refusal.value.errno == errno.EROFS and not (await cluster.admin.status()).healthy
        go_on.set()
        await cluster.wait_healthy()
        await pm.write(ino, 0, b"new")
        assert await pm.read(ino, 0, 1 << 20) == b"new" + DATA[3:]

    simulate(scenario)
