"""The workload on a local folder given twice. A stopped worker stands in for a hung mount."""

import os
import shutil
import signal
from pathlib import Path

import pytest
import trio

from fom.base.errors import UserError
from goldrush.drill.workload import running


def worker_pid(folder, number):
    """Found among our own children only."""
    for children in Path("/proc/self/task").glob("*/children"):
        for pid in children.read_text().split():
            words = Path(f"/proc/{pid}/cmdline").read_text().split("\0")
            if words[2:4] == ["goldrush.drill.worker", str(number)] and str(folder) in words[4]:
                return int(pid)
    raise LookupError(number)


async def test_a_sound_file_system_shows_no_harm_and_is_left_empty(tmp_path):
    async with running([str(tmp_path)] * 2, timeout=30) as workload:
        for _ in range(3):
            assert await workload.flowing()
            assert workload.take_longest_call() > 0
            assert workload.take_longest_call() == 0
        tally = await workload.finish()
    assert tally.findings == []
    assert tally.harm == 0
    assert tally.calls >= 2 * 3 * 16
    assert os.listdir(tmp_path) == []


async def test_a_loss_seen_through_every_path_counts_once(tmp_path):
    async with running([str(tmp_path)] * 2, timeout=30) as workload:
        await workload.flowing()
        await workload.stop()
        (shared,) = tmp_path.glob("*/lines")
        first, _, _, _, *rest = shared.read_bytes().splitlines(keepends=True)
        shared.write_bytes(b"".join([first, first, *rest]))
        next(shared.parent.glob("w1-*-folder/moved")).unlink()
        tally = await workload.finish()
    assert (tally.errors, tally.lost, tally.doubled) == (0, 4, 1)


async def test_a_path_that_hangs_is_given_up_and_the_others_are_still_audited(tmp_path):
    async with running([str(tmp_path)] * 2, timeout=3) as workload:
        await workload.flowing()
        os.kill(worker_pid(tmp_path, 0), signal.SIGSTOP)
        os.truncate(next(tmp_path.glob("*/lines")), 0)
        assert not await workload.flowing()
        tally = await workload.finish()
    assert (tally.errors, tally.longest_call) == (1, 3)
    assert tally.lost > 0
    assert "no call returned for 3 s" in tally.findings[0]
    assert os.listdir(tmp_path) == []


async def test_calls_that_keep_failing_are_counted_and_do_not_stall_the_drill(tmp_path):
    async with running([str(tmp_path)], timeout=30) as workload:
        await workload.flowing()
        (folder,) = tmp_path.iterdir()
        while folder.exists():
            shutil.rmtree(folder, ignore_errors=True)
        assert await workload.flowing()
        tally = await workload.finish()
    assert tally.errors > 0
    assert tally.lost > 0


async def test_a_cancelled_workload_leaves_nothing_behind(tmp_path):
    with trio.CancelScope() as scope:
        async with running([str(tmp_path)], timeout=30) as workload:
            await workload.flowing()
            scope.cancel()
    assert os.listdir(tmp_path) == []
    with pytest.raises(LookupError):
        worker_pid(tmp_path, 0)


async def test_two_unrelated_folders_are_refused_and_left_empty(tmp_path):
    paths = [tmp_path / "a", tmp_path / "b"]
    for path in paths:
        path.mkdir()
    with pytest.raises(UserError, match="b does not show what was made in"):
        async with running([str(path) for path in paths], timeout=30):
            pass
    assert sorted(tmp_path.rglob("*")) == paths
