"""A file lock, as mounts and primaries both see it."""

import enum

import msgspec

TO_THE_END = (1 << 63) - 1


class LockMode(enum.IntEnum):
    NONE = 0  # an unlock
    SHARED = 1
    EXCLUSIVE = 2


class Lock(msgspec.Struct, array_like=True, frozen=True, gc=False):
    ino: int
    owner: int  # the kernel's name for a process or an open file, unique within a mount
    mode: LockMode
    start: int = 0
    end: int = TO_THE_END  # the last byte
    flock: bool = False  # flock locks and byte ranges never meet
    pid: int = 0
