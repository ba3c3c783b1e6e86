"""Has the kernel make a FUSE mount, and gets the descriptor through which it is served."""

import contextlib
import ctypes
import errno
import os
import shutil
import socket
import subprocess
from pathlib import Path

from fom.base.errors import UserError
from goldrush.pm.fuse.mount import mountpoint

_MOUNT_FLAGS = {"ro": 1, "nosuid": 2, "nodev": 4, "noexec": 8, "sync": 16}  # see <sys/mount.h>


def mount(source: str, path: Path, flags: set[str]) -> tuple[mountpoint.Mounted, int]:
    """Mount, and return the mount and its descriptor of /dev/fuse. `flags` are those of `-o`."""
    if os.geteuid() == 0:  # like any other file system
        flags = flags | {"allow_other"}
    else:
        flags = flags | {f"no{each}" for each in ("suid", "dev") if each not in flags}
    fd = _mount_directly(source, path, flags)
    if fd is None:
        fd = _mount_with_helper(source, path, flags)
    mounted = mountpoint.mounted_at(path)
    if mounted is None:
        os.close(fd)
        raise UserError(f"{path} was unmounted at once by someone else; mount it again")
    os.set_blocking(fd, False)
    return mounted, fd


def _mount_directly(source: str, path: Path, flags: set[str]) -> int | None:
    """Returns None if this process may not mount."""
    kind = "fuseblk" if "syncfs" in flags else "fuse"
    with contextlib.ExitStack() as stack:
        if "syncfs" in flags:
            stack.enter_context(mountpoint.block_device_named(source))
        fd = os.open(mountpoint.DEVICE, os.O_RDWR)
        data = f"fd={fd},rootmode=40000,user_id={os.getuid()},group_id={os.getgid()}"
        failed = ctypes.CDLL(None, use_errno=True).mount(
            os.fsencode(source),
            os.fsencode(path),
            f"{kind}.{mountpoint.SUBTYPE}".encode(),
            ctypes.c_ulong(sum(_MOUNT_FLAGS.get(flag, 0) for flag in flags)),
            ",".join([data, "default_permissions", *flags & {"allow_other"}]).encode(),
        )
        code = ctypes.get_errno()
    if not failed:
        return fd
    os.close(fd)
    if code == errno.EPERM and shutil.which("fusermount3"):
        return None
    raise UserError(f"cannot mount at {path}: {os.strerror(code)}")


def _mount_with_helper(source: str, path: Path, flags: set[str]) -> int:
    """fusermount3 runs as root. It mounts, and sends the descriptor back through a socket."""
    escaped = source.replace("\\", "\\\\").replace(",", "\\,")
    names = f"fsname={escaped}", f"subtype={mountpoint.SUBTYPE}"
    options = ",".join([*sorted(flags), *names, "default_permissions"])
    ours, theirs = socket.socketpair()
    with ours:
        with theirs:
            done = subprocess.run(
                ["fusermount3", "-o", options, "--", path],
                env=os.environ | {"_FUSE_COMMFD": str(theirs.fileno())},
                pass_fds=[theirs.fileno()],
                stdin=subprocess.DEVNULL,
                capture_output=True,
            )
        _, fds, _, _ = socket.recv_fds(ours, 1, 1)
    if not fds:
        reason = " ".join(done.stderr.decode(errors="replace").split())
        raise UserError(f"cannot mount at {path}: {reason}")
    os.set_inheritable(fds[0], False)
    return fds[0]
