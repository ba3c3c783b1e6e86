import errno

import pytest
import trio

from fom.base.errors import UserError
from fom.model.events import Cause, EventKind
from fom.model.orders import ForcePromote, Move
from fom.model.status import ServiceState
from tests.fom.node.rig import simulated, until


def mirror_of(service):
    return next(node for node in service.plexes if node != service.primary)


async def place(rig, primary, mirror):
    """One service on those nodes. The master is n1."""
    await rig.create()
    for node in (mirror, primary):
        await rig.admin.execute(Move("v", node))
        await rig.healthy()
        if node == mirror and primary not in (plexes := (await rig.service()).plexes):
            await rig.admin.execute(Move("v", next(n for n in plexes if n != mirror)))
            await rig.healthy()
    status = await rig.healthy()
    service = status.services[0].service
    assert (status.master, service.primary, mirror_of(service)) == ("n1", primary, mirror)
    return service


@pytest.mark.parametrize("primary", ["n1", "n3"], ids=["also-master", "not-master"])
@pytest.mark.parametrize(
    ("fault", "cause", "limit"),
    [("cut", Cause.SILENCE, 0.75), ("freeze", Cause.SILENCE, 0.75), ("kill", Cause.RESET, 0.1)],
)
@simulated(seeds=2)
async def test_a_lost_primary_is_replaced_in_one_timeout(rig, primary, fault, cause, limit):
    before = await place(rig, primary, "n2")
    directory = rig.directory()
    await trio.sleep(1 + rig.world.random.random())
    began = trio.current_time()
    host = rig.world.host(primary)
    {"cut": lambda: rig.network.cut(primary), "freeze": host.freeze, "kill": host.crash}[fault]()
    await until(lambda: directory.located.service.primary == "n2", within=limit)
    await trio.sleep(1)
    pause = rig.kind.longest_pause("v", began)
    assert pause < limit
    resumed = (await rig.events(EventKind.RESUMED))[-1]
    assert (resumed.cause, resumed.node, resumed.epoch) == (cause, primary, before.epoch + 1)
    assert list(resumed.steps) == ["noticing", "deciding", "levelling"]
    assert resumed.seconds == pytest.approx(pause, abs=0.11)
    assert (await rig.admin.service("v")).needs == (primary,)

    rig.network.heal()
    host.thaw()
    if fault == "kill":
        await rig.start(primary)
    status = await rig.healthy()
    assert status.services[0].service.epoch == before.epoch + 1
    assert await rig.events(EventKind.KEPT) == []
    assert status.master == ("n2" if primary == "n1" else "n1")


@simulated()
async def test_status_says_how_long_a_node_has_been_silent_by_now(rig):
    await rig.healthy()
    rig.network.cut("n3")
    await trio.sleep(20)
    node = next(each for each in (await rig.admin.status()).nodes if not each.up)
    assert node.detail == "has been silent for 20 s"


@simulated()
async def test_a_thawed_master_accuses_nobody(rig):
    await place(rig, "n2", "n3")
    failovers = await rig.events(EventKind.FAILOVER)
    for host in rig.processes.values():
        host.freeze()
    await trio.sleep(30)
    for host in rig.processes.values():
        host.thaw()
        await trio.sleep(0.05)
    await trio.sleep(2)
    await rig.healthy()
    assert await rig.events(EventKind.FAILOVER, EventKind.NODE_DOWN) == failovers


@simulated()
async def test_a_reset_connection_alone_moves_nothing(rig):
    service = await rig.create()
    rig.network.reset(service.primary, endpoint="fom.peer")
    await trio.sleep(2)
    assert await rig.events(EventKind.FAILOVER, EventKind.NODE_DOWN) == []
    assert len(await rig.events(EventKind.MASTER)) == 1


@pytest.mark.parametrize(
    "blocks", [[("n2", "n3")], [("n3", "n2")], [("n2", "n3"), ("n3", "n2")]], ids=str
)
@simulated()
async def test_the_primary_stays_when_it_and_its_mirror_accuse_each_other(rig, blocks):
    before = await place(rig, "n2", "n3")
    for block in blocks:
        rig.network.block(*block)
    await trio.sleep(5)
    after = await rig.service()
    assert (after.primary, after.epoch, after.in_sync) == ("n2", before.epoch, ("n2",))
    (kept,) = await rig.events(EventKind.KEPT)
    assert "n2 and n3 accuse each other" in kept.text
    rig.network.heal()
    await rig.healthy()


@simulated(seeds=2)
async def test_a_primary_that_only_the_master_has_lost_stays_and_can_still_ask(rig):
    before = await place(rig, "n2", "n3")
    rig.network.partition(["n1"], ["n2"])
    await trio.sleep(5)
    assert (await rig.service()).epoch == before.epoch
    assert len(await rig.events(EventKind.MASTER)) == 1
    began = trio.current_time()
    rig.kind.broken["n3"] = OSError(errno.EIO, "Input/output error")
    rig.kind.hosts["n3", "v"].notify()
    await trio.sleep(1)
    assert (await rig.service()).in_sync == ("n2",)
    assert rig.kind.longest_pause("v", began) < 0.1


