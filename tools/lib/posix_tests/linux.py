"""The Linux calls that `os` and `fcntl` lack, or make awkward."""

import ctypes
import enum
import errno
import fcntl
import os
import re
import struct
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

RENAME_NOREPLACE = 1
RENAME_EXCHANGE = 2
RENAME_WHITEOUT = 4
FALLOC_KEEP_SIZE = 0x01
FALLOC_PUNCH_HOLE = 0x02
FALLOC_ZERO_RANGE = 0x10

_AT_FDCWD = -100
_AT_SYMLINK_FOLLOW = 0x400
_STATX_BTIME, _STATX_ALL = 0x800, 0xFFF
_STATX = struct.Struct("=I36xQ32xqI20xqI4xII120x")
_MAX_HANDLE_BYTES = 128
_CLONE_NEWNS, _MS_REC, _MS_SLAVE = 0x20000, 0x4000, 0x80000
_FLOCK = struct.Struct("hhqqi4x")
_libc = ctypes.CDLL(None, use_errno=True)


def _checked(result: int) -> int:
    if result < 0:
        code = ctypes.get_errno()
        raise OSError(code, os.strerror(code))
    return result


def renameat2(old: str | Path, new: str | Path, flags: int) -> None:
    _checked(_libc.renameat2(_AT_FDCWD, os.fsencode(old), _AT_FDCWD, os.fsencode(new), flags))


def fallocate(fd: int, mode: int, offset: int, length: int) -> None:
    _checked(_libc.fallocate64(fd, mode, ctypes.c_int64(offset), ctypes.c_int64(length)))


def kernel_version() -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d+", os.uname().release)[:2]))


def link_descriptor(fd: int, name: str | Path) -> None:
    source = b"/proc/self/fd/%d" % fd
    _checked(_libc.linkat(_AT_FDCWD, source, _AT_FDCWD, os.fsencode(name), _AT_SYMLINK_FOLLOW))


class Statx(NamedTuple):
    birth: int | None
    size: int
    mtime: int
    device: tuple[int, int]


def statx(path: Path) -> Statx:
    buffer = ctypes.create_string_buffer(_STATX.size)
    _checked(_libc.statx(_AT_FDCWD, bytes(path), 0, _STATX_ALL, buffer))
    mask, size, birth, birth_ns, mtime, mtime_ns, major, minor = _STATX.unpack(buffer.raw)
    born = birth * 10**9 + birth_ns if mask & _STATX_BTIME else None
    return Statx(born, size, mtime * 10**9 + mtime_ns, (major, minor))


def handle_of(path: Path) -> bytes:
    handle = ctypes.create_string_buffer(struct.pack("I", _MAX_HANDLE_BYTES), 8 + _MAX_HANDLE_BYTES)
    mount_id = ctypes.byref(ctypes.c_int())
    _checked(_libc.name_to_handle_at(_AT_FDCWD, bytes(path), handle, mount_id, 0))
    return handle.raw


def open_by_handle(mount: int, handle: bytes, flags: int) -> int:
    return _checked(_libc.open_by_handle_at(mount, handle, flags))


def enter_own_mount_namespace() -> bool:
    """What this process mounts from now on is seen by no other, and goes when it ends."""
    if _libc.unshare(_CLONE_NEWNS) < 0:
        return False
    _checked(_libc.mount(None, b"/", None, _MS_REC | _MS_SLAVE, None))
    return True


def mount_tmpfs(path: Path) -> None:
    _checked(_libc.mount(b"tmpfs", bytes(path), b"tmpfs", 0, None))


def xattr_size(path: Path, name: str, room: int) -> int:
    """`getxattr` into a buffer of `room` bytes; with none, it only asks for the size."""
    buffer = ctypes.create_string_buffer(room)
    return _checked(_libc.getxattr(bytes(path), name.encode(), buffer, ctypes.c_size_t(room)))


@dataclass(frozen=True)
class Dirent:
    name: str
    inode: int
    # Seeking here continues the listing after this entry.
    offset: int


def read_entries(fd: int, room: int = 1024) -> list[Dirent]:
    """One `getdents64`. The C library's own buffer would swallow a whole folder at once."""
    header = struct.Struct("QqHB")
    buffer = ctypes.create_string_buffer(room)
    size = _checked(_libc.getdents64(fd, buffer, ctypes.c_size_t(room)))
    data, entries = buffer.raw[:size], []
    while data:
        inode, offset, length, _ = header.unpack_from(data)
        name = data[header.size : length].partition(b"\0")[0]
        entries.append(Dirent(os.fsdecode(name), inode, offset))
        data = data[length:]
    return entries


class Mode(enum.IntEnum):
    SHARED = fcntl.F_RDLCK
    EXCLUSIVE = fcntl.F_WRLCK
    UNLOCKED = fcntl.F_UNLCK


@dataclass(frozen=True)
class Held:
    mode: Mode
    start: int
    length: int


class Flock(enum.Enum):
    """The three kinds of lock. A length of 0 means up to any end; `FLOCK` has no ranges."""

    FCNTL = "fcntl"
    OFD = "ofd"
    FLOCK = "flock"

    def take(self, fd: int, mode: Mode = Mode.EXCLUSIVE, start: int = 0, length: int = 0) -> None:
        """Wait until the lock is ours."""
        self._set(fd, Held(mode, start, length), wait=True)

    def attempt(
        self, fd: int, mode: Mode = Mode.EXCLUSIVE, start: int = 0, length: int = 0
    ) -> bool:
        try:
            self._set(fd, Held(mode, start, length), wait=False)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                return False
            raise
        return True

    def release(self, fd: int, start: int = 0, length: int = 0) -> None:
        self._set(fd, Held(Mode.UNLOCKED, start, length), wait=False)

    def obstacle(self, fd: int, start: int = 0, length: int = 0) -> Held | None:
        """The lock that stands in the way of an exclusive one."""
        command = fcntl.F_OFD_GETLK if self is Flock.OFD else fcntl.F_GETLK
        asked = _FLOCK.pack(Mode.EXCLUSIVE, os.SEEK_SET, start, length, 0)
        mode, _, start, length, _ = _FLOCK.unpack(fcntl.fcntl(fd, command, asked))
        return None if mode == Mode.UNLOCKED else Held(Mode(mode), start, length)

    def _set(self, fd: int, held: Held, wait: bool) -> None:
        if self is Flock.FLOCK:
            operation = {
                Mode.SHARED: fcntl.LOCK_SH,
                Mode.EXCLUSIVE: fcntl.LOCK_EX,
                Mode.UNLOCKED: fcntl.LOCK_UN,
            }[held.mode]
            fcntl.flock(fd, operation if wait else operation | fcntl.LOCK_NB)
            return
        if self is Flock.OFD:
            command = fcntl.F_OFD_SETLKW if wait else fcntl.F_OFD_SETLK
        else:
            command = fcntl.F_SETLKW if wait else fcntl.F_SETLK
        fcntl.fcntl(fd, command, _FLOCK.pack(held.mode, os.SEEK_SET, held.start, held.length, 0))
