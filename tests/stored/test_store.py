from contextlib import closing

import pytest

from fom.base.timings import Timings
from fom.ledger.records import (
    Absence,
    Account,
    Blame,
    ClockReading,
    ClusterAccount,
    LedgerOutage,
    NodeHistory,
    Tally,
)
from fom.ledger.storage import Storage
from fom.master.record_store import FencedStore, read_events
from fom.model.events import Cause, Event, EventKind
from fom.model.records import ClusterRecord, Presence, ServiceEntry, Stamp
from fom.model.service import Service
from fom.store.sqlite import SqliteStore
from goldrush.protocol.settings import Durability, Settings
from tests.stored import unpack

VOLUME = "299efa302dadf319"
BOOT = "3e1f8431-5cd4-4736-8a2a-5570807aed76"
FAILOVER = "the primary n1 refuses connections; n2 is primary in epoch 2"


@pytest.fixture
def store(tmp_path):
    unpack("store-1.tar.gz", tmp_path)
    with closing(SqliteStore(tmp_path / "records.db")) as opened:
        yield opened


async def test_a_master_takes_over_the_records_of_format_1(store):
    fenced_store = FencedStore(store, Timings())
    master_key = await fenced_store.read_master_key()
    assert (master_key.node, master_key.incarnation) == ("n2", 5213758337065061052)
    assert (master_key.stamp, master_key.last_event, len(master_key.tokens)) == (Stamp(2, 5), 13, 5)
    await fenced_store.claim("n3", 1, 3)
    await fenced_store.load()
    assert fenced_store.cluster == ClusterRecord(
        stamp=Stamp(2, 4),
        next_number=2,
        presence={
            "n1": Presence(boot_id=BOOT, incarnation=5653075322852385419, up=True),
            "n2": Presence(boot_id=BOOT, incarnation=5213758337065061052, up=True),
            "n3": Presence(boot_id=BOOT, incarnation=2605034694206968484, up=True),
        },
    )
    settings = fenced_store.entries[VOLUME].service.settings
    assert Settings.decode(settings) == Settings(Durability.MIRRORED, scrub_every=604800.0)
    service = Service(
        id=VOLUME,
        number=1,
        name="shared",
        kind="volume",
        settings=settings,
        copies=2,
        plexes=("n1", "n2"),
        in_sync=("n2", "n1"),
        primary="n2",
        epoch=2,
        version=6,
        blank=False,
    )
    assert fenced_store.entries == {VOLUME: ServiceEntry(service, serial=7)}


async def test_its_events_are_read(store):
    events = await read_events(store, None, 100)
    assert [(event.kind.value, event.node, event.text) for event in events] == [
        ("master", "n1", "n1 is master: the store names no master"),
        ("node-up", "n1", "n1 is up"),
        ("node-up", "n3", "n3 is up"),
        ("node-up", "n2", "n2 is up"),
        ("created", "n1", "created on n1, n2, with n1 as primary"),
        ("in-sync", "n2", "the copy on n2 has caught up"),
        ("master", "n2", "n2 is master: the master n1 refuses connections"),
        ("node-down", "n1", "n1 refuses connections"),
        ("failover", "n1", FAILOVER),
        ("out-of-sync", "n1", "n2 goes on without n1: it failed as the primary"),
        ("resumed", "n1", "n2 serves in epoch 2, after 0.194 s"),
        ("node-up", "n1", "n1 is back after a restart of its process"),
        ("in-sync", "n1", "the copy on n1 has caught up"),
    ]
    assert events[8] == Event(
        EventKind.FAILOVER,
        FAILOVER,
        number=9,
        time_ns=1797868668236756908,
        service="shared",
        service_id=VOLUME,
        epoch=2,
        node="n1",
        cause=Cause.RESET,
        steps={"noticing": 0.0, "deciding": 0.0471492900001067},
        term=2,
        steady=3730.382955633,
    )


async def test_its_ledger_is_read(store):
    ledger, lost = await Storage(store).load(), 19.39886660800005
    outage = LedgerOutage(
        number=1,
        began=lost,
        began_ns=1797868668189607618,
        node="n1",
        seen=Cause.RESET,
        blame=Blame.SOFTWARE,
        evidence=FAILOVER,
        ended=19.592807308000033,
        failover=True,
        absence=lost,
        sequel="the process on n1 ended while its machine ran on",
    )
    catch_ups = Tally(1, 0.7063934230000086)
    assert ledger.accounts == {
        VOLUME: Account("shared", 6.3774260230002255, 13, [outage], catch_ups=catch_ups)
    }
    assert ledger.cluster == ClusterAccount(
        now=52.5762462859999,
        reading=ClockReading(f"n2/{BOOT}", 2, 3763.513186021, 1797868701366964432),
        applied=13,
        term_began=19.446015898000155,
        dark_since=17.444412270000157,
        up=["n3", "n2", "n1"],
        absences={"n1": Absence(lost, Cause.RESET, 26.444084325000063, Cause.RESTART)},
        nodes=NodeHistory(144.4675952369994, 1, Tally(1, 7.045217717000014)),
    )