@simulated()
async def test_a_client_that_reaches_only_the_mirror_moves_nothing(rig):
    before = await place(rig, "n2", "n3")
    rig.network.partition(["client"], ["n1", "n2"])
    directory = rig.directory()
    await until(lambda: directory.located is not None)
    directory.report(before.epoch, "no answer", refused=False)
    await trio.sleep(3)
    assert directory.located.service == before
    (kept,) = await rig.events(EventKind.KEPT)
    assert "client cannot reach the primary n2" in kept.text


@simulated(nodes=5)
async def test_a_stale_mirror_is_never_promoted(rig):
    await place(rig, "n2", "n3")
    rig.kill("n3")
    await trio.sleep(1)
    rig.kill("n2")
    await rig.start("n3")
    await trio.sleep(5)
    status = await rig.admin.service("v")
    assert (status.state, status.needs) == (ServiceState.UNAVAILABLE, ("n2",))
    assert rig.kind.acks["v"][-1].node == "n2"
    assert len(await rig.events(EventKind.UNAVAILABLE)) == 1
    await rig.start("n2")
    await rig.healthy()
    assert (await rig.events(EventKind.RESUMED))[-1].seconds == pytest.approx(5.1, abs=0.2)


@simulated(nodes=5)
async def test_an_operator_may_promote_a_stale_copy_only_as_the_last_resort(rig):
    before = await place(rig, "n2", "n3")
    with pytest.raises(UserError, match="no last resort is needed"):
        await rig.admin.execute(ForcePromote("v", "n3", before.epoch))
    rig.kill("n3")
    await trio.sleep(1)
    rig.kill("n2")
    await rig.start("n3")
    await trio.sleep(1)
    with pytest.raises(UserError, match="n4 is down or has no copy"):
        await rig.admin.execute(ForcePromote("v", "n4", before.epoch))
    await rig.admin.execute(ForcePromote("v", "n3", before.epoch))
    await rig.start("n2")
    after = (await rig.healthy()).services[0].service
    assert (after.primary, after.forced_epoch) == ("n3", before.epoch + 1)


@simulated(nodes=5)
async def test_a_mirror_that_returns_empty_is_not_promoted(rig):
    service = await place(rig, "n2", "n3")
    rig.store.down = True  # so that the record still calls it in sync
    rig.kill("n5")  # The master now waits to write this down, and decides nothing else.
    await trio.sleep(0.1)
    rig.kill("n3", "n2")
    del rig.kind.disks["n3", service.id]
    await rig.start("n3")
    await trio.sleep(1)
    rig.store.down = False
    await trio.sleep(3)
    status = await rig.admin.service("v")
    assert (status.state, status.service.primary) == (ServiceState.UNAVAILABLE, "n2")
    assert "n3" in status.service.in_sync
    await rig.start("n2")
    await rig.healthy()


@pytest.mark.parametrize(
    ("error", "cause"),
    [(OSError(errno.EIO, "Input/output error"), Cause.DISK), (KeyError("bug"), Cause.PROGRAM)],
)
@simulated()
async def test_a_failed_plex_is_failed_over_and_tried_again(rig, error, cause):
    before = await rig.create()
    rig.kind.broken[before.primary] = error
    await trio.sleep(0.5)
    (failover,) = await rig.events(EventKind.FAILOVER)
    assert failover.cause is cause
    assert (await rig.admin.service("v")).state is ServiceState.DEGRADED
    rig.kind.broken.clear()
    await rig.healthy()


@simulated()
async def test_a_power_cut_shows_as_a_new_boot_id(rig):
    await rig.create()
    rig.world.host("n3").power_cut()
    await trio.sleep(1)
    await rig.start("n3")
    await trio.sleep(0.5)
    down, up = (await rig.events(EventKind.NODE_DOWN, EventKind.NODE_UP))[-2:]
    assert (down.node, down.cause, up.node, up.cause) == ("n3", Cause.SILENCE, "n3", Cause.REBOOT)


@simulated(nodes=5)
async def test_three_copies_survive_two_losses_at_once(rig):
    service = await rig.create(copies=3)
    began = trio.current_time()
    for node in service.plexes[:2]:
        rig.network.cut(node)
    await trio.sleep(2)
    assert (await rig.service()).in_sync == service.plexes[2:]
    assert rig.kind.longest_pause("v", began) < 1


@simulated()
async def test_a_flapping_cable_moves_the_primary_once_and_is_then_kept_out(rig):
    service = await rig.create()
    for _ in range(12):
        rig.network.cut(service.primary)
        await trio.sleep(1)
        rig.network.plug(service.primary)
        await trio.sleep(1.5)
    assert len(await rig.events(EventKind.FAILOVER)) == 1
    assert len(await rig.events(EventKind.OUT_OF_SYNC)) <= 4
    await rig.healthy(within=35)


@simulated()
async def test_a_service_whose_first_primary_never_formats_starts_on_its_mirror(rig):
    rig.kind.broken["n1"] = OSError(errno.EIO, "Input/output error")
    await rig.admin.create("v", "counter", b"")
    await trio.sleep(0.5)
    service = await rig.service()
    assert (service.plexes, service.in_sync, service.blank) == (("n1", "n2"), ("n2",), False)
