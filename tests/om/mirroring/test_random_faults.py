"""Seeded faults under checked writes. GOLDRUSH_MIRROR_SEEDS=N runs more of them."""

import os

import pytest
import trio

from fom.base.errors import UserError
from fom.model import orders
from goldrush.protocol import rows
from goldrush.protocol.records import Record
from tests.om.mirroring.rig import NAME, file_record, key, run

SEEDS = int(os.environ.get("GOLDRUSH_MIRROR_SEEDS", "4"))


class Writer:
    """Appends through every Log that is still about, deposed ones included."""

    def __init__(self, rig):
        self.rig = rig
        self.random = rig.world.fork_random()
        self.count = 0
        self.committed = []
        self.synced = []
        self.read_stale = []

    async def run(self):
        while True:
            await trio.sleep(self.random.expovariate(25))
            for node, log in list(self.rig.logs.items()):
                process = self.rig.cluster.nodes[node]
                if process.alive and not process.frozen and log.has_room():
                    self.step(log)

    def step(self, log):
        random = self.random
        if self.committed and log.view.get(key(self.committed[-1])) is None and not lossy(log):
            log.when_readable(lambda: self.read_stale.append(log.epoch))
        number = self.count = self.count + 1
        ino, data = random.randrange(10, 16), random.randbytes(random.randrange(12_000))
        record = file_record(ino, data, first=random.randrange(8))
        if random.random() < 0.1:
            record, data = Record(dict.fromkeys(record.rows)), b""
        record.rows[key(number)] = b"v"
        log.append(record, data)
        log.when_committed(lambda: self.committed.append(number))
        log.lease_left()
        if random.random() < 0.1:
            log.when_synced(lambda: self.synced.append(number))


def lossy(log):
    starts = log.view.scan(*rows.span(rows.EPOCHS), 100)
    return any(rows.decode_epoch(value).after_loss for _, value in starts)


async def strike(rig, random):
    cluster, network = rig.cluster, rig.network
    node, other = random.sample(sorted(cluster.nodes), 2)
    node = random.choice((node, rig.primary))
    fault = random.choice(("crash", "power", "cut", "freeze", "block", "reset", "move", "store"))
    if fault == "crash":
        rig.crash(node)
    elif fault == "power":
        rig.power_cut(node)
    elif fault == "cut":
        network.cut(node)
    elif fault == "freeze":
        cluster.nodes[node].freeze()
    elif fault == "block" and node != other:
        network.block(node, other)
    elif fault == "reset":
        network.reset(node)
    elif fault == "store":
        cluster.store.down = True
    elif fault == "move":
        with trio.move_on_after(0.5):
            try:
                await cluster.admin.execute(orders.Move(NAME, node))
            except UserError:
                return


async def mend(rig):
    rig.network.heal()
    rig.cluster.store.down = False
    for node, process in list(rig.cluster.nodes.items()):
        process.thaw()
        if not process.alive:
            rig.logs.pop(node, None)
            await rig.start(node)


@pytest.mark.parametrize("seed", range(SEEDS))
def test_random_faults_lose_nothing_and_leave_identical_copies(seed):
    async def scenario(rig):
        random, writer = rig.world.fork_random(), Writer(rig)
        rig.cluster.store.doubt, rig.cluster.store_needs_quorum = 0.2, seed % 4 < 2
        async with trio.open_nursery() as nursery:
            nursery.start_soon(writer.run)
            for _ in range(8):
                for _ in range(random.choice((1, 1, 2, 3))):
                    await strike(rig, random)
                    await trio.sleep(random.choice((0.002, 0.02, 0.7, 1.5)) * random.random())
                await mend(rig)
                await trio.sleep(2 * random.random())
            rig.cluster.store.doubt = 0
            nursery.cancel_scope.cancel()
        await trio.sleep(rig.cluster.store.max_lateness + 1)
        await rig.assert_alike()
        log = await rig.log()
        promised = writer.synced if lossy(log) else writer.committed
        assert writer.committed and not writer.read_stale
        assert [number for number in promised if log.view.get(key(number)) is None] == []
        epochs = [log.epoch for _, log, _ in rig.served]
        assert len(set(epochs)) == len(epochs)

    run(scenario, seed=seed, copies=2 + seed % 2)
