"""Quotas, mounts of one directory, and confined or squashed credentials, through the kernel."""

import errno
import json
import os
import subprocess
from contextlib import contextmanager

import pytest

from tests.lab.driver import goldrush
from tests.mounted.helpers import eventually, fail_over, shell

NOBODY = 65534

pytestmark = pytest.mark.skipif(os.geteuid() != 0, reason="needs root")


@contextmanager
def mounted(lab, source, path, config=None):
    path.mkdir()
    try:
        goldrush("mount", source, path, "--config", config or lab.config)
        yield path
    finally:
        subprocess.run(["umount", "-f", "-l", path], capture_output=True, timeout=20)


def fill(path):
    """Append blocks until the quota is met, and return how many fitted."""
    with path.open("ab", buffering=0) as file, pytest.raises(OSError) as refusal:
        for _ in range(1000):
            file.write(bytes(4096))
    assert refusal.value.errno == errno.EDQUOT
    return path.stat().st_size // 4096


def test_a_quota_holds_across_mounts_and_a_failover(lab, tmp_path):
    a, b = lab.a / "limited", lab.b / "limited"
    (a / "inner").mkdir(parents=True)
    (a / "inner/old").write_bytes(bytes(8192))
    lab.goldrush("quota", "set", "shared/limited", "--size", "40K", "--files", "100")
    (b / "first").write_bytes(bytes(4096))
    fail_over(lab)
    assert fill(a / "second") == 7
    (listed,) = json.loads(lab.goldrush("quota", "list", "shared", "--json").stdout)
    assert (listed["path"], listed["used_bytes"], listed["files"]) == ("/limited", 40960, 4)
    with pytest.raises(OSError, match="cross-device"):
        (a / "second").rename(lab.a / "moved-out")
    shell(f"mv {b}/second {lab.b}/moved-out")
    with mounted(lab, "shared/limited", tmp_path / "part") as part:
        assert fill(part / "inner/third") == 7
        usage = os.statvfs(part)
        assert (usage.f_blocks, usage.f_bavail, usage.f_files) == (10, 0, 100)
        lab.goldrush("quota", "remove", "shared/limited")
        (part / "fourth").write_bytes(bytes(99999))
    assert "has no quota" in lab.goldrush("quota", "remove", "shared/limited", check=False).stderr


def test_a_confined_and_squashed_machine_works_in_its_directory(lab, tmp_path):
    team = lab.a / "teams/web"
    (team / "private").mkdir(parents=True, mode=0o700)
    (team / "private/open").write_text("behind a closed door")
    (team / "public").mkdir()
    for path in (team, team / "private"):
        os.chown(path, 1000, 1000)
    team.chmod(0o1777)
    bundle = tmp_path / "bundle"
    limits = ("--volume", "shared/teams/web", "--root-squash")
    lab.goldrush("credential", "issue", "web1", *limits, "--out", bundle)
    with (
        pytest.raises(AssertionError, match="confined to shared/teams/web"),
        mounted(lab, "shared", tmp_path / "whole", bundle),
    ):
        pass
    with mounted(lab, "shared/teams/web", tmp_path / "part", bundle) as part:
        (part / "made").write_text("by root")
        fail_over(lab)
        assert ((team / "made").stat().st_uid, (team / "made").read_text()) == (NOBODY, "by root")
        shell("setpriv --reuid 1000 --regid 1000 --clear-groups cat private/open", cwd=part)
        for refused in (
            (part / "private/open").read_text,
            (part / "public/new").touch,
            lambda: os.chown(part / "made", 0, 0),
            lambda: (part / "private").chmod(0o777),
            lambda: (part / "private").rename(part / "taken"),
            lambda: os.mknod(part / "disk", 0o60600, os.makedev(8, 0)),
        ):
            with pytest.raises(PermissionError):
                refused()
        held = os.open(part / "public", os.O_RDONLY)
        (team / "public").rename(team / "renamed")
        eventually(lambda: os.readlink(f"/proc/self/fd/{held}") == str(part / "renamed"))
        os.close(held)
