import errno
import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from goldrush.lab import mounts, processes
from goldrush.lab.layout import Lab
from tests.lab.driver import goldrush

CONNECT = """
import socket, sys
socket.setdefaulttimeout(float(sys.argv[2]))
sys.exit(socket.socket().connect_ex((sys.argv[1], 17440)) != 0)
"""


def leftovers(lab):
    place = Lab.at(lab.folder)
    namespaces = Path("/run/netns").glob(f"goldrush-{place.id}-*")
    return [*processes.find(place), *mounts.under(place.folder), *namespaces]


def test_a_plain_lab_keeps_its_data_through_faults_and_down(make_lab):
    lab = make_lab()
    (lab.a / "note").write_text("kept")
    assert lab.on("b", "sh", "-c", "exit 7", check=False).returncode == 7
    primary = lab.status()["volumes"][0]["primary"]
    assert lab.do("freeze", "primary") == primary
    assert (lab.b / "note").read_text() == "kept"
    lab.do("kill", "a")
    with pytest.raises(OSError) as caught:
        (lab.a / "lost").touch()
    assert caught.value.errno == errno.ENOTCONN
    lab.down()
    assert leftovers(lab) == []
    lab.up()
    assert (lab.a / "note").read_text() == "kept"


def test_cables_lead_nowhere_else_and_can_be_cut_and_down_needs_no_files(make_lab):
    lab = make_lab("--cables")
    routes = json.loads(lab.on("n1", "ip", "-json", "route").stdout)
    assert [route["dst"] for route in routes] == ["10.77.0.0/24"]
    assert lab.do("lead", "n2") == lab.do("cut", "leader") == "n2"
    reach = (sys.executable, "-c", CONNECT, "10.77.0.2")
    assert lab.on("a", *reach, 0.3, check=False).returncode == 1
    lab.do("plug", "n2")
    lab.on("a", *reach, 20)

    for host in ("n1", "n2", "n3"):
        lab.do("kill", host)
    lab.do("freeze", "b")
    with subprocess.Popen(["ls", lab.b], stderr=subprocess.DEVNULL) as hung:
        shutil.rmtree(lab.config.parent)
        lab.down()
        hung.wait(20)
    assert leftovers(lab) == []


def test_commands_on_a_folder_with_no_lab_say_so(tmp_path):
    goldrush("lab", "down", tmp_path)
    refused = goldrush("lab", "kill", tmp_path, "n1", check=False)
    assert (refused.returncode, "holds no lab" in refused.stderr) == (1, True)
    assert list(tmp_path.iterdir()) == []
