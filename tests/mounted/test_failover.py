"""The main job on real parts: namespaces, etcd, the kernel, and ordinary programs."""

import json
import os
import shlex
import subprocess
import sysconfig
import time
from pathlib import Path

import pytest

from tests.lab.driver import GOLDRUSH, UNDO, goldrush


def drill(lab, fault, host):
    command = shlex.join([*GOLDRUSH, "lab", fault, str(lab.folder), host])
    try:
        report = json.loads(goldrush("drill", lab.a, lab.b, "--fault", command, "--json").stdout)
    finally:
        lab.do(UNDO[fault], host)
    assert (report["errors"], report["lost"], report["doubled"]) == (0, 0, 0)
    lab.wait_healthy()


@pytest.mark.parametrize(("fault", "role"), [("kill", "primary"), ("freeze", "mirror")])
def test_no_call_fails_or_is_lost_or_doubled(cabled_lab, fault, role):
    drill(cabled_lab, fault, cabled_lab.do("which", role))


def test_a_host_that_is_primary_master_and_leader_at_once_can_be_cut(cabled_lab):
    host = cabled_lab.do("which", "master")
    cabled_lab.goldrush("volume", "move", "shared", host)
    cabled_lab.do("lead", host)
    assert {cabled_lab.do("which", role) for role in ("primary", "master", "leader")} == {host}
    drill(cabled_lab, "cut", host)


def test_a_tree_copied_while_the_primary_is_cut_arrives_whole(cabled_lab):
    lab, source = cabled_lab, Path(sysconfig.get_path("stdlib"), "asyncio")
    primary = lab.do("which", "primary")
    copies = 'for n in $(seq 1000); do cp -a "$0" "$1/$n"; [ -e "$2" ] && break; done'
    (lab.a / "trees").mkdir()
    enough = lab.folder / "enough"
    with subprocess.Popen(
        ["bash", "-ec", f"{copies}; true", source, lab.a / "trees", enough]
    ) as cp:
        try:
            lab.do("cut", primary)
            while lab.do("which", "primary") == primary:
                time.sleep(0.1)
        finally:
            enough.touch()
    assert cp.returncode == 0
    for copy in (lab.b / "trees").iterdir():
        subprocess.run(["diff", "-r", "--no-dereference", source, copy], check=True, timeout=60)
    lab.do("plug", primary)
    lab.wait_healthy()


def test_a_thawed_primary_answers_nothing_from_its_old_epoch(cabled_lab):
    lab = cabled_lab
    (lab.a / "fact").write_text("old")
    # The descriptor is in a process of its own: a fork of ours would hang on the frozen mount.
    script = 'exec 3<"$0"; cat "$0"; echo; read -r; exec cat <&3'
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(["bash", "-c", script, lab.b / "fact"], **pipes) as reader:
        try:
            assert reader.stdout.readline() == b"old\n"
            lab.do("freeze", "b")  # so it stays bound to the old primary
            primary = lab.do("freeze", "primary")
            (lab.a / "fact").write_text("new")
            others = [node for node in ("n1", "n2", "n3") if node != primary]
            for node in others:
                lab.do("cut", node)
            lab.do("thaw", primary)
            lab.do("thaw", "b")
            with pytest.raises(subprocess.TimeoutExpired):
                reader.communicate(b"\n", timeout=1.5)
        finally:
            lab.up()
        assert reader.communicate(timeout=60)[0] == b"new"


def test_all_that_was_acknowledged_is_there_after_every_process_is_killed(cabled_lab):
    lab = cabled_lab
    expected = {f"kept{n}": os.urandom(n * 100) for n in range(50)}
    for name, content in expected.items():
        (lab.a / name).write_bytes(content)
    for host in ["a", "b", "n1", "n2", "n3"]:
        lab.do("kill", host)
    lab.up()
    assert {name: (lab.b / name).read_bytes() for name in expected} == expected
