"""ACLs and O_TMPFILE on a simulated cluster: beside old releases, and as orphans."""

import errno

import pytest
import trio

from fom.base.errors import UserError
from goldrush.protocol.calls import Writer
from goldrush.protocol.feed import ReadFeed
from goldrush.protocol.rows import ROOT
from goldrush.protocol.sessions import Orphaned
from tests.om.serving.stage import FILE, errno_of, make, staged
from tests.om.snapshots.rig import with_operator
from tools.lib.common.acl_text import packed
from tools.lib.simulator.scenario.cluster import start_cluster
from tools.lib.simulator.world.world import simulate

ACL, PLAIN = packed("u::rw-,u:7:r--,g::---,m::r--,o::---"), packed("u::rwx,g::r-x,o::---")


async def tmpfile(pm, linkable=True):
    ino = (await pm.newer.create_unnamed(ROOT, FILE, 0, 0, linkable=linkable)).ino
    pm.hold(ino)
    return ino


async def inode_count(pm):
    await trio.sleep(3)
    return (await pm.statfs()).inodes


@staged()
async def test_an_acl_waits_for_old_mounts_to_leave_and_then_keeps_them_out(stage):
    ino = await make(stage.a, b"f")
    stage.world.host("old").first_release = True
    old = await stage.cluster.mount(host="old")
    assert await errno_of(stage.a.newer.set_acl(ino, ACL)) == errno.EOPNOTSUPP
    assert any("the mount on old" in event.text for event in await stage.cluster.admin.events())
    assert (await stage.a.newer.set_acl(ino, PLAIN)).mode & 0o777 == 0o750
    old.process.crash()
    await trio.sleep(1.5 * stage.cluster.config.timings.session)
    await stage.a.newer.set_acl(ino, ACL)
    assert stage.mount_b.kernel.acls == {ino: ACL}
    with pytest.raises(UserError, match="uses the feature acls"):
        await stage.cluster.mount(host="old")


def test_an_old_primary_refuses_the_new_calls_and_keeps_the_connection():
    async def main(world):
        for node in ("n1", "n2", "n3"):
            world.host(node).first_release = True
        cluster = await start_cluster(world, 3)
        await cluster.create_volume()
        pm = (await cluster.mount(host="a")).pm
        assert await errno_of(pm.newer.set_acl(ROOT, PLAIN)) == errno.EOPNOTSUPP
        assert await errno_of(tmpfile(pm)) == errno.EOPNOTSUPP
        await pm.setattr(ROOT, mode=0o700)
        assert pm.counters()["attaches"] == 1

    simulate(main)


@staged()
async def test_what_linux_would_not_send_as_an_acl_is_refused(stage):
    ino, set_acl = await make(stage.a, b"f"), stage.a.newer.set_acl
    backwards, no_mask = packed("o::---,g::---,u::rw-"), packed("u::rw-,u:7:r--,g::---,o::---")
    for bad in (b"x", ACL[:-1], ACL[:4], ACL + ACL[-8:], backwards, no_mask):
        assert await errno_of(set_acl(ino, bad)) == errno.EINVAL
    assert await errno_of(set_acl(ino, ACL + bytes(4096))) == errno.E2BIG
    assert await errno_of(set_acl(ino, ACL, default=True)) == errno.EACCES
    plain_attribute = stage.a.setxattr(ino, b"system.posix_acl_access", ACL)
    assert await errno_of(plain_attribute) == errno.EOPNOTSUPP


@staged()
async def test_a_kernel_that_says_nothing_of_setgid_has_the_callers_groups_decide(stage):
    ino = await make(stage.a, b"f", mode=FILE | 0o2000)
    assert await errno_of(stage.a.newer.set_acl(ino, ACL, writer=Writer(5))) == errno.EAGAIN
    assert (await stage.a.newer.set_acl(ino, ACL, writer=Writer(5, [0]))).mode & 0o2000
    assert not (await stage.a.newer.set_acl(ino, ACL, writer=Writer(5, []))).mode & 0o2000


@staged()
async def test_a_tmpfile_is_freed_at_its_release_unless_it_was_linked(stage):
    dropped, linked, exclusive = [await tmpfile(stage.a, each) for each in (True, True, False)]
    await stage.fail_over()
    assert await inode_count(stage.b) == 4
    assert await errno_of(stage.a.link(exclusive, ROOT, b"f")) == errno.ENOENT
    await stage.a.link(linked, ROOT, b"f")
    for ino in (dropped, linked, exclusive):
        stage.a.release(ino)
    assert await inode_count(stage.b) == 2
    await stage.b.unlink(ROOT, b"f")
    assert await inode_count(stage.b) == 1


@staged()
async def test_only_its_maker_is_asked_to_release_a_linkable_tmpfile_and_its_death_frees_it(stage):
    await tmpfile(stage.a)
    await stage.fail_over()
    assert Orphaned.__name__ not in stage.b.counters()
    stage.mount_a.process.crash()
    await trio.sleep(1.5 * stage.cluster.config.timings.session)
    assert await inode_count(stage.b) == 1


@with_operator()
async def test_a_mounted_snapshot_hears_of_no_change_to_the_live_volume(stage, operator):
    await operator.create("old")
    frozen = await stage.cluster.mount(host="c", snapshot="old", read_only=True)
    await stage.a.newer.set_acl(ROOT, ACL)
    assert (stage.mount_b.kernel.acls, frozen.kernel.acls) == ({ROOT: ACL}, {})
    assert await errno_of(frozen.pm.newer.read_feed(ReadFeed(ROOT, None, 0))) == errno.EROFS
