"""The kernel's requests as typed values (see <linux/fuse.h>).

Each class has the fields that a handler needs. Its `LAYOUT` picks those fields out of the raw
request, in order, and skips the other bytes. The names that follow them become its last fields.
"""

import fcntl
from struct import Struct
from typing import ClassVar, Self

import msgspec

from goldrush.protocol.calls import NOW

_HEADER = "=8xQQIII4x"  # struct fuse_in_header, without its length and opcode
_LENGTH = Struct("=I")
_FORGOTTEN = Struct("=QQ")
_SETXATTR_EXT = Struct("=I4x")

_GETATTR_FH = 1
_SET_MODE, _SET_UID, _SET_GID, _SET_SIZE, _SET_ATIME, _SET_MTIME = (1 << bit for bit in range(6))
_SET_HANDLE = 1 << 6
_SET_ATIME_NOW = 1 << 7
_SET_MTIME_NOW = 1 << 8
_SET_KILL_SUIDGID = 1 << 11
_OPEN_KILL_SUIDGID = 1
_WRITE_CACHE = 1
_HAS_LOCK_OWNER = 2
_WRITE_KILL_SUIDGID = 4
_LOCK_FLOCK = 1
_SETXATTR_KILL_SGID = 1


class FuseRequest(msgspec.Struct, frozen=True, gc=False):
    """What every request has: its number, the inode that it is about, and the calling thread."""

    LAYOUT: ClassVar[Struct] = Struct(_HEADER)

    unique: int  # the number that the reply must carry
    ino: int
    uid: int
    gid: int
    pid: int

    @classmethod
    def parse(cls, buffer: memoryview) -> Self:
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


class NamesRequest(FuseRequest, frozen=True):
    """A request that ends in names, each of which ends in a NUL."""

    @classmethod
    def parse(cls, buffer: memoryview) -> Self:
        layout = cls.LAYOUT
        names = bytes(buffer[layout.size : _LENGTH.unpack_from(buffer)[0] - 1])
        return cls(*layout.unpack_from(buffer), *names.split(b"\0"))


class NameRequest(NamesRequest, frozen=True):
    """A LOOKUP, UNLINK or RMDIR in the directory `ino`, or a REMOVEXATTR."""

    name: bytes


class ForgetRequest(FuseRequest, frozen=True):
    LAYOUT = Struct(_HEADER + "Q")

    lookups: int


class BatchForgetRequest(FuseRequest, frozen=True):
    LAYOUT = Struct(_HEADER + "I4x")

    forgotten: list[tuple[int, int]]  # inodes, and how many lookups of each

    @classmethod
    def parse(cls, buffer: memoryview) -> Self:
        unique, ino, uid, gid, pid, count = cls.LAYOUT.unpack_from(buffer)
        pairs = buffer[cls.LAYOUT.size : cls.LAYOUT.size + count * _FORGOTTEN.size]
        return cls(unique, ino, uid, gid, pid, list(_FORGOTTEN.iter_unpack(pairs)))


class MknodRequest(NamesRequest, frozen=True):
    LAYOUT = Struct(_HEADER + "III4x")

    mode: int
    rdev: int
    umask: int
    name: bytes


class MkdirRequest(NamesRequest, frozen=True):
    LAYOUT = Struct(_HEADER + "II")

    mode: int  # without the type
    umask: int
    name: bytes


class SymlinkRequest(NamesRequest, frozen=True):
    name: bytes
    target: bytes


class LinkRequest(NamesRequest, frozen=True):
    LAYOUT = Struct(_HEADER + "Q")

    source: int
    name: bytes


class RenameRequest(NamesRequest, frozen=True):
    LAYOUT = Struct(_HEADER + "Q")

    new_directory: int
    name: bytes
    new_name: bytes
    flags: int = 0


class Rename2Request(NamesRequest, frozen=True):
    LAYOUT = Struct(_HEADER + "QI4x")

    new_directory: int
    flags: int
    name: bytes
    new_name: bytes


class CreateRequest(NamesRequest, frozen=True):
    """A CREATE, or a TMPFILE, whose name means nothing."""

    LAYOUT = Struct(_HEADER + "III4x")

    flags: int
    mode: int
    umask: int
    name: bytes


class GetAttrRequest(FuseRequest, frozen=True):
    LAYOUT = Struct(_HEADER + "I4xQ")

    flags: int
    handle: int  # meaningful only if `is_for_read`

    @property
    def is_for_read(self) -> bool:
        """The kernel names a handle when it checks the size before a read or a seek."""
        return bool(self.flags & _GETATTR_FH)


