"""Deleting and undeleting, the questions before a removal, and what the events and warnings say."""

import dataclasses

import pytest
import trio
from msgspec.structs import replace

from fom.base.errors import UserError
from fom.base.identity import Identity, Role
from fom.model import orders
from fom.model.events import EventKind, Operator
from fom.operations import questions
from fom.operations.rebuild import rebuild
from goldrush.protocol.calls import CallError
from goldrush.volume.ondisk.objects import object_name, offset_of
from tests.fom.operations.rig import Agree, Declined, decline, member, read, scenario, write
from tests.fom.operations.test_recovery import lose_etcd

DAY = 86400


async def deleted(cluster, name="shared", *, now=False):
    await questions.delete(cluster.admin, Agree(), name, now=now)
    await trio.sleep(0.5)


def copies(cluster, service):
    return [node for node in service.plexes if cluster.has_copy(node, service)]


@pytest.mark.parametrize("meanwhile", ["nothing", "restart", "rebuild"])
@scenario()
async def test_a_deleted_volume_comes_back_whole_beside_a_new_one_of_its_name(cluster, meanwhile):
    service = await cluster.create_volume()
    await write(cluster, b"first")
    await deleted(cluster)
    await cluster.create_volume()
    if meanwhile == "restart":
        cluster.kill("n1", "n2", "n3")
        await cluster.start("n1", "n2", "n3")
    elif meanwhile == "rebuild":
        await lose_etcd(cluster)
        await rebuild(cluster.admin, decline, revoked=())
    await write(cluster, b"second")
    with pytest.raises(UserError, match="exists already"):
        await cluster.admin.execute(orders.Undelete(service.id, "shared"))
    await cluster.admin.execute(orders.Undelete(service.id, "old"))
    await cluster.wait_healthy()
    assert (await read(cluster, "old"), await read(cluster)) == (b"first", b"second")


@scenario()
async def test_the_question_names_the_mounts_and_they_work_again_after_an_undelete(cluster):
    service = await cluster.create_volume()
    mount = await cluster.mount(host="a", identity=Identity("web", Role.MOUNT, serial=1))
    with pytest.raises(Declined, match="these mounts will get errors: web on a"):
        await questions.delete(cluster.admin, decline, "shared", now=False)
    await deleted(cluster)
    await cluster.admin.execute(orders.Undelete(service.id, "shared"))
    await cluster.wait_healthy()
    await mount.pm.create(1, b"later", 0o100644, 0, 0)


@pytest.mark.parametrize("why", ["now", "asked later", "time", "space"])
@scenario()
async def test_a_deleted_volume_is_erased_when(cluster, why):
    service = await cluster.create_volume()
    if why == "time":
        await cluster.admin.execute(orders.Delete("shared", keep_seconds=3))
    else:
        await deleted(cluster, now=why == "now")
    await trio.sleep(2)
    assert copies(cluster, service) == ([] if why == "now" else ["n1", "n2"])
    if why == "asked later":
        await deleted(cluster, now=True)
    elif why == "space":
        cluster.world.host("n2").disk.fill(free=1000)
    await trio.sleep(3)
    assert copies(cluster, service) == []
    with pytest.raises(UserError, match="no longer kept"):
        await cluster.admin.execute(orders.Undelete(service.id, "shared"))


