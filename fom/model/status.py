"""How the cluster is, as operators see it."""

import enum

import msgspec

from fom.config import Member
from fom.model.service import CatchUp, Condition, Service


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
    sick: str = ""  # what was measured, if it is kept out for being sick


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


class Status(msgspec.Struct, frozen=True, kw_only=True):
    master: str | None
    paused: str
    unrecorded: tuple[str, ...]  # names of the services whose records the store has lost
    warnings: tuple[str, ...]
    nodes: tuple[NodeStatus, ...]
    services: tuple[ServiceStatus, ...]

    @property
    def healthy(self) -> bool:
        """Whether every service is healthy, and a master stands by for the next failure."""
        whole = all(each.state is ServiceState.HEALTHY for each in self.services)
        return whole and self.master is not None and not self.unrecorded
