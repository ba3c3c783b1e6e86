"""Every non-idempotent call, with the primary crashing at each of its steps."""

import os
import stat

import pytest
import trio

from goldrush.om.serving import rules
from goldrush.om.serving.changes import ChangeHandler
from goldrush.protocol import client_rows
from goldrush.protocol.calls import Append, Create, Link, Rename, Rmdir, SetXattr, Unlink, Write
from goldrush.protocol.mirroring import Ack, AppendRecord
from goldrush.protocol.rows import ROOT
from goldrush.protocol.sessions import Offer
from tests.om.serving.stage import FILE, FOLDER, make, names_in, play, staged
from tools.lib.simulator.world.frames import Reply


class Names:
    """Mount a makes one call in a folder, in which mount b makes `rival`."""

    def __init__(self, call, expected):
        self._call, self._expected = call, expected

    async def prepare(self, pm):
        self.folder = await make(pm, b"folder", mode=FOLDER)
        self.file = await make(pm, b"file", folder=self.folder)
        await make(pm, b"empty", folder=self.folder, mode=FOLDER)

    async def call(self, pm):
        return await self._call(self, pm)

    async def rival(self, pm, name):
        await make(pm, name, folder=self.folder)

    async def check(self, pm, result, rivals):
        names = await names_in(pm, self.folder)
        assert sorted(names) == sorted([*self._expected, *rivals])
        assert len(set(names.values()) - {self.file}) == sum(i != self.file for i in names.values())
        if result is not None:
            assert names[b"new"] == result.ino
            assert (await pm.getattr(result.ino)).nlink == result.nlink
        changes = 2 + len(rivals) + 1
        assert (await pm.getattr(self.folder)).counter == changes


class Appends:
    async def prepare(self, pm):
        self.file = await make(pm, b"file", b"start,")

    async def call(self, pm):
        return await pm.append(self.file, b"mine,")

    async def rival(self, pm, name):
        await pm.append(self.file, name + b",")

    async def check(self, pm, result, rivals):
        data = await pm.read(self.file, 0, 1000)
        assert sorted(data.split(b",")) == sorted([b"", b"start", b"mine", *rivals])
        assert data.index(b"mine,") == result


class Xattrs:
    def __init__(self, call, expected):
        self._call, self._expected = call, expected

    async def prepare(self, pm):
        self.file = await make(pm, b"file")
        await pm.setxattr(self.file, b"old", b"1")

    async def call(self, pm):
        return await self._call(self, pm)

    async def rival(self, pm, name):
        await pm.setxattr(self.file, name, b"1", os.XATTR_CREATE)

    async def check(self, pm, result, rivals):
        assert sorted(await pm.listxattr(self.file)) == sorted([*self._expected, *rivals])


def creating(mode, **more):
    kept = [b"file", b"empty", b"new"]
    return Names(lambda s, pm: pm.create(s.folder, b"new", mode, 0, 0, **more), kept)


CALLS = {
    "create": (Create, creating(FILE)),
    "mknod": (Create, creating(stat.S_IFCHR | 0o600, rdev=259)),
    "mkdir": (Create, creating(FOLDER)),
    "symlink": (Create, creating(stat.S_IFLNK | 0o777, target=b"file")),
    "link": (
        Link,
        Names(lambda s, pm: pm.link(s.file, s.folder, b"new"), [b"file", b"empty", b"new"]),
    ),
    "rename": (
        Rename,
        Names(lambda s, pm: pm.rename(s.folder, b"file", s.folder, b"new"), [b"empty", b"new"]),
    ),
    "unlink": (Unlink, Names(lambda s, pm: pm.unlink(s.folder, b"file"), [b"empty"])),
    "rmdir": (Rmdir, Names(lambda s, pm: pm.rmdir(s.folder, b"empty"), [b"file"])),
    "append": (Append, Appends()),
    "setxattr": (
        SetXattr,
        Xattrs(lambda s, pm: pm.setxattr(s.file, b"new", b"1", os.XATTR_CREATE), [b"old", b"new"]),
    ),
    "removexattr": (SetXattr, Xattrs(lambda s, pm: pm.removexattr(s.file, b"old"), [])),
}
# The frame that the primary dies just before sending, or just before it has taken in.
STEPS = {
    "before the intent": (Offer, False),
    "before its acknowledgement": (Reply(Offer), True),
    "before the mirror has the record": (AppendRecord, False),
    "after the mirror has the record": (Ack, True),
    "before the reply": (None, False),
}


