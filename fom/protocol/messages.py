"""What failover managers say to each other, to clients and to operators."""

import enum

import msgspec

from fom.base.identity import Role
from fom.config import Member
from fom.ledger.statement import Correction, Statement
from fom.model.disks import DiskStatus
from fom.model.events import Cause, Event, Operator
from fom.model.memory import NodeMemory
from fom.model.orders import KEEPS_DELETED, Command, Order
from fom.model.records import ClusterRecord, ServiceEntry, Stamp, Viability
from fom.model.service import Condition, PlexStatus, Service, Stall
from fom.model.status import Relay, Status
from fom.model.traffic import CallTally
from fom.protocol.health import Echo, Suspicion, Vitals
from fom.rpc.generation import Generation
from fom.rpc.message import Endpoint, Message

# The capability of a node that reports its own certificate in its Inspection.
OWN_CERTIFICATE = "own-certificate"


class Stage(enum.IntEnum):
    RUNNING = 0
    LEAVING = 1  # it is about to stop, and wants its duties taken over
    GONE = 2


class Beat(Message[None]):
    """Sent to every node that has dialled this one: each heartbeat, and at once on a change."""

    incarnation: int  # new with every start of the process
    term: int = 0  # the highest that it knows of
    leads: bool = False  # it is that term's master
    hears_master: bool = False
    informed: bool = False  # it has had the records since it started
    stage: Stage = Stage.RUNNING
    vitals: Vitals | None = None  # None from a release that takes no part in finding sick hosts
    suspicions: tuple[Suspicion, ...] = ()
    doubts: tuple[str, ...] = ()  # the nodes that did not finish its latest round of probes


class Follow(Message[None]):
    """Subscribe to all records and then to each change, or end the subscription."""

    following: bool


class Update(Message[None]):
    entries: tuple[ServiceEntry, ...] = ()
    cluster: ClusterRecord | None = None
    viability: Viability | None = msgspec.field(default=None, name="outlook")
    complete: bool = False  # with the updates before it, this makes all the records


class StallReport(msgspec.Struct, frozen=True, array_like=True):
    """A primary's latest stall. Its times are on the clock of `NodeReport.sent_at`."""

    id: int
    stall: Stall
    began: float
    ended: float | None = None


class PlexReport(msgspec.Struct, frozen=True, array_like=True):
    condition: Condition
    epoch: int = 0
    detail: str = ""
    crashed: bool = False  # FAILED by an error of the program, not of the disk
    resumed_epoch: int = 0
    steps: dict[str, float] = {}  # of resuming in that epoch
    needs: tuple[str, ...] = ()  # see `PlexStatus`
    stall: StallReport | None = None
    moving: bool = False  # It is about to stop for a moment, to move to another disk.

    @property
    def is_unusable(self) -> bool:
        return self.condition is Condition.UNUSABLE

    @property
    def is_opening(self) -> bool:
        return self.condition is Condition.STARTING and self.epoch == 0


class NodeReport(Message[None], tag="Report"):
    """A node's whole state, sent to the master whenever it changes."""

    node: str
    incarnation: int
    boot_id: str
    leaving: bool
    lost: tuple[str, ...]  # the nodes that it does not hear
    plexes: dict[str, PlexReport]  # by service id
    idle_folders: tuple[str, ...]  # ids of plexes that it has on disk and does not run
    total_bytes: int
    free_bytes: int
    relay: str = ""  # the node that passed it on
    clean_start: bool = False  # its last run ended on request
    # What it announces to its peers. A relay of the first release drops this field.
    knows: tuple[str, ...] = ()
    sent_at: float = 0.0  # on its own steady clock
    etcd_trouble: str | None = None  # see `MemberHealth.verdict`

    remembered: ClusterRecord | None = None  # its own record, if the master's lacks some of it
    disks: tuple[DiskStatus, ...] = ()  # only if it has several
    removed_disks: tuple[str, ...] = ()  # their paths


class OrderResult(msgspec.Struct, frozen=True):
    decided: bool  # False: no master was reached, and the order may or may not have taken effect
    refusal: str = ""


class Submit(Message[OrderResult]):
    token: int  # the same in a retry, so that the order takes effect once
    order: Order
    serial: int | None = None  # of the operator's certificate
    operator: Operator | None = None


class CertificateUse(msgspec.Struct, frozen=True):
    role: Role
    name: str
    serial: int
    host: str
    expires: float

    @property
    def holder(self) -> str:
        return f"the {self.role.value} {self.name}"


class PlexDetail(msgspec.Struct, frozen=True):
    status: PlexStatus
    path: str
    counters: dict[str, int]
    lasted: float = 0.0  # seconds for which it has been starting, if it is
    traffic: dict[str, CallTally] = {}


