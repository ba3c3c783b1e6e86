"""The calls that a mount makes on a volume, and the one shape of their answers."""

import errno
import os
from typing import Annotated

import msgspec
from xxhash import xxh3_128_digest

from fom.base.buffer import Buffer
from fom.rpc.message import Message
from goldrush.protocol.locks import Lock
from goldrush.protocol.records import MAX_IO
from goldrush.protocol.rows import Inode

Number = Annotated[int, msgspec.Meta(ge=0, le=(1 << 63) - 1)]
Word = Annotated[int, msgspec.Meta(ge=0, le=(1 << 32) - 1)]
Time = Annotated[int, msgspec.Meta(ge=-(1 << 63), le=(1 << 63) - 1)]
Length = Annotated[int, msgspec.Meta(ge=0, le=MAX_IO)]
# These limits exceed what any kernel sends, so that too long a name or value reaches the rules
# and gets its proper errno.
Name = Annotated[bytes, msgspec.Meta(max_length=8 << 10)]
Value = Annotated[bytes, msgspec.Meta(max_length=128 << 10)]

NOW = -(1 << 63)  # in place of a time to set, this means the primary's time of day
MAX_TIME = (1 << 63) - 1
CHANGE_WINDOW = 1 << 15  # how far a change's number may run ahead of the lowest unanswered one
LISTING_PAGE = 256  # names in one answer
SMALL_FILE = 16 << 10  # the contents of a file of up to this many bytes come with its lookup
MAX_SMALL_FILES = MAX_IO // SMALL_FILE  # in one answer

MAX_LOCATED = 256  # directories in one Locate
CAPABILITY = b"security.capability"
# The primary's answer to a change whose stated condition does not hold, or that says too little
# about its caller. Nothing has happened. The mount asks again with more, so no program sees this.
ASK_AGAIN = errno.EAGAIN

RENAME_NOREPLACE, RENAME_EXCHANGE, RENAME_WHITEOUT = 1, 2, 4
KEEP_SIZE, PUNCH_HOLE, ZERO_RANGE = 0x01, 0x02, 0x10


def digest_of(data: Buffer) -> bytes:
    return xxh3_128_digest(data)


class CallError(Exception):
    """A call's failure, as the program will see it."""

    def __init__(self, errno: int) -> None:
        self.errno = errno

    def __str__(self) -> str:
        return os.strerror(self.errno)


class Intent(msgspec.Struct, array_like=True, frozen=True, gc=False):
    """The primary's promise that lets any later primary tell whether a retried call has happened.

    The next record that changes `ino` is either the call that carries this intent, or voids it.
    """

    epoch: Number
    serial: Number  # unique within the epoch, and rising in the order of sending
    ino: Number
    counter: Number
    result: Number  # for a directory the number of its next new inode; for a file its size


class Named(msgspec.Struct, array_like=True, frozen=True, gc=False):
    """A name in a directory, and the inode that it leads to."""

    directory: int = msgspec.field(name="folder")
    name: bytes
    ino: int  # 0 if there is no such name


class Listed(msgspec.Struct, frozen=True, gc=False):
    """One entry of a listing. A listing resumes after the cookie of the last entry that it gave."""

    cookie: int
    name: bytes
    inode: Inode


class Usage(msgspec.Struct, array_like=True, frozen=True):
    total_bytes: int
    free_bytes: int
    inodes: int
    free_inodes: int | None = None  # if a quota limits them


class Answer(msgspec.Struct, array_like=True, omit_defaults=True, gc=False):
    """The reply to every call. Each kind of call fills in only the fields that it needs."""

    number: int = 0  # the newest record whose effect the answer may show
    error: int = 0
    value: int = 0  # a new inode's number, or an offset
    inodes: list[Inode] = []  # every inode that the call read or changed
    leased: list[bool] = []  # for each of those, whether it may be cached
    names: list[Named] = []
    changed: bool = False  # whether `inodes` are exactly as this call's record wrote them
    intents: list[Intent] = []  # standing intents, for the mount's next calls
    xattrs: dict[bytes, bytes] | None = None
    lock: Lock | None = None
    usage: Usage | None = None
    watched: bool = False  # for a change: the feed is on, so report it when the file is closed

    def inode(self, ino: int) -> Inode | None:
        for inode in self.inodes:
            if inode.ino == ino:
                return inode
        return None

    def require(self, ino: int) -> Inode:
        """The inode that a change was about. A retry may find that it has been freed since."""
        inode = self.inode(ino)
        if inode is None:
            raise CallError(errno.ESTALE)
        return inode


class Query(Message[Answer]):
    """A call that changes nothing, so that it can simply be repeated after a failover."""

    def longest_reply(self) -> int:
        """The most bytes of file data that the reply can carry, or 0 if it is always small."""
        return 0


class GetAttr(Query):
    ino: Number


class Lookup(Query):
    """Find a name in a directory. If it leads to a small file, the file's contents come too."""

    ino: Number
    name: Name


class List(Query):
    ino: Number
    after: Number


class Read(Query):
    ino: Number
    offset: Number
    length: Length
    direct: bool = False  # the kernel will not cache the data

    def longest_reply(self) -> int:
        return self.length


