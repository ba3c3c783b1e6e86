"""Disks that rot, fail, hang and fill up."""

import contextlib
import shutil
from random import Random

import pytest
import trio

from fom.machine.linux.disk import RealDisk
from goldrush.protocol import rows
from goldrush.protocol.records import BLOCK, Position
from goldrush.protocol.view import PlexFailure
from goldrush.volume.ondisk.layout import CONTROL, DATABASE, JOURNAL, LABEL, MARK
from goldrush.volume.ondisk.limits import KIB
from goldrush.volume.ondisk.objects import object_name, offset_of
from goldrush.volume.plex import DamagedBlocks, PlexState
from tests.volume.model import Model, random_model
from tests.volume.rig import PATH, SMALL, TIMEOUT, feed, killed, opened, read, state_of, verify


async def outcome(disk, path, model):
    """Never wrong: the plex has it all, mends itself from the model, or says that it is damaged."""
    try:
        async with killed(opened(disk, path)) as plex:
            if plex.state is PlexState.DAMAGED:
                return "refused"
            assert plex.position.number == model.count
            for key, value in model.rows.items():
                assert plex.get(key) == value
            damaged, repaired = await verify(plex)
            for ino, block in damaged:
                assert plex.repair(ino, block, model.blocks[ino, block])
            assert await state_of(plex) == model.state()
            return "repaired" if damaged or repaired else "unharmed"
    except PlexFailure:
        pass
    async with opened(disk, path) as plex:
        assert plex.state is PlexState.DAMAGED
    return "refused"


async def half_checkpointed(disk, path, model):
    async with opened(disk, path) as plex:
        await feed(plex, model.steps[:-8])
        await feed(plex, model.steps[-8:], allow=False)


async def test_a_flipped_byte_in_any_file_is_never_served(autojump_clock, disk):
    model = random_model(11, 40)
    await half_checkpointed(disk, PATH, model)
    seen = {}
    for seed, name in enumerate(disk.under(str(PATH)) * 12):
        rotten = disk.after_power_cut(Random(seed))
        rotten.rot(name)
        seen.setdefault(name.split("/")[3], set()).add(await outcome(rotten, PATH, model))
    assert seen[CONTROL] == seen[MARK] == {"unharmed"}
    assert seen[DATABASE] == {"refused"}
    assert seen["objects"] == {"unharmed", "repaired"}


async def test_flipped_bytes_in_a_real_database_are_never_served(tmp_path):
    model, random = random_model(12, 50), Random(0)
    await half_checkpointed(RealDisk(), tmp_path / "sound", model)
    sound = (tmp_path / "sound" / DATABASE).read_bytes()
    # SQLite's own structure is at the start of each page; the rest is mostly sealed leaves.
    places = [page + random.randrange(16) for page in range(0, len(sound), 4096) for _ in range(3)]
    places += random.sample([at for at, byte in enumerate(sound) if byte], 20)
    seen = set()
    for number, at in enumerate(places):
        path = shutil.copytree(tmp_path / "sound", tmp_path / str(number))
        flipped = sound[at] ^ 1 << random.randrange(8)
        (path / DATABASE).write_bytes(sound[:at] + bytes([flipped]) + sound[at + 1 :])
        seen.add(await outcome(RealDisk(), path, model))
    assert "refused" in seen


async def test_damage_to_any_synced_frame_is_not_taken_for_the_end(autojump_clock, disk):
    model = Model()
    for name in (b"a", b"b"):
        model.create(rows.ROOT, name)
    async with killed(opened(disk)) as plex:
        await feed(plex, model.steps, allow=False)
        await trio.sleep(2)
    for at in range(0, sum(40 + len(step.body) for step in model.steps), 3):
        rotten = disk.after_power_cut(Random(at))
        rotten.files[f"{PATH}/{JOURNAL}"].flip(at)
        async with opened(rotten, boot="second") as plex:
            assert plex.state is PlexState.DAMAGED
            assert "the journal is damaged after record" in plex.damage


