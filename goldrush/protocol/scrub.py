"""The messages with which an operator has a primary scrub its volume, and the scrub's report."""

import msgspec

from fom.base.identity import Role
from fom.rpc.message import Endpoint, Message

LAST_SCRUB = b"s"  # the one row of its table: when the last scrub ended, in nanoseconds since 1970

DEFAULT_RATE = 100 << 20  # bytes a second, on each plex
MIN_RATE = 64 << 10
MAX_LISTED = 100  # of each kind of finding


class Finding(msgspec.Struct, frozen=True):
    path: str
    what: str


class ScrubReport(msgspec.Struct):
    finished: bool = False
    stage: str = "waiting for another scrub"
    share: float = 0.0  # how much of the stage is done
    read_bytes: int = 0
    checked: list[str] = []  # nodes
    unchecked: dict[str, str] = {}  # nodes, each with the reason
    repaired_blocks: int = 0
    repaired_other: int = 0  # attributes pages, and stretches of a journal
    recopied: list[str] = []  # nodes whose rows were damaged, or differed
    restarts: int = 0  # how often the primary changed meanwhile
    damage_count: int = 0  # how much damage remains
    damage: list[Finding] = []
    repaired_tree: int = 0  # records
    tree_repairs: list[Finding] = []

    @property
    def is_clean(self) -> bool:
        return self.finished and not self.damage_count and not self.unchecked


class Scrub(Message[None]):
    """Begin a scrub, which ends with the connection. Only a serving primary accepts it."""

    rate: int


class Look(Message[ScrubReport]):
    """Ask for the scrub's report so far."""


SCRUBBING = Endpoint("scrubbing", frozenset({Role.ADMIN}), to_server=(Scrub, Look))
