import random

import pytest

from fom.ledger.fold import MAX_KEPT, Ledger
from fom.ledger.records import Blame, ClusterAccount
from fom.ledger.storage import Storage
from fom.model.events import Cause, Event, EventKind
from fom.model.records import ServiceEntry
from fom.model.service import Service
from fom.store.interface import StoreUnavailable
from tools.lib.simulator.world.store import SimStore


class Story(list):
    """Events of one master, at given seconds."""

    def __init__(self, *services):
        self.add(0, EventKind.MASTER, node="m", seconds=1.0)
        for service in services:
            self.add(0, EventKind.CREATED, service)

    def add(self, at, kind, service="", node="n1", **fields):
        stamps = {"number": len(self) + 1, "term": 1, "steady": at, "time_ns": 1}
        self.append(Event(kind, "", service_id=service, node=node, **stamps, **fields))

    def told(self, ledger=None):
        ledger = ledger or Ledger(ClusterAccount(), {})
        for event in self[ledger.cluster.applied :]:
            ledger.apply(event)
        return ledger


def downtime(ledger, service="v"):
    return ledger.accounts[service].sums(ledger.cluster.now).downtime


def test_old_outages_leave_the_list_but_not_the_counters():
    story = Story("v")
    for start in range(10, 3010, 10):
        story.add(start, EventKind.FAILOVER, "v", cause=Cause.DISK)
        story.add(start + 1, EventKind.RESUMED, "v")
    ledger = story.told()
    assert len(ledger.accounts["v"].outages) == MAX_KEPT
    assert downtime(ledger) == {Blame.DISK: 300}


def test_a_failure_in_planned_work_is_not_planned():
    story = Story("v")
    story.add(20, EventKind.FAILOVER, "v", cause=Cause.PLANNED)
    story.add(23, EventKind.NODE_DOWN, node="n2", cause=Cause.SILENCE, steps={"noticing": 2})
    story.add(23, EventKind.FAILOVER, "v", "n2", cause=Cause.SILENCE)
    story.add(25, EventKind.RESUMED, "v")
    assert downtime(story.told()) == {Blame.PLANNED: 1, Blame.NETWORK: 4}


def test_a_silent_node_that_is_removed_was_broken_hardware():
    story = Story("v")
    story.add(20, EventKind.NODE_DOWN, cause=Cause.SILENCE)
    story.add(20, EventKind.FAILOVER, "v", cause=Cause.SILENCE)
    story.add(21, EventKind.RESUMED, "v")
    ledger = story.told()
    service = Service(id="v", number=1, name="v", kind="", plexes=(), in_sync=(), primary="n2")
    ledger.reconcile({"v": ServiceEntry(service)}, ["m", "n2"], paused=False)
    assert downtime(ledger) == {Blame.HARDWARE: 1}


async def test_a_save_that_stops_half_way_loses_and_doubles_nothing(autojump_clock):
    names = [f"v{n}" for n in range(300)]
    story, store = Story(*names), SimStore(random.Random(0))
    storage = Storage(client := store.client())
    await storage.save(story.told(await storage.load()))
    for start in (20, 30):
        story.add(start, EventKind.PAUSED)
        story.add(start + 2, EventKind.UNPAUSED)
    swap = client.swap

    async def last_swap(expect, write):
        revision = await swap(expect, write)
        store.down = True
        return revision

    client.swap = last_swap
    with pytest.raises(StoreUnavailable):
        await storage.save(story.told(await storage.load()))
    store.down = False
    ledger = await storage.load()
    assert {len(account.outages) for account in ledger.accounts.values()} == {0, 2}
    story.told(ledger)
    assert {sum(downtime(ledger, name).values()) for name in names} == {4}