async def test_a_lost_or_outdated_leaf_is_found(autojump_clock, disk):
    model = random_model(13, 60)
    async with opened(disk) as plex:
        await feed(plex, model.steps[:40])
        await plex.checkpoint()
        old = dict(disk.files[f"{PATH}/{DATABASE}"].items)
        await feed(plex, model.steps[40:])
    present = disk.files[f"{PATH}/{DATABASE}"].items
    for key in present:
        for value in {None, old.get(key)} - {present[key]}:
            rotten = disk.after_power_cut(Random(0))
            rotten.files[f"{PATH}/{DATABASE}"].commit({key: value})
            with pytest.raises(PlexFailure):
                async with opened(rotten) as plex:
                    await (verify(plex) if value else state_of(plex))


@pytest.mark.parametrize("name", [CONTROL, JOURNAL, MARK, DATABASE])
async def test_a_missing_file_is_damage_and_a_rebuild_mends_it(autojump_clock, disk, name):
    model = random_model(14, 30)
    async with opened(disk) as plex:
        await feed(plex, model.steps)
    del disk.files[f"{PATH}/{name}"]
    async with opened(disk) as plex:
        assert plex.state is PlexState.DAMAGED
        await plex.rebuild()
        assert (plex.state, plex.suspect, plex.promised) == (PlexState.WHOLE, True, 1)
        assert (plex.position, await state_of(plex)) == ((1, model.count), model.state())


async def test_only_the_damaged_block_fails_and_only_the_right_data_repairs_it(
    autojump_clock, disk
):
    model = Model()
    ino = model.create(rows.ROOT, b"f", data=Random(0).randbytes(3 * BLOCK))
    async with opened(disk) as plex:
        await feed(plex, model.steps)
        await plex.checkpoint()
        disk.files[f"{PATH}/{object_name(ino)}"].flip(offset_of(1) + 7)
        disk.files[f"{PATH}/{object_name(ino)}"].flip(30)
        disk.files[f"{PATH}/{JOURNAL}"].flip(50)
        with pytest.raises(DamagedBlocks) as caught:
            await read(plex, ino, 0, 3)
        assert (caught.value.ino, caught.value.blocks) == (ino, [1])
        assert await read(plex, ino, 2, 1) == model.blocks[ino, 2]
        assert await verify(plex) == ([(ino, 1)], 2)
        assert not plex.repair(ino, 1, model.blocks[ino, 0])
        assert plex.repair(ino, 1, model.blocks[ino, 1])
        assert await verify(plex) == ([], 0)


async def test_a_copy_keeps_only_what_is_sound_of_a_damaged_plex(place):
    disk, path = place
    model = random_model(15, 60)
    async with opened(*place) as plex:
        await feed(plex, model.steps)
    ino, block = max(model.blocks)
    folder = await disk.open_folder(path, 1)
    folder.open(object_name(ino)).write(offset_of(block), b"rot")
    folder.open(object_name(999), create=True).write(0, b"stray")
    table = folder.open_table(DATABASE)
    table.put(table.floor(b"Ln\xff")[0], b"rot")
    table.commit()
    folder.remove(JOURNAL)
    folder.remove(LABEL)
    folder.close()
    async with opened(*place) as plex:
        await plex.begin_resync(Position(2, 70))
        kept = await state_of(plex)
        assert len(model.rows) / 2 < len(kept.rows) < len(model.rows)
        assert kept.rows.items() <= dict(model.rows).items()
        assert kept.blocks == {at: data for at, data in model.blocks.items() if at != (ino, block)}
        assert await verify(plex) == ([], 0)
    assert await disk.read_file(path / object_name(999)) is None


@pytest.mark.parametrize("fault", ["failing", "failing_syncs", "hanging"])
async def test_a_bad_disk_fails_the_plex_and_nothing_counts_as_synced(autojump_clock, disk, fault):
    steps, began = random_model(16, 5).steps, trio.current_time()
    with pytest.raises(PlexFailure, match="disk error"):
        async with opened(disk) as plex:
            await feed(plex, steps[:1])
            setattr(disk, fault, True)
            plex.when_synced(lambda: pytest.fail("synced"))
            with trio.CancelScope(shield=True):
                await plex.sync()
    assert plex.synced == 0
    assert trio.current_time() - began < TIMEOUT + 2
    with pytest.raises(PlexFailure):
        plex.append(*steps[1])


