import pytest
import trio

from fom.base.wakeup import called_back
from goldrush.protocol.mirroring import WINDOW, Ack, AppendRecord, RenewLease
from goldrush.protocol.records import Record
from goldrush.protocol.settings import Durability, Settings
from goldrush.volume.ondisk.limits import PlexLimits
from tests.om.mirroring.rig import Flag, file_record, key, run
from tools.lib.simulator.world.frames import Reply

DISK = Settings(durability=Durability.DISK)
A_WHILE = 0.3  # far longer than a round trip and a sync, and shorter than any timeout


@pytest.mark.parametrize("copies", [1, 2, 3])
def test_a_committed_record_is_in_every_journal(copies):
    async def scenario(rig):
        await rig.put_file(5, b"x" * 10_000)
        await rig.put(1)
        assert [rig.plexes[n].get(key(1)) for n in rig.service.in_sync] == [b"value"] * copies
        await rig.assert_alike()

    run(scenario, copies=copies)


def test_neither_a_reply_nor_a_read_shows_a_record_that_one_mirror_lacks():
    async def scenario(rig):
        log = await rig.log()
        await rig.get(1)
        release = rig.hold(AppendRecord, rig.mirrors[1])
        log.append(Record({key(1): b"new"}))
        reply, read = Flag(log.when_committed), Flag(log.when_readable)
        await trio.sleep(A_WHILE)
        assert not reply.ran and not read.ran
        release()
        await rig.until(lambda: reply.ran and read.ran, A_WHILE)

    run(scenario, copies=3)


def test_a_record_leaves_for_the_mirror_before_it_is_journalled():
    async def scenario(rig):
        log, seen = await rig.log(), []
        before = log.position
        rig.network.on_send(lambda frame: seen.append((frame.kind, log.position)))
        log.append(Record({key(1): b"new"}))
        assert seen == [(AppendRecord, before)]

    run(scenario)


@pytest.mark.parametrize("settings", [None, DISK])
def test_many_records_fly_at_once_and_share_acknowledgements(settings):
    async def scenario(rig):
        log, frames, order = await rig.log(), rig.record_frames(), []
        release = rig.hold(AppendRecord)
        for number in range(100):
            log.append(Record({key(number): b"v"}))
            log.when_committed(lambda number=number: order.append(number))
        assert [frame.kind for frame in frames] == [AppendRecord] * 100
        release()
        await called_back(log.when_committed)
        assert order == list(range(100))
        assert sum(frame.kind == Ack for frame in frames) < 20

    run(scenario, settings=settings)


def test_mirrored_answers_before_the_sync_and_syncs_within_a_second():
    async def scenario(rig):
        await rig.put(1)
        plexes = list(rig.plexes.values())
        assert all(plex.synced < plex.position.number for plex in plexes)
        await trio.sleep(1)
        assert all(plex.synced == plex.position.number for plex in plexes)

    run(scenario)


@pytest.mark.parametrize("slow", ["primary", "mirror"])
@pytest.mark.parametrize(("settings", "when"), [(DISK, "when_committed"), (None, "when_synced")])
def test_fsync_and_disk_durability_wait_for_every_disk(settings, when, slow):
    async def scenario(rig):
        log, disk = await rig.log(), rig.disk(getattr(rig, slow))
        disk.hanging = True
        log.append(Record({key(1): b"new"}))
        done = Flag(getattr(log, when))
        await trio.sleep(2)
        assert not done.ran
        disk.hanging = False
        await rig.until(lambda: done.ran, A_WHILE)

    run(scenario, settings=settings)


def test_a_change_of_durability_takes_effect_while_serving():
    async def scenario(rig):
        await rig.configure(durability=Durability.DISK)
        await trio.sleep(A_WHILE)
        await rig.put(1)
        assert all(plex.synced == plex.position.number for plex in rig.plexes.values())

    run(scenario)


@pytest.mark.parametrize("copies", [1, 2])
def test_with_one_plex_left_mirrored_acts_as_disk(copies):
    async def scenario(rig):
        for node in rig.mirrors:
            rig.crash(node)
        await rig.until(lambda: len(rig.service.in_sync) == 1)
        await trio.sleep(1)
        with trio.fail_after(A_WHILE):  # sooner than a sync that nobody asks for
            await rig.put(1)
        plex = rig.plexes[rig.primary]
        assert plex.synced == plex.position.number

    run(scenario, copies=copies)


