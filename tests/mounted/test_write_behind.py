"""Two real mounts with `-o writeback`."""

import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from goldrush.lab import mounts, processes
from goldrush.lab.layout import Lab
from tests.lab.driver import goldrush
from tests.mounted.helpers import eventually, fail_over, server_of, servers_of
from tests.mounted.random_calls import compare_with_local


@pytest.fixture(scope="module")
def lab(make_module_lab):
    return make_module_lab("-o", "writeback")


def test_random_calls_match_a_local_directory(lab, tmp_path):
    compare_with_local(lab.a, lab.b, tmp_path, examples=10)
    assert "write-behind is on" in lab.goldrush("events").stdout


def test_a_failover_and_a_killed_serving_process_lose_and_repeat_nothing(lab):
    (folder := lab.a / "burst").mkdir()
    done, stop = [], []

    def work():
        with open(folder / "log", "ab", buffering=0) as log:
            while not stop:
                number = len(done)
                with open(folder / "new", "xb") as file:
                    file.write(b"%d" % number)
                os.rename(folder / "new", folder / f"f{number % 50}")
                log.write(b"%d\n" % number)
                done.append(number)

    def goes_on():
        before = len(done)
        eventually(lambda: len(done) > before + 100 or working.done())

    with ThreadPoolExecutor() as pool:
        working = pool.submit(work)
        try:
            goes_on()
            os.kill(server_of(lab.a), signal.SIGKILL)
            goes_on()
            fail_over(lab)
            goes_on()
        finally:
            stop.append(True)
        working.result()
    seen = lab.b / "burst"
    assert list(map(int, (seen / "log").read_bytes().split())) == done
    assert sorted(int(path.read_bytes()) for path in seen.glob("f*")) == done[-50:]


def test_a_queue_outlives_its_mount_and_then_a_kill_of_the_serving_process(lab, tmp_path):
    (place := tmp_path / "place").mkdir()
    goldrush("mount", "shared", place, "--config", lab.config, "-o", "writeback")
    nodes = [copy["node"] for copy in lab.status()["volumes"][0]["copies"]]
    copies = processes.find(Lab.at(lab.folder), nodes)
    try:
        with open(place / "left", "wb", buffering=0) as file:
            for _ in range(10):
                file.write(b"early ")
            os.fsync(file.fileno())
            file.write(b"and ")
            processes.signal_each(copies, signal.SIGSTOP)
            # Its lease may be over on a slow machine. The servers then come back for this write.
            (rescue := threading.Timer(5, processes.signal_each, (copies, signal.SIGCONT))).start()
            file.write(b"late")
            was_queued = rescue.is_alive()
            rescue.cancel()
        mounts.abort(tmp_path)
        if was_queued:
            os.kill(server_of(place), signal.SIGKILL)
    finally:
        processes.signal_each(copies, signal.SIGCONT)
        mounts.abort(tmp_path)
    eventually(lambda: not servers_of(place))
    assert (lab.b / "left").read_bytes() == b"early " * 10 + b"and late"


def test_a_misspelt_option_is_refused_before_a_lab_is_made(tmp_path):
    done = goldrush("lab", "up", tmp_path / "lab", "-o", "writebak", check=False)
    assert "unknown mount option 'writebak'" in done.stderr
    assert not (tmp_path / "lab").exists()