async def test_what_a_failed_sync_left_in_the_cache_is_written_again(autojump_clock, disk):
    model = random_model(17, 12)
    with pytest.raises(PlexFailure):
        async with opened(disk) as plex:
            await feed(plex, model.steps, allow=False)
            disk.failing_syncs = True
            await plex.sync()
    disk.failing_syncs = False
    async with killed(opened(disk)) as plex:
        assert (plex.synced, plex.suspect) == (model.count, True)
    disk.power_cut()
    async with opened(disk, boot="second") as plex:
        assert await state_of(plex) == model.state()


@pytest.mark.parametrize("end", ["failure", "kill"])
async def test_a_tail_that_only_the_cache_had_is_missed_without_a_new_boot(
    autojump_clock, disk, end
):
    model = random_model(17, 12)
    with contextlib.suppress(PlexFailure):
        async with killed(opened(disk)) as plex:
            await feed(plex, model.steps, allow=False)
            if end == "failure":
                disk.failing = True  # so that the failure cannot be noted either
                await plex.sync()
            else:  # the kernel's own writing fails, and nobody is left to hear of it
                disk.files[f"{PATH}/{JOURNAL}"].fail_sync()
    disk.failing = False
    disk.evict()
    async with opened(disk) as plex:
        assert plex.position.number < model.count
        assert plex.suspect


async def test_a_killed_plex_stays_trusted_even_after_a_truncation(place):
    steps = random_model(17, 12).steps
    async with killed(opened(*place)) as plex:
        await feed(plex, steps, allow=False)
    async with killed(opened(*place)) as plex:
        assert (plex.position.number, plex.suspect) == (len(steps), False)
        await plex.truncate(5)
    async with opened(*place) as plex:
        assert (plex.position.number, plex.suspect) == (5, False)


async def test_a_real_journal_that_is_shorter_than_it_was_in_this_boot_is_suspect(tmp_path):
    steps, path = random_model(17, 12).steps, tmp_path / "plex"
    async with killed(opened(RealDisk(), path)) as plex:
        await feed(plex, steps[:5], allow=False)
        await plex.sync()
        on_disk = {name: (path / name).read_bytes() for name in (JOURNAL, MARK)}
        await feed(plex, steps[5:], allow=False)
    for name, content in on_disk.items():
        (path / name).write_bytes(content)
    async with opened(RealDisk(), path) as plex:
        assert (plex.position.number, plex.suspect) == (5, True)


async def test_a_disk_fills_without_failing_and_deleting_frees_it(autojump_clock, disk):
    disk.capacity = 1024 * KIB
    model, random = Model(remember=False), Random(0)
    async with opened(disk) as plex:
        await feed(plex, model.steps)
        for _ in range(3):
            names = []
            while plex.space()[1] > 32 * KIB:
                names.append(b"%d" % model.count)
                model.create(rows.ROOT, names[-1], data=random.randbytes(20 * KIB))
                await feed(plex, model.steps[plex.position.number :])
            assert len(names) * 24 * KIB > 0.8 * plex.space()[0]
            assert await state_of(plex) == model.state()
            for name in names:
                model.remove(rows.ROOT, name)
            await feed(plex, model.steps[plex.position.number :])


async def test_a_checkpoint_waits_while_another_program_has_filled_the_disk(autojump_clock, disk):
    model = Model()
    model.create(rows.ROOT, b"f", data=bytes(range(256)) * 40)
    async with opened(disk) as plex:
        await feed(plex, model.steps)
        disk.fill()
        await trio.sleep(10 * SMALL.checkpoint_delay)
        assert plex.space()[1] == 0
        assert await state_of(plex) == model.state()
        disk.fill(1 << 30)
        await trio.sleep(2 * SMALL.checkpoint_delay)
        assert disk.under(f"{PATH}/{object_name(2)}")
