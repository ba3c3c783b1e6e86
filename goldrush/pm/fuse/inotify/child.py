"""The process that repeats other mounts' changes as system calls, for the events that they make.

It is a process because a thread that waited for its own mount would keep that alive for ever after
a kill. It works in a detached copy of the mount, so that it does not keep `umount` from working.
"""

import contextlib
import ctypes
import errno
import os
import signal
import stat
import struct
import sys
import time

import msgspec

from goldrush.pm.fuse.inotify.in_use import UsedNames, identity
from goldrush.pm.fuse.inotify.steps import REPLAY_GID, Operand, ReplayStep, Syscall

# Finding what is in use takes a look at every process. For files, one look serves this long.
SURVEY_SECONDS = 0.1

_AT_FDCWD, _AT_SYMLINK_NOFOLLOW = -100, 0x100
_OPEN_TREE, _OPEN_TREE_CLONE = 428, 1
_FUSE_HANDLE = struct.Struct("=IiIII")  # its length and type, the node's two halves, its generation
_NOW, _OMIT = (1 << 30) - 1, (1 << 30) - 2
_STAND_INS = 1 << 63  # Made-up inodes are numbered from here.
_libc = ctypes.CDLL(None, use_errno=True)


def _checked(result: int) -> int:
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result


class Repeater:
    """While it works, its working directory is the root of its copy of the mount."""

    def __init__(self) -> None:
        self._is_inside = False
        self._survey: tuple[float, UsedNames] | None = None

    def take(self, step: ReplayStep) -> None:
        if step.call is None:
            self._is_inside = False
            return os.chdir("/")
        if not self._is_inside:
            self._enter(step.root)
        with contextlib.ExitStack() as closing:
            opened: dict[bytes, int] = {}
            for operand in step.operands:
                if operand.detour not in opened:
                    opened[operand.detour] = _open_directory(operand)
                    closing.callback(os.close, opened[operand.detour])
                if operand.displaced and self._is_in_use(opened[operand.detour], operand):
                    raise OSError(errno.EBUSY, "in use")
            return _call(step.call, [(opened[each.detour], each.name) for each in step.operands])

    def _enter(self, root: bytes) -> None:
        flags = _OPEN_TREE_CLONE | os.O_CLOEXEC
        tree = _checked(_libc.syscall(_OPEN_TREE, _AT_FDCWD, root, flags))
        try:
            os.fchdir(tree)
        finally:
            os.close(tree)
        self._is_inside = True

    def _is_in_use(self, directory: int, operand: Operand) -> bool:
        now = time.monotonic()
        if not self._survey or operand.displaces_directory or self._survey[0] < now:
            self._survey = now + SURVEY_SECONDS, UsedNames(identity(b".")[1])
        path = os.path.join(os.readlink(b"/proc/self/fd/%d" % directory), operand.name)
        return self._survey[1].include(operand.displaced, path)


def _open_directory(operand: Operand) -> int:
    """A file handle finds a directory wherever it is by now. O_PATH makes no event."""
    if operand.directory:
        handle = _FUSE_HANDLE.pack(12, 0x81, *divmod(operand.directory, 1 << 32), 0)
        with contextlib.suppress(OSError):
            return _checked(_libc.open_by_handle_at(_AT_FDCWD, handle, os.O_PATH))
    return os.open(operand.detour, os.O_PATH | os.O_DIRECTORY | os.O_NOFOLLOW)


def _call(call: Syscall, places: list[tuple[int, bytes]]) -> None:
    directory, name = places[0]
    match call:
        case Syscall.MKNOD:
            os.mknod(name, stat.S_IFREG, dir_fd=directory)
        case Syscall.MKDIR:
            os.mkdir(name, dir_fd=directory)
        case Syscall.UNLINK:
            os.unlink(name, dir_fd=directory)
        case Syscall.RMDIR:
            os.rmdir(name, dir_fd=directory)
        case Syscall.RENAME:
            os.rename(name, places[1][1], src_dir_fd=directory, dst_dir_fd=places[1][0])
        case Syscall.SET_MTIME | Syscall.SET_TIMES:
            times = struct.pack("4l", 0, _OMIT if call is Syscall.SET_MTIME else _NOW, 0, _NOW)
            _checked(_libc.utimensat(directory, name, times, _AT_SYMLINK_NOFOLLOW))
        case Syscall.OPEN_AND_CLOSE:
            _open_and_close(directory, name)
        case Syscall.LOOK_UP:
            for directory, name in places:  # An exclusive create trusts no cached name.
                with contextlib.suppress(FileExistsError, PermissionError):
                    os.mknod(name, stat.S_IFREG, dir_fd=directory)


def _open_and_close(directory: int, name: bytes) -> None:
    """Open no device by mistake, and no program, which could not start while it is open."""
    found = os.open(name, os.O_PATH | os.O_NOFOLLOW, dir_fd=directory)
    try:
        seen = os.fstat(found)
        if not stat.S_ISREG(seen.st_mode) or (seen.st_mode & 0o111 and seen.st_ino < _STAND_INS):
            raise OSError(errno.ESTALE, "the name must be looked up again")
        os.close(os.open(f"/proc/self/fd/{found}", os.O_WRONLY | os.O_NONBLOCK))
    finally:
        os.close(found)


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # It ends when the mount closes its input.
    os.setresgid(REPLAY_GID, REPLAY_GID, REPLAY_GID)
    repeater = Repeater()
    for line in sys.stdin.buffer:
        code = 0
        try:
            repeater.take(msgspec.json.decode(line, type=ReplayStep))
        except OSError as error:
            code = error.errno or errno.EIO
        with contextlib.suppress(BrokenPipeError):
            os.write(sys.stdout.fileno(), bytes([code]))


if __name__ == "__main__":
    main()
