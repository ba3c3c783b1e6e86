import errno
import subprocess
import sys

import pytest

from tools.lib.simulator.checker import check, effects, ops
from tools.lib.simulator.checker.history import (
    NEVER,
    Blackout,
    History,
    RecordedCall,
    SessionLoss,
    Span,
)
from tools.lib.simulator.checker.ops import ROOT, Attributes, FileId, LockKind

F = FileId(2, 1, False)
G = FileId(3, 2, False)
D = FileId(4, 3, True)


class Story:
    def __init__(self):
        self.history = History(lambda: 0.0, lease=0.7, session=20)

    def call(self, mount, op, begin, end, result=None, error=0, seen=()):
        calls = self.history.calls
        calls.append(RecordedCall(len(calls) + 1, mount, op, begin, end, result, error, seen))

    def create(self, mount, name, file, begin, end):
        self.call(mount, ops.CreateOp(ROOT, name, file._replace(ino=0)), begin, end, file)

    def read(self, mount, begin, end, data):
        self.call(mount, ops.ReadOp(F, 0, 100), begin, end, data)

    def lock(self, mount, mode, begin, end, start=0, last=0):
        self.call(mount, ops.SetLockOp(F, 1, mode, start, last), begin, end)

    def broken(self):
        return [violation.promise for violation in check(self.history)]


@pytest.fixture
def story():
    return Story()


@pytest.mark.parametrize("data", [b"a", b"b"])
def test_concurrent_writes_may_land_in_either_order(story, data):
    story.call("a", ops.WriteOp(F, 0, b"a"), 1, 4)
    story.call("b", ops.WriteOp(F, 0, b"b"), 2, 3)
    story.read("a", 5, 6, data)
    assert story.broken() == []


def test_a_stale_read_is_found(story):
    story.call("a", ops.WriteOp(F, 0, b"new"), 1, 2)
    story.read("b", 3, 4, b"")
    story.read("b", 5, 6, b"new")
    assert story.broken() == ["never stale"]


def test_a_read_may_not_go_back_while_the_write_is_still_under_way(story):
    story.call("a", ops.WriteOp(F, 0, b"new"), 1, 9)
    story.read("b", 2, 3, b"new")
    story.read("c", 4, 5, b"")
    assert story.broken() == ["never stale"]


def test_a_lost_append_is_found(story):
    story.call("a", ops.AppendOp(F, b"1"), 1, 2, 0)
    story.call("a", ops.AppendOp(F, b"2"), 3, 4, 0)
    story.read("b", 5, 6, b"2")
    assert story.broken() == ["nothing lost"]


def test_a_doubled_append_is_found(story):
    story.call("a", ops.AppendOp(F, b"1"), 1, 2, 0)
    story.read("b", 3, 4, b"11")
    assert story.broken() == ["exactly once"]


def test_a_create_that_meets_its_own_first_attempt_is_found(story):
    story.call("a", ops.CreateOp(ROOT, b"x", F), 1, 2, error=errno.EEXIST)
    story.call("b", ops.LookupOp(ROOT, b"x"), 3, 4, F, seen=(Attributes(F, 1, 0o644, 0),))
    assert story.broken() == ["exactly once"]


def test_a_retry_that_undoes_another_mounts_write_is_found(story):
    story.call("a", ops.WriteOp(F, 0, b"a"), 1, 8)
    story.read("b", 2, 3, b"a")
    story.call("b", ops.WriteOp(F, 0, b"b"), 4, 5)
    story.read("b", 9, 10, b"a")
    assert story.broken() != []


def test_a_reused_inode_number_is_found(story):
    story.create("a", b"x", F, 1, 2)
    story.call("a", ops.UnlinkOp(ROOT, b"x"), 3, 4)
    story.create("a", b"y", G._replace(ino=F.ino), 5, 6)
    assert story.broken() != []


@pytest.mark.parametrize(("error", "fine"), [(errno.EINVAL, True), (0, False)])
def test_a_folder_cannot_move_into_itself(story, error, fine):
    story.create("a", b"d", D, 1, 2)
    story.call("a", ops.RenameOp(ROOT, b"d", D, b"x"), 3, 4, error=error)
    assert (story.broken() == []) == fine


@pytest.mark.parametrize(("data", "fine"), [(b"", True), (b"1", True), (b"11", False)])
def test_a_call_with_no_answer_happens_once_or_never(story, data, fine):
    story.call("a", ops.AppendOp(F, b"1"), 1, NEVER)
    story.read("b", 3, 4, data)
    assert (story.broken() == []) == fine


