"""The kernel's requests as typed values (see <linux/fuse.h>).

Each class has the fields that a handler needs and that pyfuse3 does not pass on. Its `LAYOUT`
picks those fields out of the raw request, in order, and skips the other bytes. A request is parsed
once, before its handler starts, and the value stays good however long the handler waits.
"""

from mmap import mmap
from struct import Struct
from typing import ClassVar, Self

import msgspec

_HEADER = "=8xQQIII4x"  # struct fuse_in_header, without its length and opcode
_LENGTH = Struct("=I")

_GETATTR_FH = 1
_SET_HANDLE = 1 << 6
_SET_ATIME_NOW = 1 << 7
_SET_MTIME_NOW = 1 << 8
_SET_KILL_SUIDGID = 1 << 11
_OPEN_KILL_SUIDGID = 1
_WRITE_CACHE = 1
_HAS_LOCK_OWNER = 2
_WRITE_KILL_SUIDGID = 4
_LOCK_FLOCK = 1


class FuseRequest(msgspec.Struct, frozen=True, gc=False):
    """What every request has: its number, the inode that it is about, and the calling thread."""

    LAYOUT: ClassVar[Struct] = Struct(_HEADER)

    unique: int  # the number that the reply must carry
    ino: int
    uid: int
    gid: int
    pid: int

    @classmethod
    def parse(cls, buffer: mmap) -> Self:
        return cls(*cls.LAYOUT.unpack_from(buffer))

    @property
    def is_write_back(self) -> bool:
        """Whether it carries pages that a mapping has changed, rather than a program's call."""
        return False


class InitRequest(FuseRequest, frozen=True):
    LAYOUT = Struct(_HEADER + "4xI4xII")

    minor: int
    features: int
    more_features: int  # meaningful only if `features` has INIT_EXT


class GetAttrRequest(FuseRequest, frozen=True):
    LAYOUT = Struct(_HEADER + "I4xQ")

    flags: int
    handle: int  # meaningful only if `is_for_read`

    @property
    def is_for_read(self) -> bool:
        """The kernel names a handle when it checks the size before a read or a seek."""
        return bool(self.flags & _GETATTR_FH)


class SetAttrRequest(FuseRequest, frozen=True):
    LAYOUT = Struct(_HEADER + "I")

    valid: int  # one bit for each attribute to set

    @property
    def atime_is_now(self) -> bool:
        return bool(self.valid & _SET_ATIME_NOW)

    @property
    def mtime_is_now(self) -> bool:
        return bool(self.valid & _SET_MTIME_NOW)

    @property
    def drops_setuid(self) -> bool:
        """An empty request counts too: it is chown(-1, -1), or precedes a write to such a file."""
        return bool(self.valid & _SET_KILL_SUIDGID or not self.valid & ~_SET_HANDLE)


class OpenRequest(FuseRequest, frozen=True):
    LAYOUT = Struct(_HEADER + "4xI")

    fuse_flags: int

    @property
    def drops_setuid(self) -> bool:
        return bool(self.fuse_flags & _OPEN_KILL_SUIDGID)


class TransferRequest(FuseRequest, frozen=True):
    """A READ, WRITE or READDIRPLUS, which share one layout."""

    LAYOUT = Struct(_HEADER + "16xII8xI")

    size: int
    fuse_flags: int
    open_flags: int  # the descriptor's present flags, which fcntl may have changed

    @property
    def is_write_back(self) -> bool:
        return bool(self.fuse_flags & _WRITE_CACHE)

    @property
    def is_direct(self) -> bool:
        """Whether it bypasses the page cache. The kernel names a lock owner only then."""
        return bool(self.fuse_flags & _HAS_LOCK_OWNER)

    @property
    def drops_setuid(self) -> bool:
        return bool(self.fuse_flags & _WRITE_KILL_SUIDGID)


class FlushRequest(FuseRequest, frozen=True):
    LAYOUT = Struct(_HEADER + "Q8xQ")

    handle: int
    lock_owner: int


class ReleaseRequest(FuseRequest, frozen=True):
    LAYOUT = Struct(_HEADER + "Q")

    handle: int


class InterruptRequest(FuseRequest, frozen=True):
    LAYOUT = Struct(_HEADER + "Q")

    target: int  # the number of the request whose caller got a signal


class LockRequest(FuseRequest, frozen=True):
    LAYOUT = Struct(_HEADER + "QQQQIII")

    handle: int
    owner: int
    start: int
    end: int
    type: int  # F_RDLCK, F_WRLCK or F_UNLCK
    owner_pid: int
    flags: int

    @property
    def is_flock(self) -> bool:
        return bool(self.flags & _LOCK_FLOCK)


class FallocateRequest(FuseRequest, frozen=True):
    LAYOUT = Struct(_HEADER + "QQQI")

    handle: int
    offset: int
    length: int
    mode: int


class SeekRequest(FuseRequest, frozen=True):
    LAYOUT = Struct(_HEADER + "QqI")

    handle: int
    offset: int
    whence: int


class SetXattrRequest(FuseRequest, frozen=True):
    LAYOUT = Struct(_HEADER + "II")

    flags: int
    name: bytes
    value: bytes

    @classmethod
    def parse(cls, buffer: mmap) -> Self:
        """The name, a NUL and the value follow the fixed fields."""
        unique, ino, uid, gid, pid, value_size, flags = cls.LAYOUT.unpack_from(buffer)
        (end,) = _LENGTH.unpack_from(buffer)
        name, value = buffer[cls.LAYOUT.size : end - value_size - 1], buffer[end - value_size : end]
        return cls(unique, ino, uid, gid, pid, flags, name, value)
