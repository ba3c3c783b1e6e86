import errno
import gc
from contextlib import ExitStack
from functools import partial
from unittest import mock

import pytest
import trio

from fom.base.errors import UserError
from fom.base.identity import Identity, Role
from fom.model.orders import Move, Revoke
from fom.protocol.messages import Accuse
from fom.rpc.connection import Request
from goldrush.om.mirroring import rules
from goldrush.om.serving import session_table
from goldrush.om.serving.session import InFlightCall
from goldrush.protocol.calls import Append, Link
from goldrush.protocol.locks import Lock, LockMode
from goldrush.protocol.records import BLOCK, MAX_IO
from goldrush.protocol.rows import RAW_DISK, ROOT
from goldrush.protocol.sessions import Claim
from goldrush.protocol.settings import Settings
from goldrush.volume.engine.engine import Engine
from tests.om.serving.stage import errno_of, make, names_in, play, staged
from tools.lib.simulator.world.frames import Reply


async def inodes_after_a_while(pm):
    await trio.sleep(2)
    return (await pm.statfs()).inodes


@staged()
async def test_an_unlinked_file_lives_across_failovers_until_its_last_handle_goes(stage):
    file = await make(stage.a, b"file", b"data")
    stage.b.hold(file)
    await stage.a.unlink(ROOT, b"file")
    for _ in range(2):
        await stage.fail_over()
        assert await inodes_after_a_while(stage.a) == 2
        assert await stage.b.read(file, 0, 10) == b"data"
    assert file in stage.mount_b.kernel.unlinked_inos
    stage.b.release(file)
    assert await inodes_after_a_while(stage.a) == 1
    assert await errno_of(stage.b.getattr(file)) == errno.ESTALE


@staged()
async def test_a_mount_that_leaves_does_not_accuse_the_primary(stage):
    mounts = [await stage.cluster.mount("shared", f"m{number}") for number in range(24)]
    await trio.sleep(1)
    told = stage.frames("fom.directory")
    for mount in mounts:
        await mount.unmount()
    assert Accuse not in told


@staged()
async def test_a_dead_mounts_unlinked_files_are_freed_once_it_has_expired(stage):
    file = await make(stage.a, b"file", b"data")
    stage.b.hold(file)
    await stage.a.unlink(ROOT, b"file")
    stage.mount_b.process.crash()
    assert await inodes_after_a_while(stage.a) == 2
    await trio.sleep(stage.cluster.config.timings.session)
    assert await inodes_after_a_while(stage.a) == 1


@staged()
async def test_a_mount_that_was_cut_off_for_long_works_again_but_says_what_is_in_doubt(stage):
    file = await make(stage.a, b"file")
    stage.at(Reply(Append), lambda _: stage.network.cut("a"), host="a")
    in_doubt = stage.start(stage.a.append, file, b"once")
    await trio.sleep(40)
    later = stage.start(make, stage.a, b"later")
    await trio.sleep(1)
    stage.network.plug("a")
    await later.result()
    assert in_doubt.errno == errno.EIO
    assert await stage.a.read(file, 0, 100) == b"once"


@staged()
async def test_no_session_expires_while_the_primary_cannot_serve(stage):
    file = await make(stage.a, b"file")
    await stage.a.lock(Lock(file, 1, LockMode.EXCLUSIVE), False)
    for node in stage.cluster.nodes:
        stage.network.cut(node)
    await trio.sleep(120)
    stage.network.heal()
    assert await stage.b.test_lock(Lock(file, 1, LockMode.SHARED)) is not None
    await stage.a.getattr(file)
    assert stage.mount_a.kernel.session_losses == []


@staged(timeout=2.0)
async def test_with_a_timeout_a_call_fails_and_never_lands_later(stage):
    file = await make(stage.a, b"file")
    await stage.b.lock(Lock(file, 1, LockMode.EXCLUSIVE), False)
    waiter = stage.start(stage.a.lock, Lock(file, 1, LockMode.SHARED), True)
    await trio.sleep(10)
    assert not waiter.done.is_set()
    stage.network.cut("a")
    stage.network.reset("a")
    began = trio.current_time()
    assert await errno_of(make(stage.a, b"late")) == errno.EIO
    assert 2 <= trio.current_time() - began < 2.5
    await trio.sleep(1)
    assert waiter.errno == errno.EIO
    stage.network.plug("a")
    await trio.sleep(6)
    assert list(await names_in(stage.a)) == [b"file"]


