"""Each partial fault is measured on the lab's real links, disks and processes, with no node."""

import os
import select
import socket
import subprocess
import threading
import time
from contextlib import closing, contextmanager
from pathlib import Path

import pytest
from click.testing import CliRunner

from fom.base.errors import UserError
from goldrush.cli.main import goldrush
from goldrush.lab import create, disks, hosts, lifecycle, mounts, network, processes
from goldrush.lab.layout import Lab

pytestmark = pytest.mark.skipif(os.geteuid() != 0, reason="cables and disks need root")
PORT = 9000


@pytest.fixture(scope="module")
def bare(tmp_path_factory):
    lab = Lab.at(tmp_path_factory.mktemp("bare"))
    create.write(lab, create.plan(lab, create.Wishes(cables=True)))
    try:
        network.build(lab)
        disks.create(lab, ["n1"], disks.SMALLEST)
        disks.attach(lab)
        yield lab
        do(lab, "hang-disk", "n1")
        do(lab, "delay", "n1")
    finally:
        lifecycle.down(lab)
    assert not processes.find(lab) and not mounts.under(lab.folder, b"ext4")
    assert not list(Path("/run").glob(f"*{lab.id}*"))


def do(lab, verb, *words):
    result = CliRunner().invoke(
        goldrush, ["lab", verb, str(lab.folder), *words], catch_exceptions=False
    )
    assert result.exit_code == 0, result.output
    return result.output.strip()


@contextmanager
def fault(lab, verb, host, *options):
    try:
        assert do(lab, verb, host, *options) == host
        yield
    finally:
        do(lab, "heal", host)


def socket_on(lab, host, kind=socket.SOCK_DGRAM):
    return closing(network.call_on(lab, host, lambda: socket.socket(type=kind)))


def arrivals(lab, source, target, count=1, size=100, wait=5.0):
    """How many datagrams arrive, and after how long the last of them does."""
    with socket_on(lab, source) as sender, socket_on(lab, target) as receiver:
        address = network.addresses(lab)[target], PORT
        receiver.bind(address)
        began, arrived, took = time.monotonic(), 0, 0
        for _ in range(count):
            sender.sendto(bytes(size), address)
        while arrived < count and select.select([receiver], [], [], wait)[0]:
            receiver.recv(size)
            arrived, took = arrived + 1, time.monotonic() - began
        return arrived, took


def reaches(lab, source, target, size=100):
    return bool(arrivals(lab, source, target, size=size, wait=0.1)[0])


@pytest.mark.parametrize("direction", ["in", "out", "both"])
@pytest.mark.parametrize(
    "words", [("lose", "--percent", "100"), ("black-hole", "--mtu", "1400"), ("partition", "n1")]
)
def test_packets_are_dropped_in_the_direction_asked_for(bare, words, direction):
    with fault(bare, words[0], "a", *words[1:], "--direction", direction):
        assert reaches(bare, "n1", "a", 1373) == (direction == "out")
        assert reaches(bare, "a", "n1", 1373) == (direction == "in")
        if words[0] == "black-hole":
            assert reaches(bare, "a", "n1", 1372) and reaches(bare, "n1", "a", 1372)
        if words[0] == "partition":
            assert reaches(bare, "a", "n2") and reaches(bare, "n2", "a")
    assert reaches(bare, "n1", "a", 1373) and reaches(bare, "a", "n1", 1373)


def test_loss_takes_its_share_and_replaces_an_earlier_loss(bare):
    do(bare, "lose", "a", "--percent", "100")
    with fault(bare, "lose", "a", "--percent", "50"):
        assert 50 < arrivals(bare, "a", "n1", count=200, size=1, wait=0.1)[0] < 150


@pytest.mark.parametrize(("direction", "ends"), [("in", ("n1", "a")), ("out", ("a", "n1"))])
def test_a_delay_holds_packets_back_one_way(bare, direction, ends):
    with fault(bare, "delay", "a", "--by", "300ms", "--direction", direction):
        arrived, took = arrivals(bare, *ends)
        assert arrived and took >= 0.29
    with fault(bare, "delay", "a", "--by", "60s", "--direction", direction):
        assert arrivals(bare, *reversed(ends))[0] and not reaches(bare, *ends)
    assert arrivals(bare, *ends)[0]


@pytest.mark.parametrize(("direction", "ends"), [("in", ("n1", "a")), ("out", ("a", "n1"))])
def test_a_throttled_link_passes_only_its_burst_and_its_queue(bare, direction, ends):
    with fault(bare, "throttle", "a", "--rate", "256kbit", "--direction", direction):
        assert 0 < arrivals(bare, *ends, count=50, size=1000, wait=0.2)[0] < 50
        assert arrivals(bare, *reversed(ends), count=50, size=1000)[0] == 50
    assert arrivals(bare, *ends, count=50, size=1000)[0] == 50


def sync_on(lab):
    with open(lab.folder / "n1" / "file", "wb", buffering=0) as file:
        file.write(b"x")
        os.fsync(file.fileno())


def test_a_sync_waits_for_a_hung_disk_until_it_is_healed(bare):
    syncing = threading.Thread(target=sync_on, args=[bare])
    with fault(bare, "hang-disk", "n1"):
        syncing.start()
        syncing.join(0.3)
        assert syncing.is_alive()
    syncing.join(20)
    assert not syncing.is_alive()


def test_a_slow_disk_stalls_and_goes_on(bare):
    with fault(bare, "slow-disk", "n1", "--stall", "200ms"):
        deadline, took = time.monotonic() + 20, 0
        while took < 0.15:
            began = time.monotonic()
            assert began < deadline
            sync_on(bare)
            took = time.monotonic() - began


def test_a_starved_host_stops_and_runs_in_turn(bare):
    def becomes(state):
        deadline = time.monotonic() + 20
        while Path(f"/proc/{process.pid}/stat").read_text().split()[2] != state:
            assert time.monotonic() < deadline
            time.sleep(0.002)

    process = subprocess.Popen(["sleep", "100"], env=hosts.environment(bare, "n2"))
    try:
        with fault(bare, "starve", "n2", "--run", "50ms", "--stop", "100ms"):
            for state in "TST":
                becomes(state)
        becomes("S")
        assert not processes.find(bare, ["n2.cpu"])
    finally:
        process.kill()
        process.wait()


@pytest.mark.parametrize(
    ("words", "error"),
    [
        (["lose", "a", "--percent", "nan"], "out of range"),
        (["throttle", "a", "--rate", "3"], "like 3mbit"),
        (["delay", "a", "--by", "0"], "1ms to 60s"),
        (["partition", "a", "a"], "two different"),
        (["hang-disk", "n2"], "no disk of its own"),
        (["slow-disk", "a"], "no disk of its own"),
        (["starve", "n3"], "not running"),
    ],
)
def test_a_fault_that_cannot_be_caused_is_refused(bare, words, error):
    with pytest.raises(UserError, match=error):
        do(bare, *words)
