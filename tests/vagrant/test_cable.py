"""With stand-ins for the hypervisors' commands, which print what they are asked."""

import subprocess
from pathlib import Path

import pytest

CABLE = Path(__file__).parents[2] / "vagrant" / "cable"
INTERFACES = """\
 Interface   Type      Source            Model    MAC
---------------------------------------------------------------------
 vnet0       network   vagrant-libvirt   virtio   52:54:00:00:00:01
 vnet1       network   goldrush          virtio   52:54:00:00:00:02
"""


@pytest.fixture
def cable(tmp_path):
    for name, provider in (("alpha", "libvirt"), ("beta", "virtualbox")):
        (tmp_path / "machines" / name / provider).mkdir(parents=True)
        (tmp_path / "machines" / name / provider / "id").write_text(f"id-{name}")
    for program in ("virsh", "VBoxManage"):
        script = f'[ "$1" = domiflist ] && echo "{INTERFACES}" || echo {program} "$@"'
        (tmp_path / program).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / program).chmod(0o755)
    env = {"PATH": f"{tmp_path}:/usr/bin:/bin", "VAGRANT_DOTFILE_PATH": str(tmp_path)}
    return lambda words: subprocess.run([CABLE, *words], env=env, capture_output=True, text=True)


@pytest.mark.parametrize(
    ("words", "command"),
    [
        (["pull", "alpha"], "virsh domif-setlink id-alpha 52:54:00:00:00:02 down"),
        (["plug", "alpha"], "virsh domif-setlink id-alpha 52:54:00:00:00:02 up"),
        (["pull", "beta"], "VBoxManage controlvm id-beta setlinkstate2 off"),
        (["plug", "beta"], "VBoxManage controlvm id-beta setlinkstate2 on"),
    ],
)
def test_only_the_clusters_own_link_is_switched(cable, words, command):
    assert cable(words).stdout == f"{command}\n"


@pytest.mark.parametrize(
    ("words", "message"),
    [([], "usage"), (["cut", "alpha"], "usage"), (["pull", "zeta"], "one of: alpha beta")],
)
def test_a_wrong_command_is_refused(cable, words, message):
    done = cable(words)
    assert (done.returncode, done.stdout) == (1, "")
    assert message in done.stderr
