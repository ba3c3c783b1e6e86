"""What nodes and operators may ask of the master."""

import msgspec

from fom.config import Member
from fom.model.records import ServiceEntry
from fom.model.service import AdmitPlex, DropPlex, Formatted, HandOver, NewEpoch

# The capability of keeping a deleted service's plexes. Nodes without it erase them at once.
KEEPS_DELETED = "keeps-deleted"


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
    settings_change: str = ""  # how the two differ, in words, since the master cannot read them


class Move(_Order, frozen=True):
    name: str
    node: str


class Delete(_Order, frozen=True):
    name: str
    keep_seconds: float = 0.0  # for how long its plexes are kept, so that it can be undeleted
    service_id: str = ""  # if given, the order is refused unless the name still stands for it


class Undelete(_Order, frozen=True):
    service_id: str
    name: str


class Erase(_Order, frozen=True):
    """Stop keeping the plexes of a deleted service."""

    service_id: str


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
    | Undelete
    | Erase
    | ForcePromote
    | Restore
    | Drain
    | AddNode
    | RemoveNode
    | Revoke
)
Order = Command | Barrier | PlexAsk | Note | Accusation


def needs_kept_plexes(command: Command) -> bool:
    """Whether a command may be given only if every node has KEEPS_DELETED."""
    match command:
        case Delete():
            return bool(command.keep_seconds)
        case Restore():
            return command.entry.deleted
    return isinstance(command, Undelete | Erase)
