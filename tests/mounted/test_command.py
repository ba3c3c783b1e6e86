import errno
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from goldrush.lab import mounts
from tests.lab.driver import goldrush
from tests.mounted.helpers import (
    eventually,
    mount_line,
    needs_root,
    program,
    server_of,
    servers_of,
    waits_for_the_mount,
)


@pytest.fixture
def place(lab, tmp_path):
    path = tmp_path / "place"
    path.mkdir()
    yield path
    mounts.abort(tmp_path)
    eventually(lambda: not servers_of(path))


def mount(lab, *arguments, **options):
    return goldrush("mount", "--config", lab.config, *arguments, **options)


def bytes_written_by(pid):
    return int(Path(f"/proc/{pid}/io").read_text().split()[3])


def refusal(lab, *arguments):
    done = mount(lab, *arguments, check=False)
    assert done.returncode == 1 and done.stderr.count("\n") == 1, done.stderr
    return done.stderr


def test_a_mount_is_ready_on_return_names_its_volume_and_ends_with_umount(lab, place):
    (lab.a / "hello").write_text("there")
    assert mount(lab, "shared", place).stderr == ""
    assert (place / "hello").read_text() == "there"
    assert mount_line(place)[:3] == ["shared", str(place), "fuse.goldrush"]
    assert "already mounted" in refusal(lab, "shared", place)
    subprocess.run(["umount", place], check=True)
    eventually(lambda: not servers_of(place))


@needs_root
def test_with_syncfs_a_sync_of_the_file_system_waits_for_the_servers(lab, place):
    done = mount(lab, "shared", place, "-o", "syncfs", check=False)
    if "needs Linux 6.18" in done.stderr:
        pytest.skip("needs Linux 6.18")
    assert mount_line(place)[:3] == ["shared", str(place), "fuseblk.goldrush"], done.stderr
    device = os.minor(place.stat().st_dev)
    assert "already mounted" in refusal(lab, "shared", place)
    nodes = [copy["node"] for copy in lab.status()["volumes"][0]["copies"]]
    source = (
        "import ctypes, os, sys\nfd = os.open(sys.argv[1], os.O_CREAT | os.O_WRONLY); print()\n"
        "input(); print(ctypes.CDLL(None).syncfs(fd))"
    )
    with program(source, place / "synced") as process:
        process.stdout.readline()
        try:
            for node in nodes:
                lab.do("freeze", node)
            print(file=process.stdin, flush=True)
            eventually(lambda: waits_for_the_mount(process))
        finally:
            for node in nodes:
                lab.do("thaw", node)
        assert process.stdout.readline() == "0\n"
    subprocess.run(["umount", place], check=True, timeout=30)
    eventually(lambda: not Path(f"/sys/block/loop{device}/loop").exists())
    lab.wait_healthy()


def test_a_killed_mount_is_mounted_again_in_place_and_a_stopped_one_leaves(lab, place):
    mount(lab, "shared", place)
    with open(place / "kept", "wb", buffering=0) as file:
        file.write(b"written")
        for pid in sorted(servers_of(place)):
            os.kill(pid, signal.SIGKILL)
        eventually(lambda: not servers_of(place))
        mount(lab, "shared", place)
        assert (place / "kept").read_bytes() == b"written"
        with pytest.raises(OSError, match="not connected"):
            file.close()
    os.kill(*set(servers_of(place)) - {server_of(place)}, signal.SIGTERM)
    eventually(lambda: not servers_of(place))
    assert mount_line(place) is None


def test_the_helper_takes_what_mount_passes_it_and_ro_refuses_changes(lab, place):
    helper = Path(sys.executable).with_name("mount.goldrush")
    options = f"ro,_netdev,nofail,config={lab.config}"
    subprocess.run([helper, "shared", place, "-n", "-o", options], check=True)
    with pytest.raises(OSError) as caught:
        (place / "new").touch()
    assert caught.value.errno == errno.EROFS


def test_pages_are_kept_until_a_small_cache_makes_the_kernel_forget_the_file(lab, place):
    content = os.urandom(200_000)
    (lab.a / "early").write_bytes(content)
    directory = lab.a / "many"
    directory.mkdir()
    for number in range(1200):
        os.mknod(directory / str(number))
    mount(lab, "shared", place, "-o", "cache=2M")
    server = server_of(place)

    def is_fetched_again():
        before = bytes_written_by(server)
        assert (place / "early").read_bytes() == content
        return bytes_written_by(server) - before >= len(content)

    assert is_fetched_again() and not is_fetched_again()

    def is_forgotten():
        assert len({entry.stat().st_ino for entry in os.scandir(place / "many")}) == 1200
        return is_fetched_again()

    eventually(is_forgotten)


def test_bad_input_gets_one_line_and_mounts_nothing(lab, place):
    assert "nosuch" in refusal(lab, "nosuch", place)
    assert "create it first" in refusal(lab, "shared", place / "missing")
    assert "not a directory" in refusal(lab, "shared", lab.config)
    assert mount_line(place) is None


@needs_root
def test_a_missing_fuse_device_is_named(lab, place):
    script = 'mount -t tmpfs none /dev && exec "$@"'
    command = [sys.executable, "-m", "goldrush", "mount", "shared", place, "--config", lab.config]
    done = subprocess.run(
        ["unshare", "--mount", "sh", "-c", script, "sh", *command], capture_output=True, text=True
    )
    assert done.returncode == 1 and done.stderr.startswith("goldrush: cannot open /dev/fuse")


def test_without_servers_calls_wait_and_can_be_killed_or_time_out(lab, place):
    hasty = place.with_name("hasty")
    hasty.mkdir()
    (lab.a / "locked").touch()
    hold = (
        "import fcntl, sys; f = open(sys.argv[1], 'w'); fcntl.lockf(f, fcntl.LOCK_EX); print();"
        "input()"
    )
    make = (
        "import os, signal, sys; signal.signal(signal.SIGUSR1, lambda *_: None);"
        "os.mkdir(sys.argv[1]); print('made')"
    )
    with program(hold, lab.a / "locked") as holder:
        holder.stdout.readline()
        nodes = [lab.do("kill", node["name"]) for node in lab.status()["nodes"]]
        try:
            assert "waits for one" in mount(lab, "shared", place, "-o", "wait=0").stderr
            mount(lab, "shared", hasty, "-o", "wait=0,timeout=0.2")
            with pytest.raises(OSError) as caught:
                (hasty / "never").mkdir()
            assert caught.value.errno == errno.EIO
            with program(make, place / "one") as patient, program(make, lab.b / "two") as doomed:
                for process in (patient, doomed):
                    eventually(lambda process=process: waits_for_the_mount(process))
                    process.send_signal(signal.SIGUSR1)  # uses up the kernel's one interrupt
                doomed.terminate()
                assert doomed.wait(10) == -signal.SIGTERM
                holder.kill()  # its exit must send an unlock
                assert holder.wait(10) == -signal.SIGKILL
                lab.up()
                assert patient.stdout.readline() == "made\n"
        finally:
            for node in nodes:
                lab.do("start", node)
    eventually(lambda: os.path.isdir(hasty / "one"))  # EIO until it has found the servers again
    lab.wait_healthy()
