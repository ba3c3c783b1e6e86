"""The messages and rows of `-o writeback`: exclusive leases, and the stream of queued changes.

A mount holds its exclusive leases for one *term*. It opens a term with its first `Acquire`, may
acquire more, and ends the term by giving everything back with the last batch of its stream. Queued
changes are numbered without gaps, and a term is named by the number of its first change.
"""

from typing import Annotated

import msgspec

from fom.rpc.message import Message
from goldrush.protocol import calls
from goldrush.protocol.calls import Answer, Length, Name, Number, Time
from goldrush.protocol.records import BLOCK
from goldrush.protocol.rows import CLIENTS

TERMS = CLIENTS + b"t"  # session -> TermRow
GRANTS = CLIENTS + b"x"  # session, the grant's place in the term -> GrantRow

MAX_BATCH = 128  # changes; their data is at most MAX_IO
MAX_LISTED = 4096  # names in a directory that is leased together with its listing
MAX_NEW_INOS = 1024  # in one grant
MAX_HELD = 1 << 15  # inodes in one term, with the numbers for new ones
MAX_CREDIT = 64 << 20  # bytes that a term may have left to spend

Queueable = (
    calls.Create
    | calls.Link
    | calls.Unlink
    | calls.Rmdir
    | calls.Rename
    | calls.Write
    | calls.Append
    | calls.SetAttr
    | calls.SetXattr
    | calls.CloseWritten
)


class QueuedChange(msgspec.Struct, array_like=True, gc=False):
    """A change that the mount has answered, with all that the primary needs to plan it alike."""

    change: Queueable
    now: Time
    length: Length = 0  # of its data
    new_ino: Number = 0


class Granted(msgspec.Struct, array_like=True):
    answer: Answer  # the newly leased inodes, and the names that were asked for
    is_refused: bool = False
    first_ino: int = 0
    new_inos: int = 0
    credit: int = 0  # bytes, in addition to what the term had


class Acquire(Message[Granted]):
    """Ask for exclusive leases. It gets all of `inos` and `names`, or nothing."""

    term: Number
    inos: Annotated[list[Number], msgspec.Meta(max_length=2)]
    # The inodes that have these names, each in a directory of `inos`.
    names: Annotated[list[tuple[Number, Name]], msgspec.Meta(max_length=2)]
    listed: Annotated[list[Number], msgspec.Meta(max_length=2)]  # of `inos`: send their names
    with_files: bool  # also lease the files in those directories, as far as they are free
    new_inos: Annotated[int, msgspec.Meta(ge=0, le=MAX_NEW_INOS)]
    credit: Number


class SendQueued(Message[Answer]):
    """The next batch of the stream. Its data is that of its changes, one after another.

    The answer comes once they are committed. A mount has one batch on its way at a time.
    """

    term: Number
    first: Number
    changes: Annotated[list[QueuedChange], msgspec.Meta(max_length=MAX_BATCH)]
    sync: bool = False  # answer as a `Sync` would
    gives_back: bool = False  # the term ends, and its leases become cache leases


class RecallTerm(Message[None]):
    """Asks the mount to send its queue and end the term. It has no reply."""

    term: int


class TermRow(msgspec.Struct, array_like=True, gc=False):
    term: int
    next_change: int  # all below it have been applied
    credit: int


class GrantRow(msgspec.Struct, array_like=True, frozen=True):
    inos: list[int]
    first_ino: int
    new_inos: int


decode_term = msgspec.msgpack.Decoder(TermRow).decode
decode_grant = msgspec.msgpack.Decoder(GrantRow).decode


def size_of(change: Queueable, length: int) -> int:
    """The bytes that a change stores, given the length of its data."""
    return len(change.value or b"") if isinstance(change, calls.SetXattr) else length


def cost_of(size: int) -> int:
    """The credit that a change of this size uses, with partial blocks, rows and checksums."""
    return size + size // 64 + 4 * BLOCK


def inos_in(change: calls.Change) -> list[int]:
    """The inodes that a change names by their numbers."""
    if isinstance(change, calls.Rename) and change.new_directory != change.ino:
        return [change.ino, change.new_directory]
    return [change.ino, change.source] if isinstance(change, calls.Link) else [change.ino]


def names_in(change: calls.Change) -> list[tuple[int, bytes]]:
    """The directories and names whose present inodes the change would alter too."""
    if isinstance(change, calls.Rename):
        return [(change.ino, change.name), (change.new_directory, change.new_name)]
    return [(change.ino, change.name)] if isinstance(change, calls.Unlink | calls.Rmdir) else []


def may_be_queued(change: calls.Change) -> bool:
    """Whether a change is of a kind that a mount can plan, whatever its inodes are."""
    if isinstance(change, calls.Write):
        return not (change.from_mapping or change.only_over)
    if isinstance(change, calls.Create):
        return not change.unnamed
    if isinstance(change, calls.Rename):
        return not change.flags & calls.RENAME_WHITEOUT
    return isinstance(change, Queueable)