def test_only_what_is_on_every_disk_is_checkpointed():
    async def scenario(rig):
        await rig.checkpointed()
        before = rig.plexes[rig.primary].position.number
        rig.disk(rig.mirrors[0]).hanging = True
        await rig.put(1)
        await trio.sleep(3)
        assert [plex.checkpointed for plex in rig.plexes.values()] == [before] * 3
        rig.disk(rig.mirrors[0]).hanging = False
        await rig.checkpointed()

    run(scenario, copies=3)


def test_a_read_needs_a_lease_from_every_mirror():
    async def scenario(rig):
        log = await rig.log()
        await trio.sleep(1)
        release = rig.hold(RenewLease, rig.mirrors[1])
        read = Flag(log.when_readable)
        await trio.sleep(A_WHILE)
        assert not read.ran and log.lease_left() == 0
        release()
        await rig.until(lambda: read.ran, A_WHILE)
        assert Flag(log.when_readable).ran

    run(scenario, copies=3)


def test_a_lease_counts_from_when_it_was_asked_for():
    async def scenario(rig):
        log, lease = await rig.log(), rig.cluster.config.timings.lease
        await trio.sleep(1)
        release = rig.hold(Reply(RenewLease))
        log.lease_left()
        await trio.sleep(0.4)
        rig.hold(RenewLease)
        release()
        await trio.sleep(0.01)
        assert 0 < log.lease_left() < lease - 0.4

    run(scenario)


def test_a_lease_in_use_is_renewed_before_it_runs_out():
    async def scenario(rig):
        log = await rig.log()
        await rig.get(1)
        for _ in range(20):
            await trio.sleep(0.1)
            assert Flag(log.when_readable).ran

    run(scenario)


def test_an_idle_volume_sends_nothing():
    async def scenario(rig):
        await rig.put(1)
        await rig.get(1)
        await trio.sleep(3)
        frames = rig.record_frames()
        await trio.sleep(10)
        assert not frames

    run(scenario)


def test_changes_wait_once_a_mirror_is_a_window_behind():
    async def scenario(rig):
        log, data = await rig.log(), bytes(1 << 20)
        release, sent = rig.hold(AppendRecord), 0
        while log.has_room():
            log.append(file_record(5, data), data)
            sent += len(data)
        assert sent == WINDOW
        room = Flag(log.when_room)
        await trio.sleep(A_WHILE)
        assert not room.ran
        release()
        await rig.until(lambda: room.ran, 1)

    run(scenario, limits=PlexLimits())


def test_writes_flow_through_plexes_that_keep_running_out_of_room():
    async def scenario(rig):
        rig.disk(rig.mirror).latency = 0.02
        began = trio.current_time()
        for number in range(60):
            await rig.put_file(5, bytes([number]) * 20_000)
        assert trio.current_time() - began < 5  # no round waited for a lazy sync
        await rig.assert_alike()

    run(scenario)


def test_space_is_that_of_the_fullest_plex_and_follows_deletions():
    async def scenario(rig):
        log = await rig.log()
        rig.disk(rig.mirror).fill(free=24 << 20)
        await trio.sleep(3)
        for first in range(0, 500, 10):
            await rig.put_file(5, b"x" * 40_960, first)
        await rig.checkpointed()
        await trio.sleep(3)
        full = log.space()
        assert full.total < 24 << 20 and 1 << 20 < full.total - full.free < 4 << 20
        await rig.write(Record(dict.fromkeys(file_record(5, b"").rows)))
        await trio.sleep(3)
        assert log.space().free > full.free + (1 << 20)

    run(scenario)


def test_a_paused_cluster_takes_no_changes():
    async def scenario(rig):
        vital = await rig.cluster.create_volume("vital", copies=1, critical=True)
        assert vital.primary != rig.primary
        log = await rig.log()
        rig.crash(vital.primary)
        await rig.until(lambda: not log.has_room())
        room = Flag(log.when_room)
        await trio.sleep(1)
        assert not room.ran
        await rig.start(vital.primary)
        await rig.until(lambda: room.ran)

    run(scenario)
