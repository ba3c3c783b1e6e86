import json
import os
import shutil
import socket
import sys

import pytest
from click.testing import CliRunner

from goldrush.cli.main import goldrush
from goldrush.doctor import disk, fuse, node
from goldrush.doctor.findings import Level
from goldrush.doctor.fuse import check_request_timeouts
from goldrush.doctor.reach import compare_clocks
from goldrush.pm.fuse.mount import mountpoint

SECOND = 10**9


def run(*arguments):
    return CliRunner().invoke(goldrush, list(map(str, arguments)), catch_exceptions=False)


def doctor(config):
    result = run("doctor", "--config", config, "--json")
    report = json.loads(result.stdout)
    assert result.exit_code == (report["problems"] > 0)
    assert all(bool(each["fix"]) == (each["level"] != "ok") for each in report["findings"])
    return report["findings"]


def said(findings, check, level):
    chosen = (each for each in findings if (each["check"], each["level"]) == (check, level))
    return "\n".join(f"{each['text']}; {each['fix']}" for each in chosen)


@pytest.fixture
def host():
    """A loopback address of this process's own, on which nothing listens."""
    return "127.{}.{}.{}".format(*(os.getpid() + (100 << 16)).to_bytes(3))


@pytest.fixture
def bundle(tmp_path, host):
    run("init", f"n1={host}:27440", "--out", tmp_path / "out", "--data", tmp_path / "data")
    return tmp_path / "out" / "node-n1"


def test_a_running_cluster_has_no_problem_until_a_node_is_killed(make_lab):
    lab = make_lab()
    findings = doctor(lab.config)
    assert [each for each in findings if each["level"] == "problem"] == []
    assert said(findings, "clock", "ok").count("agrees") == 3
    lab.do("kill", "n3")
    assert "systemctl enable --now goldrush@n3" in said(doctor(lab.config), "network", "problem")


def test_a_node_that_has_not_started_is_checked_and_nothing_is_made(bundle, tmp_path):
    findings = doctor(bundle)
    assert "27440, 27441, 27442" in said(findings, "ports", "ok")
    assert said(findings, "certificate", "ok").count("valid until") == 4
    assert "cannot fail over" in said(findings, "config", "warning")
    assert os.listdir(tmp_path) == ["out"]


def test_a_client_is_not_asked_for_a_disk_ports_or_etcd(bundle):
    checks = {each["check"] for each in doctor(bundle.parent / "mount")}
    assert checks == {"config", "fuse", "certificate", "network"}


def test_a_port_that_is_taken_is_named(bundle, host):
    with socket.create_server((host, 27442)):
        assert f"{host}:27442: the port is in use" in said(doctor(bundle), "ports", "problem")


def test_with_no_config_it_says_how_to_get_one(tmp_path):
    result = run("doctor", "--config", tmp_path / "none")
    assert result.exit_code == 1
    assert "Fix: give --config" in result.stdout


def test_a_key_that_all_can_read_is_a_problem(bundle):
    (bundle / "node-n1.pem").chmod(0o644)
    assert "chmod 600" in said(doctor(bundle), "certificate", "problem")


@pytest.mark.parametrize("content", [b"", b"\xff\x00", b"-----BEGIN CERTIFICATE-----\nAA\n"])
def test_a_damaged_credential_is_a_problem(bundle, content):
    (bundle / "mount.pem").write_bytes(content)
    assert "mount.pem" in said(doctor(bundle), "certificate", "problem")


def test_another_clusters_credential_is_a_problem(bundle, tmp_path, host):
    run("init", f"n1={host}", "--out", tmp_path / "other")
    shutil.copy(tmp_path / "other/node-n1/etcd-n1.pem", bundle)
    assert "not issued by etcd-ca.crt" in said(doctor(bundle), "certificate", "problem")


def test_an_address_that_the_certificate_lacks_is_a_problem(bundle, host):
    config = bundle / "cluster.toml"
    config.write_text(config.read_text().replace(host, "127.99" + host[host.index(".", 4) :]))
    assert f"is for {host}, but" in said(doctor(bundle), "certificate", "problem")


def test_a_certificate_in_its_last_month_is_a_warning(bundle, tmp_path):
    admin, short = bundle.parent / "admin", tmp_path / "short"
    run("credential", "issue", "short", "--days", 3, "--config", admin, "--out", short)
    assert "credential renew" in said(doctor(short), "certificate", "warning")


def test_a_data_folder_that_is_a_file_is_a_problem(bundle, tmp_path):
    (tmp_path / "data").touch()
    assert "Not a directory" in said(doctor(bundle), "disk", "problem")


def test_data_kept_in_memory_is_a_warning(bundle):
    config = bundle / "cluster.toml"
    lines = (line for line in config.read_text().splitlines() if not line.startswith("data"))
    config.write_text("\n".join(['data = "/dev/shm/goldrush"', *lines]))
    assert "is on tmpfs" in said(doctor(bundle), disk.CHECK, "warning")


@pytest.mark.parametrize(
    ("script", "level", "text"),
    [
        (None, "problem", "apt install etcd-server"),
        ("echo etcd Version: 3.3.25", "problem", "install etcd 3.4.21 or later"),
        ("echo etcd Version: 3.5.4", "problem", "install etcd 3.5.5 or later"),
        ("exit 1", "problem", "does not tell its version"),
        ("echo etcd Version: 3.10.1", "ok", "is 3.10.1"),
    ],
)
def test_the_etcd_beside_python_is_checked(tmp_path, monkeypatch, script, level, text):
    monkeypatch.setattr(sys, "executable", str(tmp_path / "python3"))
    monkeypatch.setenv("PATH", str(tmp_path / "none"))
    if script is not None:
        (tmp_path / "etcd").write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / "etcd").chmod(0o755)
    found = next(node.check_etcd())
    assert found.level.value == level
    assert text in f"{found.text}; {found.fix}"


def test_missing_fuse_matters_less_on_a_node(bundle, tmp_path, monkeypatch):
    monkeypatch.setattr(mountpoint, "DEVICE", tmp_path / "fuse")
    assert "modprobe fuse" in said(doctor(bundle), "fuse", "warning")
    assert "modprobe fuse" in said(doctor(bundle.parent / "mount"), "fuse", "problem")


def test_an_old_kernel_cannot_mount(monkeypatch):
    monkeypatch.setattr(os, "uname", lambda: os.uname_result(("", "", "5.4.0-200", "", "")))
    assert [each.fix for each in fuse.check_fuse(Level.PROBLEM)] == ["use 5.11 or later"]


@pytest.mark.parametrize(
    ("theirs", "text"), [(102, "agrees"), (110, "5.0 s ahead"), (90, "10.0 s behind")]
)
def test_a_slow_answer_is_not_taken_for_a_wrong_clock(theirs, text):
    assert text in compare_clocks("n1", 100 * SECOND, theirs * SECOND, 105 * SECOND).text


def test_a_sysctl_that_aborts_waiting_mounts_is_warned_of(tmp_path):
    assert list(check_request_timeouts(tmp_path)) == []
    (tmp_path / "default_request_timeout").write_text("0\n")
    (tmp_path / "max_request_timeout").write_text("30\n")
    (found,) = check_request_timeouts(tmp_path)
    assert "sysctl fs.fuse.max_request_timeout=0" in found.fix
