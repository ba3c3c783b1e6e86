"""Rebuilding and recovering, with real volumes and mounts in the simulator."""

import stat

import pytest
import trio

from fom.base.errors import UserError
from fom.base.identity import Identity, Role
from fom.model import orders
from fom.model.records import holders
from fom.operations import questions
from fom.operations.rebuild import rebuild
from fom.operations.recover import recover
from fom.peers import record_cache
from fom.protocol.messages import DIRECTORY, Ping, Refound
from fom.rpc.dialer import Dialer
from fom.rpc.generation import Generation, GenerationGuard
from fom.rpc.message import Refused
from tests.fom.operations.rig import Agree, Declined, decline, member, read, scenario, write
from tools.lib.simulator.world.processes import ProcessDied

ALL = "n1", "n2", "n3"
THIEF = Identity("thief", Role.ADMIN, serial=7)


async def lose_etcd(cluster, wiped=(), down=()):
    await trio.sleep(0.1)
    cluster.kill(*cluster.nodes)
    cluster.data.clear()
    cluster.wipe(*wiped)
    await cluster.start(*(name for name in cluster.nodes if name not in down))
    await trio.sleep(3)


async def recovered(cluster, **options):
    asked = Agree()
    await recover(cluster.admin, asked, **{"revoked": (), "node_serials": {}} | options)
    return asked[0]


async def remembers_revocation_and_members(cluster):
    await cluster.create_volume(copies=3)
    await cluster.admin.execute(orders.Revoke((THIEF.serial,), "thief"))
    await cluster.admin.execute(orders.AddNode(member("n4", voter=False, witness=True)))
    await cluster.admin.execute(orders.Drain("n2", True))
    await lose_etcd(cluster, wiped=["n1", "n2"], down=["n3"])
    await cluster.admin.execute(orders.Revoke((8,), "another"))
    await cluster.start("n3")
    await trio.sleep(3)
    await lose_etcd(cluster, wiped=["n3"])  # so the others must have learnt it from n3
    nodes = {node.member.name: node.draining for node in (await cluster.admin.status()).nodes}
    assert nodes == {"n1": False, "n2": True, "n3": False, "n4": False}
    for serial in (THIEF.serial, 8):
        for each in cluster.config.members:
            thief = cluster.admin_as(Identity("thief", Role.ADMIN, serial=serial))
            with pytest.raises(UserError, match="revoked"):
                await thief.call_node(each, Ping())


test_what_one_node_remembers_outlives_the_store = scenario(seeds=3)(
    remembers_revocation_and_members
)


def test_a_node_that_takes_any_newer_record_is_found_out(monkeypatch):
    monkeypatch.setattr(record_cache, "inherit", lambda heard, own: heard)
    with pytest.raises(AssertionError):
        scenario()(remembers_revocation_and_members)(0)


@scenario()
async def test_a_rebuild_goes_on_from_the_mirror_if_the_primary_was_wiped(cluster):
    service = await cluster.create_volume()
    await write(cluster, b"kept")
    await lose_etcd(cluster, wiped=["n1", "n3"])
    with pytest.raises(UserError, match="no record of shared, so n2 may have the only copy"):
        await questions.check_removal(cluster.admin, Agree(), "n2")
    assert "n2 leads it" in (await rebuild(cluster.admin, decline, revoked=()))["shared"]
    await cluster.wait_healthy()
    assert (await cluster.record("shared")).forced_epoch > service.epoch
    assert await read(cluster) == b"kept"


@scenario()
async def test_a_rebuild_sees_that_the_primary_is_an_old_image(cluster):
    await cluster.create_volume()
    await write(cluster, b"old")
    await trio.sleep(1)
    disk = cluster.world.host("n1").disk
    image = disk.after_power_cut(cluster.world.random)
    await write(cluster, b"new")
    cluster.kill(*ALL)
    disk.files, disk.used = image.files, image.used
    await lose_etcd(cluster)
    await rebuild(cluster.admin, decline, revoked=())
    assert await read(cluster) == b"new"


@scenario()
async def test_a_stale_copy_that_is_the_last_is_named_and_cannot_be_removed(cluster):
    await cluster.create_volume()
    await write(cluster, b"old")
    cluster.kill("n2")
    await write(cluster, b"new")
    await lose_etcd(cluster, wiped=["n1"])
    step = "`goldrush volume promote shared n2`"
    assert step in (await rebuild(cluster.admin, decline, revoked=()))["shared"]
    await trio.sleep(1)
    found = await cluster.admin.service("shared")
    assert step in found.reason
    assert found.needs == ("n2",)
    with pytest.raises(UserError, match="n2 may have the best copy of shared"):
        await questions.check_removal(cluster.admin, Agree(), "n2")
    await questions.promote(cluster.admin, Agree(), "shared", "n2")
    assert await read(cluster) == b"old"


@scenario()
async def test_a_volume_that_has_lost_every_copy_is_named(cluster):
    await cluster.create_volume()
    await lose_etcd(cluster, wiped=["n1", "n2"])
    assert "no current record of shared" in (await cluster.admin.status()).warnings[0]
    assert "EVERY COPY IS LOST" in (await rebuild(cluster.admin, decline, revoked=()))["shared"]
    await trio.sleep(1)
    assert "every copy is lost" in (await cluster.admin.service("shared")).reason


@scenario()
async def test_a_rebuild_keeps_two_volumes_that_have_come_to_share_a_name(cluster):
    first = await cluster.create_volume(copies=1)
    await write(cluster, b"first")
    await lose_etcd(cluster, wiped=["n2", "n3"], down=["n1"])
    await cluster.admin.create("shared", "total", b"", copies=1)
    await cluster.start("n1")
    await trio.sleep(3)
    await rebuild(cluster.admin, decline, revoked=())
    assert await read(cluster, f"shared-{first.id[:8]}") == b"first"


