"""The files in a plex's folder, and the small records that tie them together."""

import enum

import msgspec

from goldrush.protocol.records import Position

CONTROL = "control"
JOURNAL = "journal"
MARK = "journal.mark"
DATABASE = "metadata.db"
OBJECTS = "objects"
LABEL = "objects/volume"


class PlexId(msgspec.Struct, array_like=True, frozen=True):
    cluster_id: str
    service_id: str


class PlexState(enum.Enum):
    EMPTY = "empty"  # there is no plex in the folder
    WHOLE = "whole"
    COPYING = "copying"  # half copied
    DAMAGED = "damaged"  # the journal before its tail, or the metadata


class Control(msgspec.Struct, frozen=True):
    """What must be known about a plex even when the rest of it cannot be read."""

    id: PlexId
    state: PlexState = PlexState.EMPTY  # never DAMAGED, which would hide a half-made copy
    damage: str = ""
    promised: int = 0
    suspect: bool = False
    running_in: str = ""  # a boot id; nothing after a clean stop
    lost_records: bool = False  # the damage is that synced records are gone from the journal


class Cursor(msgspec.Struct, array_like=True, frozen=True, gc=False):
    """The place after a frame of the journal, and all that is needed to read on from there."""

    offset: int  # it only grows; in the file it wraps around
    chain: int  # that frame's checksum
    epoch: int
    number: int

    @property
    def position(self) -> Position:
        return Position(self.epoch, self.number)


class Watermarks(msgspec.Struct, array_like=True):
    """How far the journal is known to reach. It may lag, but never runs ahead."""

    synced: int = 0  # a frame that fails its checksum before this offset is damaged, not torn
    begun: int = 0  # objects may show frames up to here
    done: int = 0  # a database from before this offset has lost a commit
    streams: list[int] = []  # inodes whose objects may hold data that no checkpoint wrote


class Head(msgspec.Struct, array_like=True, frozen=True):
    """Committed with the rows: which frames they show."""

    end: Cursor
    oldest: Cursor  # where the journal's history begins
    ring: int  # the size at which the journal wraps around
    digest: int = 0  # of all leaves


class Label(msgspec.Struct, frozen=True):
    """The volume's own attributes page: what the objects need in order to stand alone."""

    id: PlexId
    end: Cursor
    ring: int
    totals: bytes | None = None  # the row, so that a rebuild reuses no inode number
