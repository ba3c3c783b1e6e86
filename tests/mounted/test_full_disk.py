"""Plexes on small ext4 file systems, the mirror's the smaller."""

import errno
import json
import os
from contextlib import ExitStack
from random import Random

import pytest

from tests.lab.driver import LabDriver
from tests.mounted.helpers import eventually, needs_root, shell

MIB = 1 << 20
DISKS = {"n1": 96 * MIB, "n2": 40 * MIB}
PIECE = 128 << 10  # which the kernel sends as one call


@pytest.fixture
def small_lab(tmp_path):
    if not all(map(os.path.exists, ("/dev/fuse", "/dev/loop-control"))):
        pytest.skip("needs /dev/fuse and loop devices")
    lab = LabDriver(tmp_path / "lab")
    with ExitStack() as stack:
        for node, size in DISKS.items():
            image, data = tmp_path / f"{node}.img", lab.folder / node
            data.mkdir(parents=True)
            shell(f"truncate -s {size} {image}; mkfs.ext4 -q -b 4096 -m 0 {image}")
            stack.callback(image.unlink)
            shell(f"mount -o loop {image} {data}")
            stack.callback(shell, f"umount -l {data}")
            (data / "lost+found").rmdir()
        stack.callback(lab.down)
        yield lab.up("--nodes", len(DISKS))
    assert not [text for text in lab.logs().values() if "Traceback" in text]


def fill(directory):
    """Returns what was acknowledged of each file."""
    written, random = {}, Random(1)
    with pytest.raises(OSError) as refusal:
        for number in range(max(DISKS.values()) // PIECE):
            path, data = directory / str(number // 24), random.randbytes(PIECE)
            with open(path, "ab", buffering=0) as file:
                count = file.write(data)
            written[path.name] = written.get(path.name, b"") + data[:count]
    assert refusal.value.errno == errno.ENOSPC
    return written


def contents(directory):
    return {path.name: data for path in directory.iterdir() if (data := path.read_bytes())}


@needs_root
def test_filling_gives_enospc_and_loses_nothing_and_deleting_makes_room(small_lab):
    lab = small_lab
    if lab.do("which", "primary") != "n1":
        lab.goldrush("volume", "move", "shared", "n1")
    (before,) = lab.status()["volumes"]

    written = fill(lab.a)
    assert DISKS["n2"] // 4 < sum(map(len, written.values())) < DISKS["n2"]
    assert contents(lab.b) == written
    (after,) = lab.status()["volumes"]
    assert (after["state"], after["primary"], after["epoch"]) == ("healthy", "n1", before["epoch"])
    events = json.dumps(json.loads(lab.goldrush("events", "--json").stdout))
    assert "node-down" not in events and "out-of-sync" not in events

    lab.do("kill", "n1")  # from here on, the full mirror answers alone
    assert contents(lab.b) == written
    for name in ("0", "1"):
        (lab.a / name).unlink()
        del written[name]
    eventually(lambda: (space := os.statvfs(lab.a)).f_bavail * space.f_frsize > 2 * MIB)
    written["new"] = Random(2).randbytes(MIB)
    (lab.a / "new").write_bytes(written["new"])
    assert contents(lab.b) == written


@needs_root
def test_reserved_space_can_be_written_after_another_program_has_filled_every_disk(small_lab):
    lab, data = small_lab, Random(3).randbytes(8 * MIB)
    with open(lab.a / "reserved", "w+b", buffering=0) as file:
        os.posix_fallocate(file.fileno(), 0, len(data))
        for node in DISKS:
            with pytest.raises(OSError) as refusal, open(lab.folder / node / "filler", "wb") as own:
                while True:
                    os.posix_fallocate(own.fileno(), os.fstat(own.fileno()).st_size, PIECE)
            assert refusal.value.errno == errno.ENOSPC
        assert file.write(data) == len(data)
        os.fsync(file.fileno())
    lab.do("kill", "primary")
    assert (lab.b / "reserved").read_bytes() == data
