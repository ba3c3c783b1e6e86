"""The corners of the kernel's caches that two programs on two mounts can reach."""

import errno
import fcntl
import mmap
import os
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import pytest

from tests.mounted.helpers import eventually, fail_over, needs_root, program


@pytest.fixture
def pair(lab, request):
    (lab.a / request.node.name).mkdir()
    return lab.a / request.node.name, lab.b / request.node.name


@pytest.mark.parametrize("change", ["append", "overwrite"])
def test_a_reader_never_lags_behind_a_writer_that_does_not_pause(pair, change):
    a, b = pair
    (a / "f").write_bytes(bytes(8))
    written, stop = 0, threading.Event()

    def write():
        nonlocal written
        with open(a / "f", "r+b", buffering=0) as file:
            while not stop.is_set():
                number = written + 1
                os.pwrite(file.fileno(), number.to_bytes(8), 8 * number * (change == "append"))
                written = number

    with ThreadPoolExecutor() as pool, open(b / "f", "rb", buffering=0) as file:
        writer = pool.submit(write)
        try:
            while (known := written) < 500 and not writer.done():
                found = os.pread(file.fileno(), 8, 8 * known * (change == "append"))
                assert int.from_bytes(found) >= known
        finally:
            stop.set()
        writer.result()


def test_a_working_directory_keeps_its_path_while_its_parent_changes(pair):
    a, b = pair
    (a / "here").mkdir()
    source = (
        "import os, select, sys\nos.chdir(sys.argv[1]); print()\n"
        "while not select.select([0], [], [], 0)[0]: os.stat(os.getcwd())\nprint('fine')"
    )
    with program(source, b / "here") as process:
        process.stdout.readline()
        for number in range(100):
            (a / str(number)).touch()
        process.stdin.write("\n")
        process.stdin.flush()
        assert process.stdout.readline() == "fine\n"


@needs_root
def test_what_is_mounted_inside_stays_while_its_parent_changes(pair):
    a, b = pair
    (a / "inner").mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "none", b / "inner"], check=True)
    try:
        (a / "other").touch()
        assert (b / "other").exists() and (b / "inner").is_mount()
    finally:
        subprocess.run(["umount", b / "inner"], check=True)


def test_a_listing_is_fresh_though_the_directories_times_were_put_back(pair):
    a, b = pair
    for number in range(5):
        before = os.stat(a)
        assert len(os.listdir(b)) == number
        (a / str(number)).touch()
        os.utime(a, ns=(before.st_atime_ns, before.st_mtime_ns))


def test_mappings_and_locks_hold_while_each_node_fails_in_turn(lab, pair):
    a, b = pair
    (a / "f").write_bytes(bytes(4096))
    with open(a / "f", "r+b") as ours, open(b / "f", "r+b") as theirs:
        fcntl.flock(ours, fcntl.LOCK_EX)
        fcntl.lockf(ours, fcntl.LOCK_EX)
        with mmap.mmap(ours.fileno(), 0) as writer, mmap.mmap(theirs.fileno(), 0) as reader:
            for number in range(3):
                if number:
                    fail_over(lab)
                for step in range(3):
                    writer[0] = 10 * number + step
                    writer.flush()
                    eventually(lambda: reader[0] == writer[0], 5)
                for lock in (fcntl.flock, fcntl.lockf):
                    with pytest.raises(BlockingIOError):
                        lock(theirs, fcntl.LOCK_SH | fcntl.LOCK_NB)


@pytest.mark.parametrize("locks_again", [False, True])
def test_a_lock_won_after_its_descriptor_was_closed_ends_with_the_open_file(pair, locks_again):
    a, b = pair
    (a / "f").touch()
    with ThreadPoolExecutor(1) as pool, open(b / "f", "r+b") as theirs, ExitStack() as sharing:

        def can_lock():
            try:
                fcntl.lockf(theirs, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                return False
            return True

        state = Path(f"/proc/self/task/{pool.submit(threading.get_native_id).result()}/wchan")
        assert can_lock()
        with open(a / "f", "r+b") as ours:
            child = subprocess.Popen(["cat"], stdin=subprocess.PIPE, pass_fds=[ours.fileno()])
            sharing.enter_context(child)
            waiter = pool.submit(fcntl.lockf, ours.fileno(), fcntl.LOCK_EX)
            eventually(lambda: state.read_text() == "request_wait_answer")
        fcntl.lockf(theirs, fcntl.LOCK_UN)
        assert waiter.exception().errno == errno.EBADF
        if locks_again:
            with open(a / "f", "r+b") as again:
                fcntl.lockf(again, fcntl.LOCK_EX)
                sharing.close()
                os.statvfs(a)  # a round trip behind the release
                assert not can_lock()
        sharing.close()
        eventually(can_lock, 5)


def test_a_file_that_another_mount_has_only_looked_at_is_freed_when_removed(pair):
    a, b = pair

    def inodes():
        usage = os.statvfs(a)
        return usage.f_files - usage.f_ffree

    before = inodes()
    for number in range(50):
        (a / str(number)).write_bytes(b"x")
        assert (b / str(number)).read_bytes() == b"x"
    assert inodes() > before
    for number in range(50):
        (a / str(number)).unlink()
    eventually(lambda: inodes() <= before)


def test_one_crowd_of_blocked_calls_after_another_is_served(lab):
    def waiting():
        states = Path("/proc/self/task").glob("*/wchan")
        return sum(state.read_text() == "request_wait_answer" for state in states)

    nodes = [copy["node"] for copy in lab.status()["volumes"][0]["copies"]]
    with ThreadPoolExecutor(60) as pool:
        for crowd in (60, 33):
            try:
                for node in nodes:
                    lab.do("freeze", node)
                calls = [pool.submit(os.statvfs, lab.b) for _ in range(crowd)]
                eventually(lambda crowd=crowd: waiting() == crowd)
            finally:
                for node in nodes:
                    lab.do("thaw", node)
            assert all(call.result().f_blocks for call in calls)
    lab.wait_healthy()
