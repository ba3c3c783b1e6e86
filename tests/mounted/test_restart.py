"""A mount outlives its serving process, whether that is killed or hands over."""

import errno
import fcntl
import mmap
import os
import shutil
import signal
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from goldrush.lab import mounts
from goldrush.pm.fuse.mount import runtime, supervisor
from tests.lab.driver import goldrush
from tests.mounted.helpers import (
    eventually,
    fail_over,
    frozen_copies,
    mount_line,
    program,
    server_of,
    servers_of,
    waits_for_the_mount,
)


def kill_server(path):
    old = server_of(path)
    os.kill(old, signal.SIGKILL)
    eventually(lambda: server_of(path) not in (None, old))


def remount(path):
    old = server_of(path)
    goldrush("remount", path)
    assert server_of(path) not in (None, old)


def is_locked(path):
    with open(path, "r+b") as file:
        try:
            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
    return False


@pytest.fixture
def here(lab, request):
    """One new directory, as each of the two mounts shows it."""
    (lab.a / request.node.name).mkdir()
    return lab.a / request.node.name, lab.b / request.node.name


@pytest.fixture
def place(lab, tmp_path):
    path = tmp_path / "place"
    path.mkdir()
    goldrush("mount", "shared", path, "--config", lab.config)
    yield path
    mounts.abort(tmp_path)
    eventually(lambda: not servers_of(path))


@pytest.mark.parametrize("restart", [kill_server, remount])
def test_descriptors_locks_mappings_and_directories_go_on(lab, here, restart):
    a, b = here
    for name in ("ranged", "flocked", "gone", "mapped", "cached"):
        (a / name).write_bytes(b"0123456789")
    (a / "inner").mkdir()
    (a / "link").symlink_to("target")
    inner = os.open(a / "inner", os.O_RDONLY)
    with (
        open(a / "ranged", "r+b") as ranged,
        open(a / "flocked", "rb") as flocked,
        open(a / "gone", "rb", buffering=0) as gone,
        open(a / "cached", "rb", buffering=0) as cached,
        open(a / "mapped", "r+b") as mapped,
        mmap.mmap(mapped.fileno(), 0) as mapping,
    ):
        fcntl.lockf(ranged, fcntl.LOCK_EX, 3, 2)
        fcntl.flock(flocked, fcntl.LOCK_SH)
        (b / "gone").unlink()
        assert cached.read() == b"0123456789"
        mapping[:2] = b"AB"
        restart(lab.a)
        (b / "cached").write_bytes(b"changed and longer")
        assert os.pread(cached.fileno(), 100, 0) == b"changed and longer"
        if restart is kill_server:
            fail_over(lab)
            restart(lab.a)
        assert is_locked(b / "ranged") and is_locked(b / "flocked")
        assert gone.read() == b"0123456789"
        mapping[2:3] = b"C"
        mapping.flush()
        assert (b / "mapped").read_bytes() == b"ABC3456789"
        (b / "inner").rename(b / "moved")
        os.mkdir("made", dir_fd=inner)
        assert os.readlink(f"/proc/self/fd/{inner}") == str(a / "moved")
        assert (b / "moved/made").is_dir() and os.readlink(a / "link") == "target"
    os.close(inner)
    eventually(lambda: not is_locked(b / "ranged") and not is_locked(b / "flocked"))


def test_no_call_is_lost_or_done_twice_through_kills_remounts_and_a_failover(lab, here):
    a, b = here
    stop = threading.Event()

    def append(folder, tag):
        fd, count = os.open(folder / "log", os.O_WRONLY | os.O_APPEND | os.O_CREAT), 0
        while not stop.is_set():
            os.write(fd, b"%s %d\n" % (tag, count))
            count += 1
        os.close(fd)
        return count

    def shuffle(folder):
        while not stop.is_set():  # Each of these fails if it is done twice, or not at all.
            os.mkdir(folder / "d")
            os.close(os.open(folder / "d/f", os.O_CREAT | os.O_EXCL))
            os.rename(folder / "d/f", folder / "g")
            os.link(folder / "g", folder / "h")
            os.unlink(folder / "g")
            os.unlink(folder / "h")
            os.rmdir(folder / "d")

    def has_grown(size):
        return (b / "log").stat().st_size > size + 500 or any(each.done() for each in work)

    (a / "log").touch()
    with ThreadPoolExecutor() as pool:
        tags = {b"a1": a, b"a2": a, b"b": b}
        work = [pool.submit(append, folder, tag) for tag, folder in tags.items()]
        work.append(pool.submit(shuffle, a))
        try:
            for restart in (kill_server, remount, None, kill_server, kill_server):
                if restart is None:
                    primary = lab.do("kill", "primary")
                    kill_server(lab.a)
                    lab.do("start", primary)
                else:
                    restart(lab.a)
                (a / "log").stat()
                size = (b / "log").stat().st_size
                eventually(lambda size=size: has_grown(size))
        finally:
            stop.set()
    counts = [each.result() for each in work]
    lines = [line.split() for line in (b / "log").read_bytes().splitlines()]
    for tag, count in zip(tags, counts, strict=False):
        assert [int(number) for each, number in lines if each == tag] == list(range(count))
    lab.wait_healthy()


def test_a_wait_for_a_lock_goes_on_and_can_still_be_interrupted(lab, here):
    a, b = here
    wait = "import fcntl, sys; fcntl.lockf(open(sys.argv[1], 'w'), fcntl.LOCK_EX); print('won')"
    with open(b / "lock", "w") as held:
        fcntl.lockf(held, fcntl.LOCK_EX)
        with program(wait, a / "lock") as patient, program(wait, a / "lock") as doomed:
            eventually(lambda: _is_locking(patient) and _is_locking(doomed))
            kill_server(lab.a)
            remount(lab.a)
            doomed.terminate()
            assert doomed.wait(10) == -signal.SIGTERM and patient.poll() is None
            fcntl.lockf(held, fcntl.LOCK_UN)
            assert patient.stdout.readline() == "won\n"


