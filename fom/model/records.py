"""What the master keeps in the store, and pushes to every node."""

from collections.abc import Iterable
from typing import NamedTuple

import msgspec

from fom.config import Member
from fom.model.events import Cause
from fom.model.service import Service

# A cluster's generation is the high part of its masters' terms. So everything that a master of a
# later generation writes is newer by its stamp, also to a release that knows of no generations.
GENERATION_SHIFT = 30


class Stamp(NamedTuple):
    """Orders what masters have written: first by the master's term, then by its own count."""

    term: int = 0
    serial: int = 0


class Outage(msgspec.Struct, frozen=True):
    """An interruption of a service. It is stored, so that a later master can record its end."""

    cause: Cause
    node: str
    epoch: int  # the one that was interrupted
    began_ns: int
    term: int
    began_at: float  # on the steady clock of that term's master
    steps: dict[str, float]
    stranded: bool = False  # no plex could take over, and the events say so


class ToldStall(msgspec.Struct, frozen=True):
    """The latest stall of a service that the events tell of."""

    id: int
    is_open: bool  # they do not tell of its end yet


class ServiceEntry(msgspec.Struct, frozen=True, omit_defaults=True):
    """A service's record, and the master's plans for it."""

    service: Service
    serial: int = 1  # grows with every change, of the plans too
    deleted: bool = False  # kept for a while, so that absent nodes learn of it
    wanted: str = ""  # the node that should become primary
    pinned: bool = False  # an operator chose its place, so balancing leaves it alone
    retiring: tuple[str, ...] = ()  # plexes that go once others have replaced them
    outage: Outage | None = None
    disputed: bool = False  # its primary and a mirror accuse each other, and the events say so
    stall: ToldStall | None = None
    kept_until_ns: int = 0  # if deleted: the time of day until which its plexes are not erased


class Presence(msgspec.Struct, frozen=True):
    """What the master last recorded about a node, so that it can tell what has changed."""

    boot_id: str
    incarnation: int
    up: bool


class Sickness(msgspec.Struct, frozen=True):
    """Why a host is taken to be sick."""

    cause: Cause  # DISK, or SILENCE for its link or its processor
    reason: str  # what was measured, against what
    stalled: float = 0.0  # seconds for which no work had passed when this was found


class Eviction(msgspec.Struct, frozen=True):
    """The last time that a host was kept out for being sick."""

    sickness: Sickness
    count: int = 1  # how often that has happened lately
    ended_ns: int = 0  # when it was let back in, or 0 while it is still out


class ClusterRecord(msgspec.Struct, frozen=True):
    """The cluster-wide state. Members are kept as changes to the list in the config."""

    stamp: Stamp = Stamp()
    added: tuple[Member, ...] = ()
    removed: tuple[str, ...] = ()
    draining: tuple[str, ...] = ()
    revoked: tuple[int, ...] = ()  # certificates' serial numbers
    next_number: int = 1
    presence: dict[str, Presence] = {}
    troubles: dict[str, tuple[str, ...]] = {}  # by node: the kinds that the events have told of
    evictions: dict[str, Eviction] = {}
    origin: int = 0  # random, and new whenever the store had lost this record; see `memory.py`
    inherited: Stamp = Stamp()  # of the newest record of another origin that was merged into it
    secret: bytes = b""  # known to nodes and administrators; see `fom/rpc/generation.py`
    # By node: the paths of its further disks, in case its first disk is wiped.
    disks: dict[str, tuple[str, ...]] = {}

    @property
    def generation(self) -> int:
        """0 at first, and higher after each recovery from the loss of most nodes."""
        return self.stamp.term >> GENERATION_SHIFT

    @property
    def sick(self) -> dict[str, Sickness]:
        """The hosts that are kept out now."""
        return {name: each.sickness for name, each in self.evictions.items() if not each.ended_ns}

    def members(self, configured: Iterable[Member]) -> dict[str, Member]:
        everyone = {member.name: member for member in (*configured, *self.added)}
        return {name: member for name, member in everyone.items() if name not in self.removed}


class Viability(msgspec.Struct, frozen=True):
    """What the master concludes from the nodes' health. It is not stored."""

    stamp: Stamp = Stamp()
    paused: str = ""  # why the cluster must change nothing
    failed: dict[str, str] = {}  # by service id: why its calls should fail rather than wait
    unrecorded: tuple[str, ...] = ()  # ids of services that run on, though the store has lost them


def holders(service: Service) -> tuple[str, ...]:
    """The nodes that run a plex: one that is no longer wanted runs until it is out of sync."""
    return (*service.plexes, *(node for node in service.in_sync if node not in service.plexes))


def is_short_of_space(total_bytes: int, free_bytes: int) -> bool:
    """Whether a node needs the space that the plexes of deleted services take."""
    return free_bytes < min(total_bytes // 10, 10 << 30)
