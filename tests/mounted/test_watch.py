"""`goldrush watch` as a command, and the life of a mount with `-o inotify`."""

import os
import signal
import subprocess
from pathlib import Path

from goldrush.lab import mounts
from goldrush.pm.fuse.inotify.steps import REPLAY_GID
from tests.lab.driver import GOLDRUSH, goldrush
from tests.mounted.helpers import eventually, needs_root, program, servers_of
from tools.lib.posix_tests.inotify import Inotify


def test_it_prints_odd_names_as_one_line_of_text_and_ends_on_an_interrupt(lab):
    (lab.a / "watched").mkdir()
    pipe = subprocess.PIPE
    command = [*GOLDRUSH, "watch", lab.b / "watched"]
    with subprocess.Popen(command, stdout=pipe, stderr=pipe, text=True) as watcher:
        try:
            assert watcher.stderr.readline().startswith("watching")
            os.mkdir(bytes(lab.a) + b"/watched/\x1b[2J\n\xff")
            assert watcher.stdout.readline().split()[1:] == ["a", "create", r"\x1b[2J\n\xff/"]
        finally:
            watcher.send_signal(signal.SIGINT)
        assert watcher.communicate(timeout=30) == ("", "")


def test_it_says_why_it_cannot_watch(lab, tmp_path):
    for path, cause in ((tmp_path, "not on a Goldrush mount"), (lab.a / "none", "No such file")):
        done = goldrush("watch", path, check=False)
        assert done.returncode == 1 and cause in done.stderr
    done = goldrush("mount", "shared", tmp_path, "-o", "ro,inotify", check=False)
    assert done.returncode == 1 and "read-only bind mount" in done.stderr


def children_of_mounts(path):
    def status(entry):
        try:
            return (entry / "status").read_text()
        except OSError:
            return ""

    parents = [f"PPid:\t{pid}\n" for pid in servers_of(path)]
    return [
        int(entry.name)
        for entry in Path("/proc").glob("[0-9]*")
        if f"Gid:\t{REPLAY_GID}" in (text := status(entry)) and any(p in text for p in parents)
    ]


@needs_root
def test_events_outlive_the_child_that_makes_them_and_do_not_hinder_umount(lab, tmp_path):
    goldrush("mount", "--config", lab.config, "shared", tmp_path, "-o", "inotify")
    try:
        eventually(lambda: children_of_mounts(tmp_path))
        [child] = children_of_mounts(tmp_path)
        # What is done in the child's name and was not asked of it changes nothing.
        (lab.a / "kept").touch()
        assert subprocess.run(["rm", "-f", tmp_path / "kept"], group=REPLAY_GID).returncode
        assert (lab.a / "kept").exists()
        events = Inotify()
        events.add(tmp_path)
        os.kill(child, signal.SIGKILL)
        (lab.a / "after-the-kill").mkdir()
        events.until("create after-the-kill/")
        with program("import os, sys\nwhile True: os.utime(sys.argv[1])", lab.a / "kept"):
            events.until("attrib kept")
            eventually(lambda: subprocess.run(["umount", tmp_path]).returncode == 0)
            eventually(lambda: not servers_of(tmp_path))
    finally:
        mounts.abort(tmp_path)
