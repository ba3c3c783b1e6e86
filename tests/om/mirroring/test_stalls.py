"""What status, the events and the ledger say while calls wait, and while space runs out."""

import pytest
import trio

from fom.ledger.records import Blame
from fom.model import orders
from fom.model.events import EventKind
from fom.model.status import ServiceState
from goldrush.om.mirroring import watchdog
from goldrush.om.mirroring.log import MirroredLog
from goldrush.om.mirroring.status import LocalStatus
from goldrush.protocol.records import Record
from goldrush.protocol.settings import Settings
from tests.om.mirroring.rig import DATA, NAME, Flag, key, run


async def volume(rig):
    (found,) = (await rig.cluster.admin.status()).services
    return found


async def downtime(rig):
    await trio.sleep(2)
    (balance,) = (await rig.cluster.admin.ledger(NAME)).balances
    return {blame: seconds for blame, seconds in balance.sums.downtime.items() if seconds}


async def notes(rig):
    events = await rig.cluster.admin.events()
    return [event.text for event in events if event.kind is EventKind.NOTE]


@pytest.mark.parametrize("fault", ["cut", "partition"])
def test_a_mirror_that_cannot_be_dropped_is_an_outage_of_its_true_length(fault):
    async def scenario(rig):
        await rig.put(1)
        mirror, rig.cluster.store.down = rig.mirror, True
        if fault == "cut":
            rig.network.cut(mirror)
        else:
            rig.network.partition([rig.primary], [mirror])
        await trio.sleep(15)
        found = await volume(rig)
        assert found.state is ServiceState.UNAVAILABLE
        assert fault == "partition" or found.needs == (mirror,)
        await trio.sleep(15)
        rig.network.heal()
        await rig.put(2)
        await trio.sleep(30)  # Calls flow, and the master still cannot write that down.
        assert (await volume(rig)).state is not ServiceState.UNAVAILABLE
        rig.cluster.store.down = False
        await rig.cluster.wait_healthy()
        assert 28 < sum((await downtime(rig)).values()) < 38

    run(scenario)


def test_a_hung_disk_of_the_only_copy_is_downtime_while_it_lasts():
    async def scenario(rig):
        await rig.put(1)
        log, disk = await rig.log(), rig.disk(rig.primary)
        disk.hanging = True
        await rig.inside(lambda: log.append(Record({key(2): b"x"})))
        committed = Flag(log.when_committed)
        await trio.sleep(5)
        found = await volume(rig)
        assert found.state is ServiceState.UNAVAILABLE and "the disk of" in found.reason
        assert 6 < (await downtime(rig))[Blame.DISK] < 8 and not committed.ran
        disk.hanging = False
        await rig.cluster.wait_healthy()
        await trio.sleep(20)
        assert 6 < (await downtime(rig))[Blame.DISK] < 9 and committed.ran
        stalls = [event.kind for event in await rig.cluster.admin.events() if event.stall]
        assert stalls == [EventKind.UNAVAILABLE, EventKind.RESUMED]

    run(scenario, copies=1, nodes=1)


def test_steady_work_and_the_ordinary_loss_of_a_mirror_are_no_stall():
    async def scenario(rig):
        for number in range(200):
            if number == 100:
                rig.network.cut(rig.mirror)
            await rig.put(number)
            await trio.sleep(0.05)
        assert not [event for event in await rig.cluster.admin.events() if event.stall]

    run(scenario)


def _show_only_beginnings(status, stall, show=LocalStatus.show_stall):
    if stall is not None:
        show(status, stall)


PLANTS = {
    "no wait is seen": (
        (MirroredLog, "oldest_waits", lambda log: ()),
        test_a_hung_disk_of_the_only_copy_is_downtime_while_it_lasts,
    ),
    "a stall never ends": (
        (LocalStatus, "show_stall", _show_only_beginnings),
        test_a_hung_disk_of_the_only_copy_is_downtime_while_it_lasts,
    ),
    "any wait is a stall": (
        (watchdog, "STALL_TIMEOUTS", 0),
        test_steady_work_and_the_ordinary_loss_of_a_mirror_are_no_stall,
    ),
}


@pytest.mark.parametrize("name", PLANTS)
def test_a_planted_bug_in_the_reporting_of_stalls_is_found(name, monkeypatch):
    plant, test = PLANTS[name]
    monkeypatch.setattr(*plant)
    with pytest.raises((AssertionError, trio.TooSlowError)):
        test()


def test_a_volume_near_its_size_limit_is_told_of_once_and_again_when_it_has_room():
    async def scenario(rig):
        await rig.make_tree()
        await trio.sleep(60)
        (warning,) = (await rig.cluster.admin.status()).warnings
        assert warning.startswith(f"{NAME} is nearly full")
        larger = Settings(size_limit=2 * len(DATA)).encode()
        await rig.cluster.admin.execute(
            orders.Configure(NAME, settings=larger, old_settings=rig.service.settings)
        )
        await trio.sleep(2)
        assert not (await rig.cluster.admin.status()).warnings
        assert [text.partition(":")[0] for text in await notes(rig)] == [
            "the volume is nearly full",
            "the volume has room again",
        ]

    run(scenario, settings=Settings(size_limit=len(DATA) + 100))


def test_a_nearly_full_disk_is_told_of_once_across_masters():
    async def scenario(rig):
        (spare,) = set(rig.cluster.nodes) - set(rig.service.plexes)
        disk = rig.disk(spare)
        capacity = disk.capacity
        await disk.replace_file("/other", bytes(1 << 20))
        disk.fill(free=1 << 12)
        assert (
            f"{spare} has under 10% of its disk free" in (await rig.cluster.admin.status()).warnings
        )
        await trio.sleep(2)
        master = rig.cluster.master()
        rig.network.cut(master)
        await trio.sleep(5)
        rig.network.plug(master)
        disk.capacity = capacity
        await trio.sleep(40)
        assert [text for text in await notes(rig) if "its disk" in text] == [
            f"{spare} has under 10% of its disk free",
            f"{spare} has room on its disk again",
        ]

    run(scenario)
