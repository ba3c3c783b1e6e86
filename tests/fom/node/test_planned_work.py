import dataclasses
import errno
from pathlib import Path

import pytest
import trio

from fom.base.errors import UserError
from fom.base.identity import Identity, Role
from fom.model.events import Cause, EventKind
from fom.model.orders import Configure, Delete, Drain, Move, Revoke
from fom.model.status import ServiceState
from fom.node.local_state import plex_path
from fom.node.node import run_node
from tests.fom.node.rig import member, simulated, until


@simulated(seeds=3)
async def test_a_rolling_restart_hardly_pauses(rig):
    for name in "abc":
        await rig.create(name)
    began = trio.current_time()
    for node in list(rig.processes):
        await rig.stop(node)
        await trio.sleep(1)
        await rig.start(node)
        await rig.healthy()
    assert max(rig.kind.longest_pause(name, began) for name in "abc") < 0.1
    events = await rig.events(EventKind.FAILOVER, EventKind.NODE_DOWN, EventKind.OUT_OF_SYNC)
    assert {event.cause for event in events} == {Cause.PLANNED}


@simulated()
async def test_all_nodes_stop_together_without_waiting_for_each_other(rig):
    await rig.create()
    with trio.fail_after(1):
        async with trio.open_nursery() as nursery:
            for node in rig.processes:
                nursery.start_soon(rig.stop, node)
    await rig.start(*rig.processes)
    await rig.healthy()


@pytest.mark.parametrize("copies", [1, 2])
@simulated()
async def test_a_move_takes_the_copy_along_and_removes_the_old_folder(rig, copies):
    before = await rig.create(copies=copies)
    began = trio.current_time()
    await rig.admin.execute(Move("v", "n3"))
    after = (await rig.healthy()).services[0].service
    assert (after.primary, set(after.in_sync)) == ("n3", {"n3", *before.plexes[1:]})
    assert rig.kind.longest_pause("v", began) < 0.1
    await trio.sleep(0.5)
    assert not await rig.has_folder(before.primary, before)
    assert await rig.has_folder("n3", before)


@simulated()
async def test_the_number_of_copies_changes_online(rig):
    before = await rig.create()
    for copies in (3, 1, 2):
        await rig.admin.execute(Configure("v", copies=copies))
        service = (await rig.healthy()).services[0].service
        assert (len(service.in_sync), service.epoch) == (copies, before.epoch)


@simulated(nodes=4, remirror=5)
async def test_a_node_gone_for_long_has_its_copies_rebuilt(rig):
    before = await rig.create()
    rig.kill(before.primary)
    await trio.sleep(4)
    assert (await rig.admin.service("v")).state is ServiceState.DEGRADED
    after = (await rig.healthy(within=3)).services[0].service
    assert before.primary not in after.plexes
    await rig.start(before.primary)
    await trio.sleep(1)
    assert not await rig.has_folder(before.primary, before)


@simulated()
async def test_a_deleted_service_goes_from_absent_nodes_too_and_fails_its_clients(rig):
    service = await rig.create()
    directory = rig.directory()
    rig.kill("n2")
    await trio.sleep(0.5)
    await rig.admin.execute(Delete("v"))
    await rig.admin.create("v", "counter", b"")
    rig.kind.acks.clear()
    await rig.start("n2")
    await trio.sleep(1)
    assert directory.located.failed == "v has been deleted"
    assert [await rig.has_folder(node, service) for node in service.plexes] == [False, False]


@simulated()
async def test_a_node_is_drained_replaced_and_learnt_of_by_clients(rig):
    await rig.create()
    directory = rig.directory()
    with pytest.raises(UserError, match="drain n1"):
        await rig.admin.remove_node("n1")
    await rig.admin.add_node(member("n4"))
    rig.set_members(*rig.config.members, member("n4"))
    await rig.start("n4")
    await rig.admin.execute(Drain("n1", True))
    await trio.sleep(1)
    assert "n1" not in (await rig.healthy()).services[0].service.plexes
    await rig.admin.remove_node("n1")
    await rig.admin.execute(Move("v", "n4"))
    status = await rig.healthy()
    assert [node.member.name for node in status.nodes] == ["n2", "n3", "n4"]
    assert status.master != "n1"
    assert directory.located.address == member("n4").address


