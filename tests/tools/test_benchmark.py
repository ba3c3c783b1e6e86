import json
import os
import subprocess
import sys

import pytest
from click.testing import CliRunner

from fom.base.errors import UserError
from goldrush.volume.repair.salvage import salvage
from tools.lib.bench.__main__ import bench
from tools.lib.bench.compare import ComparedSystem, Figure, RowReport, compare, summarise
from tools.lib.bench.idle import measure
from tools.lib.bench.salvage import Place, _rebuild, build, check_rebuilt, check_salvaged
from tools.lib.bench.work import ROWS


def files(*arguments):
    return CliRunner().invoke(bench, ["files", *map(str, arguments), "--scale=0.005", "--runs=1"])


def test_every_row_gives_a_rate_and_a_ratio_and_leaves_nothing_behind(tmp_path):
    done = files(tmp_path, tmp_path, "--against", "local", tmp_path, tmp_path, "--json")
    rows = json.loads(done.output)["rows"]
    assert [row["name"] for row in rows if row["figures"]["local"]["ratio"]] == list(ROWS)
    assert os.listdir(tmp_path) == []


@pytest.mark.parametrize("words", [["--against", "no-such-commit"], ["--against=no-such-commit"]])
def test_one_word_after_against_is_a_commit(tmp_path, words):
    assert "has no commit 'no-such-commit'" in str(files(tmp_path, tmp_path, *words).exception)


def test_ratios_are_of_medians_and_leave_out_wrong_rows():
    def row(ours, theirs, wrong=""):
        return RowReport("row", "unit", {"ours": Figure(ours), "other": Figure(theirs, wrong)})

    report = summarise([row([1, 8, 100], [1]), row([4], [1, 2, 9]), row([1], [50], "lost")])
    assert [each.figures["other"].ratio for each in report.rows] == [8, 2, None]
    assert report.mean_ratios == {"other": pytest.approx(4)}


def test_work_that_is_lost_gives_no_rate(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "pwrite", lambda fd, data, offset: len(data))
    done = files(tmp_path, tmp_path, "--only", "write-scattered")
    assert done.exit_code == 1
    assert "write-scattered on ours: a write was lost" in done.output


def test_unrelated_folders_are_refused(tmp_path):
    (tmp_path / "b").mkdir()
    with pytest.raises(UserError, match="give the same folder on two mounts"):
        compare([ComparedSystem("ours", tmp_path, tmp_path / "b")], ["create"], 1, 0.01)


def test_idle_memory_is_that_of_the_process():
    code = "held = b'x' * (64 << 20); print(flush=True); input()"
    pipe = subprocess.PIPE
    with subprocess.Popen([sys.executable, "-c", code], stdin=pipe, stdout=pipe) as process:
        process.stdout.readline()
        [cost] = measure({"host": [process.pid]}, 0.01)
        process.kill()
    assert 64 < cost.proportional_mib <= cost.resident_mib < 100


def test_salvage_and_rebuild_are_measured_at_two_sizes_and_leave_nothing_behind(tmp_path):
    done = CliRunner().invoke(bench, ["salvage", "--files=7", f"--folder={tmp_path}", "--json"])
    assert [(row["step"], row["files"], row["wrong"]) for row in json.loads(done.output)] == [
        (step, count, "") for step in ("salvage", "rebuild") for count in (7, 70)
    ]
    assert os.listdir(tmp_path) == []


def test_a_deleted_file_that_returns_is_noticed(tmp_path):
    place = Place(tmp_path / "plex", tmp_path / "out")
    listings = build(place.plex, 5)
    salvage(*place)
    _rebuild(place)
    name, _ = listings[2].popitem()
    for check in (check_salvaged, check_rebuilt):
        assert f"should not have {name!r}" in check(place, listings)
