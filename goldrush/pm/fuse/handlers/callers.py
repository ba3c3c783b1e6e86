"""What /proc says about the thread that made a request."""

import os
import signal
import time
from pathlib import Path

_EXITING = 0x4  # PF_EXITING
# rename, renameat and renameat2. Most newer architectures share one table.
_RENAMES = {"x86_64": (b"82", b"264", b"316")}.get(os.uname().machine, (b"38", b"276"))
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


def is_dying(pid: int) -> bool:
    """Whether the thread will never run its program again, so that it cannot repeat a call."""
    try:
        status = _status(pid)
        flags = int(Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()[6])
    except OSError:
        return False  # it lives in a PID namespace that we cannot see
    own, shared, blocked, ignored, caught = (
        int(status[name], 16) for name in (b"SigPnd", b"ShdPnd", b"SigBlk", b"SigIgn", b"SigCgt")
    )
    return bool(flags & _EXITING or (own | shared) & ~(blocked | ignored | caught | _HARMLESS))


def is_renaming(pid: int) -> bool:
    """Whether the thread is inside rename(2). False if we lack the right to trace it."""
    for _ in range(20):
        try:
            call = Path(f"/proc/{pid}/syscall").read_bytes().split()[0]
        except OSError:
            return False
        if call != b"running":
            return call in _RENAMES
        time.sleep(0.0005)  # it has queued its request, and is about to sleep
    return False


def groups_of(pid: int) -> set[int]:
    try:
        return {int(group) for group in _status(pid)[b"Groups"].split()}
    except OSError:
        return set()


def _status(pid: int) -> dict[bytes, bytes]:
    lines = Path(f"/proc/{pid}/status").read_bytes().split(b"\n")
    return {name: value for name, _, value in (line.partition(b":") for line in lines)}
