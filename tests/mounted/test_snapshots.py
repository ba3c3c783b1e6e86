"""Snapshots through real mounts and the command line, and the commands of docs/backup.md."""

import errno
import json
import os
import re
import subprocess
import sys
import uuid
from pathlib import Path

import pytest

from tests.lab.driver import goldrush
from tests.mounted.helpers import fail_over, needs_root, shell

MANUAL = (Path(__file__).parents[2] / "docs/backup.md").read_text()


@pytest.fixture
def env(lab):
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    return os.environ | {"GOLDRUSH_CONFIG": str(lab.config), "PATH": path}


@pytest.fixture
def volume(env, tmp_path):
    """A volume of its own, mounted at tmp_path/mnt, so that a restore harms no other test."""
    name, mount = f"test-{uuid.uuid4().hex[:8]}", tmp_path / "mnt"
    mount.mkdir()
    shell(f"goldrush volume create {name} && goldrush mount {name} {mount}", env=env)
    yield name
    for path in (tmp_path / "other", mount):
        subprocess.run(["fusermount3", "-uz", path], capture_output=True, check=False)


def test_the_commands_of_the_manual_work(env, volume, tmp_path):
    mount, other = tmp_path / "mnt", tmp_path / "other"
    get_back, restore, offsite, bring_back, to_files, from_files = (
        re.sub(r"\bshared\b", volume, block.replace("/mnt/shared", str(mount)))
        for block in re.findall(r"(?ms)^```bash\n(.*?)^```", MANUAL)
    )
    for name, text in (("ssh", '#!/bin/sh\nshift\nexec "$@"\n'), ("goldrush-offsite", offsite)):
        (tmp_path / name).write_text(text.replace("keep=30", "keep=1"))
        (tmp_path / name).chmod(0o755)
    run = {"env": env | {"PATH": f"{tmp_path}:{env['PATH']}"}, "cwd": tmp_path}
    other.mkdir()
    (mount / "report.txt").write_text("first")
    assert "M /\n- /report.txt\n" in shell(get_back, **run)
    old = mount / ".snapshots/monday/report.txt"
    assert (mount / "report.txt").read_text() == "first"
    assert os.listdir(mount) == ["report.txt"]
    with pytest.raises(OSError, match=os.strerror(errno.EROFS)):
        old.open("r+")
    (mount / "report.txt").write_text("second")
    assert "before-restore-" in shell(f"exec 2>&1\n{restore}", **run)
    assert (mount / "report.txt").read_text() == "first"
    assert not old.samefile(mount / "report.txt")

    shell(f"goldrush-offsite {volume} backup 2>&1", **run)
    (mount / "report.txt").write_text("third")
    assert shell(f"goldrush-offsite {volume} backup", **run).count("Deleted the snapshot") == 2
    shell(bring_back + to_files + from_files, **run)
    for copy in (f"{volume}-restored", f"{volume}-from-files"):
        shell(
            f"goldrush mount {copy} {other}; diff -r {mount} {other}; fusermount3 -u {other}", **run
        )

    for name, unit in zip(
        ("service", "timer"), re.findall(r"(?ms)^```ini\n(.*?)^```", MANUAL), strict=True
    ):
        text = unit.replace("/usr/local/bin", str(tmp_path))
        (tmp_path / f"goldrush-offsite.{name}").write_text(text)
    if Path("/usr/bin/systemd-analyze").exists():
        shell("systemd-analyze verify ./goldrush-offsite.timer ./goldrush-offsite.service", **run)


def test_a_mounted_snapshot_and_open_files_go_on_through_a_restore(lab, env, volume, tmp_path):
    mount, other = tmp_path / "mnt", tmp_path / "other"
    other.mkdir()
    (mount / "folder").mkdir()
    (mount / "kept").write_bytes(b"old" * 5000)
    assert not (mount / ".snapshots").exists()
    shell(
        f"goldrush snapshot create {volume} one; goldrush mount {volume} {other} -o snapshot=one",
        env=env,
    )
    assert os.listdir(mount / ".snapshots") == ["one"]
    (mount / "kept").write_bytes(b"new")
    (mount / "folder").rename(mount / "moved")
    (mount / "added").write_bytes(b"added")
    with open(mount / "kept", "rb", buffering=0) as kept, open(mount / "added", "rb") as added:
        assert kept.read() == b"new"
        fail_over(lab)
        assert (other / "kept").read_bytes() == b"old" * 5000
        refused = goldrush("snapshot", "restore", volume, "one", check=False, env=env, input="")
        assert "add --yes" in refused.stderr
        goldrush("snapshot", "restore", volume, "one", "--yes", env=env)
        assert os.pread(kept.fileno(), 1 << 20, 0) == b"old" * 5000
        assert added.read() == b"added"
    shell(f"diff -r {mount} {other}")
    listed = json.loads(goldrush("snapshot", "list", volume, "--json", env=env).stdout)
    assert [each["name"][:14] for each in listed] == ["one", "before-restore"]
    shell(f"goldrush snapshot send {volume} one > stream", env=env, cwd=tmp_path)
    cut = f"head -c -1 stream | goldrush snapshot receive {volume}-2"
    assert "cut short" in shell(f"{cut} 2>&1 || true", env=env, cwd=tmp_path)
    status = goldrush("status", env=env).stdout
    assert f"{volume} has 2 snapshots" in status and f"{volume}-2" not in status


@needs_root
@pytest.mark.skipif(not os.path.exists("/dev/loop-control"), reason="needs loop devices")
def test_a_raw_volumes_snapshot_is_attached_read_only_beside_it(env):
    name = f"test-{uuid.uuid4().hex[:8]}"
    device = Path("/dev/goldrush", name)
    write = f"dd of={device} conv=fsync status=none"
    try:
        shell(
            f"goldrush volume create {name} --raw 4M; goldrush attach {name}\n"
            f"printf old | {write}; goldrush snapshot create {name} one; printf new | {write}\n"
            f"goldrush attach {name} --snapshot one",
            env=env,
        )
        assert shell(f"head -c 3 {device}@one; blockdev --getro {device}@one") == "old1\n"
    finally:
        goldrush("detach", name, "--snapshot", "one", check=False, env=env)
        goldrush("detach", name, check=False, env=env)
    assert not Path(f"{device}@one").exists()
