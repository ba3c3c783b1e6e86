"""The interface between serving calls and mirroring them: a volume as its primary sees it."""

from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple, Protocol

from fom.base.buffer import Buffer
from goldrush.protocol.records import Position, Record
from goldrush.protocol.view import View

Callback = Callable[[], None]


class Space(NamedTuple):
    """Bytes, on the fullest plex. `free` leaves out a reserve, and what records have claimed."""

    total: int
    free: int


class Log(Protocol):
    """One epoch of one primary, from when every in-sync plex has its first record.

    A callback runs at once if its condition holds already, and never if the epoch ends first.
    Those of one kind run in the order in which they were given.
    """

    epoch: int
    view: View
    old_leases_end: float  # on this machine's clock: when no earlier primary's lease can be left

    @property
    def position(self) -> Position:
        """The newest record."""

    @property
    def read_only(self) -> bool:
        """Whether the metadata is being rebuilt, so that programs' changes must be refused."""

    def has_room(self) -> bool:
        """Whether to take more changes now. Small bookkeeping records may be appended anyway."""

    def when_room(self, callback: Callback) -> None: ...

    def space(self) -> Space: ...

    def mirrors_lacking(self, capability: str) -> list[str]:
        """The nodes that are sent records now, and did not announce this capability."""

    def preload(self, data: Buffer, callback: Callback) -> bool:
        """Send a record's data ahead to the mirrors on whose links it would hold other records up.

        Returns False if there is none. Otherwise the callback runs once they have it or are lost.
        """

    def append(self, record: Record, data: Buffer = b"") -> None:
        """Send a record to the mirrors, journal it, and show it in `view`. Keeps no `data`."""

    def when_committed(self, callback: Callback) -> None:
        """Once all records so far are as safe as the volume's durability asks."""

    def when_synced(self, callback: Callback) -> None:
        """Once all records so far are on every in-sync disk."""

    def when_readable(self, callback: Callback) -> None:
        """Once all records so far are committed, and a read lease held at or after this call."""

    def lease_left(self) -> float:
        """Seconds left of the read lease. Asking renews it in the background, if it is ageing."""

    async def load(self, ino: int, first: int, count: int) -> None:
        """Load the blocks of a CacheMiss, from another plex if need be. May raise Unreadable."""


class Server(Protocol):
    """The code that answers mounts from a primary's log."""

    async def serve(self, log: Log, steps: Mapping[str, float]) -> None:
        """Until cancelled. `steps` says how long the start of the epoch took."""

    async def repair_tree(self, inos: Collection[int], note: Callable[[int, str], None]) -> None:
        """While it serves, repair what is wrong with these inodes, and `note` each repair."""
