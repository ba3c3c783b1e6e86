import errno

import pytest
import trio
import trio.testing
from hypothesis import given, settings
from hypothesis import strategies as st

from fom.base.identity import Identity, Role
from goldrush.om.serving.locking.locks import is_well_formed
from goldrush.protocol.calls import LowerLock, SetLock
from goldrush.protocol.locks import Lock, LockMode, covers, lowered_to, raised_to
from goldrush.protocol.sessions import Attach
from tests.om.serving.stage import errno_of, make, play, staged
from tools.lib.simulator.world.frames import Reply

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
    won = stage.at(Reply(SetLock), lambda frame: releases.append(frame.hold()), host="a")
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


@pytest.mark.parametrize("end", [9, 19], ids=["in place", "and wider"])
def test_a_downgrade_whose_reply_was_lost_is_not_reported_as_the_stronger_lock(end):
    async def scenario(stage):
        file = await make(stage.a, b"file")
        await stage.a.lock(Lock(file, 1, EXCLUSIVE, 0, 9), False)
        reader = stage.start(stage.b.lock, Lock(file, 1, SHARED, 0, 9), True)
        await trio.sleep(0.1)
        stage.at(Reply(LowerLock), lambda frame: frame.hold(), host="a")
        downgrade = stage.start(stage.a.lock, Lock(file, 1, SHARED, 0, end), False)
        await reader.result()
        assert await reported_locks(stage, downgrade) == [Lock(file, 1, SHARED, 0, end)]

    play(scenario)


@staged()
async def test_a_grant_that_crosses_its_own_unlock_is_not_reported(stage):
    file = await make(stage.a, b"file")
    stage.at(Reply(LowerLock), lambda frame: frame.hold(), host="a")
    job = stage.start(stage.a.lock, Lock(file, 1, EXCLUSIVE), False)
    await trio.testing.wait_all_tasks_blocked()
    unlock = stage.start(stage.a.lock, Lock(file, 1, NONE), False)
    await job.result()
    await stage.b.lock(Lock(file, 1, EXCLUSIVE), True)
    assert await reported_locks(stage, unlock) == []


async def reported_locks(stage, unanswered):
    """What mount a tells the next primary."""
    assert not unanswered.done.is_set()
    reports = []
    stage.at(Attach, lambda frame: reports.append(frame.decode(Attach)), host="a")
    stage.crash_primary()
    await unanswered.result()
    return reports[0].locks


@staged()
async def test_a_downgrade_that_is_refused_keeps_the_stronger_lock(stage):
    file = await make(stage.a, b"file")
    await stage.a.lock(Lock(file, 1, EXCLUSIVE, 0, 9), False)
    await stage.b.lock(Lock(file, 1, EXCLUSIVE, 15, 15), False)
    assert await errno_of(stage.a.lock(Lock(file, 1, SHARED, 0, 19), False)) == errno.EAGAIN
    stage.crash_primary()
    assert await stage.b.test_lock(Lock(file, 1, SHARED)) == Lock(file, 1, EXCLUSIVE, 0, 9)


@staged()
async def test_a_read_only_credential_takes_no_exclusive_lock(stage):
    file = await make(stage.a, b"file")
    reader = Identity("c", Role.MOUNT, read_only=True)
    pm = (await stage.cluster.mount(host="c", identity=reader, read_only=True)).pm
    for flock in (False, True):
        assert await errno_of(pm.lock(Lock(file, 1, EXCLUSIVE, flock=flock), True)) == errno.EBADF
        await pm.lock(Lock(file, 1, SHARED, flock=flock), False)


@settings(derandomize=True, database=None, deadline=None)
@given(st.lists(st.tuples(st.sampled_from(LockMode), st.integers(0, 9), st.integers(0, 9))))
def test_raising_and_then_lowering_replaces_a_range(steps):
    def modes(held):
        return [max((o.mode for o in held if o.start <= i <= o.end), default=0) for i in range(10)]

    held = []
    for mode, *edges in steps:
        lock, before = Lock(1, 1, mode, *sorted(edges)), modes(held)
        wanted = [mode if lock.start <= i <= lock.end else old for i, old in enumerate(before)]
        raised = raised_to(held, lock) if mode else held
        assert modes(raised) == list(map(max, before, wanted))
        assert not mode or covers(held, lock) == (modes(raised) == before)
        held = lowered_to(raised, lock)
        assert modes(held) == wanted and is_well_formed(held)
