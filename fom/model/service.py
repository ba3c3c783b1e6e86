"""A service's record, and what its plexes may tell and ask the master."""

import enum

import msgspec

from fom.model.events import Cause

# A call that has waited for this many failure timeouts makes its service unavailable. The loss of a
# mirror is dealt with sooner.
STALL_TIMEOUTS = 3


class Service(msgspec.Struct, frozen=True, kw_only=True):
    """The unit of failover. Only the master changes a record, by compare-and-swap in the store.

    The master picks primaries, always among `in_sync`, and edits `plexes`. `in_sync` changes
    only when the primary of the current epoch asks (or by an operator's last resort): only it
    knows that it holds every acknowledged call, and has them on its disk.
    """

    id: str  # permanent; names the plex's folder
    number: int  # permanent and small, never reused
    name: str
    kind: str
    settings: bytes = b""  # msgpack, opaque to the failover manager
    copies: int = 2
    critical: bool = False
    plexes: tuple[str, ...]  # the nodes that should hold one; the primary drops others from in_sync
    in_sync: tuple[str, ...]
    primary: str
    epoch: int = 1
    version: int = 1  # grows with every change
    blank: bool = True  # nothing was ever stored, so the primary may start from an empty folder
    deposed: str | None = None  # the node whose failure began this epoch: not worth waiting for
    forced_epoch: int = 0  # the last epoch in which an operator promoted a stale plex


class Ask(msgspec.Struct, frozen=True, tag=True):
    """A change that the primary of `epoch` asks for. The master refuses it from anyone else."""

    epoch: int


class Formatted(Ask, frozen=True):
    """The first plex exists on disk. From now on an empty folder means lost data."""


class DropPlex(Ask, frozen=True):
    """Go on without a mirror. Always makes a new version, so that no earlier AdmitPlex can land."""

    node: str
    reason: str
    waited: float = 0.0  # seconds for which calls have been held up by it


class AdmitPlex(Ask, frozen=True):
    """A plex has caught up. Granted only while the record still has this `version`."""

    node: str
    version: int


class NewEpoch(Ask, frozen=True):
    """The primary has restarted, and may not use its epoch again."""

    reason: str


class HandOver(Ask, frozen=True):
    """Another in-sync plex should lead, since this one may lack acknowledged calls."""

    node: str
    reason: str


class Condition(enum.Enum):
    STARTING = "starting"  # opening its files, or bringing mirrors up to date as a new primary
    SERVING = "serving"
    FOLLOWING = "following"
    WAITING = "waiting"  # may have lost its last records, and needs the other in-sync plexes
    UNUSABLE = "unusable"  # empty or half copied: never to be promoted, whatever in_sync says
    FAILED = "failed"  # its disk, or its program


class CatchUp(msgspec.Struct, frozen=True):
    """How far the primary is with bringing one plex up to date."""

    node: str
    share: float
    moved_bytes: int
    seconds_left: float | None


class Stall(msgspec.Struct, frozen=True):
    """Why calls wait, although the primary is in service."""

    reason: str
    node: str  # the one that they wait for
    cause: Cause | None  # DISK, or None if that node does not answer
    seconds: float  # for which they had waited when this was found


class SnapshotFigures(msgspec.Struct, frozen=True):
    count: int
    newest_ns: int  # when the newest was taken
    held_bytes: int  # what only they hold, which is part of the used bytes


class QuotaFigures(msgspec.Struct, frozen=True):
    path: str
    used_bytes: int
    max_bytes: int | None
    files: int
    max_files: int | None


class PlexStatus(msgspec.Struct, frozen=True):
    condition: Condition
    epoch: int = 0  # the one it serves or follows
    detail: str = ""
    catch_ups: tuple[CatchUp, ...] = ()
    used_bytes: int = 0
    dropping: dict[str, str] = {}  # the mirrors that a primary has asked to drop, and why
    needs: tuple[str, ...] = ()  # the capabilities without which a node cannot hold this service
    stall: Stall | None = None
    total_bytes: int = 0  # the primary's view of the service's space, as `df` shows it
    free_bytes: int = 0
    snapshots: SnapshotFigures | None = None  # None if the service has never had one
    quotas: tuple[QuotaFigures, ...] = ()  # a primary's fullest
