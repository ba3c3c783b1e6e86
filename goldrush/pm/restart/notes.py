"""The entries of a mount's restart log.

`goldrush remount` has one release read another's notes. So a note may only gain last fields that
have defaults. A new kind of note, or a new meaning, needs a new `FORMAT`.
"""

from typing import Any

import msgspec

from goldrush.protocol.locks import Lock
from goldrush.protocol.records import Position
from goldrush.protocol.write_behind import QueuedChange

FORMAT = 1  # of these notes, of the log that holds them, and of the slots that hold requests
READABLE_FORMATS = (1,)


class _Note(msgspec.Struct, array_like=True, gc=False):
    pass


# The session


class Identified(_Note, tag=1):
    """The session's identity. If it is another session than before, the locks are gone."""

    session: int
    born: int
    attempt: int
    seen: Position
    next_change: int
    snapshot: int  # the number of the one that is mounted, or 0


class Seen(_Note, tag=2):
    """The newest record that an answer has shown."""

    position: Position


class Raised(_Note, tag=3):
    lock: Lock


class Lowered(_Note, tag=4):
    lock: Lock


class Sent(_Note, tag=5):
    """The latest change that was made for one of the kernel's requests, with its intent."""

    request: int  # 0 if no request will be handled again for it
    change: Any  # a `Change`
    length: int  # of its data, which the request itself holds
    in_doubt: bool = False  # it was given up, and nobody can tell any more whether it happened


class Declined(_Note, tag=6):
    """The primary has answered the request's latest change with an error, so nothing happened."""

    request: int


class Queued(_Note, tag=7):
    """A change of `-o writeback` that is answered from memory."""

    request: int
    number: int
    queued: QueuedChange
    data: bytes
    value: int  # its result
    inos: list[int]  # those that it changes
    size: int  # the bytes that count against the queue's bound


class Streamed(_Note, tag=8):
    """How far the queue has come. The fields are those of `ChangeStream`."""

    term: int
    committed: int
    in_doubt_below: int
    owes_error: bool


class LossReported(_Note, tag=9):
    """An fsync has given EIO for the queued changes that were lost."""


# What the kernel has been told


class Negotiated(_Note, tag=16):
    minor: int  # 0 before INIT
    features: int
    has_acls: bool


class LookedUp(_Note, tag=17):
    """The kernel has been given an inode, under a name unless `directory` is 0."""

    ino: int
    mode: int
    target: bytes
    directory: int
    name: bytes
    lookups: int = 1


class Bound(_Note, tag=18):
    """A name leads to an inode that the kernel knows, or to nothing if `ino` is 0."""

    directory: int
    name: bytes
    ino: int


class Forgot(_Note, tag=19):
    ino: int
    lookups: int


class Opened(_Note, tag=20):
    """An open file's whole state."""

    number: int
    ino: int
    flags: int
    execution_owner: int
    broken: bool
    write_error: int
    lockers: set[tuple[int, bool]]


class Closed(_Note, tag=21):
    number: int


class SharedOffset(_Note, tag=22):
    """This cookie has got the next number from the table of listing offsets."""

    cookie: int


class Originals(_Note, tag=23):
    """A file's original pages, by index. Only a process that is about to end writes this."""

    ino: int
    pages: dict[int, bytes]


class LateWrite(_Note, tag=24):
    """Mapped pages that the kernel takes for written, though no server has them yet."""

    request: int
    ino: int
    offset: int
    data: bytes


class LateWriteEnded(_Note, tag=25):
    request: int


class Repeated(_Note, tag=26):
    """`-o inotify` has made the events of the changes up to here."""

    cursor: Position


Note = (
    Identified
    | Seen
    | Raised
    | Lowered
    | Sent
    | Declined
    | Queued
    | Streamed
    | LossReported
    | Negotiated
    | LookedUp
    | Bound
    | Forgot
    | Opened
    | Closed
    | SharedOffset
    | Originals
    | LateWrite
    | LateWriteEnded
    | Repeated
)
Record = tuple[int, list[Note]]  # the request on whose reply the notes depend, or 0
