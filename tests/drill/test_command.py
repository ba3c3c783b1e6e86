import json
import os
import subprocess
import sys

import pytest

from goldrush.drill.fault import run_command


def drill(*arguments):
    command = [sys.executable, "-m", "goldrush", "drill", "--seconds", "0", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=60)


def test_the_fault_runs_once_amid_the_work_and_its_output_stays_out_of_the_json(tmp_path):
    done = drill(tmp_path, tmp_path, "--json", "--fault", f"test -s {tmp_path}/*/lines && echo n2")
    report = json.loads(done.stdout)
    assert done.returncode == 0
    assert (report["errors"], report["lost"], report["doubled"]) == (0, 0, 0)
    assert report["calls"] == sum(path["calls"] for path in report["detail"]["paths"]) > 0
    assert report["longest_call"] > 0
    assert report["detail"]["fault"]["output"] == "n2"
    assert os.listdir(tmp_path) == []


def test_a_doubled_line_fails_the_drill(tmp_path):
    done = drill(tmp_path, "--fault", f"cd {tmp_path}/* && head -n 1 lines >> lines")
    assert done.returncode == 1
    assert "0 errors, 0 lost, 1 doubled" in done.stdout


def test_a_failed_fault_command_fails_the_drill(tmp_path):
    done = drill(tmp_path, "--fault", "echo '[/no such host]' >&2; exit 3")
    assert done.returncode == 1
    assert "exited with status 3: [/no such host]" in done.stdout


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [([], "No such file or directory"), (["--seconds", "nan"], "--seconds nan is out of range")],
)
def test_bad_input_gets_one_line(tmp_path, arguments, complaint):
    done = drill(tmp_path / "missing", "--json", *arguments)
    assert (done.returncode, done.stdout) == (1, "")
    (line,) = done.stderr.splitlines()
    assert complaint in line


async def test_a_command_that_never_ends_is_killed():
    result = await run_command("sleep 600", timeout=0.1)
    assert (result.ok, result.describe()) == (False, "ran too long")
