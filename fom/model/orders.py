"""What nodes and operators may ask of the master."""

import msgspec

from fom.config import Member
from fom.model.records import ServiceEntry
from fom.model.service import AdmitPlex, DropPlex, Formatted, HandOver, NewEpoch


class _Order(msgspec.Struct, frozen=True, tag=True):
    pass


class Barrier(_Order, frozen=True):
    """Changes nothing. Once it is answered, the asking node's records are current."""


class PlexAsk(_Order, frozen=True):
    service_id: str
    node: str
    ask: Formatted | DropPlex | AdmitPlex | NewEpoch | HandOver


class Note(_Order, frozen=True):
    service_id: str
    node: str
    text: str


class Accusation(_Order, frozen=True):
    """A client could not reach the primary of `epoch`."""

    service_id: str
    epoch: int
    client: str
    reason: str
    waited: float = 0.0  # If set, the trouble is over, and calls had waited this long.


class CreateService(_Order, frozen=True, tag="Create"):
    id: str
    name: str
    kind: str
    settings: bytes
    copies: int
    critical: bool


class Configure(_Order, frozen=True):
    """None leaves a value as it is. New settings replace `old_settings`, or are refused."""

    name: str
    copies: int | None = None
    critical: bool | None = None
    settings: bytes | None = None
    old_settings: bytes | None = None


class Move(_Order, frozen=True):
    name: str
    node: str


class Delete(_Order, frozen=True):
    name: str


class ForcePromote(_Order, frozen=True):
    """Make a stale plex the primary. `epoch` is the one that the operator was shown."""

    name: str
    node: str
    epoch: int
    check_only: bool = False


class Restore(_Order, frozen=True):
    """Put back a record that the store has lost."""

    entry: ServiceEntry


class Drain(_Order, frozen=True):
    node: str
    draining: bool


class AddNode(_Order, frozen=True):
    member: Member


class RemoveNode(_Order, frozen=True):
    node: str
    check_only: bool = False


class Revoke(_Order, frozen=True):
    serials: tuple[int, ...]
    name: str


Command = (
    CreateService
    | Configure
    | Move
    | Delete
    | ForcePromote
    | Restore
    | Drain
    | AddNode
    | RemoveNode
    | Revoke
)
Order = Command | Barrier | PlexAsk | Note | Accusation