@scenario()
async def test_no_more_deleted_volumes_are_erased_than_makes_room(cluster):
    older = await cluster.create_volume(copies=3)
    await write(cluster, bytes(range(256)) * 4096)
    await deleted(cluster)
    newer = await cluster.create_volume(copies=3)
    await deleted(cluster)
    disk = cluster.world.host("n2").disk
    disk.fill(free=disk.used // 20)
    await trio.sleep(5)
    assert (len(copies(cluster, older)), len(copies(cluster, newer))) == (0, 3)


@scenario()
async def test_a_delete_says_so_if_an_old_node_would_erase_it_at_once(cluster):
    cluster.kill("n3")
    cluster.world.host("n3").first_release = True
    await cluster.start("n3")
    await cluster.create_volume()
    with pytest.raises(Declined, match="cannot be undeleted"):
        await questions.delete(cluster.admin, decline, "shared", now=False)


@scenario()
async def test_removing_a_node_asks_only_if_something_would_be_given_up(cluster):
    await cluster.create_volume("gone", copies=1)
    await deleted(cluster, "gone")
    await cluster.create_volume()
    await cluster.admin.execute(orders.Move("shared", "n2"))
    await cluster.wait_healthy()
    await questions.check_removal(cluster.admin, decline, "n3")
    with pytest.raises(Declined, match="n1 is up, and holds copies of shared"):
        await questions.check_removal(cluster.admin, decline, "n1", replacing=True)
    cluster.kill("n1")
    await trio.sleep(2)
    assert await questions.check_removal(cluster.admin, decline, "n1", replacing=True) == ["gone"]
    await cluster.admin.remove_node("n1")
    await trio.sleep(0.5)
    assert (await cluster.admin.status()).deleted == ()


@scenario(members=5)
async def test_promoting_a_stale_copy_says_if_another_is_newer(cluster):
    await cluster.create_volume(copies=3)
    for node in ("n2", "n3"):
        await write(cluster, node.encode())
        cluster.kill(node)
    await write(cluster, b"last")
    cluster.kill("n1")
    await cluster.start("n2", "n3")
    await trio.sleep(3)
    with pytest.raises(Declined, match="n3 has a NEWER copy of shared"):
        await questions.promote(cluster.admin, decline, "shared", "n2")


@scenario()
async def test_events_say_who_gave_each_order_and_from_where(cluster):
    await cluster.create_volume()
    admin = cluster.admin_as(Identity("kim", Role.ADMIN, serial=5), host="laptop")
    admin.use_members(cluster.config.members[2:])  # not the master, so the order is passed on
    last = (await admin.events())[-1].number
    await admin.execute(orders.Configure("shared", copies=3))
    await cluster.wait_healthy()
    events = await admin.events(after=last)
    assert [(each.kind, each.operator) for each in events if each.operator] == [
        (EventKind.CHANGED, Operator("kim", 5, "laptop"))
    ]
    assert "copies from 2 to 3" in events[0].text
    assert len(events) > 1


@scenario()
async def test_expiry_warnings_follow_the_certificates_that_are_in_use(cluster):
    async def warnings():
        await trio.sleep(4)
        return [line.partition("; ")[0] for line in (await cluster.admin.status()).warnings]

    await cluster.create_volume()
    now = cluster.world.host("n1").clock.wall_ns() / 1e9
    soon = Identity("web", Role.MOUNT, serial=1, expires=now + 10.5 * DAY)
    a, b = [await cluster.mount(host=host, identity=soon) for host in "ab"]
    await cluster.mount(host="c", identity=replace(soon, serial=2, expires=now + 99 * DAY))
    assert await warnings() == ["the certificate of the mount web (1) on a, b expires in 10 days"]
    a.process.identity = replace(soon, expires=now + 99 * DAY)  # as a renewal does
    assert await warnings() == ["the certificate of the mount web (1) on b expires in 10 days"]
    await b.unmount()
    assert await warnings() == []
    now = cluster.world.host("n1").clock.wall_ns() / 1e9
    await cluster.mount(host="d", identity=replace(soon, serial=3, expires=now + 2))
    assert await warnings() == ["the certificate of the mount web (3) on d has expired"]
    await cluster.admin.execute(orders.Revoke((3,), "web"))
    assert await warnings() == []


@scenario(members=[member("n1"), member("n2", voter=False)])
async def test_a_client_finds_the_cluster_after_every_node_of_its_config_has_gone(cluster):
    await cluster.admin.create("total", "total", b"", copies=1)
    await cluster.admin.execute(orders.Move("total", "n2"))
    await cluster.wait_healthy()
    everyone = cluster.config
    cluster.config = dataclasses.replace(everyone, members=everyone.members[:1])
    assert await cluster.add("total", 1, linger=1) == 1
    cluster.world.network.block("client", "n1")
    assert await cluster.add("total", 1) == 2


@pytest.mark.parametrize("mirror_is_down", [False, True])
@scenario()
async def test_damage_is_given_up_on_only_if_every_copy_was_asked(cluster, mirror_is_down):
    service = await cluster.create_volume()
    ino = await write(cluster, bytes(range(256)) * 16)
    for node in service.plexes:  # so that the block is in its file, and no longer in memory
        await trio.sleep(3)
        await cluster.stop_node(node)
        await cluster.start(node)
        await cluster.wait_healthy()
    primary, (mirror,) = cluster.primary_of(), cluster.mirrors_of()
    if mirror_is_down:
        cluster.kill(mirror)
        await trio.sleep(2)
    for node in [primary] if mirror_is_down else service.plexes:
        files = cluster.world.host(node).disk.files
        (stored,) = (each for name, each in files.items() if name.endswith(object_name(ino)))
        stored.flip(offset_of(0) + 7)
    with pytest.raises(CallError):
        await read(cluster)
    await trio.sleep(0.5)
    told = " ".join(event.text for event in await cluster.admin.events())
    assert ("overwrite or delete it" in told) != mirror_is_down
    assert (f"{mirror} may still have the data" in told) == mirror_is_down
