"""What a program can ask of a file system, and what it can be told."""

import enum
import errno
from dataclasses import dataclass
from typing import NamedTuple

FILE_MODE = 0o644
ROOT_MODE = 0o755
WHITEOUT_TAGS = 1 << 30  # the tags from here on are those of whiteouts


class FileId(NamedTuple):
    """An inode. Each create gives a new `tag`, so any answer tells which call made its inode."""

    ino: int
    tag: int
    is_folder: bool

    @property
    def is_whiteout(self) -> bool:
        return self.tag >= WHITEOUT_TAGS

    def __repr__(self) -> str:
        return f"{'dir' if self.is_folder else 'file'}{self.ino}#{self.tag}"


ROOT = FileId(1, 0, True)


class Attributes(NamedTuple):
    file: FileId
    links: int
    mode: int
    size: int


class ErrorAnswer:
    """An answer that is an error. Where several apply, POSIX allows any of them."""

    def __init__(self, *codes: int) -> None:
        self.codes = codes

    def __repr__(self) -> str:
        return " or ".join(errno.errorcode[code] for code in self.codes)


class RenameMode(enum.IntEnum):
    REPLACE = 0
    NOREPLACE = 1
    EXCHANGE = 2


class XattrMode(enum.IntEnum):
    ANY = 0
    CREATE = 1
    REPLACE = 2


class LockKind(enum.IntEnum):
    NONE = 0
    SHARED = 1
    EXCLUSIVE = 2


@dataclass(frozen=True)
class Op:
    """Every call is on one inode: for a call on a name, its folder."""

    file: FileId


@dataclass(frozen=True)
class NameOp(Op):
    """It involves only the tree of names."""


@dataclass(frozen=True)
class ContentOp(Op):
    """It involves only one inode's data, mode and extended attributes."""


class ChangeOp:
    """Marks the ops that change something when they succeed."""


@dataclass(frozen=True)
class LookupOp(NameOp):
    name: bytes


@dataclass(frozen=True)
class ListOp(NameOp):
    pass


@dataclass(frozen=True)
class CountLinks(NameOp):
    pass


@dataclass(frozen=True)
class CreateOp(NameOp, ChangeOp):
    name: bytes
    # The server picks its inode number. Until the checker fills that in, it is 0.
    new: FileId


@dataclass(frozen=True)
class TmpfileOp(CreateOp):
    """It makes a file that has no name, and that may be linked once. Its `name` is empty."""


@dataclass(frozen=True)
class LinkOp(NameOp, ChangeOp):
    name: bytes
    target: FileId


@dataclass(frozen=True)
class UnlinkOp(NameOp, ChangeOp):
    name: bytes


@dataclass(frozen=True)
class RmdirOp(NameOp, ChangeOp):
    name: bytes


@dataclass(frozen=True)
class RenameOp(NameOp, ChangeOp):
    name: bytes
    new_folder: FileId
    new_name: bytes
    mode: RenameMode = RenameMode.REPLACE
    new: FileId | None = None  # the whiteout that it leaves, if any


@dataclass(frozen=True)
class ModeAndSize(ContentOp):
    pass


@dataclass(frozen=True)
class ReadOp(ContentOp):
    offset: int
    length: int
    direct: bool = False


@dataclass(frozen=True)
class WriteOp(ContentOp, ChangeOp):
    offset: int
    data: bytes
    sync: bool = False


@dataclass(frozen=True)
class AppendOp(ContentOp, ChangeOp):
    data: bytes
    sync: bool = False


@dataclass(frozen=True)
class Truncate(ContentOp, ChangeOp):
    size: int


@dataclass(frozen=True)
class Punch(ContentOp, ChangeOp):
    offset: int
    length: int


@dataclass(frozen=True)
class Chmod(ContentOp, ChangeOp):
    mode: int


@dataclass(frozen=True)
class GetXattr(ContentOp):
    pass


@dataclass(frozen=True)
class SetXattrOp(ContentOp, ChangeOp):
    value: bytes
    mode: XattrMode = XattrMode.ANY


@dataclass(frozen=True)
class RemoveXattr(ContentOp, ChangeOp):
    pass


class RestoreOp(ChangeOp):
    """Marks an operator's restore or receive. It is on disk when it returns."""


@dataclass(frozen=True)
class RestoreNames(NameOp, RestoreOp):
    entries: tuple[tuple[FileId, bytes, FileId], ...]  # a folder, a name, and its file


@dataclass(frozen=True)
class RestoreContents(ContentOp, RestoreOp):
    mode: int
    data: bytes
    xattr: bytes | None


@dataclass(frozen=True)
class Stat(Op):
    """Its answer is among the attributes that the call has `seen`."""


@dataclass(frozen=True)
class Fsync(Op):
    """It covers every change that its mount has completed."""


@dataclass(frozen=True)
class SetLockOp(Op):
    owner: int
    mode: LockKind
    start: int
    end: int  # the last byte
    flock: bool = False
    wait: bool = False


def files_of(op: Op) -> list[FileId]:
    match op:
        case LinkOp(target=other) | RenameOp(new_folder=other):
            return [op.file, other]
    return [op.file]
