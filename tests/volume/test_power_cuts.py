"""The power goes before every write and every sync, with unsynced writes torn and reordered."""

from random import Random

import pytest
import trio

from goldrush.protocol import rows
from goldrush.protocol.records import Position
from goldrush.volume.ondisk.layout import DATABASE
from goldrush.volume.ondisk.objects import object_name, stored_inodes, stored_runs
from goldrush.volume.plex import PlexState
from tests.volume.model import random_model
from tests.volume.rig import PATH, feed, killed, opened, state_of, verify
from tools.lib.simulator.world.disk import SimDisk


def cut_at_every_step(disk, note=lambda: None):
    cuts = []
    disk.on_step = lambda: cuts.append((disk.after_power_cut(Random(len(cuts))), note()))
    return cuts


async def assert_objects_hold_just(disk, state):
    """Nothing is left over that salvage could take for a file, or for a file's data."""
    folder = await disk.open_folder(PATH, 1)
    inodes = list(stored_inodes(folder))
    assert inodes == sorted(rows.number_in(key) for key in state.rows if key[:1] == rows.INODES)
    stored = {
        (ino, block)
        for ino in inodes
        for first, count in stored_runs(folder.open(object_name(ino)))
        for block in range(first, first + count)
    }
    assert stored == set(state.blocks)
    folder.close()


@pytest.mark.parametrize("seed", range(3))
async def test_a_plex_opens_with_all_that_was_synced(autojump_clock, seed):
    disk, random, model = SimDisk(Random(seed)), Random(seed), random_model(seed, 40)
    async with opened(disk) as plex:
        cuts = cut_at_every_step(disk, lambda: plex.synced)
        for step in model.steps:
            await feed(plex, [step])
            if random.random() < 0.15:
                await plex.sync()
            await trio.sleep(random.choice([0, 0, 0, 0.002, 0.02]))
    assert len(cuts) > 100
    lost = 0
    for after, synced in cuts:
        async with opened(after, boot="second") as plex:
            if plex.state is PlexState.EMPTY:
                assert synced == 0
                await plex.format()
            number = plex.position.number
            assert plex.state is PlexState.WHOLE
            assert number >= synced
            assert await state_of(plex) == model.states[number]
            lost += number == synced
            plex.allow_checkpoint(number)
            await plex.checkpoint()
            assert await verify(plex) == ([], 0)
        await assert_objects_hold_just(after, model.states[number])
    assert 0 < lost < len(cuts)


async def test_a_cut_during_recovery_loses_nothing_more(autojump_clock, disk):
    model = random_model(7, 40)
    async with killed(opened(disk)) as plex:
        await feed(plex, model.steps[:-8])
        await plex.sync()
        await feed(plex, model.steps[-8:], allow=False)
    cuts = cut_at_every_step(disk)
    async with opened(disk):
        pass
    for after, _ in cuts:
        async with opened(after, boot="second") as plex:
            assert plex.position.number >= model.count - 8
            assert await state_of(plex) == model.states[plex.position.number]


async def test_a_cut_while_cutting_back_leaves_some_prefix(autojump_clock, disk):
    model = random_model(0, 20)
    async with opened(disk) as plex:
        for step in model.steps:
            await feed(plex, [step], allow=False)
            await trio.sleep(0.01)
        await plex.sync()
        cuts = cut_at_every_step(disk, lambda: 0)
        await plex.truncate(3)
        cuts += [(disk.after_power_cut(Random(seed)), 3) for seed in range(5)]
    for after, at_most in cuts:
        async with opened(after, boot="second") as plex:
            number = plex.position.number
            assert plex.state is PlexState.WHOLE
            assert 3 <= number <= (at_most or model.count)
            assert await state_of(plex) == model.states[number]
            plex.allow_checkpoint(number)
        await assert_objects_hold_just(after, model.states[number])


async def test_a_cut_while_a_copy_begins_never_leaves_a_false_plex(autojump_clock, disk):
    model = random_model(8, 40)
    async with opened(disk) as plex:
        await feed(plex, model.steps)
        await plex.sync()
        cuts = cut_at_every_step(disk)
        await plex.begin_resync(Position(2, 99))
    states = set()
    for after, _ in cuts:
        async with opened(after, boot="second") as plex:
            states.add(plex.state)
            assert not plex.can_rebuild
            if plex.state is PlexState.WHOLE:
                assert (plex.position, await state_of(plex)) == ((1, model.count), model.state())
            await plex.begin_resync(Position(2, 99))
            await state_of(plex)
            assert await verify(plex) == ([], 0)
    assert states == {PlexState.WHOLE, PlexState.DAMAGED, PlexState.COPYING}


async def test_a_rebuild_that_is_cut_short_can_be_done_again(autojump_clock, disk):
    model = random_model(9, 40)
    async with opened(disk) as plex:
        await feed(plex, model.steps[:-10])
        await feed(plex, model.steps[-10:], allow=False)
    del disk.files[f"{PATH}/{DATABASE}"]
    cuts = cut_at_every_step(disk)
    async with opened(disk) as plex:
        await plex.rebuild()
    for after, _ in cuts:
        async with opened(after, boot="second") as plex:
            if plex.state is PlexState.DAMAGED:
                await plex.rebuild()
            assert (plex.position, await state_of(plex)) == ((1, model.count), model.state())
