import pytest
import trio

from goldrush.protocol import rows
from goldrush.protocol.mirroring import AppendRecord, BeginCopy, FinishCopy, MirrorHello, Resume
from goldrush.protocol.records import BLOCK, MAX_BLOCKS, Extent, Record
from goldrush.protocol.view import Unreadable
from goldrush.volume.ondisk.layout import PlexState
from goldrush.volume.ondisk.limits import TINY, PlexLimits
from tests.om.mirroring.rig import NAME, file_record, key, run


def kinds(frames):
    return {frame.kind for frame in frames}


def data_in(frames):
    return sum(frame.data_size for frame in frames)


async def outrun_the_journal(rig):
    for _ in range(2 * TINY.history_records):
        await rig.put(0)
    await rig.checkpointed()


async def fill(rig, files, size=100):
    for ino in range(10, 10 + files):
        await rig.put_file(ino, ino.to_bytes(4) * (size // 4))


def test_a_returning_plex_cuts_back_and_catches_up_from_the_journal():
    async def scenario(rig):
        old, node = await rig.log(), rig.primary
        rig.hold(AppendRecord)
        old.append(Record({key(1): b"never committed"}))
        rig.crash(node)
        await rig.log(after=old.epoch)
        await rig.put(2)
        frames = rig.record_frames()
        await rig.start(node)
        await rig.assert_alike()
        assert Resume in kinds(frames) and BeginCopy not in kinds(frames)
        assert rig.plexes[node].get(key(1)) is None

    run(scenario)


def test_a_copy_moves_only_what_changed_with_deletions_and_holes():
    async def scenario(rig):
        await fill(rig, 300)
        await rig.put_file(5, rig.world.random.randbytes(20 * BLOCK))
        await rig.put(1)
        await rig.cluster.stop_node(mirror := rig.mirror)
        await rig.put_file(5, b"n" * BLOCK, first=3)
        await rig.put_file(6, b"far out", first=MAX_BLOCKS - 1)
        await rig.put_file(7, bytes(2 * BLOCK))
        await rig.write(Record(file_record(5, b"").rows, [Extent(5, 10, 4)]))
        await rig.write(Record({**dict.fromkeys(file_record(20, b"").rows), key(1): None}))
        await outrun_the_journal(rig)
        frames = rig.record_frames()
        await rig.start(mirror)
        await rig.assert_alike()
        assert BeginCopy in kinds(frames) and data_in(frames) < 3 * BLOCK
        plex = rig.plexes[mirror]
        assert [plex.allocated(ino, 0, MAX_BLOCKS) for ino in (5, 6, 7, 20)] == [16, 1, 2, 0]

    run(scenario)


def test_a_copy_removes_more_rows_than_one_range_holds():
    async def scenario(rig):
        many = [key(number) for number in range(1, 2500)]
        await rig.write(Record(dict.fromkeys(many, b"")))
        await rig.cluster.stop_node(mirror := rig.mirror)
        await rig.write(Record(dict.fromkeys(many)))
        await outrun_the_journal(rig)
        await rig.start(mirror)
        await rig.assert_alike()

    run(scenario)


@pytest.mark.parametrize("limits", [TINY, PlexLimits()], ids=["by comparison", "from the journal"])
def test_catching_up_ends_under_writes_that_never_pause(limits):
    async def scenario(rig):
        async def write_until_in_sync():
            random = rig.world.fork_random()
            while mirror not in rig.service.in_sync:
                ino, data = random.randrange(10, 60), random.randbytes(random.randrange(9000))
                if random.random() < 0.2:
                    await rig.write(Record(dict.fromkeys(file_record(ino, b"").rows)))
                else:
                    await rig.put_file(ino, data, first=random.randrange(70))

        await rig.cluster.stop_node(mirror := rig.mirror)
        await fill(rig, 50, size=9000)
        frames = rig.record_frames()
        await rig.start(mirror)
        with trio.fail_after(20):
            async with trio.open_nursery() as nursery:
                for _ in range(3):
                    nursery.start_soon(write_until_in_sync)
        await rig.assert_alike()
        assert (BeginCopy in kinds(frames)) == (limits is TINY)

    run(scenario, limits=limits)


def test_an_interrupted_copy_is_unusable_shows_its_progress_and_resumes():
    async def scenario(rig):
        await rig.cluster.stop_node(mirror := rig.mirror)
        await fill(rig, 40, size=2 * BLOCK)
        await rig.checkpointed()
        rig.network.delay(rig.primary, mirror, 0.05)
        release = rig.hold(FinishCopy)
        await rig.start(mirror)
        await rig.until(lambda: release.held)
        rig.network.delay(rig.primary, mirror, 0.0)  # A link that stays slow gets its host evicted.
        await trio.sleep(1.1)
        copies = (await rig.cluster.admin.service(NAME)).copies
        (progress,) = [copy.catch_up for copy in copies if copy.catch_up]
        assert progress.node == mirror and progress.moved_bytes > 80 * BLOCK
        assert 0 < progress.share < 1 and progress.seconds_left is not None
        rig.power_cut(mirror)
        frames, release = rig.record_frames(), rig.hold(MirrorHello)
        await rig.start(mirror)
        await rig.until(lambda: release.held)
        assert rig.plexes[mirror].state is PlexState.COPYING
        release()
        await rig.assert_alike()
        assert data_in(frames) < 20 * BLOCK

    run(scenario)


def test_a_plex_that_is_in_sync_is_dropped_before_it_is_copied_over():
    async def scenario(rig):
        rig.cluster.store.down = True
        frames = rig.record_frames()
        rig.runners[rig.primary].role.syncs[rig.mirror].distrust("the test says so")
        await trio.sleep(2)
        assert MirrorHello in kinds(frames) and BeginCopy not in kinds(frames)
        rig.cluster.store.down = False
        await rig.until(lambda: FinishCopy in kinds(frames))
        await rig.assert_alike()

    run(scenario)


def test_a_copy_does_not_end_while_its_patches_show_records_that_could_be_cut_back():
    async def scenario(rig):
        other, mirror = rig.mirrors
        await rig.cluster.stop_node(mirror)
        await outrun_the_journal(rig)
        rig.disk(other).hanging = True
        await rig.put(1)
        await rig.start(mirror)
        await trio.sleep(3)
        assert rig.plexes[mirror].state is PlexState.COPYING
        rig.disk(other).hanging = False
        await rig.assert_alike()

    run(scenario, copies=3)


def test_a_copy_never_makes_a_damaged_block_pass_as_sound():
    async def scenario(rig):
        await rig.put_file(5, b"o" * 3 * BLOCK)
        await rig.cluster.stop_node(mirror := rig.mirror)
        await rig.put_file(5, b"n" * 3 * BLOCK)
        await outrun_the_journal(rig)
        rig.spoil(primary := rig.primary, 5, 1)
        await rig.start(mirror)
        await rig.until(lambda: mirror in rig.service.in_sync)
        rig.crash(primary)
        assert await rig.read(5, 0, 1) == await rig.read(5, 2, 1) == b"n" * BLOCK
        with pytest.raises(Unreadable):
            await rig.read(5, 1, 1)

    run(scenario)


def test_another_clusters_plex_is_left_alone_and_never_counts_as_in_sync():
    async def scenario(rig):
        await rig.cluster.stop_node(mirror := rig.mirror)
        await rig.until(lambda: mirror not in rig.service.in_sync)
        await rig.plant_foreign_plex(mirror)
        rig.world.fail = lambda error: None  # the refusal is no bug
        await rig.start(mirror)
        await trio.sleep(5)
        copies = (await rig.cluster.admin.service(NAME)).copies
        (copy,) = [copy for copy in copies if copy.node == mirror]
        assert not copy.in_sync and "another" in copy.detail

    run(scenario)


def test_only_the_newest_epochs_are_remembered():
    async def scenario(rig):
        await rig.write(Record({rows.key_of(rows.EPOCHS, 0): b""}))
        for _ in range(3):
            old = await rig.log()
            rig.crash(node := rig.primary)
            await rig.start(node)
            log = await rig.log(after=old.epoch)
        kept = [rows.number_in(row) for row, _ in log.view.scan(*rows.span(rows.EPOCHS), 10)]
        assert kept == [old.epoch, log.epoch]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("goldrush.om.roles.primary.EPOCHS_KEPT", 2)
        run(scenario, copies=1)
