"""The change feed: what a volume stores about its recent changes, and how a mount reads that.

While anyone reads the feed, each record that changes a file also writes a row that describes the
change, under the record's own position. So the feed is mirrored with the changes themselves, and a
reader that remembers a position goes on at any later primary with nothing missed or repeated.
"""

import enum
from typing import Annotated

import msgspec

from fom.rpc.message import Message
from goldrush.protocol.acl import Rights
from goldrush.protocol.calls import Number, Word
from goldrush.protocol.records import Position
from goldrush.protocol.rows import CLIENTS

FEED = CLIENTS + b"f"  # epoch, number -> FeedRow: what the record at that position did
FEED_HEAD = CLIENTS + b"w"  # the one FeedHead, which exists only while the feed is on

# A program reads the feed as this extended attribute of a directory, with ".EPOCH.NUMBER" added to
# go on after that position. The value is a FeedPage.
CHANGES = b"system.goldrush.changes"
MAX_PAGE_BYTES = 60 << 10  # so that an encoded page fits in an extended attribute
MAX_PATIENCE_SECONDS = 10.0


class Action(enum.IntEnum):
    CREATE = 0  # a new name, for a new inode or as a hard link
    MODIFY = 1
    ATTRIB = 2
    CLOSE_WRITE = 3
    DELETE = 4
    MOVE = 5


class PathStep(msgspec.Struct, array_like=True, frozen=True, gc=False):
    """One inode of a path, as it was at the time of a change."""

    ino: int
    name: bytes  # empty for the root
    rights: Rights | None = None  # only for a directory that not everyone may list


Route = tuple[PathStep, ...]  # from the root down to the inode that changed


class StoredChange(msgspec.Struct, array_like=True, frozen=True, gc=False):
    action: Action
    kind: int  # the file type, as in a mode
    route: Route
    old_route: Route = ()  # for a move
    replaced: int = 0  # the inode whose name a move took


class FeedRow(msgspec.Struct, array_like=True, gc=False):
    time: int
    session: int  # 0 if the volume made the change by itself
    host: str
    changes: list[StoredChange]
    incomplete: bool = False  # the record did more than could be described


class FeedHead(msgspec.Struct, array_like=True, gc=False):
    epoch: int  # the last epoch whose primary kept the feed
    since: Position  # the feed describes every record after this one
    size: int = 0  # the bytes of those rows


class Place(msgspec.Struct, array_like=True, frozen=True, gc=False):
    """Where a change was, as a reader sees it."""

    directory: int  # 0 for the watched directory itself
    path: bytes  # below the watched directory, which is "."

    @property
    def name(self) -> bytes:
        return self.path.rpartition(b"/")[2]


class SeenChange(msgspec.Struct, array_like=True, frozen=True, gc=False):
    """One change under a watched directory. A move into it or out of it lacks one of its places."""

    action: Action
    ino: int
    kind: int
    place: Place | None
    old_place: Place | None
    replaced: int
    time: int
    host: str
    is_own: bool  # the reader's own mount made it


class FeedPage(msgspec.Struct, array_like=True):
    cursor: Position  # where to go on
    changes: list[SeenChange] = []
    missed: bool = False  # after those changes came others, which the feed cannot give
    error: int = 0


class FeedReader(msgspec.Struct, array_like=True, frozen=True):
    """A user with no privileges, who sees only the directories that they may list."""

    uid: Word
    groups: Annotated[list[Word], msgspec.Meta(max_length=(1 << 16) + 1)]


class ReadFeed(Message[FeedPage]):
    """Ask for the changes under a directory, and turn the feed on if it is off."""

    under: Number
    after: Position | None  # None asks only for the present position
    patience: Annotated[float, msgspec.Meta(ge=0, le=MAX_PATIENCE_SECONDS)]  # if there are none
    reader: FeedReader | None = None


decode_feed_row = msgspec.msgpack.Decoder(FeedRow).decode
decode_feed_head = msgspec.msgpack.Decoder(FeedHead).decode
decode_feed_page = msgspec.msgpack.Decoder(FeedPage).decode
