"""What the primary does for things that kernels use without asking, and for shared databases."""

import errno

import pytest
import trio

from goldrush.fs import shared_memory
from goldrush.om.serving import leases
from goldrush.om.serving.locking.locks import Locks
from goldrush.protocol.calls import ASK_AGAIN, Named
from goldrush.protocol.locks import Lock, LockMode, execution_ino
from goldrush.protocol.rows import ROOT
from tests.om.serving.stage import FOLDER, errno_of, make, play, staged

NONE, SHARED, EXCLUSIVE = LockMode
DATABASES = {b"db-shm": 128, b"lock.mdb": 0, b"db-lock": 0, b"mdbx.lck": 0, b"db-lck": 0}


def byte(ino, offset, mode, owner=1):
    return Lock(ino, owner, mode, offset, offset)


async def open_database(pm, ino, offset):
    await pm.lock(byte(ino, offset, EXCLUSIVE), False)
    await pm.lock(byte(ino, offset, SHARED), False)


async def databases_stay_on_one_mount(stage):
    a, b = stage.a, stage.b
    files = [(await make(a, name, b"state"), offset) for name, offset in DATABASES.items()]
    for ino, offset in files:
        await open_database(a, ino, offset)
        await a.lock(byte(ino, max(offset - 1, 0), SHARED), False)  # which merges with it
    await stage.fail_over()
    for ino, offset in files:
        assert await errno_of(b.lock(byte(ino, offset, SHARED), True)) == errno.EAGAIN
        await a.lock(Lock(ino, 1, NONE), False)
        await a.lock(byte(ino, offset, SHARED, owner=2), True)
        await a.lock(Lock(ino, 2, NONE), False)
        assert await errno_of(b.lock(byte(ino, offset, SHARED), True)) == errno.EAGAIN
        await open_database(b, ino, offset)
        await b.lock(byte(ino, offset, SHARED, owner=2), True)
        assert await errno_of(a.lock(byte(ino, offset, SHARED), True)) == errno.EAGAIN


async def a_dead_hosts_database_is_taken_over_only_afresh(stage):
    ino = await make(stage.a, b"lock.mdb", b"state")
    await open_database(stage.a, ino, 0)
    stage.mount_a.process.crash()
    await stage.fail_over()
    assert await errno_of(stage.b.lock(byte(ino, 0, SHARED), True)) == errno.EAGAIN
    await open_database(stage.b, ino, 0)


async def a_running_program_is_busy_for_other_mounts(stage):
    a, b = stage.a, stage.b
    ino = await make(a, b"program", b"code")
    await a.lock(Lock(execution_ino(ino), 1, SHARED), False)
    await stage.fail_over()
    assert await errno_of(b.write(ino, 0, b"x")) == errno.ETXTBSY
    assert await errno_of(b.append(ino, b"x")) == errno.ETXTBSY
    assert await errno_of(b.setattr(ino, size=0)) == errno.ETXTBSY
    await b.setattr(ino, mode=0o700)
    await b.lock(Lock(ino, 1, EXCLUSIVE), False)
    write = stage.start(b.write, ino, 0, b"C")
    await trio.sleep(0.1)
    await a.lock(Lock(execution_ino(ino), 1, NONE), False)
    await write.result()
    assert await a.read(ino, 0, 9) == b"Code"


async def growth_and_moves_reach_a_kernel_before_the_call_returns(stage):
    a, b, kernel = stage.a, stage.b, stage.mount_b.kernel
    ino, outer = await make(a, b"log", b"12"), await make(a, b"outer", mode=FOLDER)
    inner = await make(a, b"inner", mode=FOLDER)
    b.follow(ino, 1)
    await b.statfs()
    assert kernel.sizes == {ino: 2}
    await a.append(ino, b"3")
    assert kernel.sizes == {ino: 3}
    b.follow(ino, None)
    await b.statfs()
    await a.append(ino, b"4")
    await a.rename(ROOT, b"log", outer, b"log")
    await a.rename(ROOT, b"inner", outer, b"moved")
    assert (kernel.sizes, kernel.moved, stage.mount_a.kernel.moved) == ({ino: 3}, [inner], [])
    assert await b.locate([inner]) == [Named(outer, b"moved", inner), Named(ROOT, b"outer", outer)]
    await stage.fail_over()
    await b.statfs()
    assert kernel.attaches >= 2


PLANTS = {
    databases_stay_on_one_mount: (shared_memory, "may_join", lambda *_: True),
    a_dead_hosts_database_is_taken_over_only_afresh: (shared_memory, "is_empty", lambda *_: True),
    a_running_program_is_busy_for_other_mounts: (Locks, "is_executed_elsewhere", lambda *_: False),
    growth_and_moves_reach_a_kernel_before_the_call_returns: (
        leases,
        "_take_notices",
        lambda *_: [],
    ),
}


@pytest.mark.parametrize("scenario", PLANTS)
def test_the_scenario_holds_and_finds_its_planted_bug(scenario, monkeypatch):
    play(scenario)
    monkeypatch.setattr(*PLANTS[scenario])
    with pytest.raises((AssertionError, pytest.fail.Exception)):
        play(scenario)


@staged()
async def test_other_locks_on_files_with_such_names_are_shared_as_ever(stage):
    shm, plain = await make(stage.a, b"db-shm", b"state"), await make(stage.a, b"xlock.mdb", b"x")
    empty = await make(stage.a, b"job-lock")
    locks = [Lock(shm, 1, SHARED), Lock(shm, 1, SHARED, flock=True), byte(shm, 127, SHARED)]
    for lock in [*locks, byte(plain, 0, SHARED), byte(empty, 0, SHARED)]:
        await stage.a.lock(lock, False)
        await stage.b.lock(lock, False)


@staged()
async def test_a_write_whose_condition_fails_changes_nothing(stage):
    a, ino = stage.a, await make(stage.a, b"file", b"1234")
    for change in (
        a.write(ino, 3, b"x", only_at_end=True),
        a.append(ino, b"x", only_at=3),
        a.write_back(ino, 0, b"xx", b"13"),
    ):
        assert await errno_of(change) == ASK_AGAIN
    await a.write(ino, 4, b"5", only_at_end=True)
    await a.append(ino, b"6", only_at=5)
    await a.write_back(ino, 0, b"ab", b"12")
    assert await stage.b.read(ino, 0, 9) == b"ab3456"


@staged()
async def test_a_mount_of_the_first_release_is_sent_no_message_that_it_lacks(stage):
    stage.world.host("old").first_release = True
    old = await stage.cluster.mount(host="old")
    await make(stage.a, b"before", mode=FOLDER)
    await stage.a.rename(ROOT, b"before", ROOT, b"after")
    assert (old.kernel.moved, len(stage.mount_b.kernel.moved)) == ([], 1)
