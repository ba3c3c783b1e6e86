"""What the tests on real mounts share."""

import os
import re
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import pytest

needs_root = pytest.mark.skipif(os.geteuid() != 0, reason="needs root")


def eventually(holds, seconds=30):
    deadline = time.monotonic() + seconds
    while not holds():
        assert time.monotonic() < deadline, "it never came true"
        time.sleep(0.02)


def shell(script, **options):
    """Runs a script, which must succeed without a word on standard error."""
    done = subprocess.run(
        ["bash", "-euo", "pipefail", "-c", script], capture_output=True, text=True, **options
    )
    assert (done.returncode, done.stderr) == (0, ""), done.stdout
    return done.stdout


@contextmanager
def program(source, *arguments):
    """A Python program that runs beside the test, and is killed afterwards."""
    command = [sys.executable, "-uc", source, *map(str, arguments)]
    pipe = subprocess.PIPE
    process = subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True)
    try:
        yield process
    finally:
        process.kill()
        process.communicate(timeout=30)


def waits_for_the_mount(process):
    return Path(f"/proc/{process.pid}/wchan").read_text() == "request_wait_answer"


def mount_line(path):
    lines = [line.split() for line in Path("/proc/mounts").read_text().splitlines()]
    return next((fields for fields in lines if fields[1] == str(path)), None)


def _processes_of(path):
    for entry in Path("/proc").glob("[0-9]*"):
        try:
            words = (entry / "cmdline").read_bytes().split(b"\0")
        except OSError:
            continue
        if bytes(path) in words and re.search(rb"goldrush.pm.fuse", b" ".join(words[:4])):
            yield int(entry.name), words


def servers_of(path):
    """The processes that were started to serve a path, supervisors too."""
    return [pid for pid, _ in _processes_of(path)]


def server_of(path):
    """The serving process, or None while there is not exactly one."""
    found = [pid for pid, words in _processes_of(path) if words[2] == b"-m"]
    return found[0] if len(found) == 1 else None


def fail_over(lab):
    """Kills the primary, and waits until its node is a mirror again."""
    lab.do("start", lab.do("kill", "primary"))
    lab.wait_healthy()


@contextmanager
def frozen_copies(lab):
    nodes = [copy["node"] for copy in lab.status()["volumes"][0]["copies"]]
    try:
        for node in nodes:
            lab.do("freeze", node)
        yield
    finally:
        for node in nodes:
            lab.do("thaw", node)