def crash_at(stage, step, message):
    """The steps after the intent count only from its acknowledgement: other records flow too."""
    kind, arrival = STEPS[step]
    crashed = trio.Event()

    def crash(_):
        stage.crash_primary()
        stage.network.cut("a")  # so that the other mount changes the inode before the retry
        crashed.set()

    def arm(_=None):
        host = None if kind in (AppendRecord, Ack) else "a"
        stage.at(kind or Reply(message), crash, host=host, arrival=arrival)

    if kind in (Offer, Reply(Offer)):
        arm()
    else:
        stage.at(Reply(Offer), arm, host="a", arrival=True)
    return crashed


def interrupted(kind, step, *, failovers=1):
    message, subject = CALLS[kind]

    async def scenario(stage):
        await subject.prepare(stage.b)
        await subject.rival(stage.b, b"before")
        await trio.sleep(1)
        primary = stage.cluster.primary_of()
        crashed = crash_at(stage, step, message)
        job = stage.start(subject.call, stage.a)
        await crashed.wait()
        rivals = [b"before", b"between"]
        await subject.rival(stage.b, b"between")
        for number in range(1, failovers):
            await stage.recover(primary)
            primary = stage.crash_primary()
            rivals.append(b"later%d" % number)
            await subject.rival(stage.b, rivals[-1])
        assert not job.done.is_set()
        stage.network.plug("a")
        await subject.check(stage.b, await job.result(), rivals)

    play(scenario)


@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize("kind", CALLS)
def test_a_call_happens_once_wherever_the_primary_dies(kind, step):
    interrupted(kind, step)


@pytest.mark.parametrize("step", STEPS)
def test_a_retry_is_decided_rightly_after_further_failovers(step):
    interrupted("append", step, failovers=3)


async def intent_lost_on_its_way(stage):
    appends = Appends()
    await appends.prepare(stage.b)
    primary = stage.cluster.nodes[stage.cluster.primary_of()]
    offered = stage.at(Offer, lambda frame: frame.hold(), host="a")
    job = stage.start(appends.call, stage.a)
    await offered.wait()
    await trio.sleep(0.05)
    primary.crash()
    await appends.check(stage.b, await job.result(), [])


async def intent_on_records_that_the_mirror_never_got(stage):
    appends = Appends()
    await appends.prepare(stage.a)
    await trio.sleep(1)
    stage.at(AppendRecord, lambda frame: frame.hold())
    stage.start(lambda: stage.a.setattr(appends.file, mode=0o600))
    await trio.sleep(0.01)
    stage.at(Reply(Offer), lambda _: stage.crash_primary(), arrival=True)
    await appends.check(stage.b, await appends.call(stage.a), [])


async def another_change_comes_first(stage):
    """The acknowledgement is late, so the other mount's append goes ahead."""
    appends = Appends()
    await appends.prepare(stage.b)
    held = stage.at(Reply(Offer), lambda frame: frame.hold(), host="a")
    job = stage.start(appends.call, stage.a)
    await held.wait()
    await appends.rival(stage.b, b"first")
    stage.crash_primary()
    await appends.check(stage.b, await job.result(), [b"first"])


