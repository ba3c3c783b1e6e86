import errno
import mmap
import os
import subprocess
import uuid
from pathlib import Path

import pytest

from tests.mounted.helpers import eventually, needs_root, shell

pytestmark = [
    needs_root,
    pytest.mark.skipif(not os.path.exists("/dev/loop-control"), reason="needs loop devices"),
]


@pytest.fixture
def device(cabled_lab):
    name = f"test-{uuid.uuid4().hex[:8]}"  # /dev is shared with everything on this machine
    cabled_lab.goldrush("volume", "create", name, "--raw", "64M")
    yield Path("/dev/goldrush", name)
    for host in ("a", "b"):
        cabled_lab.do("plug", host)
        cabled_lab.goldrush("detach", name, host=host, check=False)


def size_of(device):
    with open(device, "rb") as file:
        return file.seek(0, os.SEEK_END)


def write_directly(fd, text):
    with mmap.mmap(-1, 4096) as block:
        block.write(text)
        os.pwrite(fd, block, 0)


def test_ext4_on_the_device_comes_through_a_cut_cable(cabled_lab, device, tmp_path):
    lab, tree = cabled_lab, Path(os.__file__).parent / "email"
    assert lab.goldrush("attach", device.name).stdout == f"{device}\n"
    number = device.stat().st_rdev
    shell(f"mkfs.ext4 -q {device} && mount {device} {tmp_path}")
    try:
        assert "in use" in lab.goldrush("detach", device.name, check=False).stderr
        (volume,) = (each for each in lab.status()["volumes"] if each["name"] == device.name)
        shell(f"cp -a {tree} {tmp_path}/one")
        lab.do("cut", volume["primary"])
        shell(f"cp -a {tree} {tmp_path}/two && sync -f {tmp_path}")
        lab.do("plug", volume["primary"])
    finally:
        subprocess.run(["umount", tmp_path], check=True)
    lab.goldrush("detach", device.name)
    assert not device.exists()
    lab.goldrush("attach", device.name, host="b")
    assert device.stat().st_rdev == number
    subprocess.run(["e2fsck", "-fn", device], check=True, capture_output=True)
    shell(
        f"mount -o ro {device} {tmp_path}; trap 'umount {tmp_path}' EXIT\n"
        f"diff -r {tree} {tmp_path}/one && diff -r {tree} {tmp_path}/two"
    )


def test_a_holder_that_was_forced_out_never_writes_again(cabled_lab, device):
    lab = cabled_lab
    lab.goldrush("attach", device.name, "--host", "first")
    old = os.open(device, os.O_RDWR | os.O_DIRECT)
    try:
        write_directly(old, b"old")
        assert "first" in lab.goldrush("attach", device.name, host="b", check=False).stderr
        lab.do("cut", "a")
        lab.goldrush("attach", device.name, "--force", host="b")
        with open(device, "wb") as new:
            new.write(b"new")
            new.flush()
            os.fsync(new.fileno())
        lab.do("plug", "a")
        with pytest.raises(OSError) as caught:
            write_directly(old, b"bad")
        assert caught.value.errno == errno.EIO
    finally:
        os.close(old)
    assert shell(f"dd if={device} iflag=direct bs=4096 count=1 status=none")[:3] == "new"


def test_the_device_grows_online_and_discard_frees_space(cabled_lab, device):
    lab = cabled_lab
    lab.goldrush("attach", device.name, "--shared")
    lab.goldrush("volume", "set", device.name, "--raw", "128M")
    eventually(lambda: size_of(device) == 128 << 20)
    shell(f"dd if=/dev/urandom of={device} oflag=direct bs=1M seek=100 count=2 status=none")
    backing = Path(f"/sys/dev/block/7:{os.minor(device.stat().st_rdev)}/loop")
    assert (backing / "dio").read_text() == "1\n"
    disk = Path((backing / "backing_file").read_text().strip())
    assert disk.stat().st_blocks * 512 == 2 << 20
    subprocess.run(["blkdiscard", device], check=True, capture_output=True)
    assert disk.stat().st_blocks == 0


def test_each_kind_of_volume_names_the_right_command(cabled_lab, device, tmp_path):
    lab = cabled_lab
    assert "attach" in lab.goldrush("mount", device.name, tmp_path, check=False).stderr
    assert "mount" in lab.goldrush("attach", "shared", check=False).stderr
    assert "not attached" in lab.goldrush("detach", device.name, check=False).stderr
