"""The messages with which an operator manages a volume's snapshots, and the items of a stream.

Only a serving primary answers; any other plex closes the connection. Every call may be repeated
after a failover, because the caller chooses the id of whatever it makes.
"""

import enum
from typing import Annotated

import msgspec

from fom.base.identity import Role
from fom.rpc.message import Endpoint, Message
from goldrush.protocol.calls import Length, Number
from goldrush.protocol.snapshots.snapshot_rows import (
    Snapshot,
    SnapshotId,
    SnapshotName,
    StreamHeader,
)

MAX_FRAME_BODY = 1 << 20
MAX_FRAME_DATA = 2 << 20
MAX_PIPELINED = 8  # calls on one connection

Position = Annotated[bytes, msgspec.Meta(max_length=1024)]


class StreamItem(msgspec.Struct, array_like=True, frozen=True, gc=False):
    """One change to one inode. All of an inode's are adjacent, and begin with its own."""

    ino: Number


class InodeItem(StreamItem, frozen=True, tag=1):
    row: bytes
    fresh: bool  # the base lacks this inode, so the items that follow are all that it has


class RemovalItem(StreamItem, frozen=True, tag=2):
    """The inode is gone, with its names and its entries."""


class RowItem(StreamItem, frozen=True, tag=3):
    table: bytes
    rest: bytes  # of the key, after the inode's number
    value: bytes | None  # None deletes the row


class BlocksItem(StreamItem, frozen=True, tag=4):
    """The blocks get the next `length` bytes of the frame's data, or become holes if that is 0."""

    first: Number
    count: Number
    length: Length


Item = InodeItem | RemovalItem | RowItem | BlocksItem
decode_items = msgspec.msgpack.Decoder(list[Item]).decode


class ListedSnapshot(msgspec.Struct, array_like=True, frozen=True):
    snapshot: Snapshot
    own_bytes: int  # what deleting it alone would free


class ListSnapshots(Message[list[ListedSnapshot]]):
    """The oldest comes first."""

    with_sizes: bool  # they take time in step with what the snapshots hold


class CreateSnapshot(Message[Snapshot]):
    id: SnapshotId
    name: SnapshotName  # if empty, it is named after the time


class DeleteSnapshot(Message[None]):
    """The answer comes once its space is free."""

    id: SnapshotId


class RestoreSnapshot(Message[Snapshot]):
    """The answer is the snapshot of the state before, which gets `undo_id`."""

    id: SnapshotId
    undo_id: SnapshotId


class PathChangeKind(enum.Enum):
    ADDED = "added"
    CHANGED = "changed"
    RENAMED = "renamed"
    REMOVED = "removed"


class PathChange(msgspec.Struct, array_like=True, frozen=True):
    kind: PathChangeKind
    path: bytes
    is_directory: bool
    old_path: bytes = b""  # before a rename


class DiffPage(msgspec.Struct, array_like=True, frozen=True):
    changes: list[PathChange]
    after: int | None  # the inode after which the next page begins; None on the last


class DiffSnapshots(Message[DiffPage]):
    base_id: SnapshotId
    target_id: SnapshotId  # if empty, the present
    after: Number


class BeginSend(Message[StreamHeader]):
    id: SnapshotId
    base_id: SnapshotId  # empty for a full stream
    after: Position  # that of the last frame that has arrived, if any


class SentFrame(msgspec.Struct, array_like=True, frozen=True):
    body: bytes  # a list of items; empty after the last frame
    position: bytes


class NextFrame(Message[SentFrame]):
    """The frame's data comes beside the answer."""


class BeginReceive(Message[int]):
    """Begin to stage a stream, or go on with it. The answer counts the frames that are staged."""

    token: SnapshotId
    header: StreamHeader
    force: bool


class StageFrame(Message[None]):
    """The frame's data comes beside this."""

    index: Number
    body: Annotated[bytes, msgspec.Meta(max_length=MAX_FRAME_BODY)]


class Received(msgspec.Struct, array_like=True, frozen=True):
    snapshot: Snapshot
    undo: Snapshot | None  # the state before, if a forced receive has replaced changes


class FinishReceive(Message[Received]):
    """The whole stream is verified and staged: apply it."""

    token: SnapshotId
    id: SnapshotId
    frames: Number
    force: bool


class AbortReceive(Message[None]):
    token: SnapshotId


SNAPSHOTTING = Endpoint(
    "snapshots",
    frozenset({Role.ADMIN}),
    to_server=(
        ListSnapshots,
        CreateSnapshot,
        DeleteSnapshot,
        RestoreSnapshot,
        DiffSnapshots,
        BeginSend,
        NextFrame,
        BeginReceive,
        StageFrame,
        FinishReceive,
        AbortReceive,
    ),
)
