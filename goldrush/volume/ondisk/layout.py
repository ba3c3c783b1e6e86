"""The files in a plex's directory, and the small structs that tie them together."""

import enum

import msgspec

from goldrush.protocol.records import Position

CONTROL = "control"
JOURNAL = "journal"
MARK = "journal.mark"
DATABASE = "metadata.db"
BALLAST = "ballast"
OBJECTS = "objects"
LABEL = "objects/volume"


class PlexId(msgspec.Struct, array_like=True, frozen=True):
    cluster_id: str
    service_id: str


class PlexState(enum.Enum):
    EMPTY = "empty"  # there is no plex in the directory
    WHOLE = "whole"  # intact
    COPYING = "copying"  # a full resync has begun and not finished
    DAMAGED = "damaged"  # the metadata, or a synced part of the journal, fails its checks


class Control(msgspec.Struct, frozen=True):
    """What must be known about a plex even when the rest of it cannot be read."""

    id: PlexId
    state: PlexState = PlexState.EMPTY  # never DAMAGED, which would hide an unfinished resync
    damage: str = ""  # why the plex is damaged, if it is
    promised: int = 0  # it refuses primaries of any older epoch
    suspect: bool = False  # it may have lost records that it had acknowledged but not synced
    running_in: str = ""  # the machine's boot id while the plex is open; empty after a clean stop
    lost_records: bool = False  # the damage is that synced records are gone from the journal
    features: tuple[str, ...] = ()  # the volume features that any of its records has turned on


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
    """Journal offsets that let recovery tell damage from an interrupted write.

    `synced` and `done` may lag behind the truth, but never run ahead of it. `begun` and `streams`
    are made durable before the objects are touched.
    """

    synced: int = 0  # a frame that fails its checksum before this offset is damaged, not torn
    begun: int = 0  # a checkpoint may have written frames up to here into the objects
    done: int = 0  # a database from before this offset has lost a commit
    streams: list[int] = []  # inodes whose objects may hold data that no checkpoint wrote


class Head(msgspec.Struct, array_like=True, frozen=True):
    """Committed together with the rows, and says which journal frames they include."""

    end: Cursor
    oldest: Cursor  # where the journal's history begins
    ring: int  # the size at which the journal wraps around
    digest: int = 0  # the XOR of the checksums of all leaves


class Label(msgspec.Struct, frozen=True):
    """The volume's own attributes page: what the objects need in order to stand alone."""

    id: PlexId
    end: Cursor
    ring: int
    totals: bytes | None = None  # the row, so that a rebuild reuses no inode number
