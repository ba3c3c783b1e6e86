from random import Random

import pytest
import trio
from msgspec.structs import replace

from fom.base.errors import UserError
from goldrush.protocol import rows
from goldrush.protocol.records import BLOCK, MAX_BLOCKS, Extent, Position, Record
from goldrush.protocol.view import scan_all
from goldrush.volume.ondisk import envelope
from goldrush.volume.ondisk.checksums import CHECKSUMS
from goldrush.volume.ondisk.layout import CONTROL, Control
from goldrush.volume.ondisk.limits import MIB, PlexLimits
from goldrush.volume.ondisk.objects import stored_inodes
from goldrush.volume.plex import PlexId, PlexState
from goldrush.volume.repair.fsck import problems_in
from tests.volume.model import Model, random_model
from tests.volume.rig import ID, PATH, SMALL, feed, killed, opened, read, room, state_of, verify
from tools.lib.simulator.world.disk import SimDisk

ROOMY = replace(SMALL, overlay_bytes=4 * MIB, journal_bytes=8 * MIB)


async def test_a_plex_shows_each_record_at_once_and_after_a_restart(place):
    model = random_model(1, 150)
    async with opened(*place) as plex:
        assert plex.state is PlexState.EMPTY
        for step in model.steps:
            await feed(plex, [step])
            assert await state_of(plex) == model.states[step.position.number]
        assert 0 < plex.checkpointed < model.count
    async with opened(*place, boot="second") as plex:
        assert (plex.state, plex.suspect) == (PlexState.WHOLE, False)
        assert plex.position == (1, model.count) == (1, plex.checkpointed) == (1, plex.synced)
        assert await state_of(plex) == model.state()
        assert await verify(plex) == ([], 0)
        assert problems_in(plex) == []


@pytest.mark.parametrize("seed", range(4))
async def test_scans_holes_and_reads_agree_with_the_model(autojump_clock, disk, seed):
    model, random = Model(remember=False), Random(seed)
    async with opened(disk) as plex:
        for length in range(10, 200, 10):
            await feed(plex, random_model(seed + length, length, model).steps[plex.position[1] :])
            for _ in range(10):
                start, end = sorted(random.choices([*model.rows, b"c", b"z"], k=2))
                limit = random.randrange(1, 9)
                assert plex.scan(start, end, limit) == model.scan(start, end, limit)
                ino, near = random.choice([*model.blocks, (1, 0)])
                first, count = max(0, near + random.randrange(-3, 3)), random.randrange(1, 70)
                assert await read(plex, ino, first, count) == model.read(ino, first, count)
                for span in (count, 600, MAX_BLOCKS - first):
                    assert plex.allocated(ino, first, span) == model.allocated(ino, first, span)
                for data in (True, False):
                    assert plex.seek(ino, first, data=data) == model.seek(ino, first, data=data)


async def test_seeking_a_hole_passes_whole_chunks(autojump_clock, disk):
    model = Model()
    ino = model.create(rows.ROOT, b"f", data=b"x" * 128 * BLOCK)
    model.write(ino, 192 * BLOCK, b"y")
    async with opened(disk, limits=ROOMY) as plex:
        await feed(plex, model.steps)
        holes = [plex.seek(ino, first, data=False) for first in (0, 70, 130, 192)]
        assert holes == [128, 128, 130, 193]


async def test_an_append_is_synced_within_a_second_and_then_the_plex_is_idle(autojump_clock, disk):
    async with opened(disk, limits=PlexLimits()) as plex:
        told = []
        plex.on_synced = lambda: told.append(plex.synced)
        await feed(plex, Model().steps)
        await trio.sleep(1)
        assert told == [1]
        await trio.sleep(5)
        assert plex.checkpointed == 1
        assert trio.lowlevel.current_statistics().seconds_to_next_deadline == float("inf")
    assert disk.used < 128 * 1024


async def test_only_allowed_records_are_checkpointed_and_the_overlay_is_bounded(
    autojump_clock, disk
):
    steps = iter(random_model(2, 150).steps)
    async with opened(disk) as plex:
        while plex.has_room():
            await feed(plex, [next(steps)], allow=False)
        await trio.sleep(60)
        assert (plex.checkpointed, plex.has_room()) == (0, False)
        plex.allow_checkpoint(3)
        await trio.sleep(60)
        assert plex.checkpointed == 3
        plex.allow_checkpoint(plex.position.number)
        await trio.sleep(60)
        assert (plex.checkpointed, plex.has_room()) == (plex.position.number, True)


async def test_a_new_boot_without_a_clean_stop_is_suspect_until_trusted(autojump_clock, disk):
    async with killed(opened(disk)) as plex:
        await plex.promise(7)
        await plex.format()
    async with killed(opened(disk)) as plex:
        assert (plex.suspect, plex.promised) == (False, 7)
    for _ in range(2):
        async with opened(disk, boot="second") as plex:
            assert plex.suspect
    async with killed(opened(disk, boot="second")) as plex:
        await plex.trust()
    async with opened(disk, boot="second") as plex:
        assert not plex.suspect


async def test_the_journal_gives_back_recent_records_across_a_restart(place):
    model = Model()
    for number in range(60):
        model.epoch = 1 + number // 25
        model.create(rows.ROOT, b"%d" % number)
    async with opened(*place) as plex:
        await feed(plex, model.steps)
    async with opened(*place) as plex:
        assert plex.oldest == model.count - SMALL.history_records + 1
        assert await plex.records(plex.oldest - 1, MIB) is None
        assert await plex.records(model.count + 1, MIB) == []
        expected = [
            (step.position, step.body, step.data) for step in model.steps[plex.oldest - 1 :]
        ]
        assert await plex.records(plex.oldest, MIB) == expected
        assert await plex.records(plex.oldest, 1) == expected[:1]
        epochs = [plex.epoch_of(n) for n in (plex.oldest - 2, plex.oldest - 1, 61, 62)]
        assert epochs == [None, 2, 3, None]


