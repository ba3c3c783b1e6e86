import trio

from fom.model import orders
from fom.model.status import ServiceState
from goldrush.protocol.mirroring import AppendRecord, RenewLease
from goldrush.protocol.records import Record
from tests.om.mirroring.rig import NAME, Flag, key, run
from tools.lib.simulator.world.frames import Reply


def test_the_primary_goes_on_without_a_mirror_only_once_the_store_says_so():
    async def scenario(rig):
        log = await rig.log()
        rig.cluster.store.down = True
        rig.crash(rig.mirror)
        log.append(Record({key(1): b"new"}))
        reply = Flag(log.when_committed)
        await trio.sleep(3)
        assert not reply.ran
        rig.cluster.store.down = False
        await rig.until(lambda: reply.ran)
        assert rig.service.in_sync == (rig.primary,)

    run(scenario)


def test_the_journal_is_synced_before_the_last_mirror_is_dropped():
    async def scenario(rig):
        await rig.put(1)
        rig.disk(rig.primary).hanging = True
        rig.crash(rig.mirror)
        await trio.sleep(3)
        assert len(rig.service.in_sync) == 2
        rig.disk(rig.primary).hanging = False
        await rig.until(lambda: len(rig.service.in_sync) == 1)

    run(scenario)


def test_serving_needs_no_store_even_after_a_cable_was_out():
    async def scenario(rig):
        rig.cluster.store.down = True
        await rig.put(1)
        rig.network.cut(rig.mirror)
        await trio.sleep(2)
        rig.network.plug(rig.mirror)
        await rig.put(2)
        plex = rig.plexes[rig.primary]
        assert plex.synced == plex.position.number  # as the drop may land at any moment
        assert await rig.get(2) == b"value" and len(rig.service.in_sync) == 2
        rig.cluster.store.down = False
        await trio.sleep(2)
        await rig.assert_alike()

    run(scenario)


def test_one_reset_connection_drops_nobody():
    async def scenario(rig):
        log, version = await rig.log(), rig.service.version
        rig.hold(AppendRecord)
        log.append(Record({key(1): b"new"}))
        rig.network.reset(rig.primary, endpoint="mirroring")
        assert await rig.get(1) == b"new"
        assert rig.service.version == version

    run(scenario)


def test_a_mirror_that_falls_silent_on_a_live_machine_is_dropped():
    async def scenario(rig):
        rig.hold(AppendRecord)
        began = trio.current_time()
        await rig.put(1)
        assert trio.current_time() - began < 1.5
        assert any("silent" in text for text in await rig.events())
        await rig.assert_alike()

    run(scenario)


async def propose_in_doubt(rig):
    """Leave a returning mirror proposed to a store that does not answer."""
    mirror = rig.mirror
    await rig.cluster.stop_node(mirror)
    await rig.put(1)
    release = rig.hold(Reply(RenewLease))
    await rig.start(mirror)
    await rig.until(lambda: release.held)
    rig.cluster.store.down = True
    release()
    await trio.sleep(0.2)
    return mirror


def test_a_mirror_binds_commits_and_leases_from_before_it_is_proposed():
    async def scenario(rig):
        await propose_in_doubt(rig)
        log = await rig.log()
        await trio.sleep(1)
        release = rig.hold(RenewLease)
        read = Flag(log.when_readable)
        log.append(Record({key(2): b"new"}))
        reply = Flag(log.when_committed)
        await trio.sleep(0.3)
        assert rig.service.in_sync == (rig.primary,) and not read.ran and not reply.ran
        release()
        await rig.until(lambda: read.ran and reply.ran, 0.3)

    run(scenario)


def test_a_proposed_mirror_is_left_only_after_a_later_change_of_the_record():
    async def scenario(rig):
        rig.crash(await propose_in_doubt(rig))
        log, version = await rig.log(), rig.service.version
        log.append(Record({key(2): b"new"}))
        reply = Flag(log.when_committed)
        await trio.sleep(3)
        assert not reply.ran
        rig.cluster.store.down = False
        await rig.until(lambda: reply.ran)
        assert rig.service.version > version and rig.service.in_sync == (rig.primary,)

    run(scenario)


def test_a_mirror_is_proposed_only_with_everything_on_its_disk():
    async def scenario(rig):
        mirror = rig.mirror
        await rig.cluster.stop_node(mirror)
        release = rig.hold(RenewLease)
        await rig.start(mirror)
        await rig.until(lambda: release.held)
        (await rig.log()).append(Record({key(1): b"new"}))
        rig.disk(mirror).hanging = True
        release()
        await trio.sleep(2)
        assert mirror not in rig.service.in_sync
        rig.disk(mirror).hanging = False
        await rig.assert_alike()

    run(scenario)


def test_the_number_of_copies_changes_while_serving():
    async def scenario(rig):
        for copies in (3, 1, 2):
            await rig.put(copies)
            await rig.cluster.admin.execute(orders.Configure(NAME, copies=copies))
            await rig.until(lambda n=copies: len(rig.service.in_sync) == n)
            await rig.assert_alike()
        assert len(rig.served) == 1

    run(scenario)


def test_a_volume_is_not_healthy_while_a_drop_waits_for_the_store():
    async def scenario(rig):
        primary, mirror = rig.primary, rig.mirror
        rig.cluster.store.down = True
        rig.network.block(primary, mirror)
        (await rig.log()).append(Record({key(1): b"value"}))
        await trio.sleep(2)
        rig.network.unblock(primary, mirror)
        await rig.put(2)
        await trio.sleep(5)
        [found] = (await rig.cluster.admin.status()).services
        assert mirror in rig.service.in_sync
        assert found.state is ServiceState.DEGRADED and f"go on without {mirror}" in found.reason
        rig.cluster.store.down = False
        await rig.assert_alike()
        assert any(f"goes on without {mirror}" in text for text in await rig.events())

    run(scenario)
