"""Random changes to large sparse files, between random snapshot commands.

The simulator's own workload has files of a few blocks. These cross chunks and segments, so that
hiding, revealing and passing on all meet. GOLDRUSH_SNAPSHOT_SEEDS=100 runs more.
"""

import os
from contextlib import suppress
from random import Random

import pytest

from goldrush.fs.snapshots import delta, frames, keeping, reclaiming, view
from goldrush.protocol.calls import KEEP_SIZE, PUNCH_HOLE, CallError
from goldrush.protocol.records import BLOCK
from goldrush.protocol.rows import ROOT
from goldrush.protocol.snapshots.hidden import CHUNK, SEGMENT_BLOCKS
from tests.om.serving.stage import FILE, FOLDER, names_in
from tests.om.snapshots.rig import Operator, delete_all_and_check, run, settled, tree_in, tree_of

SEEDS = int(os.environ.get("GOLDRUSH_SNAPSHOT_SEEDS", "2"))
STEPS = 70
NAMES = (b"a", b"b", b"c", b"\xff\n")
PLACES = [
    start + chunk * CHUNK + block
    for start in (0, 0, SEGMENT_BLOCKS - 2 * CHUNK)
    for chunk in range(4)
    for block in (0, 1, CHUNK - 1)
]


async def change_something(pm, random):
    top = await names_in(pm)
    folder = random.choice([ROOT, ROOT, top.get(b"d", ROOT)])
    name, other = random.choice(NAMES), random.choice(NAMES)
    found = await pm.lookup(folder, name)
    ino = (found or await pm.create(folder, name, FILE, 0, 0)).ino
    at = random.choice(PLACES) * BLOCK + random.choice((0, 0, 100))
    length = random.choice((10, BLOCK, 3 * BLOCK, 3 * BLOCK, (CHUNK + 2) * BLOCK))
    far = random.choice((length, 3 * CHUNK * BLOCK, 1 << 31))
    actions = [
        *[lambda: pm.write(ino, at, random.randbytes(8) * (length // 8))] * 8,
        lambda: pm.setattr(ino, size=at),
        lambda: pm.setattr(ino, size=0),
        lambda: pm.fallocate(ino, PUNCH_HOLE | KEEP_SIZE, at, far),
        lambda: pm.fallocate(ino, KEEP_SIZE, at, length),
        lambda: pm.unlink(folder, name),
        lambda: pm.rename(folder, name, ROOT, other),
        lambda: pm.link(ino, ROOT, other),
        lambda: pm.setxattr(ino, b"user." + other, random.randbytes(3)),
        lambda: pm.rmdir(ROOT, b"d") if b"d" in top else pm.create(ROOT, b"d", FOLDER, 0, 0),
    ]
    with suppress(CallError):
        await random.choice(actions)()


@pytest.mark.parametrize("seed", range(SEEDS))
def test_snapshots_stay_as_they_were_taken_whatever_follows(seed, monkeypatch):
    random = Random(seed)
    if seed % 2:  # Small bounds, so that these few files reach them all.
        monkeypatch.setattr(keeping, "MAX_EXAMINED_CHUNKS", 1)
        monkeypatch.setattr(reclaiming, "PER_RECORD", 3)
        monkeypatch.setattr(view, "_PAGE", 2)
        monkeypatch.setattr(delta, "_PAGE", 2)
        monkeypatch.setattr(delta, "_PER_SCAN", 2)
        monkeypatch.setattr(frames, "FULL_BODY", 200)

    async def scenario(stage, operator):
        pm, taken, sent = stage.a, {}, None
        far = await stage.cluster.create_volume("far", copies=1)
        assert far.primary != stage.cluster.primary_of()
        backup, far_pm = Operator(stage.cluster, "far"), (await stage.cluster.mount("far", "c")).pm
        for step in range(STEPS):
            await change_something(pm, random)
            choice, name = random.random(), random.choice([*taken, None])
            if choice < 0.2:
                taken[f"s{step}"] = await tree_of(pm)
                await operator.create(f"s{step}")
                if random.random() < 0.4:
                    base = sent if sent in taken else None
                    if base is None:
                        await backup.receive(await operator.send(f"s{step}"), force=True)
                    else:
                        await backup.receive(await operator.send(f"s{step}", base))
                    sent = f"s{step}"
                    assert await tree_of(far_pm) == taken[sent]
            elif name and choice < 0.3:
                before, promised = await settled(stage), (await operator.sizes())[name]
                await operator.delete(name)
                del taken[name]
                assert before.used_bytes - (await settled(stage)).used_bytes == promised
            elif name and choice < 0.36:
                present = await tree_of(pm)
                taken[await operator.restore(name)] = present
                assert await tree_of(stage.b) == taken[name]
                assert await operator.diff(name) == []
            elif name and choice < 0.5:
                assert await tree_in(stage.b, name) == taken[name]
        for name, tree in taken.items():
            assert await tree_in(stage.b, name) == tree
        last = await tree_of(pm)
        await delete_all_and_check(stage, operator)
        assert await tree_of(stage.b) == last

    run(scenario, nodes=2, copies=1, seed=seed)
