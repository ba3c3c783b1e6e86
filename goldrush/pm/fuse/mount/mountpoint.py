"""Finds, checks and clears mount points, without ever calling into a mount that may hang."""

import contextlib
import ctypes
import errno
import os
import re
import shutil
import stat
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from fom.base.errors import UserError
from goldrush.pm import loop

SUBTYPE = "goldrush"
DEVICE = Path("/dev/fuse")

_FORCE, _DETACH, _NOFOLLOW = 1, 2, 8
_ESCAPE = re.compile(rb"\\([0-7]{3})")


class Mounted(NamedTuple):
    path: Path
    device: str  # MAJOR:MINOR
    volume: str
    is_root: bool  # False for a bind mount of a directory inside the volume


def mounts(containing: bytes = b"") -> list[Mounted]:
    """Every Goldrush mount whose line has these bytes, the earliest first."""
    found = []
    for line in Path("/proc/self/mountinfo").read_bytes().split(b"\n")[:-1]:
        if containing not in line:
            continue
        own, _, of_type = line.partition(b" - ")
        fields, (kind, source, _) = own.split(b" "), of_type.split(b" ", 2)
        if kind.decode(errors="replace") in (f"fuse.{SUBTYPE}", f"fuseblk.{SUBTYPE}"):
            found.append(
                Mounted(
                    Path(_plain(fields[4])), fields[2].decode(), _plain(source), fields[3] == b"/"
                )
            )
    return found


def mounted_at(path: Path) -> Mounted | None:
    plain_end = re.split(rb"[\s\\]", os.fsencode(path))[-1]  # the kernel escapes those
    return next((each for each in reversed(mounts(plain_end + b" ")) if each.path == path), None)


def root_of(device: str) -> Path | None:
    """Where a mount's root directory can be reached now. It may have been moved or detached."""
    found = mounts(f" {device} ".encode())
    return next((each.path for each in found if each.device == device and each.is_root), None)


def real_path(path: Path) -> Path:
    """The path without symlinks. If a volume is mounted there, it is not touched."""
    path = Path(os.path.abspath(path))
    path = Path(os.path.realpath(path.parent), path.name)
    return path if mounted_at(path) else Path(os.path.realpath(path))


def prepare(path: Path) -> Path:
    """Check that a volume can be mounted here, clear a killed mount, and return the real path."""
    check_device()
    path = real_path(path)
    while (old := mounted_at(path)) is not None:
        if _is_served(old):
            raise UserError(f"{old.volume} is already mounted at {path}; unmount it first")
        if not unmount(path, abort=True):
            raise UserError(f"cannot clear the dead mount at {path}; run umount -f -l on it")
    try:
        mode = path.stat().st_mode
    except OSError as error:
        advice = "create it first" if error.errno == errno.ENOENT else "choose another directory"
        raise UserError(f"cannot mount at {path}: {error.strerror}; {advice}") from None
    if not stat.S_ISDIR(mode):
        raise UserError(f"cannot mount at {path}: it is not a directory; choose an empty directory")
    if os.geteuid() and not os.access(path, os.W_OK):
        raise UserError(
            f"cannot mount at {path}: you may not write to it; choose your own directory"
        )
    return path


def unmount(path: Path, *, abort: bool) -> bool:
    """Take a mount off its directory even if it is busy. With `abort`, its waiting calls fail."""
    flags = _DETACH | _NOFOLLOW | (_FORCE if abort else 0)
    if ctypes.CDLL(None).umount2(os.fsencode(path), flags) == 0:
        return True
    helper = shutil.which("fusermount3")
    return helper is not None and not subprocess.call([helper, "-uzq", "--", path])


def widen_read_ahead(mounted: Mounted, size: int) -> None:
    """Raise the mount's read-ahead. Only root may do so; other users keep the kernel's 128 KiB."""
    block = Path(f"/sys/class/bdi/{mounted.device}-fuseblk")
    settings = block if block.exists() else Path(f"/sys/class/bdi/{mounted.device}")
    with contextlib.suppress(OSError):
        (settings / "read_ahead_kb").write_text(str(size >> 10))


def check_syncfs() -> None:
    """Refuse `-o syncfs` where the kernel would not pass `sync` on."""
    release = os.uname().release
    if tuple(map(int, re.findall(r"\d+", release)[:2])) < (6, 18):
        raise UserError(
            f"mount option syncfs needs Linux 6.18 or later, and this is {release}; "
            "leave it out, and run `sync MOUNTPOINT` or set --durability disk"
        )
    if os.geteuid():
        raise UserError("mount option syncfs needs root; leave it out, or mount with sudo")
    loop.check_support()


@contextlib.contextmanager
def block_device_named(volume: str) -> Iterator[None]:
    """Meanwhile the volume's name is the relative path of a block device that holds nothing.

    The kernel passes `sync` on only to a FUSE mount of a block device. With this name as its
    source, the mount still shows the volume in /proc/mounts, where mount(8) looks for it.
    """
    with loop.placeholder() as number, tempfile.TemporaryDirectory() as directory:
        Path(directory, volume).symlink_to(f"/dev/loop{number}")
        with contextlib.chdir(directory):
            yield


def check_device() -> None:
    try:
        os.close(os.open(DEVICE, os.O_RDWR))
    except OSError as error:
        advice = "run modprobe fuse, or give the container that device"
        if error.errno == errno.EACCES:
            advice = f"mount as root, or have root run chmod 666 {DEVICE}"
        raise UserError(f"cannot open {DEVICE}: {error.strerror}; {advice}") from None
    if os.geteuid() and shutil.which("fusermount3") is None:
        raise UserError("fusermount3 is missing; install the fuse3 package, or mount as root")


def _is_served(mounted: Mounted) -> bool:
    """Whether a process still serves the mount. A dead mount fails at once; a live one may wait."""
    probe = subprocess.Popen(
        ["stat", "--file-system", mounted.path],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        env={"PATH": os.defpath, "LC_ALL": "C"},
    )
    try:
        complaint = probe.communicate(timeout=2)[1].decode(errors="replace")
    except subprocess.TimeoutExpired:
        probe.kill()
        return True
    return not any(os.strerror(code) in complaint for code in (errno.ENOTCONN, errno.ECONNABORTED))


def _plain(field: bytes) -> str:
    return os.fsdecode(_ESCAPE.sub(lambda code: bytes([int(code[1], 8)]), field))
