import errno

import trio

from goldrush.protocol.locks import Lock, LockMode
from tests.om.serving.stage import errno_of, make, staged

NONE, SHARED, EXCLUSIVE = LockMode


@staged()
async def test_a_lock_excludes_after_each_node_has_failed(stage):
    file = await make(stage.a, b"file")
    await stage.a.lock(Lock(file, 1, EXCLUSIVE, 10, 19), False)
    waiter = stage.start(stage.b.lock, Lock(file, 2, SHARED, 19, 30), True)
    for _ in range(3):
        await stage.fail_over()
        assert await errno_of(stage.b.lock(Lock(file, 1, SHARED, 0, 10), False)) == errno.EAGAIN
        await stage.b.lock(Lock(file, 1, EXCLUSIVE, 0, 9), False)
    assert await stage.b.test_lock(Lock(file, 1, SHARED)) == Lock(file, 1, EXCLUSIVE, 10, 19)
    assert not waiter.done.is_set()
    await stage.a.lock(Lock(file, 1, NONE), False)
    await waiter.result()


@staged()
async def test_an_absent_mounts_locks_stay_reserved_until_its_session_expires(stage):
    locked, free = await make(stage.a, b"locked"), await make(stage.a, b"free")
    await stage.a.lock(Lock(locked, 1, EXCLUSIVE), False)
    stage.network.cut("a")
    stage.crash_primary()
    began = trio.current_time()
    await stage.b.lock(Lock(free, 1, EXCLUSIVE), False)
    assert trio.current_time() - began < 2
    await stage.b.lock(Lock(locked, 1, EXCLUSIVE), True)
    assert trio.current_time() - began >= 0.98 * stage.cluster.config.timings.session
    stage.network.plug("a")
    await stage.a.getattr(free)
    assert stage.mount_a.kernel.session_losses == [{locked}]
    assert await errno_of(stage.a.lock(Lock(locked, 1, SHARED), False)) == errno.EAGAIN


@staged()
async def test_a_cycle_of_waiters_across_mounts_is_refused(stage):
    file = await make(stage.a, b"file")
    await stage.a.lock(Lock(file, 1, EXCLUSIVE, 0, 0), False)
    await stage.b.lock(Lock(file, 1, EXCLUSIVE, 1, 1), False)
    stage.start(stage.a.lock, Lock(file, 1, EXCLUSIVE, 1, 1), True)
    await trio.sleep(0.1)
    assert await errno_of(stage.b.lock(Lock(file, 1, EXCLUSIVE, 0, 0), True)) == errno.EDEADLK


@staged()
async def test_a_lock_won_after_its_caller_left_is_given_back(stage):
    file = await make(stage.a, b"file")
    await stage.a.lock(Lock(file, 1, SHARED, 0, 4), False)
    releases = []
    won = stage.at("files", "SetLock reply", lambda frame: releases.append(frame.hold()), host="a")
    job = stage.start(stage.a.lock, Lock(file, 1, EXCLUSIVE), True)
    await won.wait()
    job.scope.cancel()
    await stage.b.lock(Lock(file, 1, SHARED), True)
    releases[0]()
    await stage.fail_over()
    assert await stage.b.test_lock(Lock(file, 1, EXCLUSIVE)) == Lock(file, 1, SHARED, 0, 4)


@staged()
async def test_two_flock_holders_can_both_upgrade(stage):
    file = await make(stage.a, b"file")
    for pm in (stage.a, stage.b):
        await pm.lock(Lock(file, 1, SHARED, flock=True), False)
    await stage.a.lock(Lock(file, 2, EXCLUSIVE), False)  # ranges and flock never meet

    async def upgrade(pm):
        await pm.lock(Lock(file, 1, EXCLUSIVE, flock=True), True)
        await pm.lock(Lock(file, 1, NONE, flock=True), False)

    for job in [stage.start(upgrade, pm) for pm in (stage.a, stage.b)]:
        await job.result()
    assert not stage.a.holds_locks(file, 1, True)
