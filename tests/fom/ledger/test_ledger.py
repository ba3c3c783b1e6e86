"""The ledger of real failover managers, in the simulator."""

import errno

import pytest
import trio

from fom.base.errors import UserError
from fom.ledger.clock import TICK_SECONDS
from fom.ledger.records import Blame
from fom.ledger.statement import Correction
from fom.model.orders import Delete, Move
from tests.fom.node.rig import simulated
from tests.fom.node.test_failover import place

YEAR = 365 * 86400
NODES = ("n1", "n2", "n3")


async def downtime(rig, name="v"):
    (balance,) = (await rig.admin.ledger(name)).balances
    return {blame: seconds for blame, seconds in balance.sums.downtime.items() if seconds}


async def unplanned(rig, name="v"):
    outages = [line.outage for line in (await rig.admin.ledger(name, 100)).lines]
    return [outage for outage in outages if outage.blame is not Blame.PLANNED]


async def total(rig):
    return (await rig.admin.ledger("v")).balances[0].total


async def cut(rig, node):
    rig.network.cut(node)
    await trio.sleep(3)
    rig.network.plug(node)


async def kill(rig, node):
    rig.kill(node)
    await trio.sleep(3)
    await rig.start(node)


async def unpower(rig, *nodes, seconds=3):
    for node in nodes:
        rig.world.host(node).power_cut()
    await trio.sleep(seconds)
    await rig.start(*nodes)


async def break_disk(rig, node):
    rig.kind.broken[node] = OSError(errno.EIO, "Input/output error")
    await trio.sleep(3)
    rig.kind.broken.clear()


@pytest.mark.parametrize("victim", ["primary", "mirror"])
@pytest.mark.parametrize(
    ("fault", "blame"),
    [(cut, Blame.NETWORK), (kill, Blame.SOFTWARE), (unpower, Blame.LIKELY_POWER)],
)
@simulated(seeds=2)
async def test_an_outage_has_its_cause_and_the_length_that_calls_waited(rig, fault, blame, victim):
    service = await rig.create()
    await trio.sleep(1)
    began = trio.current_time()
    await fault(rig, service.plexes[victim == "mirror"])
    await rig.healthy()
    (outage,) = await unplanned(rig)
    assert outage.blame is blame
    assert outage.ended - outage.began == pytest.approx(
        rig.kind.longest_pause("v", began), abs=0.15
    )


@simulated()
async def test_a_failed_disk_is_blamed_and_counted_once(rig):
    service = await rig.create()
    await rig.create("w", copies=3)
    await break_disk(rig, service.primary)
    await rig.healthy()
    (outage,) = await unplanned(rig)
    assert outage.blame is Blame.DISK
    assert "Input/output error" in outage.evidence
    assert (await rig.admin.ledger()).nodes.disk_failures == 1


@simulated(seeds=2)
async def test_moves_and_rolling_restarts_are_planned(rig):
    service = await rig.create()
    await rig.admin.execute(Move("v", service.plexes[1]))
    await rig.healthy()
    for node in NODES:
        await rig.stop(node)
        await trio.sleep(1)
        await rig.start(node)
        await rig.healthy()
    assert set(await downtime(rig)) == {Blame.PLANNED}
    assert (await rig.admin.ledger()).nodes.failures == 0


@simulated(seeds=2)
async def test_a_power_cut_of_all_machines_is_counted_from_the_last_entry(rig):
    await rig.create()
    await trio.sleep(12)
    await unpower(rig, *NODES, seconds=100)
    await rig.healthy()
    assert await downtime(rig) == {
        Blame.POWER: pytest.approx(101 + TICK_SECONDS / 2, abs=1 + TICK_SECONDS / 2)
    }


@simulated(seeds=2)
async def test_stopping_and_rebooting_everything_is_planned(rig):
    await rig.create()
    async with trio.open_nursery() as nursery:
        for node in NODES:
            nursery.start_soon(rig.stop, node)
    await unpower(rig, *NODES, seconds=100)
    await rig.healthy()
    assert await downtime(rig) == {Blame.PLANNED: pytest.approx(101, abs=2)}


