"""Linux loop devices, by their ioctls (see <linux/loop.h>)."""

import contextlib
import errno
import fcntl
import os
import stat
import tempfile
from collections.abc import Iterator
from pathlib import Path
from struct import Struct

from fom.base.errors import UserError

SECTOR_BYTES = 512

_CONTROL = "/dev/loop-control"
_CLR_FD, _SET_CAPACITY, _CONFIGURE = 0x4C01, 0x4C07, 0x4C0A
_CTL_ADD, _CTL_REMOVE, _CTL_GET_FREE = 0x4C80, 0x4C81, 0x4C82
_AUTOCLEAR, _DIRECT_IO = 4, 16
_CONFIG = Struct("=II52xI240x")  # backing descriptor, block size, flags


def check_support() -> None:
    if os.geteuid():
        raise UserError("only root can make or remove a block device; run it with sudo")
    try:
        os.close(os.open(_CONTROL, os.O_RDWR))
    except OSError as error:
        raise UserError(f"cannot open {_CONTROL}: {error.strerror}; run modprobe loop") from None


def bind(file: Path, wanted: int | None, access: int = os.O_RDWR) -> int:
    """Put a loop device over `file`: number `wanted`, unless that is taken. Return its number."""
    with _opened(file, access | os.O_DIRECT) as backing, _opened(_CONTROL, os.O_RDWR) as control:
        number = fcntl.ioctl(control, _CTL_GET_FREE) if wanted is None else wanted
        with contextlib.suppress(FileExistsError):
            fcntl.ioctl(control, _CTL_ADD, number)
        while True:
            try:
                with _device(number, os.O_RDWR) as device:
                    fcntl.ioctl(device, _CONFIGURE, _CONFIG.pack(backing, SECTOR_BYTES, _DIRECT_IO))
                return number
            except OSError as error:
                if error.errno != errno.EBUSY:
                    raise
            number = fcntl.ioctl(control, _CTL_GET_FREE)


@contextlib.contextmanager
def placeholder() -> Iterator[int]:
    """Make an empty loop device, and give its number. It goes when nothing uses it any more."""
    with (
        tempfile.TemporaryFile(dir="/dev/shm") as backing,
        _opened(_CONTROL, os.O_RDWR) as control,
    ):
        backing.truncate(8 * SECTOR_BYTES)
        config = _CONFIG.pack(backing.fileno(), SECTOR_BYTES, _AUTOCLEAR)
        while True:
            number = fcntl.ioctl(control, _CTL_GET_FREE)
            with _device(number, os.O_RDWR) as device:
                try:
                    fcntl.ioctl(device, _CONFIGURE, config)
                except OSError as error:
                    if error.errno != errno.EBUSY:  # which means that another program took it first
                        raise
                else:
                    yield number
                    return


def unbind(number: int) -> None:
    """Raises EBUSY if the device is mounted or claimed. If it is merely open, it goes on close."""
    with _device(number, os.O_RDONLY | os.O_EXCL) as device:
        fcntl.ioctl(device, _CLR_FD)


def remove(number: int) -> None:
    with contextlib.suppress(OSError), _opened(_CONTROL, os.O_RDWR) as control:
        fcntl.ioctl(control, _CTL_REMOVE, number)


def take_new_size(number: int) -> None:
    with _device(number, os.O_RDONLY) as device:
        fcntl.ioctl(device, _SET_CAPACITY)


def backing_files() -> dict[int, Path]:
    found = {}
    for entry in Path("/sys/block").glob("loop*/loop/backing_file"):
        with contextlib.suppress(OSError):
            name = os.fsdecode(entry.read_bytes()).rstrip("\n").removesuffix(" (deleted)")
            found[int(entry.parts[3].removeprefix("loop"))] = Path(name)
    return found


def device_number(number: int) -> int:
    """It is (7, number) unless the loop module reserves numbers for partitions."""
    major, minor = Path(f"/sys/block/loop{number}/dev").read_text().split(":")
    return os.makedev(int(major), int(minor))


def make_node(path: Path, number: int) -> None:
    os.mknod(path, stat.S_IFBLK | 0o600, device_number(number))


def _device(number: int, flags: int) -> contextlib.AbstractContextManager[int]:
    path = Path(f"/dev/loop{number}")
    with contextlib.suppress(FileExistsError):  # a container's /dev does not follow the kernel
        make_node(path, number)
    return _opened(path, flags)


@contextlib.contextmanager
def _opened(path: Path | str, flags: int) -> Iterator[int]:
    fd = os.open(path, flags)
    try:
        yield fd
    finally:
        os.close(fd)