@pytest.mark.parametrize("survivor", ["n1", "n2"])
@pytest.mark.parametrize("restart", [False, True])
@scenario()
async def test_a_mount_works_on_after_a_recovery_and_the_cluster_grows(cluster, survivor, restart):
    before = await cluster.create_volume()
    mount = await cluster.mount(host="a")
    await write(cluster, b"kept")
    lost = [name for name in ALL if name != survivor]
    cluster.kill(*(ALL if restart else lost))
    await cluster.start(*[survivor] * restart)
    with pytest.raises(Declined, match="must stay off until they are wiped"):
        await recover(cluster.admin, decline, revoked=(), node_serials={})
    assert f"shared: goes on from the copy on {survivor}" in await recovered(cluster)
    after = await cluster.record("shared")
    assert after.epoch > after.forced_epoch > before.epoch + 10**6
    assert holders(after) == (survivor,)
    await mount.pm.create(1, b"later", stat.S_IFREG | 0o644, 0, 0)
    cluster.wipe(*lost)
    for name in lost:
        await cluster.admin.add_node(member(name))
        await cluster.start(name)
    await cluster.wait_healthy()
    cluster.kill(survivor)
    assert await read(cluster) == b"kept"


@scenario(members=[member("n1"), member("n2"), member("n3", witness=True)])
async def test_a_witness_alone_names_the_lost_volumes_and_can_be_grown(cluster):
    await cluster.create_volume(critical=True)
    await trio.sleep(0.1)
    cluster.kill("n1", "n2")
    assert "shared: EVERY COPY IS LOST (they were on n1, n2)" in await recovered(cluster)
    await cluster.wait_healthy()
    cluster.wipe("n1")
    await cluster.admin.add_node(member("n1"))
    await cluster.start("n1")
    await trio.sleep(1)
    await cluster.admin.create("shared", "total", b"", copies=1)
    assert await cluster.add("shared", 1) == 1


@scenario(members=[member("n1"), member("n2", voter=False), member("n3", voter=False)])
async def test_a_survivor_becomes_a_voter_if_none_is(cluster):
    await cluster.create_volume()
    await write(cluster, b"kept")
    cluster.kill("n1")
    await recovered(cluster)
    await cluster.wait_healthy()
    assert await read(cluster) == b"kept"


@scenario()
async def test_a_working_cluster_is_not_recovered(cluster):
    cluster.kill("n1")
    with pytest.raises(UserError, match="needs no recovery"):
        await recovered(cluster)


@scenario(members=[member(f"n{n}", voter=n < 5) for n in range(1, 6)], seeds=2)
async def test_a_recovery_that_was_cut_short_is_completed_by_the_next(cluster):
    await cluster.create_volume()
    await cluster.admin.execute(orders.Move("shared", "n5"))
    await cluster.wait_healthy()
    await write(cluster, b"kept")
    cluster.kill("n1", "n2")
    call_node = cluster.admin.call_node

    async def lose_one(to, message):
        if isinstance(message, Refound) and to.name == "n5":
            await trio.sleep(1)
            raise UserError("n5 does not answer")
        return await call_node(to, message)

    cluster.admin.call_node = lose_one
    with pytest.raises(UserError, match="cut short"):
        await recovered(cluster)
    cluster.admin.call_node = call_node
    await trio.sleep(5)
    assert not cluster.last_words
    await recovered(cluster)
    await cluster.wait_healthy()
    assert await read(cluster) == b"kept"


async def old_nodes_stop(cluster, meeting):
    await cluster.create_volume(copies=3)
    await write(cluster, b"old")
    await cluster.mount(host="a")
    cluster.kill("n1", "n2")
    await recovered(cluster)
    await write(cluster, b"new")
    if meeting == "mount":
        cluster.world.network.partition(["n1", "n2"], ["n3"])
        cluster.kill("n3")
    await cluster.start("n1", "n2")
    if meeting == "mount":
        await cluster.mount(host="a", ready=False)  # it remembers the generation
    await trio.sleep(5)
    assert sorted(cluster.last_words) == ["n1", "n2"], "an old node runs on"
    cluster.world.network.heal()
    with pytest.raises(ProcessDied):
        await cluster.start("n1")
    assert "recovered without this node" in cluster.last_words["n1"]
    await cluster.start(*["n3"] * (meeting == "mount"))
    assert await read(cluster) == b"new"


test_an_old_node_stops_for_good_when_it_meets_the_new_generation = pytest.mark.parametrize(
    "meeting", ["node", "mount"]
)(scenario()(old_nodes_stop))


def test_a_handshake_that_ignores_generations_is_found_out(monkeypatch):
    monkeypatch.setattr(GenerationGuard, "meet", lambda *_: None)
    with pytest.raises(AssertionError, match="an old node runs on"):
        scenario()(old_nodes_stop)(0, meeting="node")


@scenario()
async def test_a_mount_cannot_stop_a_node_by_claiming_a_generation(cluster):
    await cluster.create_volume()
    machine = cluster.world.machine("a", Identity("a", Role.MOUNT))
    dialer = Dialer(machine, cluster.world.nursery)
    for proof in (b"", Generation.proven(5, b"a guess").proof):
        dialer.generation.own = Generation(5, proof)
        with pytest.raises(Refused, match="as it was before"):
            await dialer.dial(cluster.config.members[0].address, DIRECTORY)
    await trio.sleep(1)
    assert not cluster.last_words