@staged()
async def test_a_mount_is_told_exactly_when_a_power_cut_has_lost_its_unsynced_calls(stage):
    losses = 0
    for number in range(40):  # what a cut leaves of unsynced writes is the disk's whim
        file = await make(stage.a, b"%d" % number, b"synced")
        await stage.a.fsync()
        for _ in range(8):
            await stage.a.append(file, b"." * 1000)
        for node in stage.cluster.nodes:
            stage.world.host(node).power_cut()
        for node in list(stage.cluster.nodes):
            await stage.cluster.start_node(node)
        await stage.cluster.wait_healthy()
        await trio.sleep(1)
        kept = await stage.a.read(file, 0, 1 << 20)
        assert kept.startswith(b"synced")
        losses += len(kept) < 8006
        assert stage.mount_a.kernel.session_losses == [None] * losses
        if losses and number >= 5:
            break
    assert losses


@staged()
async def test_the_primary_holds_a_read_only_credential_to_reading(stage):
    reader = Identity("c", Role.MOUNT, read_only=True)
    with pytest.raises(UserError, match="may only read"):
        await stage.cluster.mount(host="c", identity=reader)
    mount = await stage.cluster.mount(host="d", identity=reader, read_only=True)
    assert await errno_of(make(mount.pm, b"file")) == errno.EROFS
    assert await names_in(mount.pm) == {}


@staged()
async def test_the_calls_of_a_mount_whose_credential_is_revoked_fail(stage):
    mount = await stage.cluster.mount(host="c", identity=Identity("c", Role.MOUNT, serial=7))
    file = await make(stage.a, b"file")
    await stage.a.lock(Lock(file, 1, LockMode.EXCLUSIVE), False)
    waiter = stage.start(mount.pm.lock, Lock(file, 1, LockMode.SHARED), True)
    await stage.cluster.admin.execute(Revoke((7,), "c"))
    await trio.sleep(4)
    assert waiter.errno == errno.EIO
    assert await errno_of(mount.pm.getattr(file)) == errno.EIO


@staged(settings=Settings(size_limit=8 * BLOCK))
async def test_a_full_volume_refuses_growth_until_something_is_deleted(stage):
    full, other = await make(stage.a, b"full", bytes(8 * BLOCK)), await make(stage.a, b"other")
    assert await errno_of(stage.a.write(other, 0, b"x")) == errno.ENOSPC
    await stage.a.write(full, 100, b"in place")
    assert (await stage.b.statfs()).free_bytes == 0
    await stage.a.unlink(ROOT, b"full")
    await stage.a.write(other, 0, b"x")
    assert (await stage.b.statfs()).free_bytes == 7 * BLOCK


@staged()
async def test_a_raw_volume_has_one_writer_and_one_that_was_forced_out_never_writes(stage):
    await stage.cluster.create_volume("disk", Settings(raw_size=1 << 20))
    with pytest.raises(UserError, match="is a raw volume"):
        await stage.cluster.mount("disk", "f")
    old = await stage.cluster.mount("disk", "c", claim=Claim.EXCLUSIVE)
    assert await errno_of(old.pm.write(RAW_DISK, 1 << 20, b"past")) == errno.ENOSPC
    assert await errno_of(make(old.pm, b"file")) == errno.EPERM
    with pytest.raises(UserError, match="attached on c"):
        await stage.cluster.mount("disk", "d", claim=Claim.SHARED)
    stage.network.cut("c")
    late = stage.start(old.pm.write, RAW_DISK, 0, b"old")
    new = await stage.cluster.mount("disk", "e", claim=Claim.FORCE)
    await new.pm.write(RAW_DISK, 0, b"new")
    stage.network.plug("c")
    await late.done.wait()
    assert late.errno == await errno_of(old.pm.write(RAW_DISK, 0, b"old")) == errno.EIO
    assert await new.pm.read(RAW_DISK, 0, 3) == b"new"
    await new.unmount()
    for host in "gh":
        await stage.cluster.mount("disk", host, claim=Claim.SHARED)