class ReadSmall(Query):
    """Read several small files at once.

    The answer lists those that are small and can be read without waiting for the disk. Its data is
    their contents, one after another.
    """

    inos: Annotated[list[Number], msgspec.Meta(max_length=MAX_SMALL_FILES)]

    def longest_reply(self) -> int:
        return MAX_IO


class Seek(Query):
    ino: Number
    offset: Number
    data: bool


class GetXattrs(Query):
    ino: Number


class Locate(Query):
    """Find directories. The answer has the name of each, and those of the directories above it."""

    inos: Annotated[list[Number], msgspec.Meta(max_length=MAX_LOCATED)]


class StatFs(Query):
    ino: Number = 1  # The quotas that this inode lies under narrow the answer.


class Sync(Message[Answer]):
    """The answer comes once all that the volume has accepted so far is on every in-sync disk."""

    # Other mounts' queued changes to this inode count too, and all of theirs if it is the top.
    # The first release names no inode, so 0 also stands for all.
    ino: Number = 0


class Once(msgspec.Struct, array_like=True, gc=False):
    """The part of a change that lets the primary tell whether the change has happened already."""

    number: Number = 0
    floor: Number = 0  # the session's lowest unanswered number
    intent: Intent | None = None


class Writer(msgspec.Struct, array_like=True, frozen=True, gc=False):
    """The groups of an unprivileged caller, which decide whether its write clears setgid."""

    gid: Word
    # They take time to look up, so the mount sends them only after ASK_AGAIN.
    groups: Annotated[list[Word], msgspec.Meta(max_length=1 << 16)] | None = None


class Change(Message[Answer]):
    """A call that changes the volume. However often it is sent, it happens exactly once."""

    once: Once
    ino: Number  # the file; or the directory, if the call is about a name

    def needs_intent(self) -> bool:
        """Whether a retry needs an intent, because the mount cannot work out the result alone."""
        return True

    def wants_sync(self) -> bool:
        return False


class Create(Change):
    name: Name
    mode: Word
    uid: Word
    gid: Word
    rdev: Number = 0
    target: Name = b""
    append: bool = False  # appends will follow, so a standing intent is worth sending
    masked: Word = 0  # what the umask took from `mode`, which counts again under a default ACL
    # For O_TMPFILE, with an empty name, which the first release refuses with EINVAL.
    unnamed: bool = False
    linkable: bool = False


class Link(Change):
    name: Name
    source: Number


class Unlink(Change):
    name: Name


class Rmdir(Change):
    name: Name


class Rename(Change):
    name: Name
    new_directory: Number = msgspec.field(name="new_folder")
    new_name: Name
    flags: Word = 0
    uid: Word = 0  # these two own the whiteout, if one is asked for
    gid: Word = 0


class Append(Change):
    sync: bool = False
    drop_setuid: bool = False
    writer: Writer | None = None
    only_at: Number | None = None  # a condition: the file ends at this offset

    def wants_sync(self) -> bool:
        return self.sync


class Write(Change):
    offset: Number
    sync: bool = False
    drop_setuid: bool = False
    writer: Writer | None = None
    only_at_end: bool = False  # a condition: the file ends at `offset`
    from_mapping: bool = False  # it writes back mapped pages, which costs the file no privilege
    only_over: Name = b""  # a condition: the `digest_of` the bytes that it replaces

    def needs_intent(self) -> bool:
        return False

    def wants_sync(self) -> bool:
        return self.sync


class SetAttr(Change):
    mode: Word | None = None
    uid: Word | None = None
    gid: Word | None = None
    size: Number | None = None
    atime: Time | None = None
    mtime: Time | None = None

    def needs_intent(self) -> bool:
        return False


class Fallocate(Change):
    mode: Word
    offset: Number
    length: Number
    writer: Writer | None = None  # None if the caller may keep setuid and setgid

    def needs_intent(self) -> bool:
        return False


class SetXattr(Change):
    name: Name
    value: Value | None  # None removes it
    flags: Word = 0

    def needs_intent(self) -> bool:
        return self.value is None or self.flags != 0


class SetAcl(Change):
    default: bool  # a directory's default ACL, rather than the access ACL
    acl: Value  # empty removes it
    # Setgid goes if the kernel says so. One before Linux 5.13 cannot, so the caller is named.
    drop_setgid: bool = False
    writer: Writer | None = None

    def needs_intent(self) -> bool:
        return False


class CloseWritten(Change):
    """A file that was open for writing has been closed. That goes only into the change feed."""

    def needs_intent(self) -> bool:
        return False


class SetLock(Message[Answer]):
    """Take a lock. That only adds to what its owner holds, so the mount notes it when answered."""

    lock: Lock
    wait: bool
    number: Number  # identifies this call in a CancelLock


class LowerLock(Message[Answer]):
    """Unlock or downgrade. It never waits or fails, so the mount notes it before sending it."""

    lock: Lock


class TestLock(Message[Answer]):
    lock: Lock


class CancelLock(Message[None]):
    """Stop waiting. If the lock was won meanwhile, its owner goes back to holding `restore`."""

    lock: Lock
    number: Number
    restore: list[Lock] | None  # None keeps what was won
