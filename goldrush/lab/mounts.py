"""Finds and removes FUSE mounts without touching them, since one that hangs would hang us."""

import ctypes
import os
import re
import subprocess
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from fom.base.errors import UserError

_MNT_FORCE, _MNT_DETACH, _UMOUNT_NOFOLLOW = 1, 2, 8
_GOLDRUSH = (b"fuse.goldrush", b"fuseblk.goldrush")


class Mount(NamedTuple):
    path: Path
    connection: int


def under(folder: Path, kind: bytes | tuple[bytes, ...] = _GOLDRUSH) -> list[Mount]:
    """Return the mounts of one type at or below a directory, the latest first."""
    found = []
    for line in Path("/proc/self/mountinfo").read_bytes().splitlines():
        fields, _, rest = line.partition(b" - ")
        _, _, device, _, escaped, *_ = fields.split(b" ")
        raw = re.sub(rb"\\([0-7]{3})", lambda code: bytes([int(code[1], 8)]), escaped)
        path = Path(os.fsdecode(raw))
        if rest.startswith(kind) and path.is_relative_to(folder):
            found.append(Mount(path, int(device.partition(b":")[2])))
    return found[::-1]


def abort(folder: Path) -> None:
    """Fail every call that waits on these mounts, and take them away."""
    for mount in under(folder):
        with suppress(OSError):
            Path(f"/sys/fs/fuse/connections/{mount.connection}/abort").write_text("1")
        flags = _MNT_FORCE | _MNT_DETACH | _UMOUNT_NOFOLLOW
        if ctypes.CDLL(None).umount2(bytes(mount.path), flags) != 0:
            with suppress(OSError):
                subprocess.run(["fusermount3", "-uzq", "--", mount.path], capture_output=True)
    if left := under(folder):
        raise UserError(f"cannot unmount {left[0].path}; run this as the user who started the lab")
