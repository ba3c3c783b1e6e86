"""Keeps the change feed's rows: adds one to each record, trims the oldest, and turns it off."""

import struct
from collections.abc import Callable

from goldrush.fs.edit import Edit
from goldrush.om.log import Log
from goldrush.om.serving.feed.describe import Describer, Indescribable
from goldrush.om.serving.session import Session
from goldrush.om.serving.timers import CoalescedTimer, Timers
from goldrush.protocol import client_rows, rows
from goldrush.protocol.feed import FEED, FEED_HEAD, FeedHead, FeedRow, decode_feed_head
from goldrush.protocol.records import Position, Record
from goldrush.protocol.view import View

MAX_FEED_BYTES = 16 << 20
MAX_ROW_BYTES = 24 << 10
IDLE_TICK_SECONDS, IDLE_TICKS = 10.0, 6  # The feed goes off when nobody has read it for that long.
_TRIM_ROWS = 512  # deleted by one record


class Feed:
    """Invariant: while the feed is on, it describes every record after `since` that changed a file.

    Whenever that would stop being true, `since` moves up, and so readers learn that they missed
    something.
    """

    def __init__(self, log: Log, timers: Timers) -> None:
        self.on_change: Callable[[], None] = lambda: None
        self._log = log
        self._describer = Describer(log.view)
        self._trim = CoalescedTimer(timers, 0.0, self._trim_some)
        self._tick = CoalescedTimer(timers, IDLE_TICK_SECONDS, self._count_idleness)
        self._idle_ticks = 0
        stored = log.view.get(FEED_HEAD)
        self.is_on = stored is not None
        self._head = decode_feed_head(stored) if stored else FeedHead(log.epoch, log.position)
        if self.is_on:
            if not was_kept_until(log.view, self._head.epoch, log.epoch):
                self._head = FeedHead(log.epoch, log.position)
            self._head.epoch = log.epoch
            self._store_head()
            self._tick.ask()
        self._trim.ask()

    @property
    def since(self) -> Position:
        return self._head.since

    def note_reader(self) -> None:
        """Turn the feed on, or keep it on."""
        self._idle_ticks = 0
        if not self.is_on:
            self.is_on = True
            self.interrupt()
            self._tick.ask()

    def interrupt(self) -> None:
        """Start afresh, telling all readers that they missed changes.

        Whatever changes files other than through `EpochState.append` must call this afterwards.
        """
        if self.is_on:
            self._head = FeedHead(self._log.epoch, self._next_position())
            self._describer.forget_routes()
            self._store_head()
            self._trim.ask()
            self.on_change()

    def add_to(self, edit: Edit, changer: Session | None) -> None:
        """Describe an edit in its own record, which must be the next that is appended."""
        row = FeedRow(
            edit.now, changer.id if changer else 0, changer.row.host if changer else "", []
        )
        room = MAX_ROW_BYTES
        try:
            for change in self._describer.changes(edit):
                if (room := room - len(rows.encode(change))) < 0:
                    raise Indescribable
                row.changes.append(change)
        except Indescribable:
            row.incomplete = True
        self._describer.finish(edit)
        if row.changes or row.incomplete:
            value = edit.rows[client_rows.key(FEED, *self._next_position())] = rows.encode(row)
            self._head.size += len(value)
            edit.rows[FEED_HEAD] = rows.encode(self._head)
            if self._head.size > MAX_FEED_BYTES:
                self._trim.ask()
            self.on_change()

    def rows_after(self, position: Position, limit: int) -> list[tuple[Position, bytes]]:
        start = client_rows.key(FEED, *position) + b"\0"
        found = self._log.view.scan(start, client_rows.span(FEED)[1], limit)
        return [(Position(*struct.unpack_from(">QQ", key, len(FEED))), row) for key, row in found]

    def _next_position(self) -> Position:
        return Position(self._log.epoch, self._log.position.number + 1)

    def _store_head(self) -> None:
        self._log.append(Record({FEED_HEAD: rows.encode(self._head) if self.is_on else None}))

    def _trim_some(self) -> None:
        """Delete the rows that no reader can use, and the oldest if there are too many."""
        head, gone = self._head, []
        is_full = head.size > MAX_FEED_BYTES
        for position, value in self.rows_after(Position(0, 0), _TRIM_ROWS):
            if self.is_on and position > head.since:
                if not is_full or head.size < MAX_FEED_BYTES * 7 // 8:
                    break
                head.since, head.size = position, head.size - len(value)
            gone.append(client_rows.key(FEED, *position))
        if gone:
            kept = rows.encode(head) if self.is_on else None
            self._log.append(Record({**dict.fromkeys(gone), FEED_HEAD: kept}))
            self._log.when_committed(self._trim.ask)

    def _count_idleness(self) -> None:
        """Ticks count only while this primary can serve, because only then can anyone read."""
        self._idle_ticks += 1
        if self._idle_ticks <= IDLE_TICKS:
            self._log.when_readable(self._tick.ask)
        else:
            self.is_on = False
            self._store_head()
            self._trim.ask()


def was_kept_until(view: View, kept: int, epoch: int) -> bool:
    """Whether no file can have changed between the epoch that last kept the feed and this one.

    A primary of the first release keeps no feed. One that keeps it says so before any change.
    """
    start = _start_of(view, epoch)
    while start is not None and start.previous.epoch > kept:
        last, start = start.previous, _start_of(view, start.previous.epoch)
        if start is not None and last.number != start.previous.number + 1:
            return False
    return start is not None and start.previous.epoch == kept


def _start_of(view: View, epoch: int) -> rows.EpochStart | None:
    stored = view.get(rows.key_of(rows.EPOCHS, epoch))
    return None if stored is None else rows.decode_epoch(stored)
