"""The cluster's decisions and observations, as the store keeps them."""

import enum

import msgspec


class Cause(enum.Enum):
    """The evidence of why a node or a plex went out of service."""

    SILENCE = "silence"  # its heartbeats stopped: cable, power or a hang
    RESET = "reset"  # its machine refused connections, so the process had ended
    DISK = "disk"
    PROGRAM = "program"  # the service's own code failed
    LOST_DATA = "lost-data"  # its folder was empty or half copied
    RESTART = "restart"  # it started again, on the same boot of its machine
    REBOOT = "reboot"  # it came back with another boot id
    PLANNED = "planned"
    OPERATOR = "operator"  # a stale copy was promoted, or the records were rebuilt


class EventKind(enum.Enum):
    MASTER = "master"
    NODE_DOWN = "node-down"
    NODE_UP = "node-up"
    MEMBERSHIP = "membership"
    CREATED = "created"
    CHANGED = "changed"
    DELETED = "deleted"
    FAILOVER = "failover"  # a new epoch, planned or not
    UNAVAILABLE = "unavailable"  # the primary is lost, and no plex can take over
    RESUMED = "resumed"  # ends the outage that FAILOVER or UNAVAILABLE began
    KEPT = "kept"  # the primary was accused, and stays
    PLACED = "placed"
    OUT_OF_SYNC = "out-of-sync"
    IN_SYNC = "in-sync"
    PAUSED = "paused"
    UNPAUSED = "unpaused"
    NOTE = "note"


class Operator(msgspec.Struct, frozen=True):
    """Who gave an order: the credential, and the address from which it connected."""

    name: str
    serial: int
    host: str


class Event(msgspec.Struct, frozen=True, omit_defaults=True):
    kind: EventKind
    text: str
    number: int = 0  # counts from 1, with no gaps
    time_ns: int = 0  # the master's time of day
    service: str = ""
    service_id: str = ""
    epoch: int = 0
    node: str = ""  # the one that it is about; in an outage, the one that was lost
    cause: Cause | None = None
    seconds: float | None = None  # RESUMED: the outage. OUT_OF_SYNC: the wait. MASTER: its uptime
    steps: dict[str, float] = {}  # seconds of each step of a failover so far; some overlap
    term: int = 0  # the master's
    steady: float = 0.0  # the master's steady clock
    boot_id: str = ""  # on MASTER: the boot that this clock counts from
    clean: bool = False  # on NODE_UP: its last run ended on request
    stall: bool = False  # Calls waited with no failover. A NOTE has a client's wait in `seconds`.
    operator: Operator | None = None  # if it is the result of an order
