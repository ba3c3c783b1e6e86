"""What a program can ask of a file system, and what it can be told."""

import enum
import errno
from dataclasses import dataclass
from typing import NamedTuple

FILE_MODE = 0o644
ROOT_MODE = 0o755


class File(NamedTuple):
    """An inode. Each create gives a new `tag`, so any answer tells which call made its inode."""

    ino: int
    tag: int
    is_folder: bool

    def __repr__(self) -> str:
        return f"{'dir' if self.is_folder else 'file'}{self.ino}#{self.tag}"


ROOT = File(1, 0, True)


class Attributes(NamedTuple):
    file: File
    links: int
    mode: int
    size: int


class Refusal:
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


class LockMode(enum.IntEnum):
    NONE = 0
    SHARED = 1
    EXCLUSIVE = 2


@dataclass(frozen=True)
class Op:
    """Every call is on one inode: for a call on a name, its folder."""

    file: File


@dataclass(frozen=True)
class NameOp(Op):
    """It involves only the tree of names."""


@dataclass(frozen=True)
class ContentOp(Op):
    """It involves only one inode's data, mode and extended attributes."""


class Change:
    """Marks the ops that change something when they succeed."""


@dataclass(frozen=True)
class Lookup(NameOp):
    name: bytes


@dataclass(frozen=True)
class List(NameOp):
    pass


@dataclass(frozen=True)
class CountLinks(NameOp):
    pass


@dataclass(frozen=True)
class Create(NameOp, Change):
    name: bytes
    # The server picks its inode number. Until the checker fills that in, it is 0.
    new: File


@dataclass(frozen=True)
class Link(NameOp, Change):
    name: bytes
    target: File


@dataclass(frozen=True)
class Unlink(NameOp, Change):
    name: bytes


@dataclass(frozen=True)
class Rmdir(NameOp, Change):
    name: bytes


@dataclass(frozen=True)
class Rename(NameOp, Change):
    name: bytes
    new_folder: File
    new_name: bytes
    mode: RenameMode = RenameMode.REPLACE


@dataclass(frozen=True)
class ModeAndSize(ContentOp):
    pass


@dataclass(frozen=True)
class Read(ContentOp):
    offset: int
    length: int
    direct: bool = False


@dataclass(frozen=True)
class Write(ContentOp, Change):
    offset: int
    data: bytes
    sync: bool = False


@dataclass(frozen=True)
class Append(ContentOp, Change):
    data: bytes
    sync: bool = False


@dataclass(frozen=True)
class Truncate(ContentOp, Change):
    size: int


@dataclass(frozen=True)
class Punch(ContentOp, Change):
    offset: int
    length: int


@dataclass(frozen=True)
class Chmod(ContentOp, Change):
    mode: int


@dataclass(frozen=True)
class GetXattr(ContentOp):
    pass


@dataclass(frozen=True)
class SetXattr(ContentOp, Change):
    value: bytes
    mode: XattrMode = XattrMode.ANY


@dataclass(frozen=True)
class RemoveXattr(ContentOp, Change):
    pass


@dataclass(frozen=True)
class Stat(Op):
    """Its answer is among the attributes that the call has `seen`."""


@dataclass(frozen=True)
class Fsync(Op):
    """It covers every change that its mount has completed."""


@dataclass(frozen=True)
class SetLock(Op):
    owner: int
    mode: LockMode
    start: int
    end: int  # the last byte
    flock: bool = False
    wait: bool = False


def files_of(op: Op) -> list[File]:
    match op:
        case Link(target=other) | Rename(new_folder=other):
            return [op.file, other]
    return [op.file]
