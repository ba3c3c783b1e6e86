"""Bulk data on slow links: it completes, holds nothing up for long, and is no sign of failure."""

import pytest
import trio

from fom.rpc.connection import Connection
from goldrush.protocol.records import MAX_IO
from tests.om.serving.stage import FOLDER, make, play

SLOWEST = 256_000 / 8
DATA = bytes(range(256)) * (MAX_IO // 256)
# A mkdir takes up to two round trips, each behind a fraction of a second of data.
LONGEST_SMALL_CALL = 1.5


def throttle(stage, hosts, rate, delay=0.0):
    for host in hosts:
        cable = stage.network.cable(host)
        cable.outgoing.rate = cable.incoming.rate = rate
        cable.outgoing.delay = cable.incoming.delay = delay


async def longest_small_call(stage, *jobs):
    """Make directories until the jobs end. Returns the longest that one took, and the total."""
    began, longest = trio.current_time(), 0.0
    while not all(job.done.is_set() for job in jobs):
        start = trio.current_time()
        await make(stage.a, b"%f" % start, mode=FOLDER)
        longest = max(longest, trio.current_time() - start)
        await trio.sleep(0.5)
    return longest, trio.current_time() - began


def assert_nothing_failed(stage, service):
    assert stage.cluster.service() == service
    assert stage.a.counters()["attaches"] == 1


async def write_and_read(stage, slow, rate, delay, size):
    service, data = stage.cluster.service(), DATA[:size]
    written, read = await make(stage.a, b"written"), await make(stage.b, b"read", data)
    await trio.sleep(10)
    throttle(stage, slow, rate, delay)
    for work in (lambda: stage.a.append(written, data), lambda: stage.a.read(read, 0, size)):
        job = stage.start(work)
        longest, took = await longest_small_call(stage, job)
        assert longest < LONGEST_SMALL_CALL
        assert took < 2 * size / rate + 4
    assert await job.result() == data == await stage.b.read(written, 0, MAX_IO)
    assert_nothing_failed(stage, service)


@pytest.mark.parametrize(("rate", "delay"), [(SLOWEST, 0.0), (SLOWEST, 0.1), (3e6 / 8, 0.1)])
def test_on_a_mounts_slow_link_small_calls_overtake_bulk_ones(rate, delay):
    play(lambda stage: write_and_read(stage, ["a"], rate, delay, MAX_IO))


def test_on_slow_links_between_nodes_small_changes_overtake_a_large_record():
    play(lambda stage: write_and_read(stage, ["n1", "n2"], SLOWEST, 0.02, MAX_IO // 4), nodes=2)


def test_data_that_is_not_preloaded_holds_small_calls_up(monkeypatch):
    monkeypatch.setattr(Connection, "has_room_for", lambda *_: True)
    with pytest.raises(AssertionError, match=f"< {LONGEST_SMALL_CALL}"):
        play(lambda stage: write_and_read(stage, ["a"], SLOWEST, 0.0, MAX_IO // 4))


def test_more_bulk_calls_than_the_window_holds_keep_no_small_call_out():
    async def scenario(stage):
        service, file = stage.cluster.service(), await make(stage.b, b"file", DATA)
        await trio.sleep(10)
        throttle(stage, ["a"], 2e6)
        jobs = [stage.start(stage.a.write, file, 0, DATA) for _ in range(20)]
        jobs += [stage.start(lambda: stage.a.read(file, 0, MAX_IO, direct=True)) for _ in range(20)]
        assert (await longest_small_call(stage, *jobs))[0] < LONGEST_SMALL_CALL
        assert_nothing_failed(stage, service)

    play(scenario)


@pytest.mark.parametrize("reading", [False, True])
def test_a_link_that_slows_under_a_full_window_is_cleared_within_seconds(reading):
    async def scenario(stage):
        service, file = stage.cluster.service(), await make(stage.a, b"file")
        for _ in range(8):
            await stage.a.append(file, DATA)
            await stage.a.read(file, 0, MAX_IO, direct=True)
        throttle(stage, ["a"], SLOWEST)
        job = stage.start(
            lambda: stage.a.read(file, 0, MAX_IO) if reading else stage.a.append(file, DATA)
        )
        await trio.sleep(0.1)
        assert (await longest_small_call(stage, job))[0] < 4
        assert await job.result() == (DATA if reading else 8 * MAX_IO)
        assert (await stage.b.getattr(file)).size == (8 if reading else 9) * MAX_IO
        assert stage.cluster.service() == service and "expiries" not in stage.a.counters()

    play(scenario)


def test_a_read_that_a_change_overtakes_is_not_cached():
    async def scenario(stage):
        file = await make(stage.b, b"file", DATA)
        await trio.sleep(10)
        throttle(stage, ["a"], SLOWEST)
        job = stage.start(stage.a.read, file, 0, 1 << 17)
        await trio.sleep(1)
        with trio.fail_after(1):
            await stage.b.setattr(file, size=1)
        assert await job.result() == DATA[: 1 << 17]
        assert (await stage.a.getattr(file)).size == 1

    play(scenario)


def test_a_write_that_is_given_up_in_pieces_never_happens():
    async def scenario(stage):
        file = await make(stage.a, b"file")
        throttle(stage, ["a"], SLOWEST)
        with trio.move_on_after(2):
            await stage.a.append(file, DATA)
        with trio.fail_after(3):
            assert await stage.a.append(file, DATA[:40_000]) == 0
        await trio.sleep(40)
        assert (await stage.b.getattr(file)).size == 40_000

    play(scenario)


def test_a_write_goes_on_without_a_mirror_that_falls_silent_while_it_is_preloaded():
    async def scenario(stage):
        file, [mirror] = await make(stage.a, b"file"), stage.cluster.mirrors_of()
        stage.network.block(stage.cluster.primary_of(), mirror)
        with trio.fail_after(5):
            await stage.a.write(file, 0, DATA)

    play(scenario)
