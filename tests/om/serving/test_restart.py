"""Moments for a mount's process to die that random faults seldom hit. Each fails with its bug."""

import errno
from contextlib import nullcontext

import pytest
import trio

from goldrush.protocol.calls import CallError
from goldrush.protocol.locks import Lock, LockMode
from goldrush.protocol.rows import ROOT
from tests.om.serving.stage import make, play
from tools.lib.simulator.scenario.bugs.plants import PLANTS
from tools.lib.simulator.scenario.serving import SupervisedServer


async def start(stage):
    server = SupervisedServer(stage.cluster, "c", lambda: None, host="c")
    await server.start()
    return server, lambda: server.kill(stage.mount_a.process, 0.1)


async def a_refusal_stays_one(stage):
    """The process dies after a refusal, and after the primary has forgotten the call's intent."""
    server, kill = await start(stage)
    await server.request(lambda pm: pm.create(ROOT, b"first", 0o100644, 0, 0))
    results = []

    async def unlink_and_stall(pm):
        try:
            results.append(await pm.unlink(ROOT, b"missing"))
        except CallError as error:
            results.append(error.errno)
        if len(results) == 1:
            await make(stage.b, b"other", b"")
            await trio.sleep(5)
            kill()
            await trio.lowlevel.checkpoint()

    await server.request(unlink_and_stall)
    return results == [errno.ENOENT] * 2


async def a_lock_stays_held(stage):
    server, kill = await start(stage)
    lock = Lock(await make(stage.a, b"file", b""), 1, LockMode.EXCLUSIVE)
    await server.request(lambda pm: pm.lock(lock, False))
    kill()
    await server.request(lambda pm: pm.statfs())
    return await stage.b.test_lock(lock) is not None


@pytest.mark.parametrize("is_planted", [False, True])
@pytest.mark.parametrize(
    ("holds", "plant"),
    [(a_refusal_stays_one, "restart-refusal-unnoted"), (a_lock_stays_held, "restart-locks-lost")],
)
def test_a_promise_holds_through_a_restart_unless_its_bug_is_planted(holds, plant, is_planted):
    async def scenario(stage):
        assert await holds(stage) is not is_planted

    with PLANTS[plant].planted() if is_planted else nullcontext():
        play(scenario)
