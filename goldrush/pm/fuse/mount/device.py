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

_RISKY = ("suid", "dev")
_MOUNT_FLAGS = {"ro": 1, "nosuid": 2, "nodev": 4, "noexec": 8, "sync": 16}  # see <sys/mount.h>


def mount(source: str, path: Path, flags: set[str]) -> tuple[mountpoint.Mounted, int]:
    """Mount, and return the mount and its descriptor of /dev/fuse. `flags` are those of `-o`."""
    if (fd := _mount_directly(source, path, _completed(flags))) is not None:
        return _found(path, fd)
    ours, theirs = socket.socketpair()
    with ours:
        with theirs:
            command, environment = helper_command(source, path, flags, theirs)
            done = subprocess.run(
                command,
                env=environment,
                pass_fds=[theirs.fileno()],
                stdin=subprocess.DEVNULL,
                capture_output=True,
            )
        return received(ours, path, done.stderr.decode(errors="replace"))


def helper_command(
    source: str, path: Path, flags: set[str], link: socket.socket
) -> tuple[list[str], dict[str, str]]:
    """fusermount3 runs as root. It mounts, and sends the descriptor back through a socket."""
    escaped = source.replace("\\", "\\\\").replace(",", "\\,")
    names = f"fsname={escaped}", f"subtype={mountpoint.SUBTYPE}"
    options = ",".join([*sorted(_completed(flags)), *names, "default_permissions"])
    environment = os.environ | {"_FUSE_COMMFD": str(link.fileno())}
    return ["fusermount3", "-o", options, "--", str(path)], environment


def received(link: socket.socket, path: Path, complaint: str) -> tuple[mountpoint.Mounted, int]:
    """The mount that fusermount3 has made, once that has ended."""
    _, fds, _, _ = socket.recv_fds(link, 1, 1)
    if not fds:
        raise UserError(f"cannot mount at {path}: {' '.join(complaint.split())}")
    os.set_inheritable(fds[0], False)
    return _found(path, fds[0])


def _completed(flags: set[str]) -> set[str]:
    """Root's mount is like any other file system. Another user's has no setuid and no devices."""
    if os.geteuid() == 0:
        return flags | {"allow_other"} | {each for each in _RISKY if f"no{each}" not in flags}
    return flags | {f"no{each}" for each in _RISKY if each not in flags}


def _found(path: Path, fd: int) -> tuple[mountpoint.Mounted, int]:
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