@simulated(nodes=[member("n1"), member("n2"), member("w", witness=True)])
async def test_two_servers_and_a_witness_make_a_cluster(rig):
    assert (await rig.create()).plexes == ("n1", "n2")
    with pytest.raises(UserError, match="there are 2"):
        await rig.admin.execute(Configure("v", copies=3))
    with pytest.raises(UserError, match="witness"):
        await rig.admin.execute(Move("v", "w"))
    rig.kill("n1")
    await trio.sleep(0.5)
    assert rig.kind.acks["v"][-1].node == "n2"
    with pytest.raises(UserError, match="last copy of v that is in sync"):
        await rig.admin.remove_node("n2")
    with pytest.raises(UserError, match="no quorum"):
        await rig.admin.remove_node("w")


@simulated(nodes=[member(f"n{n}", zone="ab"[n > 3]) for n in range(1, 6)])
async def test_copies_go_to_different_zones(rig):
    for n in range(6):
        service = await rig.create(f"v{n}")
        assert {rig.config.member(node).zone for node in service.plexes} == {"a", "b"}


@simulated(nodes=4, remirror=6)
async def test_load_evens_out_once_a_node_has_been_back_for_a_while(rig):
    rig.kind.every = 10
    rig.kill("n4")
    for n in range(8):
        await rig.create(f"v{n}")
    await rig.start("n4")
    await trio.sleep(2)
    assert await rig.events(EventKind.PLACED) == []
    await trio.sleep(5)
    services = [each.service for each in (await rig.healthy()).services]
    copies = [sum(node in service.plexes for service in services) for node in rig.processes]
    primaries = [sum(node == service.primary for service in services) for node in rig.processes]
    assert copies == [4] * 4
    assert max(primaries) - min(primaries) <= 2 and min(primaries) >= 1


@simulated()
async def test_one_copy_fails_its_calls_while_its_node_is_dead(rig):
    service = await rig.create(copies=1)
    directory = rig.directory()
    await until(lambda: directory.located is not None)
    rig.kill(service.primary)
    await until(lambda: "only copy of v" in directory.located.failed, within=0.2)
    await rig.start(service.primary)
    await until(lambda: not directory.located.failed)


@simulated()
async def test_a_lost_critical_service_pauses_the_cluster(rig):
    critical = await rig.create("critical", copies=1, critical=True)
    await rig.create()
    directory = rig.directory()
    rig.kill(critical.primary)
    await trio.sleep(0.5)
    assert f"needs {critical.primary}" in directory.located.waiting
    assert (await rig.admin.status()).paused == directory.located.waiting
    served = len(rig.kind.acks["v"])
    await trio.sleep(2)
    assert len(rig.kind.acks["v"]) == served
    await rig.start(critical.primary)
    await rig.healthy()
    assert directory.located.waiting == ""
    events = await rig.events(EventKind.PAUSED, EventKind.UNPAUSED)
    assert [event.kind for event in events] == [EventKind.PAUSED, EventKind.UNPAUSED]


@simulated()
async def test_bad_names_are_refused_with_reasons(rig):
    await rig.create()
    for name, reason in (("v", "exists already"), ("../x", "not a name"), ("", "not a name")):
        with pytest.raises(UserError, match=reason):
            await rig.admin.create(name, "counter", b"")
    with pytest.raises(UserError, match="nothing is called 'w'"):
        await rig.admin.execute(Delete("w"))
    with pytest.raises(UserError, match="no node 'n9'"):
        await rig.admin.execute(Move("v", "n9"))
    missing = rig.directory("w")
    await until(lambda: "nothing is called 'w'" in missing.unknown)


