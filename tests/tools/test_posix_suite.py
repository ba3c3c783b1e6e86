import json
import os
import subprocess
import time
from pathlib import Path

from tools.lib.posix_tests.cases import load
from tools.lib.posix_tests.runner import CaseOutcome, Runner, SuiteSettings

TOOL = Path(__file__).parents[2] / "tools/posix-tests"


def posix_tests(*arguments):
    return subprocess.run([TOOL, *arguments], capture_output=True, text=True, timeout=100)


def run_here(folder, cases, timeout=30):
    return list(Runner(SuiteSettings(folder, folder, 20, False, timeout, {})).run(cases))


def test_a_local_folder_given_twice_passes_every_case_and_is_left_empty(tmp_path):
    done = posix_tests(tmp_path, tmp_path, "--json", "--rounds", "10")
    report = json.loads(done.stdout)
    assert [case for case in report["cases"] if case["outcome"] == "failed"] == []
    assert report["passed"] + report["skipped"] == len(load())
    assert report["passed"] > 150
    assert done.returncode == 0
    assert os.listdir(tmp_path) == []


def test_a_fault_that_loses_data_fails_the_case(tmp_path):
    lose = f"find {tmp_path} -type f -exec truncate -s 0 {{}} +"
    done = posix_tests(tmp_path, tmp_path, "--only", "never_stale.overwrite", "--fault", lose)
    assert done.returncode == 1
    assert "FAIL coherence.never_stale.overwrite (with the fault)" in done.stdout


def test_a_stale_cache_fails_the_coherence_case(tmp_path, monkeypatch):
    pread, cache = os.pread, {}
    monkeypatch.setattr(os, "pread", lambda *asked: cache.setdefault(asked, pread(*asked)))
    name = "coherence.never_stale.overwrite"
    [result] = run_here(tmp_path, {name: load()[name]})
    assert result.outcome is CaseOutcome.FAILED
    assert "20 stale answers in 20" in result.message


def test_a_case_that_hangs_fails_and_the_next_one_runs(tmp_path):
    results = run_here(tmp_path, {"hangs": lambda m: time.sleep(60), "next": lambda m: None}, 1)
    assert [result.outcome for result in results] == [CaseOutcome.FAILED, CaseOutcome.PASSED]


def test_unrelated_folders_are_refused_in_one_line(tmp_path):
    for name in "ab":
        (tmp_path / name).mkdir()
    done = posix_tests(tmp_path / "a", tmp_path / "b")
    assert done.returncode == 1
    assert "give the same writable folder on two mounts" in done.stderr
    assert done.stderr.count("\n") == 1


def test_a_fault_command_that_fails_ends_the_run(tmp_path):
    done = posix_tests(tmp_path, tmp_path, "--only", "never_stale", "--fault", "exit 3")
    assert done.returncode == 1
    assert "the --fault command exited with status 3" in done.stderr
