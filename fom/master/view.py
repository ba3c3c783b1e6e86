"""The plain values that the master decides from."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from fom.base.timings import Timings
from fom.config import Member
from fom.model.events import Cause, Event, EventKind
from fom.model.records import ServiceEntry, Sickness
from fom.model.service import Condition, Service
from fom.peers.heartbeats import Loss
from fom.protocol.messages import NodeReport, PlexReport, cause_of
from fom.rpc.message import Capability, capability_name


@dataclass(frozen=True)
class NodeView:
    """What the master knows of a node. With neither a loss nor a report, it decides nothing."""

    member: Member
    loss: Loss | None = None
    report: NodeReport | None = None
    draining: bool = False
    steady_for: float = 0.0  # seconds since it was last lost
    clock_offset: float = 0.0  # by which the master's steady clock is ahead of its own
    sickness: Sickness | None = None  # why it is kept out, if it is
    diagnosis: Sickness | None = None  # why it looks sick at this moment, if it does
    doubted_by: tuple[str, ...] = ()  # the nodes whose latest probes find fault with it
    well_for: float = 0.0  # seconds for which it has been heard, and nobody has suspected it

    @property
    def settled(self) -> bool:
        """Whether it is up, and means to stay in service."""
        is_up = self.report is not None and not self.report.leaving
        return is_up and not self.draining and self.sickness is None

    @property
    def is_leaving(self) -> bool:
        return self.report is not None and self.report.leaving

    def knows(self, capability: Capability) -> bool:
        """Whether its report names this capability, or this message of the peers' endpoint."""
        return self.report is not None and capability_name(capability) in self.report.knows

    def has_lost(self, other: str) -> bool:
        return self.report is not None and other in self.report.lost


@dataclass(frozen=True)
class ClusterView:
    """What the master knows of the cluster at one instant. Decisions read it, and no clock."""

    nodes: Mapping[str, NodeView]
    timings: Timings
    term: int
    now: float
    wall_ns: int
    failed_since: Mapping[tuple[str, str], float]  # by service id and node

    def plex(self, service: Service, node: str) -> PlexReport | None:
        report = self.nodes[node].report if node in self.nodes else None
        return None if report is None else report.plexes.get(service.id)

    def loss(self, service: Service, node: str) -> Loss | None:
        """Why a plex is out of service, if it is."""
        if node not in self.nodes:
            return Loss(Cause.OPERATOR, "is no longer in the cluster", self.now)
        if (loss := self.nodes[node].loss) is not None:
            return loss
        plex = self.plex(service, node)
        if plex is None or (cause := cause_of(plex)) is None:
            return None
        since = self.failed_since.get((service.id, node), self.now)
        return Loss(cause, f"has a copy that is {plex.condition.value} ({plex.detail})", since)

    def too_old_for(self, service: Service) -> list[str]:
        """The nodes whose reports lack a capability that the service's primary says it needs."""
        primary = self.plex(service, service.primary)
        if primary is None or not primary.needs:
            return []
        return [
            name
            for name, node in self.nodes.items()
            # A relay of the first release drops the capabilities, so its reports prove nothing.
            if node.report is not None
            and not node.report.relay
            and not all(map(node.knows, primary.needs))
        ]

    def is_current(self, service: Service, node: str) -> bool:
        """Whether a plex is in sync, and at work in the present epoch."""
        plex = self.plex(service, node)
        return (
            node in service.in_sync
            and plex is not None
            and plex.epoch == service.epoch
            and plex.condition in (Condition.SERVING, Condition.FOLLOWING)
        )


class Load:
    """How many primaries and plexes each node has."""

    def __init__(self, services: Iterable[Service] = ()) -> None:
        self.primaries: Counter[str] = Counter()
        self.plexes: Counter[str] = Counter()
        self.pairs: Counter[tuple[str, str]] = Counter()  # by primary and mirror
        for service in services:
            self.add(service)

    def add(self, service: Service, weight: int = 1) -> None:
        self.primaries[service.primary] += weight
        for node in service.plexes:
            self.plexes[node] += weight
            self.pairs[service.primary, node] += weight


class ServiceChange(NamedTuple):
    """A decision, and the event that says why."""

    entry: ServiceEntry
    event: Event | None


def about(
    service: Service,
    kind: EventKind,
    text: str,
    node: str = "",
    cause: Cause | None = None,
    steps: Mapping[str, float] | None = None,
    seconds: float | None = None,
) -> Event:
    return Event(
        kind,
        text,
        service=service.name,
        service_id=service.id,
        epoch=service.epoch,
        node=node,
        cause=cause,
        seconds=seconds,
        steps=dict(steps or {}),
    )