@pytest.mark.parametrize("keep", [20, 35, 59])
async def test_records_that_were_truncated_never_return(place, keep):
    model = random_model(3, 60)
    async with killed(opened(*place, limits=ROOMY)) as plex:
        await feed(plex, model.steps[:20])
        await plex.checkpoint()
        await feed(plex, model.steps[20:], allow=False)
        with pytest.raises(ValueError, match="cannot truncate"):
            await plex.truncate(19)
        await plex.truncate(keep)
        assert (plex.synced, await state_of(plex)) == (keep, model.states[keep])
        await feed(plex, [model.steps[keep]], allow=False)  # the very same bytes, but for the salt
    async with opened(*place, limits=ROOMY) as plex:
        assert plex.position.number == keep + 1
        assert await state_of(plex) == model.states[keep + 1]


async def test_a_folder_in_use_is_refused(place):
    async with opened(*place):
        with pytest.raises(UserError, match="in use by another process"):
            async with opened(*place):
                pass


@pytest.mark.parametrize("lose_control", [False, True])
@pytest.mark.parametrize("other", [PlexId("other", "volume"), PlexId("cluster", "other")])
async def test_another_plex_is_never_used_or_changed(autojump_clock, disk, other, lose_control):
    async with opened(disk) as plex:
        await plex.format()
    if lose_control:
        del disk.files[f"{PATH}/{CONTROL}"]
    disk.on_step = lambda: pytest.fail("it wrote")
    with pytest.raises(UserError, match="holds a plex of another"):
        async with opened(disk, plex_id=other):
            pass


async def test_a_newer_format_is_refused_in_one_line(autojump_clock, disk):
    await disk.replace_file(
        PATH / CONTROL, envelope.encode_envelope(Control(ID), envelope.VERSION + 1)
    )
    disk.on_step = lambda: pytest.fail("it wrote")
    with pytest.raises(UserError, match=r"^the plex in .* has format 3, .*; upgrade Goldrush$"):
        async with opened(disk):
            pass


async def test_an_error_in_the_block_comes_out_as_it_is_and_frees_the_folder(place):
    with pytest.raises(KeyError):
        async with opened(*place):
            raise KeyError
    async with opened(*place) as plex:
        assert plex.state is PlexState.EMPTY


async def test_patches_make_a_stale_plex_the_same_as_its_source(autojump_clock, disk):
    source, stale = random_model(4, 90), random_model(5, 90)
    other = SimDisk(Random(2))
    async with opened(other) as plex:
        await feed(plex, source.steps)
        wanted = list(scan_all(plex, CHECKSUMS, b"\xff"))
    async with killed(opened(disk)) as plex:
        await feed(plex, stale.steps)
        await plex.begin_resync(Position(1, source.count))
    async with opened(disk) as plex:
        assert (plex.state, plex.position) == (PlexState.COPYING, (1, source.count))
        assert await state_of(plex) == stale.state()
        for ino, block in sorted({*source.blocks, *stale.blocks}):  # before their inodes
            data = source.blocks.get((ino, block), b"")
            await room(plex)
            plex.patch(Record({}, [Extent(ino, block, 1, len(data))]), data)
        for key in sorted({*source.rows, *stale.rows}):
            await room(plex)
            plex.patch(Record({key: source.get(key)}))
        await plex.finish_resync()
        assert plex.checkpointed == source.count
    disk.power_cut()
    async with opened(disk, boot="second") as plex:
        assert plex.state is PlexState.WHOLE
        assert list(scan_all(plex, CHECKSUMS, b"\xff")) == wanted
        assert await state_of(plex) == source.state()
        assert await verify(plex) == ([], 0)
    inodes = [rows.number_in(key) for key, _ in source.scan(*rows.span(rows.INODES), 1000)]
    assert list(stored_inodes(await disk.open_folder(PATH, 1))) == inodes


async def test_a_long_sequential_write_reaches_the_disk_once(autojump_clock, disk):
    model, random = Model(remember=False), Random(0)
    ino = model.create(rows.ROOT, b"big")
    for offset in range(0, 24 * MIB, MIB):
        model.write(ino, offset, random.randbytes(MIB))
    async with opened(disk, limits=PlexLimits()) as plex:
        for step in model.steps:
            await feed(plex, [step])
            await trio.sleep(0.01)
        assert await plex.records(model.count, 1) == [(step.position, step.body, step.data)]
    assert 24 * MIB < disk.written < 28 * MIB
    async with opened(disk, limits=PlexLimits()) as plex:
        assert await state_of(plex) == model.state()


async def test_a_streamed_record_that_was_overwritten_is_not_given_back(autojump_clock, disk):
    model = Model()
    ino = model.create(rows.ROOT, b"f")
    for block in (2, 4, 4):
        model.write(ino, block * BLOCK, bytes([model.count]) * 2 * BLOCK)
    async with opened(disk) as plex:
        for step in model.steps:
            await feed(plex, [step])
            await trio.sleep(0.05)
        await plex.checkpoint()
        assert [entry.position.number for entry in await plex.records(1, MIB)] == [1, 2, 3]
        assert await plex.records(4, MIB) is None
