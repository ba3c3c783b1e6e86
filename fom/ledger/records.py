"""What the ledger keeps in the store.

Times are on the ledger's own clock: seconds since it was opened, which never jump. A service's
time in service is that clock less its birth, so passing time costs one write for all services.
"""

import enum

import msgspec

from fom.model.events import Cause


class Blame(enum.Enum):
    """What an outage is put down to."""

    DISK = "disk"
    HARDWARE = "hardware"
    NETWORK = "network"
    SOFTWARE = "software"
    OPERATOR = "operator"
    POWER = "power"
    LIKELY_POWER = "likely_power"
    PLANNED = "planned"


class Tally(msgspec.Struct, frozen=True):
    count: int = 0
    seconds: float = 0.0

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(self.count + other.count, self.seconds + other.seconds)


class Absence(msgspec.Struct, omit_defaults=True):
    """A node's latest absence. How it comes back is the best evidence of why it went."""

    since: float
    lost: Cause | None  # how it was seen to go; None if no master was there to see it
    until: float | None = None
    back: Cause | None = None
    clean: bool = False  # it had stopped on request
    removed: bool = False


class LedgerOutage(msgspec.Struct, omit_defaults=True):
    number: int  # counts from 1 in each account
    began: float
    began_ns: int  # the time of day, as a label
    node: str
    seen: Cause | None  # the first evidence; None if only the primary missed a mirror
    blame: Blame
    evidence: str
    ended: float | None = None
    failover: bool = False  # another plex carried on, so this was only a pause
    by_pause: bool = False  # it would serve, but for the cluster's pause
    absence: float | None = None  # `since` of the node's absence that explains it
    sequel: str = ""  # what that absence showed
    corrected: bool = False  # an operator chose the blame, and no evidence changes it
    waiting: float = 0.0  # seconds of it spent waiting for parts
    deferred: float = 0.0  # and those for which the repair was put off
    note: str = ""

    def seconds(self, now: float) -> float:
        return max(0.0, (now if self.ended is None else self.ended) - self.began)


class Sums(msgspec.Struct, omit_defaults=True):
    downtime: dict[Blame, float] = {}
    waiting: float = 0.0
    deferred: float = 0.0
    pauses: Tally = Tally()  # of unplanned failovers

    def add(self, outage: LedgerOutage, now: float) -> None:
        seconds = outage.seconds(now)
        self.downtime[outage.blame] = self.downtime.get(outage.blame, 0.0) + seconds
        self.waiting += outage.waiting
        self.deferred += outage.deferred
        if outage.failover and outage.ended is not None and outage.blame is not Blame.PLANNED:
            self.pauses += Tally(1, seconds)


class Lag(msgspec.Struct, frozen=True):
    """A plex that is out of sync."""

    since: float
    empty: bool  # it has to be copied whole


class Account(msgspec.Struct, omit_defaults=True):
    """One service. Its counters are `earlier` plus its outages, so a correction is one edit."""

    name: str
    born: float
    applied: int = 0  # the last event that it shows
    outages: list[LedgerOutage] = []  # the latest, oldest first; only the last can be open
    earlier: Sums = msgspec.field(default_factory=Sums)
    lags: dict[str, Lag] = {}
    catch_ups: Tally = Tally()
    rebuilds: Tally = Tally()

    @property
    def open(self) -> LedgerOutage | None:
        return self.outages[-1] if self.outages and self.outages[-1].ended is None else None

    def sums(self, now: float) -> Sums:
        sums = msgspec.structs.replace(self.earlier, downtime=dict(self.earlier.downtime))
        for outage in self.outages:
            sums.add(outage, now)
        return sums


class NodeHistory(msgspec.Struct, omit_defaults=True):
    """Totals over all nodes, from which reliability is predicted."""

    seconds_up: float = 0.0
    failures: int = 0
    repairs: Tally = Tally()
    disk_failures: int = 0


class ClockReading(msgspec.Struct, frozen=True):
    """One master's clocks at one instant."""

    clock: str = ""  # names a node and a boot: steady times compare only within one
    term: int = 0
    steady: float = 0.0
    wall_ns: int = 0


class ClusterAccount(msgspec.Struct, omit_defaults=True):
    """The part of the ledger that is not about one service."""

    now: float = 0.0
    reading: ClockReading = ClockReading()  # at `now`
    applied: int = 0
    term_began: float = 0.0
    dark_since: float = 0.0  # the last that the ledger heard of the term before
    blackout: bool = False  # this term's master was not running then
    paused: bool = False
    up: list[str] = []
    sick: list[str] = []  # nodes whose disk failure has been counted
    absences: dict[str, Absence] = {}
    nodes: NodeHistory = msgspec.field(default_factory=NodeHistory)