class SetAttrRequest(FuseRequest, frozen=True):
    """Its properties give each attribute that is to be set, and None for the others."""

    LAYOUT = Struct(_HEADER + "I4xQQ8xqq8xII4xI4xII")

    valid: int  # one bit for each of the fields below that counts
    given_handle: int
    given_size: int
    atime_seconds: int
    mtime_seconds: int
    atime_nanoseconds: int
    mtime_nanoseconds: int
    given_mode: int
    given_uid: int
    given_gid: int

    @property
    def handle(self) -> int | None:
        return self.given_handle if self.valid & _SET_HANDLE else None

    @property
    def size(self) -> int | None:
        return self.given_size if self.valid & _SET_SIZE else None

    @property
    def mode(self) -> int | None:
        return self.given_mode & 0o7777 if self.valid & _SET_MODE else None

    @property
    def new_uid(self) -> int | None:
        return self.given_uid if self.valid & _SET_UID else None

    @property
    def new_gid(self) -> int | None:
        return self.given_gid if self.valid & _SET_GID else None

    @property
    def atime(self) -> int | None:
        return self._time(_SET_ATIME, _SET_ATIME_NOW, self.atime_seconds, self.atime_nanoseconds)

    @property
    def mtime(self) -> int | None:
        return self._time(_SET_MTIME, _SET_MTIME_NOW, self.mtime_seconds, self.mtime_nanoseconds)

    def _time(self, is_set: int, is_now: int, seconds: int, nanoseconds: int) -> int | None:
        if not self.valid & is_set:
            return None
        return NOW if self.valid & is_now else max(seconds * 10**9 + nanoseconds, NOW + 1)

    @property
    def drops_setuid(self) -> bool:
        """An empty request counts too: it is chown(-1, -1), or precedes a write to such a file."""
        return bool(self.valid & _SET_KILL_SUIDGID or not self.valid & ~_SET_HANDLE)


class OpenRequest(FuseRequest, frozen=True):
    LAYOUT = Struct(_HEADER + "II")

    flags: int
    fuse_flags: int

    @property
    def drops_setuid(self) -> bool:
        return bool(self.fuse_flags & _OPEN_KILL_SUIDGID)


class TransferRequest(FuseRequest, frozen=True):
    """A READ, WRITE or READDIRPLUS, which share one layout."""

    LAYOUT = Struct(_HEADER + "QQII8xI4x")

    handle: int
    offset: int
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


class WriteRequest(TransferRequest, frozen=True):
    data: bytes

    @classmethod
    def parse(cls, buffer: memoryview) -> Self:
        layout = cls.LAYOUT
        data = bytes(buffer[layout.size : _LENGTH.unpack_from(buffer)[0]])
        return cls(*layout.unpack_from(buffer), data)  # type: ignore[call-arg]


class FlushRequest(FuseRequest, frozen=True):
    LAYOUT = Struct(_HEADER + "Q8xQ")

    handle: int
    lock_owner: int


class HandleRequest(FuseRequest, frozen=True):
    """A RELEASE or an FSYNC."""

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

    @property
    def is_unlock(self) -> bool:
        return self.type == fcntl.F_UNLCK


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


class GetXattrRequest(NamesRequest, frozen=True):
    LAYOUT = Struct(_HEADER + "I4x")

    room: int
    name: bytes


class ListXattrRequest(FuseRequest, frozen=True):
    LAYOUT = Struct(_HEADER + "I")

    room: int


class SetXattrRequest(FuseRequest, frozen=True):
    LAYOUT = Struct(_HEADER + "II")

    flags: int
    head: bytes  # the name, and before it two more fields if SETXATTR_EXT was agreed
    value: bytes

    def name_and_setgid(self, is_extended: bool) -> tuple[bytes, bool]:
        """The name, and whether the kernel says that setting this ACL must clear setgid."""
        if not is_extended:
            return self.head, False
        (flags,) = _SETXATTR_EXT.unpack_from(self.head)
        return self.head[_SETXATTR_EXT.size :], bool(flags & _SETXATTR_KILL_SGID)

    @classmethod
    def parse(cls, buffer: memoryview) -> Self:
        """The name, a NUL and the value follow the fixed fields."""
        unique, ino, uid, gid, pid, value_size, flags = cls.LAYOUT.unpack_from(buffer)
        (end,) = _LENGTH.unpack_from(buffer)
        name, value = buffer[cls.LAYOUT.size : end - value_size - 1], buffer[end - value_size : end]
        return cls(unique, ino, uid, gid, pid, flags, bytes(name), bytes(value))
