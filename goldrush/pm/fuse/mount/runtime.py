"""The files of this user's mounts: the sockets for `goldrush remount`, and sessions' secrets."""

import contextlib
import fcntl
import os
import socket
import stat
import time
from pathlib import Path

import msgspec
from xxhash import xxh3_64_hexdigest

from fom.base.errors import UserError
from goldrush.pm.fuse.mount import daemon, mountpoint, supervisor

# The secret of a mount that died in another place is cleared away if it is this old. At worst its
# session then expires as any other does.
STALE_SECONDS = 30 * 86400
_BOOT_ID = Path("/proc/sys/kernel/random/boot_id")


def folder() -> Path:
    """A directory that only this user can enter, in memory if the machine has such a place."""
    uid = os.geteuid()
    run = Path(f"/run/user/{uid}" if uid else "/run")
    for path in (run / "goldrush-mounts", Path(f"/tmp/goldrush-mounts-{uid}")):
        with contextlib.suppress(OSError):
            path.mkdir(mode=0o700, exist_ok=True)
            found = path.lstat()
            if (found.st_uid, found.st_mode) == (uid, stat.S_IFDIR | 0o700) and os.access(
                path, os.W_OK
            ):
                return path
    raise UserError(f"{path} must be a directory of user {uid} with mode 700; remove it")


def _unique() -> str:
    return os.urandom(6).hex()


# `goldrush remount`


def listen_for_remount(mounted: mountpoint.Mounted) -> int:
    """The name is random, as the process of the last mount with this device may still run."""
    with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as listener:
        for stale in folder().glob(f"{mounted.device}-*.socket"):
            stale.unlink(missing_ok=True)
        listener.bind(str(folder() / f"{mounted.device}-{_unique()}.socket"))
        listener.listen()
        return listener.detach()


def stop_listening(fd: int) -> None:
    with socket.socket(fileno=os.dup(fd)) as listener:
        Path(listener.getsockname()).unlink(missing_ok=True)


def remount(path: Path) -> None:
    """Have this installation serve the mount at `path`, and return once it does."""
    path = mountpoint.real_path(path)
    mounted = mountpoint.mounted_at(path)
    if mounted is None:
        raise UserError(f"no volume is mounted at {path}; see findmnt -t fuse.goldrush")
    above = mountpoint.mounted_at(path.parent)
    devices = [mounted.device, *([above.device] if above and above.volume == "/" else [])]
    for address in (each for device in devices for each in folder().glob(f"{device}-*.socket")):
        with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as link:
            try:
                link.connect(str(address))
            except OSError:
                continue
            supervisor.send(link, "remount " + "\0".join(daemon.own_python()))
            answer = " ".join(supervisor.receive(link)[:2])
        if os.fsencode(answer).startswith(daemon.READY):
            return
        reason = answer[1:].strip() or "the new process ended early; see the mount's log"
        raise UserError(f"cannot remount {path}: {reason}")
    raise UserError(
        f"the mount at {path} has no supervisor of yours: it is dead, or another user's, or an "
        "older release made it; run this as its user, or unmount it and mount again"
    )


# Secrets


class _Secret(msgspec.Struct, array_like=True):
    file: str  # the `_name_of` the file that it was written to
    session: int
    born: int


def _name_of(fd: int) -> str:
    """It differs for any copy of the file, as in a cloned disk or container, which nobody locks."""
    found = os.fstat(fd)
    return f"{_BOOT_ID.read_text().strip()} {found.st_dev} {found.st_ino}"


class Place:
    """Where a volume is mounted. It only selects the secrets to look at, and proves nothing.

    All processes of a mount hold `flock` on the file with its secret. So whoever wins that lock
    knows that they have all died.
    """

    def __init__(self, cluster_id: str, volume: str, where: str) -> None:
        self._prefix = xxh3_64_hexdigest(os.fsencode(f"{cluster_id}\0{volume}\0{where}"))

    def new_file(self) -> int:
        path = folder() / f"{self._prefix}-{_unique()}.secret"
        fd = os.open(path, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o600)
        fcntl.flock(fd, fcntl.LOCK_EX)
        return fd

    def dead_sessions(self) -> dict[Path, tuple[int, int]]:
        """The secrets that dead mounts have left here. This also clears away any that are stale."""
        found = {}
        for path in folder().glob("*.secret"):
            with contextlib.suppress(OSError, msgspec.DecodeError):
                is_stale = path.stat().st_mtime + STALE_SECONDS < time.time()
                if not (is_stale or path.name.startswith(self._prefix)):
                    continue
                with open(path, "rb") as file:
                    fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
                    content, name = file.read(), _name_of(file.fileno())
                if not content or not path.name.startswith(self._prefix):
                    if is_stale:
                        path.unlink()
                elif (secret := msgspec.json.decode(content, type=_Secret)).file == name:
                    found[path] = secret.session, secret.born
                else:
                    path.unlink()
        return found


def write_secret(fd: int, session: int, born: int) -> None:
    os.pwrite(fd, msgspec.json.encode(_Secret(_name_of(fd), session, born)).ljust(256), 0)


def remove_secret(fd: int) -> None:
    with contextlib.suppress(OSError):
        os.unlink(os.readlink(f"/proc/self/fd/{fd}"))
