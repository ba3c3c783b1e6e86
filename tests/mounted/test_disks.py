"""The disk commands under a real mount, with a failover in the middle."""

import json
import os

from click.testing import CliRunner

from goldrush.cli.main import goldrush
from tests.mounted.helpers import eventually, program

# Appends numbers until it is told to stop, and then says how many.
APPENDER = """
import os, select, sys
fd, count = os.open(sys.argv[1], os.O_WRONLY | os.O_CREAT | os.O_APPEND), 0
print("ready")
while not select.select([sys.stdin], [], [], 0.01)[0]:
    os.write(fd, b"%d\\n" % count)
    count += 1
print(count)
"""


def test_disks_are_added_drained_lost_and_replaced_under_writes(lab, tmp_path):
    def run(*words, status=0):
        done = CliRunner().invoke(goldrush, [*map(str, words), "--config", str(lab.config)])
        assert done.exit_code == status, (done.output, done.exception)
        return done.output or str(done.exception)

    def volume():
        volumes = json.loads(run("status", "--json"))["volumes"]
        return next(each for each in volumes if each["name"] == "shared")

    def place():
        return next(copy["path"] for copy in volume()["copies"] if copy["node"] == node)

    node, data = volume()["primary"], os.urandom(3 << 20)
    second, third = tmp_path / "second", tmp_path / "third"
    assert "No such file" in run("disk", "add", node, second, status=1)
    second.mkdir(), third.mkdir()
    (lab.a / "moved").write_bytes(data)
    with program(APPENDER, lab.a / "numbers") as appender:
        appender.stdout.readline()
        assert "same file system" in run("disk", "add", node, second)
        run("disk", "drain", node, lab.folder)
        run("status", "--wait", 60)
        assert place().startswith(str(second))
        assert "holds copies of" in run("disk", "remove", node, second, status=1)
        assert place().startswith(str(second))
        lab.do("start", lab.do("kill", "primary"))
        run("status", "--wait", 60)
        assert volume()["primary"] == node
        second.rename(tmp_path / "gone")
        eventually(lambda: volume()["primary"] != node)
        assert f"the disk {second} of {node} is missing" in run("status")
        assert f"cannot use {second}" in run("doctor", status=1)
        run("disk", "replace", node, second, third)
        run("status", "--wait", 60)
        assert place().startswith(str(third))
        run("disk", "undrain", node, lab.folder)
        run("disk", "drain", node, third)
        run("disk", "remove", node, third)
        run("status", "--wait", 60)
        count = int(appender.communicate("stop\n", timeout=60)[0])
    assert (lab.b / "numbers").read_text().split() == [str(n) for n in range(count)]
    assert (lab.b / "moved").read_bytes() == data
    assert json.loads(run("scrub", "shared", "--json"))["repaired_blocks"] == 0
    assert not second.exists()
