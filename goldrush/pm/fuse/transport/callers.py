"""What /proc says about the thread that made a request."""

import enum
import os
import signal
import time
from pathlib import Path

import trio

RWF_APPEND, RWF_NOAPPEND = 0x10, 0x20

_EXITING = 0x4  # PF_EXITING
# System call numbers. Most architectures other than x86 share one table.
_IS_X86 = os.uname().machine == "x86_64"
_RENAMES = (b"82", b"264", b"316") if _IS_X86 else (b"38", b"276")  # rename, renameat, renameat2
_PWRITEV2 = (b"328", b"379") if _IS_X86 else (b"287", b"393")  # for 64-bit and 32-bit programs
# The calls that look at attributes, with the position of the flags in the two that have them.
_STATS = {b"262": 4, b"332": 3, b"4": 0, b"6": 0} if _IS_X86 else {b"79": 4, b"291": 3}
_XATTR_READS = (b"191", b"192", b"194", b"195") if _IS_X86 else (b"8", b"9", b"11", b"12")
_AT_NO_AUTOMOUNT = 0x800
_HARMLESS = sum(
    1 << (number - 1)
    for number in (
        signal.SIGCHLD,
        signal.SIGCONT,
        signal.SIGURG,
        signal.SIGWINCH,
        signal.SIGSTOP,
        signal.SIGTSTP,
        signal.SIGTTIN,
        signal.SIGTTOU,
    )
)


class Look(enum.Enum):
    """Whether a thread is only looking at a file's attributes."""

    NONE = enum.auto()
    PLAIN = enum.auto()
    WITHOUT_MOUNTING = enum.auto()  # with AT_NO_AUTOMOUNT, or at extended attributes


def is_dying(pid: int) -> bool:
    """Whether the thread will never run its program again, so that it cannot repeat a call."""
    try:
        status = _status(pid)
        flags = int(_stat(pid)[6])
    except OSError:
        return False  # it lives in a PID namespace that we cannot see
    own, shared, blocked, ignored, caught = (
        int(status[name], 16) for name in (b"SigPnd", b"ShdPnd", b"SigBlk", b"SigIgn", b"SigCgt")
    )
    return bool(flags & _EXITING or (own | shared) & ~(blocked | ignored | caught | _HARMLESS))


def is_runnable(pid: int) -> bool:
    """Whether the thread is on a CPU or waiting for one. True if we cannot see it."""
    try:
        return not pid or _stat(pid)[0] == b"R"
    except OSError:
        return False  # it has ended


def is_renaming(pid: int) -> bool:
    """Whether the thread is inside rename(2). False if we lack the right to trace it."""
    for _ in range(20):
        if (call := _system_call(pid)) is not None:
            return bool(call) and call[0] in _RENAMES
        time.sleep(0.0005)  # it has queued its request, and is about to sleep
    return False


async def write_flags(pid: int, patience: float) -> int:
    """The RWF_ flags of the thread's pwritev2(2). 0 for any other call, or if we may not look."""
    call = await _system_call_once_asleep(pid, patience)
    return int(call[6], 16) if call and call[0] in _PWRITEV2 else 0


async def look_of(pid: int) -> Look:
    """NONE if we may not look at the thread."""
    call = await _system_call_once_asleep(pid, 1.0)
    if call and call[0] in _STATS:
        flags = int(call[_STATS[call[0]]], 16) if _STATS[call[0]] else 0
        return Look.WITHOUT_MOUNTING if flags & _AT_NO_AUTOMOUNT else Look.PLAIN
    return Look.WITHOUT_MOUNTING if call and call[0] in _XATTR_READS else Look.NONE


async def _system_call_once_asleep(pid: int, patience: float) -> list[bytes] | None:
    give_up_at = time.monotonic() + patience
    if (call := _system_call(pid)) is None:
        os.sched_yield()  # it has queued its request, and needs a CPU only to fall asleep
        while (call := _system_call(pid)) is None and time.monotonic() < give_up_at:
            await trio.sleep(0.0005)
    return call


def groups_of(pid: int) -> set[int]:
    try:
        return {int(group) for group in _status(pid)[b"Groups"].split()}
    except OSError:
        return set()


def is_own_helper(pid: int) -> bool:
    """Whether it is a child of this process."""
    try:
        return int(_stat(pid)[1]) == os.getpid()
    except OSError:
        return False


def _system_call(pid: int) -> list[bytes] | None:
    """Its number and arguments. None if the thread is running, and empty if we may not look."""
    try:
        words = _read(f"/proc/{pid}/syscall").split()
    except OSError:
        return []
    return None if words == [b"running"] else words


def _stat(pid: int) -> list[bytes]:
    """The fields that follow the thread's name, starting with its state."""
    return _read(f"/proc/{pid}/stat").rpartition(b")")[2].split()


def _read(path: str) -> bytes:
    fd = os.open(path, os.O_RDONLY)
    try:
        return os.read(fd, 4096)
    finally:
        os.close(fd)


def _status(pid: int) -> dict[bytes, bytes]:
    lines = Path(f"/proc/{pid}/status").read_bytes().split(b"\n")
    return {name: value for name, _, value in (line.partition(b":") for line in lines)}
