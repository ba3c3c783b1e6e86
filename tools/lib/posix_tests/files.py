"""Small things that many cases do to files."""

import os
import random
import stat
from pathlib import Path

KIB = 1024
MIB = 1024 * KIB
GIB = 1024 * MIB


def noise(size: int, seed: int = 0) -> bytes:
    return random.Random(seed).randbytes(size)


def mode_of(path: str | Path) -> str:
    """In octal, so that a failure is readable."""
    return f"{stat.S_IMODE(os.lstat(path).st_mode):04o}"


def listing(path: str | Path) -> list[str]:
    return sorted(os.listdir(path))


def open_rw(path: str | Path) -> int:
    return os.open(path, os.O_RDWR)


def contents(fd: int) -> bytes:
    """Read to the end without asking for the size, which might refresh a stale cache."""
    data = b""
    while chunk := os.pread(fd, MIB, len(data)):
        data += chunk
    return data