def _is_locking(process):
    with open(f"/proc/{process.pid}/syscall") as file:
        return waits_for_the_mount(process) and file.read().split()[2:3] == [hex(fcntl.F_SETLKW)]


def test_mapped_pages_that_no_server_has_yet_survive_a_kill(lab, here):
    a, b = here
    (a / "mapped").write_bytes(b"-" * 10)
    source = (
        "import mmap, sys\nf = open(sys.argv[1], 'r+b'); m = mmap.mmap(f.fileno(), 0)\n"
        "m[0]; print(); input(); m[:4] = b'late'; print(); input()"
    )
    with program(source, a / "mapped") as process:
        process.stdout.readline()
        print(file=process.stdin, flush=True)
        process.stdout.readline()
        with frozen_copies(lab):
            process.kill()
            process.wait(30)  # so the kernel takes the page for written
            kill_server(lab.a)
    eventually(lambda: (b / "mapped").read_bytes() == b"late------")
    lab.wait_healthy()


def test_a_remount_keeps_what_lets_two_mounts_share_a_mapped_page(lab, here):
    a, b = here
    (a / "shared").write_bytes(b"-" * 10)
    with open(a / "shared", "r+b") as file, mmap.mmap(file.fileno(), 0) as mapping:
        mapping[0:1] = b"A"
        remount(lab.a)
        with open(b / "shared", "r+b") as other:
            other.seek(5)
            other.write(b"B")
        mapping.flush()
    assert (b / "shared").read_bytes() == b"A----B----"


def test_a_killed_supervisor_is_replaced_too(place):
    with open(place / "kept", "wb", buffering=0) as file:
        before = servers_of(place)
        os.kill(*set(before) - {server_of(place)}, signal.SIGKILL)
        eventually(lambda: server_of(place) and not set(before) & set(servers_of(place)))
        file.write(b"one")
        remount(place)
        file.write(b"two")
    assert (place / "kept").read_bytes() == b"onetwo"


def test_a_mount_of_a_directory_with_an_odd_name_outlives_either_process(lab, tmp_path):
    name, path = "two words\n%20\udcff", tmp_path / "part"
    (lab.a / name).mkdir()
    (lab.a / name / "file").write_text("inside")
    path.mkdir()
    try:
        goldrush("mount", f"shared/{name}", path, "--config", lab.config)
        with open(path / "file") as file:
            remount(path)
            old = server_of(path)
            (parent,) = set(servers_of(path)) - {old}
            os.kill(parent, signal.SIGKILL)
            eventually(lambda: server_of(path) not in (None, old))
            assert file.read() == "inside"
    finally:
        mounts.abort(tmp_path)
        eventually(lambda: not servers_of(path))


def test_a_copy_of_a_live_mounts_secret_proves_no_death(tmp_path, monkeypatch):
    """A container that was made from a running one has its files and its boot, but no lock."""
    (original := tmp_path / "original").mkdir()
    place = runtime.Place("cluster", "shared", "/mnt")
    monkeypatch.setattr(runtime, "folder", lambda: original)
    with open(place.new_file(), "rb") as held:
        runtime.write_secret(held.fileno(), 5, 6)
        clone = shutil.copytree(original, tmp_path / "clone")
        assert place.dead_sessions() == {}
    assert list(place.dead_sessions().values()) == [(5, 6)]
    monkeypatch.setattr(runtime, "folder", lambda: clone)
    assert place.dead_sessions() == {}


def test_a_remount_that_cannot_start_leaves_the_mount_as_it_was(lab, place, tmp_path):
    before = server_of(place)
    config = lab.config.read_bytes()
    try:
        lab.config.write_bytes(b"nonsense")
        done = goldrush("remount", place, check=False)
    finally:
        lab.config.write_bytes(config)
    assert done.returncode == 1 and str(lab.config) in done.stderr
    (address,) = runtime.folder().glob(f"{_device(place)}-*.socket")
    with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as link:
        link.connect(str(address))
        other_format = "import os, time; os.write(3, b'prepared 99 99'); time.sleep(60)"
        supervisor.send(link, "remount " + "\0".join([sys.executable, "-c", other_format]))
        assert b"cannot read the running one's state" in link.recv(1000)
    assert os.listdir(place) is not None and before in servers_of(place)
    assert "no volume is mounted" in goldrush("remount", tmp_path, check=False).stderr


def _device(path):
    return f"0:{os.minor(path.stat().st_dev)}"


def test_only_a_mount_whose_processes_are_all_dead_loses_its_session_to_the_next(lab, place):
    name = f"lock-{os.getpid()}"
    with open(place / name, "wb", buffering=0) as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        first = servers_of(place)
        subprocess.run(["umount", "-l", place], check=True)
        goldrush("mount", "shared", place, "--config", lab.config)
        assert is_locked(place / name)
        file.write(b"still mine")
        subprocess.run(["umount", place], check=True)
        eventually(lambda: set(servers_of(place)) == set(first))
        for number in (signal.SIGSTOP, signal.SIGKILL):
            for pid in first:
                os.kill(pid, number)
        eventually(lambda: not servers_of(place))
        assert mount_line(place) is None and is_locked(lab.b / name)
        goldrush("mount", "shared", place, "--config", lab.config)
        assert not is_locked(lab.b / name)
        with pytest.raises(OSError) as caught:
            file.close()
        assert caught.value.errno == errno.ENOTCONN
