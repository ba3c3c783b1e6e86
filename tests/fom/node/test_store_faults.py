import pytest
import trio

from fom.base.errors import UserError
from fom.client.admin import Unreachable
from fom.master import record_store
from fom.model.events import EventKind
from fom.model.orders import Configure
from tests.fom.node.rig import simulated, until


@simulated()
async def test_serving_and_status_need_no_store(rig):
    await rig.create()
    began = trio.current_time()
    rig.store.down = True
    with pytest.raises(UserError, match="no master or no store"):
        await rig.admin.create("other", "counter", b"")
    assert rig.kind.longest_pause("v", began) < 0.05
    directory = rig.directory()
    await until(lambda: directory.located is not None)
    assert (await rig.admin.service("v")).state.value == "healthy"
    rig.store.down = False
    await rig.healthy()


@simulated()
async def test_a_primary_that_restarts_with_no_store_waits_for_it(rig):
    service = await rig.create()
    rig.store.down = True
    rig.kill(service.primary)
    served = len(rig.kind.acks["v"])
    await rig.start(service.primary)
    await trio.sleep(10)
    assert len(rig.kind.acks["v"]) == served
    rig.store.down = False
    assert (await rig.healthy()).services[0].service.epoch > service.epoch


@simulated()
async def test_a_write_that_timed_out_takes_effect_once(rig):
    rig.store.doubt = 0.5
    for n in range(8):
        await rig.admin.create(f"v{n}", "counter", b"")
    status = await rig.healthy(within=30)
    assert [each.service.number for each in status.services] == list(range(1, 9))
    assert len(await rig.events(EventKind.CREATED)) == 8


@pytest.mark.parametrize("restart", [False, True])
@simulated()
async def test_lost_records_are_rebuilt_from_the_nodes(rig, restart):
    await rig.create()
    rig.kill("n1")
    await trio.sleep(1)
    await rig.start("n1")
    await rig.healthy()
    if restart:
        rig.kill("n1", "n2", "n3")
    rig.store.records.clear()
    if restart:
        await rig.start("n1", "n2", "n3")
    with pytest.raises(UserError, match="cluster rebuild"):
        await rig.admin.create("other", "counter", b"")
    assert "no current record of v" in (await rig.admin.status()).warnings[0]
    assert list(await rig.rebuild()) == ["v"]
    assert (await rig.healthy()).warnings == ()
    assert (await rig.service()).primary == "n2"
    assert (await rig.create("other")).number == 2


@simulated()
async def test_a_store_put_back_from_a_backup_promotes_no_stale_copy(rig):
    await rig.create()
    backup = dict(rig.store.records)
    rig.kind.broken["n2"] = OSError("the disk")
    rig.kind.hosts["n2", "v"].notify()
    await trio.sleep(0.5)
    rig.kill("n1")
    rig.kind.broken.clear()
    rig.store.records = backup
    await trio.sleep(5)
    assert rig.kind.acks["v"][-1].node == "n1"
    with pytest.raises(UserError, match="n1 did not answer"):
        await rig.rebuild()
    await rig.start("n1")
    await trio.sleep(0.5)
    await rig.rebuild()
    await rig.healthy()


@simulated()
async def test_only_the_newest_events_are_kept(rig, monkeypatch):
    monkeypatch.setattr(record_store, "EVENTS_KEPT", 80)
    await rig.create()
    for n in range(100):
        await rig.admin.execute(Configure("v", critical=n % 2 == 0))
    numbers = [event.number for event in await rig.admin.events(limit=1000)]
    assert numbers == list(range(numbers[-1] - 79, numbers[-1] + 1))
    assert numbers[-1] > 100
    assert sum(key.startswith(record_store.EVENTS) for key in rig.store.records) == 80


@simulated()
async def test_events_can_be_followed_through_an_outage_and_a_loss_of_the_store(rig):
    await rig.create()
    last = (await rig.admin.events())[-1].number
    rig.store.down = True
    with pytest.raises(Unreachable, match="in the store, which is unavailable"):
        await rig.admin.events(after=last)
    rig.store.records.clear()
    rig.store.down = False
    await rig.rebuild()
    assert (await rig.admin.events(after=last))[0].number == 1


@simulated(nodes=5, seeds=6, remirror=4)
async def test_random_faults_lose_nothing_and_heal(rig):
    random, names = rig.world.random, list(rig.processes)
    rig.kind.every = 0.1
    for n in range(3):
        await rig.create(f"v{n}", copies=n + 1)
    rig.store.doubt = 0.1
    for _ in range(25):
        node, other = random.sample(names, 2)
        process = rig.processes[node]
        match random.choice(["kill", "power", "cut", "block", "freeze", "store", "heal", "heal"]):
            case _ if not process.alive:
                await rig.start(node)
            case "kill":
                process.crash()
            case "power":
                process.host.power_cut()
            case "cut":
                rig.network.cut(node)
            case "block":
                rig.network.block(node, other)
            case "freeze":
                process.freeze()
            case "store":
                rig.store.down = True
            case "heal":
                mend(rig)
        await trio.sleep(random.choice([0.01, 0.3, 0.7, 2]))
    mend(rig)
    await rig.start(*(name for name in names if not rig.processes[name].alive))
    await rig.healthy(within=60)


def mend(rig):
    rig.network.heal()
    rig.store.down = False
    for process in rig.processes.values():
        process.thaw()
