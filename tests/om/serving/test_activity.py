"""What an operator sees of mounts and locks, eviction, and the mounts' shares, in the simulator."""

import tomllib
from pathlib import Path

import pytest
import trio

import goldrush
from fom.base.errors import UserError
from fom.model.traffic import LATENCY_BOUNDS, quantile
from goldrush.om import meter
from goldrush.om.serving import session_table
from goldrush.protocol.activity import Observe
from goldrush.protocol.locks import Lock, LockMode
from goldrush.protocol.rows import ROOT
from goldrush.reports import activity
from tests.om.serving.stage import FOLDER, make, play, staged


async def look(stage, seconds=0.0, **more):
    found = await activity.observe(
        stage.cluster.new_admin(), Observe(seconds, **more), activity.volumes_in
    )
    assert not found.troubles
    return found.found["shared"]


def by_host(seen):
    return {client.host: client for client in seen.clients}


def exclusive(ino, pid, **more):
    return Lock(ino, owner=pid, mode=LockMode.EXCLUSIVE, pid=pid, **more)


def test_the_version_that_mounts_report_is_the_packages():
    project = tomllib.loads((Path(goldrush.__file__).parents[1] / "pyproject.toml").read_text())
    assert project["project"]["version"] == goldrush.VERSION


def test_a_quantile_is_interpolated_within_its_bucket():
    buckets = [0] * (len(LATENCY_BOUNDS) + 1)
    assert quantile(buckets, 0.5) is None
    buckets[LATENCY_BOUNDS.index(0.01)], buckets[-1] = 90, 10
    assert quantile(buckets, 0.45) == pytest.approx(0.0075)
    assert quantile(buckets, 0.99) == LATENCY_BOUNDS[-1]


@staged(path="/mnt/work")
async def test_rates_are_counted_by_mount_and_file_across_a_failover(stage):
    ino = await make(stage.a, b"log", folder=await make(stage.a, b"dir", mode=FOLDER))

    async def write_ten_a_second():
        while True:
            tick = trio.current_time() + 0.1
            await stage.a.write(ino, 0, bytes(1000))
            await trio.sleep_until(tick)

    stage.start(write_ten_a_second)
    looking = stage.start(lambda: look(stage, 2.0, files=5))
    await trio.sleep(1)
    stage.crash_primary()
    seen = await looking.result()
    a, b = by_host(seen)["a"], by_host(seen)["b"]
    assert (a.path, a.credential, a.version) == ("/mnt/work", "a", goldrush.VERSION)
    assert a.rates.calls_per_second == pytest.approx(10, abs=1)
    assert a.rates.written_bytes_per_second == pytest.approx(10_000, abs=1000)
    assert 0 < a.rates.mean_seconds <= a.rates.longest_seconds < 0.1
    assert (b.state, b.rates.calls_per_second) == ("attached", 0)
    assert [(file.path, file.rates) for file in seen.files] == [("/dir/log", a.rates)]
    traffic = (await stage.cluster.admin.service("shared")).traffic
    assert traffic.written_bytes == 1000 * traffic.calls > 0


def test_a_window_counts_only_so_many_files_apart(monkeypatch):
    monkeypatch.setattr(meter, "MAX_FILES", 2)
    window = meter.Window(0.0)
    for ino in (5, 6, 7, 8, 5):
        window.add(1, ino, 0.001, 0, 0)
    assert {ino: t.calls for ino, t in window.files.items()} == {5: 2, 6: 1, meter.OTHER_FILES: 2}


@staged()
async def test_a_dead_holder_is_shown_after_a_failover_and_evicting_it_frees_its_lock(stage):
    ino = await make(stage.a, b"db")
    await stage.a.lock(exclusive(ino, 41, start=10, end=19), wait=True)
    waiting = stage.start(lambda: stage.b.lock(exclusive(ino, 42), wait=True))
    await trio.sleep(3)
    held, waits = (await look(stage, locks=True)).locks
    assert (held.path, held.state, held.host, held.pid) == ("/db", "holds", "a", 41)
    assert (held.kind, held.mode, held.start, held.end) == ("fcntl", "exclusive", 10, 19)
    assert (waits.state, waits.host, waits.pid, round(waits.waited_seconds)) == (
        "waits",
        "b",
        42,
        3,
    )
    stage.mount_a.process.crash()
    await stage.fail_over()
    await trio.sleep(1)
    seen = await look(stage, locks=True)
    assert [(each.state, each.host) for each in seen.locks] == [("reserved", "a"), ("waits", "b")]
    assert (by_host(seen)["a"].state, by_host(seen)["b"].waiting_locks) == ("disconnected", 1)
    await activity.evict(stage.cluster.admin, "shared", by_host(seen)["a"].id)
    with trio.fail_after(0.5):
        await waiting.result()
    assert list(by_host(await look(stage))) == ["b"]
    assert any("evicted the mount on a" in e.text for e in await stage.cluster.admin.events())


