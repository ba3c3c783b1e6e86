"""Finds the names that must stay in the kernel's cache, because of how programs are using them.

When the kernel drops a name, it detaches all that is mounted on or below it. `getcwd` fails in a
directory that has lost its name, and a program that has lost its name shows as deleted.
"""

import contextlib
import ctypes
import os
import re
import struct
from pathlib import Path

_AT_FDCWD, _AT_STATX_DONT_SYNC = -100, 0x4000
_STATX = struct.Struct("=32xQ96xII112x")  # the inode's number, and its device's major and minor
_libc = ctypes.CDLL(None, use_errno=True)


class UsedNames:
    """What all of this machine's processes use of one file system, at one moment."""

    def __init__(self, device: tuple[int, int]) -> None:
        self._inos: set[int] = set()
        self._mount_points: set[bytes] = set()  # as paths from the file system's root
        namespaces = set()
        for pid in filter(str.isdigit, os.listdir("/proc")):
            with contextlib.suppress(OSError):  # The process has ended.
                for link in ("cwd", "exe"):
                    ino, its_device = identity(f"/proc/{pid}/{link}".encode())
                    if its_device == device:
                        self._inos.add(ino)
                if (namespace := os.readlink(f"/proc/{pid}/ns/mnt")) not in namespaces:
                    table = Path(f"/proc/{pid}/mountinfo").read_bytes()
                    self._mount_points |= mount_points_on(b"%d:%d" % device, table)
                    namespaces.add(namespace)

    def include(self, ino: int, path: bytes) -> bool:
        return ino in self._inos or any(
            (point + b"/").startswith(path + b"/") for point in self._mount_points
        )


def identity(path: bytes) -> tuple[int, tuple[int, int]]:
    """An inode's number and device. It asks no file system, so one that hangs does no harm."""
    answer = ctypes.create_string_buffer(_STATX.size)
    if _libc.statx(_AT_FDCWD, path, _AT_STATX_DONT_SYNC, 0, answer) < 0:
        raise OSError(ctypes.get_errno(), "statx")
    ino, major, minor = _STATX.unpack(answer.raw)
    return ino, (major, minor)


def mount_points_on(device: bytes, mountinfo: bytes) -> set[bytes]:
    """The places in a file system on which something is mounted, as paths from its root."""
    mounts = [[_unescaped(word) for word in line.split()[:5]] for line in mountinfo.splitlines()]
    ours = {number: (root, point) for number, _, its, root, point in mounts if its == device}
    return {
        ours[parent][0].rstrip(b"/") + point[len(ours[parent][1].rstrip(b"/")) :]
        for _, parent, _, _, point in mounts
        if parent in ours
    }


def _unescaped(word: bytes) -> bytes:
    return re.sub(rb"\\([0-7]{3})", lambda digits: bytes([int(digits[1], 8)]), word)
