"""One plex through many crashes, each at a random write or sync, with histories that diverge."""

import contextlib
from random import Random

import pytest
import trio

from goldrush.protocol.view import PlexFailure
from goldrush.volume.plex import PlexState
from tests.volume.model import Model, random_model
from tests.volume.rig import feed, opened, room, state_of, verify
from tests.volume.test_power_cuts import assert_objects_hold_just
from tools.lib.simulator.world.disk import SimDisk


def rewound(model, number):
    """Its first records, to go on from in a new epoch."""
    earlier = Model()
    for step in model.steps[1:number]:
        earlier.epoch = step.position.epoch
        earlier.apply(step.record, step.data)
    earlier.epoch = model.epoch + 1
    return earlier


class Life:
    def __init__(self, seed):
        self.random = Random(seed)
        self.disk = SimDisk(Random(seed))
        self.model = Model()
        self.boots = 0
        self.kept = 1  # the records that must be there after the next crash

    async def run_until_it_crashes(self):
        disk, random = self.disk, self.random
        fault = random.choice(["power", "kill", "sync"])
        steps = iter(range(random.randrange(1, 120), 0, -1))

        def step():
            if next(steps, None) is None:
                disk.on_step = None
                if fault == "sync":
                    disk.failing_syncs = True
                else:
                    disk.failing = True

        disk.on_step = step
        with contextlib.suppress(PlexFailure):
            async with opened(disk, boot=str(self.boots)) as plex:
                await self.work(plex)
        disk.failing = disk.failing_syncs = False
        if fault == "power":
            disk.power_cut()
            self.boots += 1

    async def check(self, plex):
        assert plex.state is PlexState.WHOLE
        assert plex.position.number >= self.kept
        assert plex.position == self.model.steps[plex.position.number - 1].position
        assert await state_of(plex) == self.model.states[plex.position.number]

    async def work(self, plex):
        random, allowed = self.random, max(plex.checkpointed, 1)
        await self.check(plex)
        plex.on_synced = lambda: setattr(self, "kept", plex.synced)
        while True:
            if random.random() < 0.5:
                number = random.randint(allowed, plex.position.number)
                await plex.sync()
                self.kept = min(self.kept, number)
                await plex.truncate(number)
            self.kept = plex.synced
            start = plex.position.number
            self.model = random_model(random.random(), start + 12, rewound(self.model, start))
            for step in self.model.steps[start:]:
                if not plex.has_room() or random.random() < 0.2:
                    plex.allow_checkpoint(allowed := plex.position.number)
                await room(plex)
                plex.append(*step)
                await trio.sleep(random.choice([0, 0, 0.003, 0.02, 0.8]))
            await self.check(plex)


@pytest.mark.parametrize("seed", range(8))
async def test_a_plex_is_consistent_after_every_crash(autojump_clock, seed):
    life = Life(seed)
    async with opened(life.disk, boot="0") as plex:
        await feed(plex, life.model.steps)
    for _ in range(8):
        await life.run_until_it_crashes()
    async with opened(life.disk) as plex:
        await life.check(plex)
        plex.allow_checkpoint(plex.position.number)
        await plex.checkpoint()
        assert await verify(plex) == ([], 0)
    await assert_objects_hold_just(life.disk, life.model.states[plex.position.number])
