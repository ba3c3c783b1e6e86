"""The volume, read-only and straight from its attributes pages, while its metadata is rebuilt."""

from fom.base.buffer import Buffer
from goldrush.om.log import Callback, Log, Space
from goldrush.protocol import rows
from goldrush.protocol.records import BLOCK, Position, Record
from goldrush.protocol.view import View, totals_of
from goldrush.volume.repair.degraded_view import DegradedView


class InterimLog:
    """A `Log` whose only records are the server's own, which end with the epoch.

    Its leases are those of the epoch's real log, as another plex could be promoted and rebuilt.
    """

    read_only = True

    def __init__(self, log: Log, pages: DegradedView) -> None:
        self.epoch = log.epoch
        self.view: View = pages
        self.old_leases_end = log.old_leases_end
        self.position = Position(log.epoch, 0)
        self._log = log
        self._pages = pages
        start = rows.EpochStart(log.epoch, Position(0, 0), after_loss=True)
        self.append(Record({rows.key_of(rows.EPOCHS, log.epoch): rows.encode(start)}))

    def has_room(self) -> bool:
        return True

    def space(self) -> Space:
        return Space(totals_of(self._pages).blocks * BLOCK, 0)

    def mirrors_lacking(self, capability: str) -> list[str]:
        return self._log.mirrors_lacking(capability)

    def preload(self, data: Buffer, callback: Callback) -> bool:
        return False

    def append(self, record: Record, data: Buffer = b"") -> None:
        self.position = Position(self.epoch, self.position.number + 1)
        for key, value in record.rows.items():
            if value is None:
                self._pages.rows.pop(key, None)
            else:
                self._pages.rows[key] = value

    def when_room(self, callback: Callback) -> None:
        callback()

    when_committed = when_synced = when_room

    def when_readable(self, callback: Callback) -> None:
        self._log.when_readable(callback)

    def lease_left(self) -> float:
        return self._log.lease_left()

    async def load(self, ino: int, first: int, count: int) -> None:
        await self._pages.load(ino, first, count)
