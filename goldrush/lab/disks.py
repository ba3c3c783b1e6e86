"""Gives each node of a lab a disk of its own, which can hang or fill up.

The disk is a loop device, whose image lies on a second small file system, the carrier. Freezing
the carrier makes the device's writes hang while the node's page cache goes on working, just as
when a real disk stops answering. It needs no device mapper, and holds up nothing outside the lab.
"""

import errno
import fcntl
import os
from pathlib import Path

from fom.base.errors import UserError
from goldrush.lab import mounts, programs
from goldrush.lab.layout import Lab

SMALLEST = 256 << 20
LARGEST = 1 << 40

_FIFREEZE, _FITHAW = 0xC0045877, 0xC0045878
_PURPOSE = "set up the lab's disks"


def check_possible(size: int) -> None:
    if not SMALLEST <= size <= LARGEST:
        raise UserError("--disks is out of range; give a size from 256M to 1T")
    if os.geteuid() != 0:
        raise UserError("a lab with disks needs root; use sudo, or leave --disks out")
    programs.require("mkfs.ext4", "mount")


def create(lab: Lab, nodes: list[str], size: int) -> None:
    """Make the images, which are sparse."""
    for node in nodes:
        carrier = _carrier(lab, node)
        carrier.mkdir(parents=True, exist_ok=True)
        _format(_image(lab, node), size + size // 8, "-O", "^has_journal", "-T", "largefile4")
        _mount(_image(lab, node), carrier)
        _format(carrier / "disk.img", size, "-i", "8192")


def exists(lab: Lab, node: str) -> bool:
    return _image(lab, node).exists()


def attach(lab: Lab) -> None:
    """Mount each disk as its node's data directory, unless it is mounted."""
    for node in lab.nodes:
        if exists(lab, node):
            _mount(_image(lab, node), _carrier(lab, node))
            _mount(_carrier(lab, node) / "disk.img", lab.folder / node)


def attached(lab: Lab) -> list[str]:
    """Return the nodes whose carriers are mounted. This needs none of the lab's files."""
    return [each.path.name for each in mounts.under(lab.folder / "disks", b"ext4")]


def detach(lab: Lab) -> None:
    for node in attached(lab):
        for path in (lab.folder / node, _carrier(lab, node)):
            if _is_mounted(path):
                programs.run("unmount the lab's disks", "umount", "--lazy", path)


def require(lab: Lab, node: str) -> None:
    if node not in attached(lab):
        raise UserError(
            f"{node} has no disk of its own; name a node of a running lab that was made with "
            "`goldrush lab up --disks 2G`"
        )


def set_hung(lab: Lab, node: str, *, hung: bool) -> None:
    require(lab, node)  # or this would freeze whatever file system holds the lab
    carrier = os.open(_carrier(lab, node), os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
    try:
        fcntl.ioctl(carrier, _FIFREEZE if hung else _FITHAW)
    except OSError as error:
        if error.errno != (errno.EBUSY if hung else errno.EINVAL):  # it is so already
            raise UserError(f"cannot stall {node}'s disk: {error.strerror}; run as root") from None
    finally:
        os.close(carrier)


def _carrier(lab: Lab, node: str) -> Path:
    return lab.folder / "disks" / node


def _image(lab: Lab, node: str) -> Path:
    return lab.folder / "disks" / f"{node}.img"


def _format(image: Path, size: int, *options: str) -> None:
    with image.open("wb") as file:
        file.truncate(size)
    lazily = ["-E", "lazy_itable_init=1,lazy_journal_init=1"]
    programs.run(_PURPOSE, "mkfs.ext4", "-qF", "-b", "4096", "-m", "0", *lazily, *options, image)


def _mount(image: Path, path: Path) -> None:
    if not _is_mounted(path):
        path.mkdir(exist_ok=True)
        programs.run(_PURPOSE, "mount", "-t", "ext4", "-o", "loop,noinit_itable", image, path)


def _is_mounted(path: Path) -> bool:
    return any(each.path == path for each in mounts.under(path, b"ext4"))
