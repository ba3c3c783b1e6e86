"""How the cluster is, as operators see it."""

import enum

import msgspec

from fom.config import Member
from fom.model.disks import DiskStatus
from fom.model.service import CatchUp, Condition, QuotaFigures, Service, SnapshotFigures
from fom.model.traffic import CallTally

LOW_SPACE = 0.1  # A disk or a service with less than this share free is nearly full.
_ROOM_AGAIN = 0.12


def is_nearly_full(total: int, free: int, was_before: bool = False) -> bool:
    """With `was_before`, the limit is a little higher, so that events do not come and go at it."""
    return free < total * (_ROOM_AGAIN if was_before else LOW_SPACE)


class ServiceState(enum.Enum):
    HEALTHY = "healthy"
    DEGRADED = "degraded"  # it serves, with fewer copies than it should have
    RECOVERING = "recovering"  # a copy is catching up, or a new primary is starting
    UNAVAILABLE = "unavailable"


class NodeStatus(msgspec.Struct, frozen=True, kw_only=True):
    member: Member
    up: bool
    draining: bool
    detail: str  # why it is down
    total_bytes: int
    free_bytes: int
    etcd_trouble: str = ""  # why its etcd member does not vote, if the node is up and has one
    sick: str = ""  # what was measured, if it is kept out for being sick
    disks: tuple[DiskStatus, ...] = ()  # none if it is down, or runs the first release


class CopyStatus(msgspec.Struct, frozen=True, kw_only=True):
    node: str
    in_sync: bool
    path: str
    condition: Condition | None  # None: its node did not answer
    detail: str
    catch_up: CatchUp | None
    counters: dict[str, int]


class ServiceStatus(msgspec.Struct, frozen=True, kw_only=True):
    service: Service
    state: ServiceState
    reason: str  # why it is not healthy
    needs: tuple[str, ...]  # the nodes that it waits for
    used_bytes: int
    copies: tuple[CopyStatus, ...]
    total_bytes: int = 0  # 0 if the primary has not said
    free_bytes: int = 0
    snapshots: SnapshotFigures | None = None
    quotas: tuple[QuotaFigures, ...] = ()  # the fullest
    clients: tuple[str, ...] = ()  # who follows it, as "CREDENTIAL on HOST"
    traffic: CallTally | None = None  # all calls that the primary's plex has answered


class DeletedService(msgspec.Struct, frozen=True):
    """One whose plexes are still kept."""

    service: Service
    kept_until_ns: int


class Relay(msgspec.Struct, frozen=True):
    """A client that cannot use its link to a primary, and goes through another node."""

    client: str  # its host
    service: str  # the service's name
    via: str
    primary: str


class Status(msgspec.Struct, frozen=True, kw_only=True):
    master: str | None
    paused: str
    unrecorded: tuple[str, ...]  # names of the services whose records the store has lost
    warnings: tuple[str, ...]
    nodes: tuple[NodeStatus, ...]
    services: tuple[ServiceStatus, ...]
    relays: tuple[Relay, ...] = ()
    deleted: tuple[DeletedService, ...] = ()  # the latest last
    keeps_deleted: bool = False  # every node that is up can keep a deleted service's plexes

    @property
    def healthy(self) -> bool:
        """Whether every service is healthy, and a master and etcd stand by for the next failure."""
        whole = all(each.state is ServiceState.HEALTHY for each in self.services)
        voting = not any(node.etcd_trouble for node in self.nodes)
        return whole and voting and self.master is not None and not self.unrecorded