@pytest.mark.parametrize("jump", [YEAR, -YEAR])
@simulated()
async def test_clock_jumps_change_no_counter_even_as_the_master_fails(rig, jump):
    service = await rig.create(copies=1)
    before, began = await total(rig), trio.current_time()
    rig.world.host("n1").clock.jump(jump)
    await trio.sleep(7)
    await cut(rig, (await rig.admin.status()).master)
    await rig.healthy()
    down_before = sum((await downtime(rig)).values())
    # An outage that two masters see, whose clocks are years apart.
    rig.kind.broken[service.primary] = OSError(errno.EIO, "Input/output error")
    await trio.sleep(2)
    master = (await rig.admin.status()).master
    rig.world.host(master).clock.jump(2 * jump)
    await trio.sleep(TICK_SECONDS)
    await cut(rig, master)
    await trio.sleep(5)
    assert sum((await downtime(rig)).values()) - down_before == pytest.approx(15, abs=TICK_SECONDS)
    assert await total(rig) - before == pytest.approx(
        trio.current_time() - began, abs=2 * TICK_SECONDS
    )


@simulated()
async def test_a_store_outage_is_no_downtime_and_loses_no_time(rig):
    await rig.create()
    before, began = await total(rig), trio.current_time()
    rig.store.down = True
    await trio.sleep(30)
    rig.store.down = False
    await rig.healthy(30)
    assert await downtime(rig) == {}
    assert await total(rig) - before == pytest.approx(trio.current_time() - began, abs=0.2)


@simulated(seeds=2)
async def test_a_doubtful_store_doubles_no_outage(rig):
    await place(rig, "n2", "n3")
    rig.store.doubt = 0.4
    for _ in range(3):
        await kill(rig, (await rig.service()).primary)
        await rig.healthy(60)
    assert [outage.blame for outage in await unplanned(rig)] == [Blame.SOFTWARE] * 3


@simulated()
async def test_a_paused_cluster_is_downtime_for_every_service(rig):
    await rig.create("other", copies=1)
    critical = await rig.create(copies=1, critical=True)
    assert critical.primary != (await rig.service("other")).primary
    await unpower(rig, critical.primary, seconds=10)
    await rig.healthy()
    assert await downtime(rig, "other") == {Blame.LIKELY_POWER: pytest.approx(10, abs=1)}


@simulated()
async def test_a_correction_outlasts_later_evidence_and_the_master(rig):
    await place(rig, "n2", "n3")
    rig.world.host("n2").power_cut()
    await trio.sleep(3)
    (outage,) = await unplanned(rig)
    await rig.admin.correct(Correction("v", outage.number, Blame.OPERATOR, 0.25, 0.125, "tripped"))
    for change, message in [
        (Correction("v", outage.number, waiting=60), "do not fit"),
        (Correction("v", outage.number, waiting=float("nan")), "do not fit"),
        (Correction("v", 99, Blame.DISK), "no outage 99"),
        (Correction("w", 1, Blame.DISK), "nothing is called 'w'"),
    ]:
        with pytest.raises(UserError, match=message):
            await rig.admin.correct(change)
    await rig.start("n2")
    await rig.healthy()
    await kill(rig, "n1")
    sums = (await rig.admin.ledger()).balances[0].sums
    assert sums.downtime[Blame.OPERATOR] == outage.ended - outage.began
    assert (sums.waiting, sums.deferred) == (0.25, 0.125)


@simulated()
async def test_an_idle_cluster_writes_one_key_whatever_its_services(rig):
    for name in "abcd":
        await rig.create(name)
    await rig.admin.execute(Delete("d"))
    await trio.sleep(2 * TICK_SECONDS)
    revision = rig.store.revision
    await trio.sleep(4 * TICK_SECONDS)
    assert [k for k, v in rig.store.records.items() if v.revision > revision] == ["ledger/book"]
    assert rig.store.revision - revision <= 4
    assert [each.name for each in (await rig.admin.ledger()).balances] == ["a", "b", "c"]


@simulated()
async def test_a_broken_link_between_primary_and_mirror_is_measured_by_the_primary(rig):
    await place(rig, "n2", "n3")
    await trio.sleep(1)
    began = trio.current_time()
    rig.network.partition(["n2"], ["n3"])
    await trio.sleep(3)
    (outage,) = await unplanned(rig)
    assert outage.blame is Blame.NETWORK
    assert outage.ended - outage.began == pytest.approx(
        rig.kind.longest_pause("v", began), abs=0.15
    )


@simulated()
async def test_a_failure_just_after_a_blackout_is_not_counted_from_the_blackout(rig):
    await place(rig, "n2", "n3")
    await unpower(rig, *NODES)
    await rig.healthy()
    await trio.sleep(3)
    await kill(rig, (await rig.service()).primary)
    await rig.healthy()
    outage = (await unplanned(rig))[-1]
    assert outage.blame is Blame.SOFTWARE
    assert outage.ended - outage.began < 1