@pytest.mark.parametrize("delay", [0.0, 0.3, 0.7])
def test_an_eviction_outlasts_a_failover_and_a_live_mount_goes_on_in_a_new_session(delay):
    async def scenario(stage):
        ino = await make(stage.a, b"db")
        await stage.a.lock(exclusive(ino, 41), wait=True)
        old = by_host(await look(stage))["a"].id
        evicting = stage.start(activity.evict, stage.cluster.admin, "shared", old)
        await trio.sleep(delay)
        stage.crash_primary()
        await evicting.result()
        await stage.b.lock(exclusive(ino, 42), wait=False)
        await trio.sleep(2)
        await make(stage.a, b"later")
        again = by_host(await look(stage))["a"]
        assert (again.id != old, again.locks) == (True, 0)

    play(scenario)


async def evict_a_mount_that_is_cut_off(stage):
    ino = await make(stage.a, b"file", b"old")
    client = by_host(await look(stage))["a"].id
    for _ in range(3):
        assert (await stage.a.getattr(ino)).size == 3
        await trio.sleep(0.05)
    stage.network.cut("a")
    await activity.evict(stage.cluster.admin, "shared", client)
    await stage.b.write(ino, 0, b"longer")
    with trio.move_on_after(2):
        assert (await stage.a.getattr(ino)).size == 6, "it answered from a stale cache"


def test_an_evicted_mount_answers_nothing_stale_from_its_cache():
    play(evict_a_mount_that_is_cut_off)


def test_an_eviction_that_does_not_wait_for_the_lease_is_found(monkeypatch):
    monkeypatch.setattr(session_table, "eviction_time", lambda *_: 0.0)
    with pytest.raises(AssertionError, match="stale cache"):
        play(evict_a_mount_that_is_cut_off)


@staged()
async def test_a_word_must_name_exactly_one_mount(stage):
    await stage.cluster.mount(host="a")
    found = await activity.observe(stage.cluster.admin, Observe(0), activity.volumes_in)
    b = by_host(found.found["shared"])["b"].id
    assert activity.find_client(found, "b") == activity.find_client(found, b[:4]) == ("shared", b)
    for word, why in (("a", "2 mounts match"), (b[:3], "no mount has"), ("", "no mount has")):
        with pytest.raises(UserError, match=why):
            activity.find_client(found, word)


def test_32_mounts_get_equal_turns_in_one_directory_and_pause_under_2_s_in_a_failover():
    async def scenario(stage):
        more = [(await stage.cluster.mount(host=f"m{n}")).pm for n in range(30)]
        mounts, counts, longest, going = [stage.a, stage.b, *more], [0] * 32, 0.0, True

        async def work(number):
            nonlocal longest
            while going:
                began = trio.current_time()
                await make(mounts[number], b"%d-%d" % (number, counts[number]))
                longest = max(longest, trio.current_time() - began)
                counts[number] += 1

        async with trio.open_nursery() as nursery:
            for number in range(32):
                nursery.start_soon(work, number)
            await stage.cluster.until(lambda: sum(counts) >= 200)
            stage.network.cut(stage.cluster.primary_of())
            await stage.cluster.until(lambda: sum(counts) >= 400)
            going = False
        assert min(counts) >= 0.8 * max(counts), counts
        assert 0.5 < longest < 2
        assert len(await stage.a.listing(ROOT, 0)) > 200

    play(scenario)


@staged()
async def test_a_mount_with_many_writes_in_flight_gets_no_more_of_a_slow_disk(stage):
    for node in stage.cluster.service().plexes:
        stage.world.host(node).disk.latency = 0.02
    written, piece = {stage.a: 0, stage.b: 0}, bytes(64 << 10)

    async def work(pm, number):
        ino = await make(pm, b"%d" % number)
        await started.wait()
        for offset in range(0, 1 << 40, len(piece)):
            await pm.write(ino, offset % (1 << 20), piece[: len(piece) - 1])
            written[pm] += 1

    started = trio.Event()
    for number, pm in enumerate([stage.a] * 160 + [stage.b] * 40):
        stage.start(work, pm, number)
    await trio.sleep(1)
    started.set()
    await stage.cluster.until(lambda: sum(written.values()) > 300)
    before = dict(written)
    await stage.cluster.until(lambda: sum(written.values()) > 1000)
    a, b = (written[pm] - before[pm] for pm in (stage.a, stage.b))
    assert a < 1.5 * b, (a, b)