@pytest.mark.parametrize("meanwhile", ["takeover", "reconnection", "failover", "earlier failover"])
def test_a_new_holder_of_a_raw_volume_waits_out_the_lease_of_any_earlier_one(meanwhile):
    async def scenario(stage):
        cluster = stage.cluster
        await cluster.create_volume("disk", Settings(raw_size=1 << 20))
        old = await cluster.mount("disk", "c", claim=Claim.EXCLUSIVE)
        for _ in range(30):
            await old.pm.getattr(RAW_DISK)
            await trio.sleep(0.05)
        stage.network.cut("c")
        assert await answers_from_its_cache(old.pm)
        move = Move("disk", cluster.mirrors_of("disk")[0])
        if meanwhile == "earlier failover":
            await cluster.admin.execute(move)
        new = await cluster.mount("disk", "d", claim=Claim.FORCE, ready=False)
        await trio.sleep(0.03)
        if meanwhile == "takeover":
            new = await cluster.mount("disk", "e", claim=Claim.FORCE, ready=False)
        elif meanwhile == "reconnection":
            stage.network.reset("d")
        elif meanwhile == "failover":
            stage.start(cluster.admin.execute, move)
        await new.pm.ready()
        await new.pm.write(RAW_DISK, 0, b"new")
        assert not await answers_from_its_cache(old.pm)

    play(scenario)


async def answers_from_its_cache(pm):
    with trio.move_on_after(0.001):
        return bool(await pm.getattr(RAW_DISK))
    return False


@pytest.mark.parametrize("lacking", ["room", "a read lease"])
def test_calls_of_dead_connections_do_not_pile_up_in_a_stall(lacking):
    def held():
        gc.collect()
        return sum(each.weight for each in gc.get_objects() if type(each) is InFlightCall)

    async def scenario(stage):
        cluster, data, before = stage.cluster, bytes(MAX_IO), held()
        file = await make(stage.b, b"file", data)
        await trio.sleep(2)
        with ExitStack() as stall:
            if lacking == "room":
                stall.enter_context(mock.patch.object(Engine, "has_room", return_value=False))
                jobs = [stage.start(stage.a.write, file, 0, data) for _ in range(16)]
            else:
                stall.enter_context(mock.patch.object(rules, "lease_holds", return_value=False))
                jobs = [
                    stage.start(partial(stage.a.read, file, 0, MAX_IO, direct=True))
                    for _ in range(16)
                ]
            for _ in range(9):
                await trio.sleep(0.3)
                stage.network.reset("a", cluster.primary_of())
            await trio.sleep(0.3)
            assert 0 < held() - before <= (1 if lacking == "room" else 4) * 16 * MAX_IO
            assert not any(job.done.is_set() for job in jobs)
        await stage.b.write(file, 0, b"x")
        for job in jobs:
            await job.result()

    play(scenario)


@staged()
async def test_attaches_do_not_pile_up_while_nothing_commits(stage):
    file, mount = await make(stage.a, b"file"), await stage.cluster.mount(host="c")
    with (
        mock.patch.object(session_table, "MAX_UNANSWERED_ATTACHES", 3),
        mock.patch.object(rules, "committed", return_value=0),
    ):
        job = stage.start(mount.pm.write, file, 0, b"late")
        for _ in range(9):
            await trio.sleep(0.3)
            stage.network.reset("c", stage.cluster.primary_of())
        gc.collect()
        requests = [each for each in gc.get_objects() if type(each) is Request]
        assert sum(getattr(each.message, "host", "") == "c" for each in requests) == 3
    await stage.b.fsync()
    await stage.b.write(file, 4, b"r")
    await job.result()
    assert await stage.b.read(file, 0, 9) == b"later"


@staged()
async def test_an_unknown_volume_is_named(stage):
    with pytest.raises(UserError, match="nowhere"):
        await stage.cluster.mount("nowhere", "c")


@staged()
async def test_a_file_is_freed_though_the_retry_of_its_link_is_answered_after_its_removal(stage):
    ino = await make(stage.a, b"file")

    def lose_the_answer(_):
        stage.mount_a.process.freeze()
        stage.crash_primary()

    lost = stage.at(Reply(Link), lose_the_answer)
    linking = stage.start(stage.a.link, ino, ROOT, b"link")
    await lost.wait()
    for name in (b"file", b"link"):
        await stage.b.unlink(ROOT, name)
    stage.a.hold(ino)
    await trio.sleep(0.5)
    stage.mount_a.process.thaw()
    await linking.done.wait()
    stage.a.release(ino)
    assert await inodes_after_a_while(stage.b) == 1
