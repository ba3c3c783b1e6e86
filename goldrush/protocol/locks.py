"""File locks, and the arithmetic on one owner's locks that mounts and primaries share."""

import enum
from bisect import bisect_right

import msgspec

TO_THE_END = (1 << 63) - 1
MAX_LOCKS = 1 << 16  # the most that one mount may hold
# A mount reports a program's end just after its parent has seen it. So a change to a running
# program waits this long before it fails.
PROGRAM_END_SECONDS = 0.5
_EXECUTING = 1 << 62  # no inode number has this bit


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
    flock: bool = False  # flock locks and byte ranges never conflict with each other
    pid: int = 0

    def overlaps(self, other: "Lock") -> bool:
        return self.flock == other.flock and self.start <= other.end and other.start <= self.end

    def excludes(self, other: "Lock") -> bool:
        """Whether two different owners cannot hold both."""
        return LockMode.EXCLUSIVE in (self.mode, other.mode) and self.overlaps(other)


def execution_ino(ino: int) -> int:
    """The made-up inode on which a mount holds a shared lock for each running copy of a program.

    As a lock, it outlives failovers and ends with its session. As it is on another inode, it never
    conflicts with the locks that programs take on the file.
    """
    return ino | _EXECUTING


def file_of_lock(ino: int) -> int:
    """The real inode that a lock's inode stands for."""
    return ino & ~_EXECUTING


def with_lock(held: list[Lock], new: Lock) -> list[Lock]:
    """One owner's locks on one inode, once `new` has replaced whatever was in its range."""
    result = []
    start, end = new.start, new.end
    for old in held:
        if old.mode == new.mode and old.start <= new.end + 1 and new.start <= old.end + 1:
            start, end = min(start, old.start), max(end, old.end)
        elif not old.overlaps(new):
            result.append(old)
        else:
            if old.start < new.start:
                result.append(msgspec.structs.replace(old, end=new.start - 1))
            if old.end > new.end:
                result.append(msgspec.structs.replace(old, start=new.end + 1))
    if new.mode != LockMode.NONE:
        result.append(msgspec.structs.replace(new, start=start, end=end))
    return sorted(result, key=lambda lock: lock.start)


def raised_to(held: list[Lock], new: Lock) -> list[Lock]:
    """Like `with_lock`, but no byte ends up held less strongly than before."""
    stronger = stronger_than(held, new)
    if not stronger:
        return with_lock(held, new)
    start = new.start
    for old in stronger:
        if start < old.start:
            held = with_lock(held, msgspec.structs.replace(new, start=start, end=old.start - 1))
        start = old.end + 1
    return with_lock(held, msgspec.structs.replace(new, start=start)) if start <= new.end else held


def lowered_to(held: list[Lock], new: Lock) -> list[Lock]:
    """Like `with_lock`, but no byte ends up held more strongly than before."""
    if new.mode == LockMode.NONE:
        return with_lock(held, new)
    for old in stronger_than(held, new):
        start, end = max(old.start, new.start), min(old.end, new.end)
        held = with_lock(held, msgspec.structs.replace(new, start=start, end=end))
    return held


def stronger_than(held: list[Lock], lock: Lock) -> list[Lock]:
    """The held locks that overlap `lock` and have a stronger mode."""
    return [old for old in held if old.mode > lock.mode and old.overlaps(lock)]


def covers(held: list[Lock], lock: Lock) -> bool:
    """Whether every byte of `lock` is already held at least as strongly."""
    start = lock.start
    first = max(bisect_right(held, start, key=lambda old: old.start) - 1, 0)
    for index in range(first, len(held)):
        old = held[index]
        if old.mode < lock.mode or not old.start <= start <= old.end:
            return False
        if old.end >= lock.end:
            return True
        start = old.end + 1
    return False
