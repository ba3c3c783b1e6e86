"""What a volume's primary and its other plexes say to each other.

A mirror takes the messages that read or change its state strictly in the order sent. So each of
them meets the state that the primary had when it sent it.
"""

import enum

import msgspec

from fom.base.buffer import Buffer
from fom.base.identity import Role
from fom.rpc.message import Endpoint, Message
from goldrush.protocol import features
from goldrush.protocol.records import Position

WINDOW = 16 << 20  # the weight that a primary lets a mirror fall behind before changes wait


def weight(body: bytes, data: Buffer) -> int:
    """About the memory that a record takes while it waits."""
    return len(body) + len(data) + 512


class Standing(enum.IntEnum):
    """How fit a plex is to become the primary."""

    USELESS = 0
    REBUILDABLE = 1  # it has its objects, but no metadata
    SUSPECT = 2  # it is intact, but may have lost its last records
    TRUSTED = 3


class MirrorReport(msgspec.Struct, frozen=True, array_like=True):
    standing: Standing
    promised: int
    position: Position
    checkpointed: int = 0
    epoch_ends: tuple[Position, ...] = ()  # each epoch's last record, back to the checkpoint

    @property
    def is_whole(self) -> bool:
        return self.standing >= Standing.SUSPECT


class MirrorHello(Message[MirrorReport], tag="Greet"):
    """The first message. A mirror that has promised a later epoch accepts no further ones."""

    epoch: int


class Resume(Message[None]):
    """Truncate your journal after this record, which both plexes have. The later records follow."""

    number: int


class BeginCopy(Message[None]):
    """Begin a full resync: be unusable until FinishCopy, and accept the records after this one."""

    position: Position


class FinishCopy(Message[None]):
    """End the full resync, as every range is equal. Become intact once all you have is stable."""


class Trust(Message[None]):
    """You have been sent every record that was ever acknowledged. Answer once all are on disk."""


class AppendRecord(Message[None], gc=False, tag="Append"):
    """One journal record, with its data. It has no reply; the mirror sends an Ack."""

    position: Position
    body: bytes
    stable: int  # records up to here are on every in-sync disk
    sync: bool = False  # sync now, and acknowledge only then
    alone: bool = False  # nothing else is in flight, so there is no acknowledgement to share


class Patch(Message[None]):
    """Rows and blocks for a plex in full resync: a record without a position. It has no reply."""

    body: bytes


class SyncJournal(Message[None], tag="Sync"):
    """Sync your journal now, and then send an Ack."""


class Stable(Message[None]):
    """Carries `AppendRecord.stable` when there is no record to send. It has no reply."""

    number: int


class Probe(Message[None]):
    """Send an Ack at once, whatever is queued."""


class RenewLease(Message[float], tag="Renew"):
    """Grant the primary a read lease. The answer is its length, which may be less than asked."""

    seconds: float


class Compare(Message[bool]):
    """Do the rows with start <= key < end have this digest?"""

    start: bytes
    end: bytes
    seed: int
    digest: bytes


class Difference(msgspec.Struct, frozen=True, array_like=True):
    end: bytes  # the mirror looked no further
    lacking: list[int]  # which of the primary's rows it does not have, by their places
    surplus: dict[bytes, bytes]  # its own rows that the primary has not; values only of checksums


class Contrast(Message[Difference]):
    """How do your rows in this range differ from the primary's, which have these hashes?"""

    start: bytes
    end: bytes
    seed: int
    hashes: bytes


class Fetch(Message[bool]):
    """Send this block as the reply's data, if you have it undamaged."""

    ino: int
    block: int


class RepairBlocks(Message[bool], tag="Mend"):
    """Repair this block with the data, if they match its checksum."""

    ino: int
    block: int


class Checked(msgspec.Struct, frozen=True, array_like=True):
    resume: bytes | None  # where the next piece starts; None after the last
    read_bytes: int
    damaged: dict[int, list[int]]  # blocks, by inode
    repaired: int  # by the plex itself


class Verify(Message[Checked]):
    """Read one piece of your plex from its disk, and check it. The first has no `start`."""

    start: bytes
    max_bytes: int


class Ack(Message[None], gc=False):
    """A mirror's progress. It has no reply."""

    received: int
    synced: int
    taken: int  # the weight of all the records and patches that it has taken on this connection
    total_bytes: int
    free_bytes: int
    pressed: bool = False  # it cannot go on until more is stable


MIRRORING = Endpoint(
    "mirroring",
    frozenset({Role.NODE}),
    to_server=(
        MirrorHello,
        Resume,
        BeginCopy,
        FinishCopy,
        Trust,
        AppendRecord,
        Patch,
        SyncJournal,
        Stable,
        Probe,
        RenewLease,
        Compare,
        Contrast,
        Fetch,
        RepairBlocks,
        Verify,
    ),
    to_client=(Ack,),
    capabilities=tuple(features.KNOWN),
)
