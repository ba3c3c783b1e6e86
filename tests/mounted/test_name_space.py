"""`goldrush mount /`: every volume as a directory."""

import errno
import fcntl
import os
import signal
import subprocess
from pathlib import Path

import pytest

from goldrush.lab import mounts
from tests.lab.driver import goldrush
from tests.mounted.helpers import (
    eventually,
    fail_over,
    frozen_copies,
    mount_line,
    needs_root,
    program,
    server_of,
    servers_of,
    shell,
    waits_for_the_mount,
)

pytestmark = needs_root

LIST = "import os, sys\nwhile True: os.listdir(sys.argv[1])"


@pytest.fixture(scope="module")
def volumes(lab):
    lab.goldrush("volume", "create", "other")
    lab.goldrush("volume", "create", "disk", "--raw", "1M")
    yield
    for name in ("other", "disk"):
        lab.goldrush("volume", "delete", name, "--yes")


@pytest.fixture
def mount_top(lab, volumes, tmp_path):
    top = tmp_path / "top"
    top.mkdir()

    def mount(*options, config=lab.config):
        goldrush("mount", "/", top, "--config", config, *options)
        return top

    yield mount
    mounts.abort(tmp_path)
    eventually(lambda: not servers_of(top))


def mounted(top):
    return {each.path.name for each in mounts.under(top) if each.path != top}


def test_volumes_are_mounted_on_first_use_and_go_on_through_a_failover_and_a_kill(lab, mount_top):
    top = mount_top()
    assert mount_line(top)[:3] == ["/", str(top), "fuse.goldrush"]
    assert shell(f"ls -l {top}").split()[10::9] == ["other", "shared"] and not mounted(top)
    shell(f"cp /etc/passwd {top}/other/")  # which opens the directory with O_PATH
    assert mounted(top) == {"other"}
    assert (top / "shared").stat().st_mtime_ns == lab.a.stat().st_mtime_ns
    assert len({each.stat().st_dev for each in (top, top / "other", top / "shared")}) == 3
    with pytest.raises(OSError) as caught:
        (top / "other/passwd").rename(top / "shared/passwd")
    assert caught.value.errno == errno.EXDEV
    with pytest.raises(PermissionError):
        (top / "new").mkdir()
    with open(top / "shared/below-top", "wb", buffering=0) as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        fail_over(lab)
        file.write(b"one")
        os.kill(server_of(top), signal.SIGKILL)
        file.write(b"two")
        goldrush("remount", top / "shared")
        assert (lab.b / "below-top").read_bytes() == b"onetwo"
        assert subprocess.call(["flock", "-n", lab.b / "below-top", "true"]) == 1
    assert (top / "other/passwd").read_bytes() == Path("/etc/passwd").read_bytes()
    assert len(servers_of(top)) == 2 and mounted(top) == {"other", "shared"}
    subprocess.run(["umount", "-R", top], check=True)
    eventually(lambda: not servers_of(top))


def test_an_idle_volume_is_unmounted_unless_a_program_is_in_it(lab, mount_top):
    top = mount_top("-o", "idle=1")
    with program("import os, sys; os.chdir(sys.argv[1]); print(); input()", top / "shared") as user:
        user.stdout.readline()
        (top / "other/before").touch()
        eventually(lambda: mounted(top) == {"shared"})
        eventually(lambda: str(top) not in lab.goldrush("clients", "other", "--json").stdout)
        assert str(top) in lab.goldrush("clients", "shared", "--json").stdout
    eventually(lambda: not mounted(top))
    assert (top / "other/before").exists()
    subprocess.run(["umount", top / "other"], check=True)
    assert (top / "other/before").exists()


def test_volumes_appear_and_go_and_one_that_is_unavailable_holds_up_no_other(lab, mount_top):
    top = mount_top()
    lab.goldrush("volume", "create", "single", "--copies", "1")
    eventually(lambda: "single" in os.listdir(top))
    (top / "single/old").touch()
    (single,) = (each for each in lab.status()["volumes"] if each["name"] == "single")
    lab.do("kill", single["primary"])
    try:
        for is_mounted in (True, False):
            if not is_mounted:
                subprocess.run(["umount", "-c", top / "single"], check=True, timeout=30)
            assert "single" in shell(f"ls -l {top}", timeout=30)
            assert all(entry.stat() for entry in os.scandir(top))
            (top / "shared/meanwhile").write_text("works")
    finally:
        lab.do("start", single["primary"])
    lab.wait_healthy()
    eventually(lambda: os.path.exists(top / "single/old"))
    with frozen_copies(lab), program(LIST, top / "shared") as user:
        eventually(lambda: waits_for_the_mount(user))
        assert "shared" in shell(f"ls -l {top}", timeout=30)
    lab.wait_healthy()
    lab.goldrush("volume", "delete", "single", "--yes")
    eventually(lambda: "single" not in os.listdir(top) and "single" not in mounted(top))
    lab.goldrush("volume", "create", "single")
    eventually(lambda: os.path.isdir(top / "single"))
    assert os.listdir(top / "single") == []
    lab.goldrush("volume", "delete", "single", "--yes")


def test_only_the_credentials_volumes_are_shown_with_their_own_rights(lab, mount_top, tmp_path):
    lab.goldrush("credential", "issue", "team", "--volume", "other", "--out", tmp_path / "team")
    top = mount_top(config=tmp_path / "team")
    assert os.listdir(top) == ["other"] and not (top / "shared").exists()
    (top / "other/private").touch()
    (top / "other").chmod(0o700)
    source = (
        "import os, sys\ntop = os.open(sys.argv[1], os.O_PATH); os.setuid(65534)\n"
        "try: os.stat('other/private', dir_fd=top)\n"
        "except PermissionError: print('refused')"
    )
    try:
        subprocess.run(["umount", top / "other"], check=True)
        with program(source, top) as stranger:
            assert stranger.stdout.readline() == "refused\n"
    finally:
        (top / "other").chmod(0o755)
    done = goldrush("mount", "/", tmp_path, "-o", "snapshot=x", "--config", lab.config, check=False)
    assert "is for one volume" in done.stderr
    os.kill(server_of(top), signal.SIGTERM)
    eventually(lambda: not servers_of(top))
    assert not mounts.under(top)
