"""A node's data directories: what it saves about them, and how they look to operators."""

import enum

import msgspec


class DiskRecord(msgspec.Struct, frozen=True):
    """One of a node's further disks. The node keeps its files in `path/NODE`."""

    path: str
    id: str = ""  # as in its label; empty until the node has read or written that
    draining: bool = False


class DiskMap(msgspec.Struct, frozen=True):
    """Which disks a node has besides its first, and which plexes lie on them."""

    disks: tuple[DiskRecord, ...] = ()
    places: dict[str, str] = {}  # service id -> the path of its disk
    first_is_draining: bool = False
    removed: tuple[DiskRecord, ...] = ()  # What these hold was given up, and is never used again.


class DiskLabel(msgspec.Struct, frozen=True):
    """Marks a further disk, so that the empty mount point of a missing one is not taken for it."""

    cluster_id: str
    id: str
    format: int = 1


class DiskState(enum.Enum):
    OK = "ok"
    DRAINING = "draining"
    SICK = "sick"  # it hangs, or is far slower than the node's other disks
    FAILED = "failed"  # it gives errors, or belongs to someone else
    MISSING = "missing"  # its directory has no label: it is not mounted, or has been wiped

    @property
    def works(self) -> bool:
        return self in (DiskState.OK, DiskState.DRAINING)


class DiskStatus(msgspec.Struct, frozen=True, kw_only=True):
    path: str
    state: DiskState
    detail: str = ""  # what is wrong with it, or what holds its draining up
    first: bool = False  # it also holds the node's records and its etcd member
    draining: bool = False
    total_bytes: int = 0
    free_bytes: int = 0
    operations_per_second: int = 0  # of its block device, by all programs
    plexes: tuple[str, ...] = ()  # the ids of the services that have a plex on it
    set_aside: tuple[str, ...] = ()  # and of those whose given-up plex is still kept there
    shares_with: str = ""  # an earlier disk of the node that is on the same file system
    unread: bool = False  # The node has never seen it, so it may hold any plex.