async def own_change_comes_first(stage):
    """The mount's own chmod voids its standing intent, which the append already carries."""
    appends = Appends()
    await appends.prepare(stage.a)
    await appends.rival(stage.a, b"first")
    await stage.a.setattr(appends.file, mode=0o600)
    stage.at(Append, lambda _: stage.crash_primary(), arrival=True)
    await appends.check(stage.b, await appends.call(stage.a), [b"first"])


SCENES = [
    intent_lost_on_its_way,
    intent_on_records_that_the_mirror_never_got,
    another_change_comes_first,
    own_change_comes_first,
]


@pytest.mark.parametrize("scene", SCENES)
def test_the_gaps_that_intents_alone_leave_are_closed(scene):
    play(scene)


def commit_without_waiting(self, intent):
    once = self._call.message.once
    self._call.connection.start(Offer(once.number, intent), lambda *_: None)
    once.intent = intent
    self.attempt()


def only_the_latest_ending(view, ino, epoch):
    start = client_rows.key(client_rows.ENDINGS, ino, epoch + 1)
    found = view.scan(start, client_rows.span(client_rows.ENDINGS, ino)[1], 100)
    return client_rows.decode_counter(found[-1][1]) if found else None


LOST_RECORD = "before the mirror has the record"
WITHOUT = {
    "waiting for the acknowledgement": (
        (ChangeHandler, "_offer", commit_without_waiting),
        lambda: play(intent_lost_on_its_way),
    ),
    "greater than": (
        (rules, "has_passed", lambda counter, intent: counter != intent.counter),
        lambda: play(intent_on_records_that_the_mirror_never_got),
    ),
    "the counter at the end of the epoch": (
        (rules, "first_ending_after", lambda *_: None),
        lambda: interrupted("append", LOST_RECORD),
    ),
    "keeping it through further failovers": (
        (rules, "first_ending_after", only_the_latest_ending),
        lambda: interrupted("append", LOST_RECORD, failovers=2),
    ),
    "voids": (
        (rules, "to_void", lambda *_: []),
        lambda: play(another_change_comes_first),
    ),
}


@pytest.mark.parametrize("rule", WITHOUT)
def test_a_call_is_lost_or_doubled_without(rule, monkeypatch):
    replacement, scene = WITHOUT[rule]
    monkeypatch.setattr(*replacement)
    with pytest.raises(AssertionError, match="mine"):
        scene()


@staged()
async def test_a_retried_write_does_not_undo_a_later_one(stage):
    file = await make(stage.a, b"file")

    def crash(_):
        stage.crash_primary()
        stage.network.cut("a")

    crashed = stage.at(Reply(Write), crash, host="a")
    job = stage.start(stage.a.write, file, 0, b"early")
    await crashed.wait()
    await stage.b.write(file, 0, b"later")
    stage.network.plug("a")
    await job.result()
    assert await stage.a.read(file, 0, 10) == b"later"


@staged()
async def test_a_write_that_was_overtaken_is_not_taken_for_done(stage):
    slow, quick = await make(stage.a, b"slow"), await make(stage.a, b"quick")
    await stage.b.getattr(slow)
    await trio.sleep(0.01)
    stage.mount_b.process.freeze()  # so the first write waits for a recall
    job = stage.start(stage.a.write, slow, 0, b"slow")
    await trio.sleep(0.01)
    await stage.a.write(quick, 0, b"quick")
    assert not job.done.is_set()
    stage.crash_primary()
    await job.result()
    assert await stage.a.read(slow, 0, 10) == b"slow"


@staged()
async def test_a_reset_connection_repeats_nothing_within_an_epoch(stage):
    file = await make(stage.a, b"file")
    for kind in (Offer, Reply(Offer), Reply(Append)):
        await stage.b.setattr(file, mode=0o600)
        reset = stage.at(kind, lambda frame: frame.reset(), host="a", arrival=True)
        await stage.a.append(file, b"x")
        assert reset.is_set()
    assert await stage.b.read(file, 0, 10) == b"xxx"
    assert await names_in(stage.b, ROOT) == {b"file": file}
