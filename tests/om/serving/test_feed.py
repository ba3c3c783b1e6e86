"""The change feed: its cost when off, its bounds, and each way in which it says "missed"."""

import errno

import pytest
import trio

from goldrush.om.serving.feed import describe, readers, store
from goldrush.protocol import calls
from goldrush.protocol.feed import FEED, FEED_HEAD, Action, ReadFeed
from goldrush.protocol.locks import Lock, LockMode, execution_ino
from goldrush.protocol.records import Position
from goldrush.protocol.rows import ROOT
from goldrush.volume.ondisk.limits import TINY
from tests.om.serving.stage import FOLDER, errno_of, make, play, staged
from tools.lib.simulator.scenario.plexes import PlexInspector
from tools.lib.simulator.world.frames import Reply, SimFrame


async def read(pm, after, under=ROOT, patience=0):
    return await pm.newer.read_feed(ReadFeed(under, after, patience))


async def now(pm):
    return (await read(pm, None)).cursor


async def story(pm, cursor):
    told = []
    while (page := await read(pm, cursor)).cursor != cursor:
        told += [(change.action, change.place.path) for change in page.changes]
        told += ["missed"] * page.missed
        cursor = page.cursor
    return told


def test_nothing_is_stored_or_sent_for_it_unless_someone_has_lately_read_it():
    plexes = PlexInspector(TINY)

    async def scenario(stage):
        async def costs(name):
            frames = stage.frames()
            stage.a.newer.closed_after_writing(await make(stage.a, name, b"data"))
            await trio.sleep(0.1)
            plex = plexes.of(stage.cluster.nodes[stage.cluster.primary_of()])
            return (
                len(plex.scan(FEED, FEED + b"\xff", 9)),
                bool(plex.get(FEED_HEAD)),
                calls.CloseWritten in frames,
            )

        assert await costs(b"before") == (0, False, False)
        cursor = await now(stage.b)
        assert await costs(b"during") == (3, True, True)
        await trio.sleep(store.IDLE_TICK_SECONDS * (store.IDLE_TICKS + 2))
        assert await costs(b"after") == (0, False, False)
        assert await story(stage.b, cursor) == ["missed"]

    with plexes.watching():
        play(scenario)


def test_a_reader_that_falls_too_far_behind_is_told_and_goes_on(monkeypatch):
    monkeypatch.setattr(store, "MAX_FEED_BYTES", 2000)

    async def scenario(stage):
        old = await now(stage.b)
        for number in range(100):
            recent = await now(stage.b)
            await make(stage.a, b"%d" % number)
        assert await story(stage.b, old) == ["missed"]
        assert await story(stage.b, recent) == [(Action.CREATE, b"99")]

    play(scenario)


@staged()
async def test_a_long_story_comes_in_pages_that_fit_and_survives_failovers(stage):
    cursor, names = await now(stage.b), [b"%0250d" % number for number in range(300)]
    for name in names:
        await make(stage.a, name)
        if name in names[::140]:
            await stage.fail_over()
    assert 0 < len((await read(stage.b, cursor)).changes) < len(names)
    assert await story(stage.b, cursor) == [(Action.CREATE, name) for name in names]


@staged()
async def test_a_close_whose_answer_is_lost_is_reported_once(stage):
    cursor = await now(stage.b)
    ino = await make(stage.a, b"f")
    answered, frames = stage.at(Reply(calls.CloseWritten), SimFrame.hold), stage.frames()
    stage.a.newer.closed_after_writing(ino)
    await answered.wait()
    await stage.fail_over()
    assert frames.count(calls.CloseWritten) == 2
    assert await story(stage.b, cursor) == [(Action.CREATE, b"f"), (Action.CLOSE_WRITE, b"f")]


def test_a_primary_that_kept_no_feed_leaves_a_gap_that_is_reported(monkeypatch):
    async def scenario(stage):
        cursor = await now(stage.b)
        with monkeypatch.context() as first_release:
            first_release.setattr(store, "FEED_HEAD", b"cunknown")
            await stage.fail_over()
            await make(stage.a, b"unseen")
        await stage.fail_over()
        assert await story(stage.b, cursor) == ["missed"]

    play(scenario)


def test_a_file_with_too_many_names_is_reported_under_some_and_then_as_missed(monkeypatch):
    monkeypatch.setattr(describe, "MAX_NAMES", 2)

    async def scenario(stage):
        ino = await make(stage.a, b"a")
        for name in (b"b", b"c"):
            await stage.a.link(ino, ROOT, name)
        cursor = await now(stage.b)
        await stage.a.write(ino, 0, b"x")
        told = await story(stage.b, cursor)
        assert told == [(Action.MODIFY, b"a"), (Action.MODIFY, b"b"), "missed"]

    play(scenario)


@staged()
async def test_a_reader_waits_through_other_changes_until_one_concerns_it(stage):
    folder = await make(stage.a, b"d", mode=FOLDER)
    waiting = stage.start(read, stage.b, await now(stage.b), folder, 10)
    await make(stage.a, b"elsewhere")
    await trio.sleep(1)
    assert not waiting.done.is_set()
    await stage.a.rename(ROOT, b"elsewhere", folder, b"here")
    [change] = (await waiting.result()).changes
    assert (change.place.path, change.old_place, change.host) == (b"here", None, "a")


@pytest.mark.parametrize("cursor", [(0, 0), (1, 1 << 40), (1 << 63, 1), (-1, -1), (1, -5)])
def test_a_position_that_the_feed_never_gave_is_answered_with_missed(cursor):
    async def scenario(stage):
        await now(stage.b)
        await stage.fail_over()
        assert (await read(stage.b, Position(*cursor))).missed

    play(scenario)


@staged()
async def test_one_mount_cannot_leave_any_number_of_reads_waiting(stage):
    cursor = await now(stage.b)
    for _ in range(readers.MAX_WAITING):
        stage.start(read, stage.b, cursor, ROOT, 10)
    await trio.sleep(1)
    assert await errno_of(read(stage.b, cursor)) == errno.EMFILE
    await make(stage.b, b"others-go-on")


@staged()
async def test_a_close_is_reported_although_another_mount_runs_the_file_by_then(stage):
    cursor = await now(stage.b)
    ino = await make(stage.a, b"f")
    await stage.b.lock(Lock(execution_ino(ino), 1, LockMode.SHARED), False)
    primary = stage.cluster.primary_of()
    stage.a.newer.closed_after_writing(ino)
    await trio.sleep(1)
    assert await story(stage.b, cursor) == [(Action.CREATE, b"f"), (Action.CLOSE_WRITE, b"f")]
    assert stage.cluster.primary_of() == primary
