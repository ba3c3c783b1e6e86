"""The operator's commands, against real nodes and their real etcd on loopback."""

import json
import os
import shutil
import socket
import subprocess

import pytest

from tests.lab.driver import GOLDRUSH, goldrush

pytestmark = pytest.mark.skipif(shutil.which("etcd") is None, reason="needs etcd")


class Cluster:
    """Each node has a loopback address of its own, picked by this process's id."""

    def __init__(self, folder):
        self.folder = folder
        self.nodes = {}
        self._network = f"127.{os.getpid() % 200 + 20}.{os.getpid() // 200 % 250}"
        hosts = [f"n{n}={self.address(n)}" for n in (1, 2, 3)]
        goldrush("init", *hosts, "--out", folder / "bundles", "--data", folder / "data")

    def address(self, number):
        return f"{self._network}.{number}"

    def start(self, name, bundle=None, **options):
        bundle = bundle or self.folder / "bundles" / f"node-{name}"
        with (self.folder / f"{name}.log").open("a") as log:
            command = [*GOLDRUSH, "node", name, "--config", bundle]
            self.nodes[name] = subprocess.Popen(command, stderr=log, **options)

    def stop(self, *names):
        for name in names:
            self.nodes[name].terminate()
        return [self.nodes.pop(name).wait(30) for name in names]

    def run(self, *arguments, **options):
        config = ("--config", self.folder / "bundles" / "admin")
        return goldrush(*arguments, *config, stdin=subprocess.DEVNULL, **options)

    def refusal(self, *arguments):
        done = self.run(*arguments, check=False)
        assert done.returncode == 1
        return done.stderr.splitlines()[-1]

    def healthy(self):
        return json.loads(self.run("status", "--wait", 40, "--json").stdout)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    cluster = Cluster(tmp_path_factory.mktemp("cluster"))
    try:
        for name in ("n1", "n2", "n3"):
            cluster.start(name)
        cluster.healthy()
        cluster.run("volume", "create", "v", "--size-limit", "1G")
        yield cluster
    finally:
        statuses = cluster.stop(*cluster.nodes)
        logs = "".join(log.read_text() for log in sorted(cluster.folder.glob("*.log")))
        shutil.rmtree(cluster.folder)
    assert "Traceback" not in logs, logs
    assert not any(statuses), logs


def test_a_volume_is_changed_moved_and_deleted(cluster):
    cluster.run("volume", "create", "w", "--copies", 1, "--raw", "8M")
    cluster.run("volume", "set", "w", "--raw", "16M", "--durability", "disk")
    assert "would lose data" in cluster.refusal("volume", "set", "w", "--raw", "4M")
    moved = json.loads(cluster.run("volume", "move", "w", "n1", "--json").stdout)
    assert (moved["primary"], moved["raw_size"], moved["durability"]) == ("n1", 16 << 20, "disk")
    (copy,) = moved["copies"]
    assert copy["in_sync"] and os.path.isdir(copy["path"])
    assert "add --yes" in cluster.refusal("volume", "delete", "w")
    cluster.run("volume", "delete", "w", "--yes")
    events = json.loads(cluster.run("events", "--volume", "w", "--json").stdout)
    assert [e["cause"] for e in events if e["kind"] == "failover"] == ["planned"]
    assert [line.split()[0] for line in cluster.run("volume", "list").stdout.splitlines()[2:]] == [
        "v"
    ]


def test_a_node_tells_systemd_that_it_is_ready_and_alive(cluster):
    assert cluster.stop("n3") == [0]
    path = str(cluster.folder / "notify")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(path)
        systemd.settimeout(30)
        cluster.start("n3", env=os.environ | {"NOTIFY_SOCKET": path, "WATCHDOG_USEC": "3000000"})
        assert [systemd.recv(100), systemd.recv(100)] == [b"READY=1", b"WATCHDOG=1"]


def test_records_are_rebuilt_after_etcd_has_lost_its_data(cluster):
    before = cluster.healthy()["volumes"]
    names = list(cluster.nodes)
    cluster.stop(*names)
    for name in names:
        shutil.rmtree(cluster.folder / "data" / name / "etcd")
        cluster.start(name)
    assert "cluster rebuild" in cluster.refusal("status", "--wait", 5)
    cluster.run("cluster", "rebuild")
    assert [each["id"] for each in cluster.healthy()["volumes"]] == [each["id"] for each in before]


def test_a_node_is_drained_and_replaced_with_its_etcd_member(cluster):
    primary = cluster.healthy()["volumes"][0]["primary"]
    assert f"drain {primary}" in cluster.refusal("cluster", "remove", primary)
    assert cluster.run("cluster", "drain", primary).stdout == f"{primary} is drained.\n"
    cluster.stop(primary)
    shutil.rmtree(cluster.folder / "data" / primary)
    bundle = cluster.folder / "new"
    cluster.run("cluster", "replace", primary, "--address", cluster.address(4), "--out", bundle)
    cluster.start(primary, bundle)
    cluster.run("volume", "set", "v", "--copies", 3)
    (volume,) = cluster.healthy()["volumes"]
    assert [copy["in_sync"] for copy in volume["copies"]] == [True] * 3


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        (("--raw", "1000"), "multiple of 4 KiB"),
        (("--raw", "1G", "--size-limit", "2G"), "leave out --size-limit"),
        (("--size-limit", "10"), "give a unit"),
        (("--owner", "1:99999999999"), "give numbers"),
    ],
)
def test_bad_settings_are_refused_before_the_cluster_is_asked(arguments, reason):
    assert reason in goldrush("volume", "create", "v", *arguments, check=False).stderr
