"""The operator's commands, against real nodes and their real etcd on loopback."""

import json
import os
import shutil
import signal
import socket
import subprocess
import time
from contextlib import contextmanager
from functools import partial

import pytest

from fom.config import load_config
from tests.lab.driver import GOLDRUSH, goldrush

pytestmark = pytest.mark.skipif(shutil.which("etcd") is None, reason="needs etcd")


class Cluster:
    """Two servers and a witness, each on a loopback address picked by this process's id."""

    def __init__(self, folder):
        self.folder = folder
        self.admin = folder / "bundles" / "admin"
        self.nodes = {}
        self._network = f"127.{os.getpid() % 200 + 20}.{os.getpid() // 200 % 250}"
        n1, n2, n3 = (f"n{n}={self.address(n)}" for n in (1, 2, 3))
        places = ("--out", folder / "bundles", "--data", folder / "data")
        goldrush("init", n1, n2, "--witness", n3, "--metrics-port", 7443, *places)
        hook = f"""hook = 'echo "$GOLDRUSH_EVENT $GOLDRUSH_REASON" >> {folder / "hook"}'\n"""
        for config in folder.glob("bundles/node-*/cluster.toml"):
            config.write_text(hook + config.read_text())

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
        return goldrush(*arguments, "--config", self.admin, stdin=subprocess.DEVNULL, **options)

    def refusal(self, *arguments):
        done = self.run(*arguments, check=False)
        assert done.returncode == 1
        return done.stderr.splitlines()[-1]

    @contextmanager
    def following(self):
        """Gives a function that reads `events --follow` up to the next event of a kind."""
        command = [*GOLDRUSH, "events", "--follow", "--json", "--config", self.admin]
        interruptible = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
        with subprocess.Popen(command, stdout=subprocess.PIPE, preexec_fn=interruptible) as process:
            events = map(json.loads, process.stdout)
            try:
                yield lambda kind: next(event for event in events if event["kind"] == kind)
            finally:
                process.send_signal(signal.SIGINT)
        assert process.returncode == 130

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


# etcd takes a new member only five seconds after the last one connected, so other tests fill
# the time before each such change.
def test_records_are_rebuilt_after_etcd_has_lost_its_data(cluster):
    before = cluster.healthy()["volumes"]
    names = list(cluster.nodes)
    cluster.stop(*names)
    for name in names:
        shutil.rmtree(cluster.folder / "data" / name / "etcd")
        cluster.start(name)
    while "cluster rebuild" not in (told := cluster.refusal("status", "--wait", 1)):
        assert "master" in told or "no node answers" in told
    listed = cluster.run("volume", "list").stdout
    assert "cluster rebuild" in listed and "There are no volumes" not in listed
    cluster.run("cluster", "rebuild")
    assert [each["id"] for each in cluster.healthy()["volumes"]] == [each["id"] for each in before]


def test_a_critical_volume_pauses_the_cluster_until_its_node_is_ready_and_alive(cluster):
    cluster.run("volume", "create", "vital", "--copies", 1, "--critical")
    (node,) = (each["primary"] for each in cluster.healthy()["volumes"] if each["name"] == "vital")
    with cluster.following() as wait_for:
        assert cluster.stop(node) == [0]
        assert f"it needs {node}" in wait_for("paused")["reason"]
        start_under_systemd(cluster, node)
        wait_for("unpaused")
    hook = cluster.folder / "hook"
    while not hook.exists() or len(told := hook.read_text().splitlines()) < 2:
        time.sleep(0.05)
    assert told == [
        f"paused vital is critical and has no copy in sync; it needs {node}",
        "resumed ",
    ]
    cluster.run("volume", "delete", "vital", "--yes")


def start_under_systemd(cluster, node):
    path = str(cluster.folder / "notify")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(path)
        systemd.settimeout(30)
        cluster.start(node, env=os.environ | {"NOTIFY_SOCKET": path, "WATCHDOG_USEC": "3000000"})
        assert [systemd.recv(100), systemd.recv(100)] == [b"READY=1", b"WATCHDOG=1"]


def test_a_volume_is_changed_moved_and_deleted(cluster):
    cluster.run("volume", "create", "w", "--copies", 1, "--raw", "8M")
    (target,) = {"n1", "n2"} - {
        v["primary"] for v in cluster.healthy()["volumes"] if v["name"] == "w"
    }
    cluster.run("volume", "set", "w", "--raw", "16M", "--durability", "disk", "--scrub-every", "1h")
    assert "would lose data" in cluster.refusal("volume", "set", "w", "--raw", "4M")
    moved = json.loads(cluster.run("volume", "move", "w", target, "--json").stdout)
    assert (moved["primary"], moved["raw_size"], moved["durability"]) == (target, 16 << 20, "disk")
    assert moved["scrub_every"] == 3600
    (copy,) = moved["copies"]
    assert copy["in_sync"] and os.path.isdir(copy["path"])
    assert "add --yes" in cluster.refusal("volume", "delete", "w")
    cluster.run("volume", "delete", "w", "--yes")
    events = json.loads(cluster.run("events", "--volume", "w", "--json").stdout)
    assert [e["cause"] for e in events if e["kind"] == "failover"] == ["planned"]
    assert [line.split()[0] for line in cluster.run("volume", "list").stdout.splitlines()[2:]] == [
        "v"
    ]