@pytest.mark.parametrize(
    ("data", "fine"), [(b"123", True), (b"12", True), (b"1", True), (b"", False), (b"13", False)]
)
def test_a_blackout_may_take_only_the_latest_changes(story, data, fine):
    story.call("a", ops.AppendOp(F, b"1"), 1, 2, 0)
    story.call("a", ops.AppendOp(F, b"2"), 4, 5, 1)
    story.call("a", ops.AppendOp(F, b"3"), 6, 7, 2)
    story.history.blackouts.append(Blackout(since=3, at=8))
    story.read("b", 10, 11, data)
    assert (story.broken() == []) == fine


@pytest.mark.parametrize("fsync_at", [3, 9])
def test_a_blackout_may_not_take_what_fsync_vouched_for(story, fsync_at):
    story.call("a", ops.AppendOp(F, b"1"), 1, 2, 0)
    story.call("a", ops.Fsync(ROOT), fsync_at, fsync_at + 1)
    story.history.blackouts.append(Blackout(since=0, at=8))
    story.read("b", 12, 13, b"")
    assert story.broken() != []


@pytest.mark.parametrize(("data", "broken"), [(b"0xyz", []), (b"0xyzz", ["undecided"])])
def test_calls_that_wait_through_many_blackouts_are_still_judged(story, monkeypatch, data, broken):
    monkeypatch.setattr(effects, "_STATES", 2000)
    for at in range(6):
        story.call("a", ops.AppendOp(F, b"%d" % at), 1 + at, 1.5 + at, at)
    for at, mount in enumerate("xyz", start=1):
        story.call(mount, ops.AppendOp(F, mount.encode()), 8, 20, at)
    story.history.blackouts += [Blackout(since=0, at=at) for at in (10, 12, 14, 16)]
    story.call("b", ops.Truncate(F, 4), 9, NEVER)
    story.read("b", 21, 22, data)
    assert story.broken() == broken


def test_a_blackout_may_not_take_what_came_after_it(story):
    story.history.blackouts.append(Blackout(since=0, at=1))
    story.call("a", ops.AppendOp(F, b"1"), 1.1, 1.2, 0)
    story.read("b", 12, 13, b"")
    assert story.broken() != []


@pytest.mark.parametrize("error", [errno.EIO, errno.ENOSPC, errno.ESTALE, errno.ENOTCONN])
def test_an_error_with_no_exemption_is_found(story, error):
    story.call("a", ops.Fsync(ROOT), 1, 2, error=error)
    assert "invisible failover" in story.broken()


@pytest.mark.parametrize(("outage", "fine"), [(25, True), (5, False)])
def test_only_a_long_outage_may_cost_a_session(story, outage, fine):
    story.history.outages["a"] = [Span(1, 1 + outage)]
    story.history.session_losses.append(SessionLoss("a", 30, frozenset()))
    story.call("a", ops.AppendOp(F, b"1"), 1, 31, error=errno.EIO)
    assert (story.broken() == []) == fine


@pytest.mark.parametrize(
    ("mode", "start", "fine"),
    [(LockKind.SHARED, 1, True), (LockKind.EXCLUSIVE, 1, False), (LockKind.EXCLUSIVE, 2, True)],
)
def test_locks_conflict_by_mode_and_range(story, mode, start, fine):
    story.lock("a", LockKind.SHARED, 1, 2, 0, 1)
    story.lock("b", mode, 3, 4, start, 3)
    assert story.broken() == ([] if fine else ["locks exclude"])


def test_a_lock_may_pass_on_once_its_release_has_begun(story):
    story.lock("a", LockKind.EXCLUSIVE, 1, 2)
    story.lock("b", LockKind.EXCLUSIVE, 3, 5)
    story.lock("a", LockKind.NONE, 4, 6)
    assert story.broken() == []


@pytest.mark.parametrize(("granted", "fine"), [(10, False), (24, True)])
def test_a_lock_outlasts_an_outage_until_its_session_can_expire(story, granted, fine):
    story.lock("a", LockKind.EXCLUSIVE, 1, 2)
    story.history.outages["a"] = [Span(3, 40)]
    story.history.session_losses.append(SessionLoss("a", 41, frozenset([F.ino])))
    story.lock("b", LockKind.EXCLUSIVE, 4, granted)
    assert (story.broken() == []) == fine


def test_the_checker_loads_none_of_the_product(request):
    code = "import sys, tools.lib.simulator.checker; print(*sys.modules)"
    modules = subprocess.check_output(
        [sys.executable, "-c", code], text=True, cwd=request.config.rootpath
    ).split()
    assert "tools.lib.simulator.checker.names" in modules
    assert [name for name in modules if name.startswith(("goldrush", "fom"))] == []
