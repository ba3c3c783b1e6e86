import shlex
import subprocess
from pathlib import Path

import pytest

from tests.lab.driver import GOLDRUSH
from tests.mounted.random_calls import compare_with_local

SUITE = Path(__file__).parents[2] / "tools" / "posix-tests"


def run_suite(lab, *options):
    done = subprocess.run([SUITE, lab.a, lab.b, *options], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def command(lab, verb, host):
    return shlex.join([*GOLDRUSH, "lab", verb, str(lab.folder), host])


@pytest.mark.parametrize("topics", ["[a-c]*", "[d-l]*", "[m-z]*"])
def test_two_mounts_pass_the_posix_suite(lab, topics):
    run_suite(lab, "--rounds", "10", "--only", topics)


def test_random_calls_on_two_mounts_match_a_local_directory(lab, tmp_path):
    compare_with_local(lab.a, lab.b, tmp_path, examples=20)


def test_a_mount_that_was_frozen_during_a_change_shows_nothing_stale(lab):
    freezing = ["--freeze", command(lab, "freeze", "b"), "--thaw", command(lab, "thaw", "b")]
    cases = ["--only", "overwrite_with_mtime_put_back", "--only", "never_stale.rename"]
    run_suite(lab, "--rounds", "1", *freezing, *cases)