def test_a_deleted_volume_is_listed_undeleted_and_erased(cluster):
    (kept,) = (
        each
        for each in json.loads(cluster.run("volume", "list", "--deleted", "--json").stdout)
        if each["name"] == "w"
    )
    back = json.loads(cluster.run("volume", "undelete", "w", "--as", "x", "--json").stdout)
    assert (back["id"], back["raw_size"]) == (kept["id"], 16 << 20)
    cluster.run("volume", "delete", "x", "--now", "--yes")
    assert "no deleted volume 'x' is kept" in cluster.refusal("volume", "undelete", "x")
    events = json.loads(cluster.run("events", "--volume", "w", "--json").stdout)
    (change,) = (each for each in events if "durability from mirrored to disk" in each["reason"])
    assert (change["credential"], change["from"][:4]) == ("admin", "127.")
    assert "did you mean vital?" in cluster.refusal("events", "--volume", "vitla")


def test_a_node_is_drained_and_replaced_with_its_etcd_member(cluster):
    primary = cluster.healthy()["volumes"][0]["primary"]
    assert f"drain {primary}" in cluster.refusal("cluster", "remove", primary)
    assert f"{primary} is drained. No other" in cluster.run("cluster", "drain", primary).stdout
    cluster.stop(primary)
    shutil.rmtree(cluster.folder / "data" / primary)
    bundle = cluster.folder / "new"
    cluster.run("cluster", "replace", primary, "--address", cluster.address(4), "--out", bundle)
    cluster.start(primary, bundle)
    (volume,) = cluster.healthy()["volumes"]
    assert {copy["node"]: copy["in_sync"] for copy in volume["copies"]} == {"n1": True, "n2": True}
    assert load_config(cluster.admin).member(primary).address.host == cluster.address(4)
    issued = json.loads(cluster.run("credential", "list", "--json").stdout)
    assert sorted(each["revoked"] for each in issued if each["name"] == primary) == [False, True]


def test_doctor_looks_for_the_nodes_that_the_cluster_has_now(cluster):
    done = goldrush("doctor", "--json", "--config", cluster.folder / "bundles/mount", check=False)
    findings = json.loads(done.stdout)["findings"]
    assert any("list of nodes differs" in each["text"] for each in findings)
    reached = [each for each in findings if each["check"] == "network"]
    assert [each["level"] for each in reached] == ["ok"] * 3
    assert any(f"{cluster.address(4)}:" in each["text"] for each in reached)


def test_a_name_stands_for_the_credential_that_is_not_yet_revoked(cluster):
    for folder in ("first", "second"):
        cluster.run("credential", "issue", "guest", "--out", cluster.folder / folder)
        told = cluster.run("credential", "renew", cluster.folder / "bundles/mount").stdout
        assert "were not given: admin, guest, n1, n2, n3." in told
        cluster.run("credential", "revoke", "guest")
    assert "revoked" in goldrush("doctor", "--config", cluster.folder / folder, check=False).stdout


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


def test_an_added_node_takes_copies_once_undrained_and_a_witness_never_does(cluster):
    assert "there are 2" in cluster.refusal("volume", "set", "v", "--copies", 3)
    bundle = cluster.folder / "added"
    cluster.run("cluster", "add", f"n4={cluster.address(5)}", "--out", bundle)
    assert load_config(bundle).members == load_config(cluster.admin).members
    assert load_config(bundle).member("n4").metrics_port == 7443
    cluster.start("n4", bundle)
    cluster.run("cluster", "drain", "n4", "--no-wait")
    cluster.run("volume", "set", "v", "--copies", 3)
    assert "being drained" in cluster.refusal("volume", "move", "v", "n4")
    cluster.run("cluster", "undrain", "n4")
    (volume,) = cluster.healthy()["volumes"]
    assert sorted(copy["node"] for copy in volume["copies"]) == ["n1", "n2", "n4"]


def test_the_cluster_is_recovered_from_one_node_and_grows_again(cluster):
    (before,) = cluster.healthy()["volumes"]
    lost = [name for name in cluster.nodes if name != "n4"]
    for name in lost:
        cluster.nodes[name].kill()
    cluster.stop(*lost)
    plan = cluster.run("cluster", "recover", check=False).stderr
    assert "v: goes on from the copy on n4" in plan and "add --yes" in plan
    cluster.run("cluster", "recover", "--yes")
    assert [member.name for member in load_config(cluster.admin).members] == ["n4"]
    cluster.start("n3")
    assert cluster.nodes.pop("n3").wait(30) == 1
    assert "recovered without this node" in (cluster.folder / "n3.log").read_text()
    cluster.stop("n4")
    cluster.start("n4", cluster.folder / "added")  # whose config still lists the lost nodes
    while "no node answers" in cluster.run("status", check=False).stderr:
        time.sleep(0.1)
    bundle = cluster.folder / "fifth"
    cluster.run("cluster", "add", f"n5={cluster.address(6)}", "--no-voter", "--out", bundle)
    cluster.start("n5", bundle)
    cluster.run("volume", "set", "v", "--copies", 2)
    (after,) = cluster.healthy()["volumes"]
    assert (after["id"], after["epoch"] > 10**6) == (before["id"], True)
