"""What the failover manager gives to one plex of a service, and asks of a kind of service."""

from collections.abc import Awaitable, Callable, Mapping
from pathlib import Path
from typing import Protocol

from fom.base.timings import Timings
from fom.machine import Machine
from fom.model.memory import CopyOnDisk
from fom.model.service import Ask, PlexStatus, Service
from fom.model.traffic import Traffic
from fom.rpc.connection import Connection, Handler
from fom.rpc.message import Endpoint, Refused


class Host(Protocol):
    """All that one plex sees of the cluster. It is narrow, so that a plex can run in a worker."""

    machine: Machine
    timings: Timings
    cluster_id: str
    node: str
    path: Path  # the plex's folder; it may not exist yet

    @property
    def service(self) -> Service:
        """The newest record that this node has seen. Its version never goes back."""

    @property
    def paused(self) -> bool:
        """Whether a critical service is lost, so that the cluster must change nothing."""

    @property
    def stopping(self) -> bool:
        """Whether the plex should now stop cleanly, and return from `Kind.run`."""

    def is_down(self, node: str) -> bool:
        """Whether to go on without a node: its heartbeats are lost, or it is kept out as sick."""

    def nodes_lacking(self, capability: str) -> list[str]:
        """The nodes that could hold a plex, and did not announce this when they were last heard.

        A node that has not been heard since this one started is among them.
        """

    async def changed(self) -> None:
        """Wait until `service`, `paused`, `stopping` or `is_down` may have changed."""

    def listen(self, endpoint: Endpoint, accept: Callable[[Connection], Handler]) -> None:
        """Take this service's connections on an endpoint, until `Kind.run` ends and closes them.

        `accept` may raise Refused. Credentials that may not use the service never reach it.
        """

    async def dial(self, node: str, endpoint: Endpoint, handler: Handler) -> Connection:
        """Connect to this service's plex on another node. Raises ConnectionLost or Refused."""

    async def ask(self, change: Ask) -> Service:
        """Have the master change the record, waiting for a master and a store if need be.

        `service` is at least as new as the answer. Raises Refused if the change no longer applies.
        """

    def publish(self, status: PlexStatus) -> None:
        """Say how the plex is. A primary that is UNUSABLE or FAILED is failed over."""

    def count(self, source: Callable[[], Mapping[str, int]]) -> None:
        """Give the function that reads the plex's counters, for `status` and the metrics."""

    def measure(self, source: Callable[[], Traffic]) -> None:
        """Give the function that reads the latencies and the bytes of the plex's calls."""

    def record_event(self, text: str) -> None:
        """Add a line to the cluster's events."""

    def record_resumed(self, epoch: int, steps: Mapping[str, float]) -> None:
        """Say that calls flow again in a new epoch, and how many seconds each step took."""


def for_own_users(
    host: Host, accept: Callable[[Connection], Handler]
) -> Callable[[Connection], Handler]:
    """Wrap `accept` so that it refuses credentials that may not use the host's service."""

    def guarded(connection: Connection) -> Handler:
        if not connection.peer.may_use(host.service.name):
            raise Refused(f"the credential {connection.peer.name} is not for {host.service.name}")
        return accept(connection)

    return guarded


class Kind(Protocol):
    """A kind of service.

    It may also have `capabilities`, a tuple of names that nodes announce, and `examine`, which is
    an `Examiner`. Without that, any directory that is not empty counts as a usable copy.
    """

    name: str

    async def run(self, host: Host) -> None:
        """Run one plex, as primary or mirror as the record says, until `host.stopping`.

        An exception marks this plex alone as FAILED, and it is run again after a pause.
        """


def capabilities_of(kind: Kind) -> tuple[str, ...]:
    return tuple(getattr(kind, "capabilities", ()))


# Tells what a plex's directory holds, or None if nothing, with a timeout for the disk. It must
# change nothing, since the plex may be running.
Examiner = Callable[[Machine, Path, float], Awaitable[CopyOnDisk | None]]


def examiner_of(kind: Kind) -> Examiner | None:
    return getattr(kind, "examine", None)