@simulated()
async def test_credentials_are_held_to_their_limits_and_can_be_revoked(rig):
    await rig.create()
    limited = rig.directory(identity=Identity("m", Role.MOUNT, frozenset({"other"})))
    await until(lambda: "not for 'v'" in limited.unknown)
    with pytest.raises(UserError, match="refused this credential"):
        await rig.admin_as(Identity("m", Role.MOUNT)).status()
    await rig.admin.execute(Revoke((7,), "thief"))
    await trio.sleep(0.5)
    rig.store.down = True
    rig.kill(*rig.processes)
    await rig.start(*rig.processes)
    with pytest.raises(UserError, match="revoked"):
        await rig.admin_as(Identity("thief", Role.ADMIN, serial=7)).status()


@simulated()
async def test_status_warns_of_a_certificate_that_will_expire(rig):
    soon = rig.world.host("desk").clock.wall_ns() / 1e9 + 10.5 * 86400
    status = await rig.admin_as(Identity("old", Role.ADMIN, expires=soon)).status()
    assert status.warnings == (
        "the certificate of the admin old (0) on desk expires in 10 days; "
        "run `goldrush credential renew`",
    )


@simulated()
async def test_a_node_refuses_another_clusters_disk(rig):
    await rig.stop("n3")
    machine = rig.world.machine("n3", Identity("n3", Role.NODE))
    config = dataclasses.replace(rig.config, cluster_id="other")
    with pytest.raises(UserError, match="belongs to the cluster test"):
        await run_node(machine, config, "n3", rig.store.client(), [], stop=trio.Event())


@simulated(nodes=5, remirror=3)
async def test_a_move_whose_target_dies_ends_elsewhere(rig):
    await rig.create()
    rig.kind.broken["n5"] = OSError("the disk")
    await rig.admin.execute(Move("v", "n5"))
    assert "n5" not in (await rig.healthy()).services[0].service.plexes


@simulated()
async def test_a_node_that_loses_power_while_stopping_is_heard_again(rig):
    await rig.create()
    rig.store.down = True  # so that it lingers after its goodbye
    with trio.move_on_after(0.3):
        await rig.stop("n2")
    rig.world.host("n2").power_cut()
    rig.store.down = False
    await trio.sleep(2)
    assert (await rig.events(EventKind.NODE_DOWN))[-1].cause is Cause.PLANNED
    await rig.start("n2")
    await rig.healthy()


@simulated()
async def test_a_move_that_no_node_can_take_is_called_off(rig):
    before = await rig.create()
    rig.kind.broken["n3"] = OSError("the disk")
    await rig.admin.execute(Move("v", "n3"))
    await rig.admin.remove_node("n3")
    assert (await rig.healthy()).services[0].service.plexes == before.plexes
    assert "so it stays" in (await rig.events(EventKind.PLACED))[-1].text


@simulated()
async def test_a_half_removed_folder_is_never_used_again(rig):
    service = await rig.create(copies=3)
    await rig.admin.execute(Drain("n3", True))
    disk = rig.processes["n3"].machine.disk
    remnant = Path(plex_path(rig.config, "n3", service.id)) / "remnant"
    await disk.replace_file(remnant, b"of the old copy")
    tries = []

    async def break_off(path):
        tries.append(path)
        raise OSError(errno.EIO, "Input/output error")

    disk.remove_tree = break_off
    await rig.admin.execute(Configure("v", copies=2))
    await until(lambda: tries)
    rig.kill("n3")
    await rig.start("n3")
    await rig.admin.execute(Drain("n3", False))
    await rig.admin.execute(Configure("v", copies=3))
    await trio.sleep(1)
    del disk.remove_tree
    await rig.healthy()
    assert await rig.processes["n3"].machine.disk.read_file(remnant) is None


@simulated(seeds=3)
async def test_a_revoked_credential_cannot_act_through_a_node_that_has_not_heard(rig):
    await rig.create()
    rig.network.partition(["n3"], ["n1", "n2"])
    await rig.admin.execute(Revoke((7,), "thief"))
    thief = rig.admin_as(Identity("thief", Role.ADMIN, serial=7))
    rig.network.partition(["desk"], ["n1", "n2"])

    async def heal():
        await trio.sleep(2.5)
        rig.network.heal()

    rig.world.nursery.start_soon(heal)
    with pytest.raises(UserError, match="revoked"):
        await thief.execute(Delete("v"))
    assert [each.service.name for each in (await rig.healthy()).services] == ["v"]