class Inspection(msgspec.Struct, frozen=True):
    plexes: dict[str, PlexDetail]
    orphans: tuple[str, ...]  # names of the services that it has on disk with no record
    expiries: dict[str, float]  # `certificates` by their holder, for the first release
    total_bytes: int
    free_bytes: int
    etcd_trouble: str = ""
    relays: tuple[Relay, ...] = ()  # the clients that go through it
    certificates: tuple[CertificateUse, ...] = ()
    clients: dict[str, tuple[str, ...]] = {}  # by service id; see `ServiceStatus.clients`
    disks: tuple[DiskStatus, ...] = ()
    unheard: tuple[str, ...] = ()  # the nodes whose heartbeats it has lost


class Inspect(Message[Inspection]):
    pass


class RecallRecords(Message[tuple[ServiceEntry, ...]], tag="Recall"):
    """Asks for the records that a node has saved beside its plexes."""


class GetLedger(Message[Statement]):
    """Of one service or of all, with the latest `limit` outages. The master answers it."""

    name: str | None
    limit: int


class CorrectLedger(Message[bool]):
    change: Correction


LEDGER = (GetLedger, CorrectLedger)
PEER = Endpoint(
    "fom.peer",
    frozenset({Role.NODE}),
    (Follow, NodeReport, Submit, Inspect, RecallRecords, *LEDGER),
    (Beat, Update),
    capabilities=(KEEPS_DELETED, OWN_CERTIFICATE),
)


class Ping(Message[bool]):
    """Answers whether the node is in touch with a master."""


class GetMembers(Message[tuple[Member, ...]]):
    """Answers with the cluster's nodes, as far as this one knows."""


class GetTime(Message[int]):
    """Answers with the node's time of day, in nanoseconds."""


class Watch(Message[None]):
    name: str
    service_id: str  # once known: a new service of the same name is not the same


class Accuse(Message[None]):
    epoch: int
    reason: str


class Waited(Message[None]):
    """The client's calls could not reach the primary for this long, until just now."""

    seconds: float


class Found(Message[None]):
    service: Service
    serial: int
    deleted: bool
    viability: Stamp = msgspec.field(name="outlook")
    waiting: str
    failed: str
    cluster: Stamp
    members: tuple[Member, ...]
    generation: Generation | None = None


class Missing(Message[None]):
    text: str


class WatchCatalog(Message[None]):
    """Ask for a `Catalog` now, and whenever it changes."""


class CatalogEntry(msgspec.Struct, frozen=True, array_like=True):
    name: str
    id: str
    kind: str
    settings: bytes


class Catalog(Message[None]):
    """All the services that the client's credential allows."""

    entries: tuple[CatalogEntry, ...]
    members: tuple[Member, ...]
    generation: Generation | None


DIRECTORY = Endpoint(
    "fom.directory",
    frozenset(Role),
    (Ping, GetTime, GetMembers, Watch, Accuse, Waited, Echo, WatchCatalog),
    (Found, Missing, Catalog),
)


class Execute(Message[OrderResult]):
    token: int
    command: Command


class ChangeVoter(Message[OrderResult]):
    """Add a node's member to the cluster's own etcd, or remove it."""

    member: Member
    joining: bool


class GetStatus(Message[Status]):
    pass


class GetEvents(Message[tuple[Event, ...]]):
    """The first `limit` events after that number; with None, the last `limit` of all."""

    after: int | None
    limit: int


class Survey(msgspec.Struct, frozen=True):
    entries: tuple[ServiceEntry, ...]  # the newest that any node has, of each service
    absent: tuple[str, ...]  # the nodes that did not answer


class GetSurvey(Message[Survey]):
    pass


class GetMemory(Message[NodeMemory]):
    """Asks one node what its own disk holds. It needs no master and no store."""

    disks: tuple[str, ...] = ()  # paths of its disks that other nodes remember


class GetStored(Message[dict[str, int]]):
    """Answers with the serial of each service record that is in the store, by its id."""


class PrepareRecovery(Message[None]):
    """The first step of a recovery. Every survivor must have answered it before the second."""

    generation: int


class Refound(Message[None]):
    """The second step: leave the old store, and found a new one with the nodes of this record."""

    cluster: ClusterRecord
    entries: tuple[ServiceEntry, ...]


class AddDisk(Message[bool]):
    """This and the next two are orders to the node that is called. Each answers True."""

    path: str


class DrainDisk(Message[bool]):
    path: str
    draining: bool


class RemoveDisk(Message[bool]):
    path: str
    giving_up: tuple[str, ...]  # It is refused if the disk holds the plex of any other service.
    replacing: bool = False  # Go on with whatever is mounted there now, as a new disk.


DISKS = (AddDisk, DrainDisk, RemoveDisk)
RECOVERY = (GetMemory, GetStored, PrepareRecovery, Refound)
ADMIN = Endpoint(
    "fom.admin",
    frozenset({Role.ADMIN}),
    (Ping, Execute, *LEDGER, ChangeVoter, GetStatus, GetEvents, GetSurvey, *RECOVERY, *DISKS),
)


def cause_of(report: PlexReport) -> Cause | None:
    """Why a plex cannot serve, if it cannot."""
    if report.condition is Condition.UNUSABLE:
        return Cause.LOST_DATA
    if report.condition is Condition.FAILED:
        return Cause.PROGRAM if report.crashed else Cause.DISK
    return None
