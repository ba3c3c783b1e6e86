"""Answers the mounts that read the change feed, and keeps them waiting while nothing happens."""

import errno
import os
from collections import Counter
from functools import partial
from typing import Any

from fom.rpc.connection import Request
from goldrush.om.log import Log
from goldrush.om.serving.feed.store import Feed
from goldrush.om.serving.session import Session
from goldrush.om.serving.timers import CoalescedTimer, Timers
from goldrush.protocol import rows
from goldrush.protocol.feed import (
    MAX_PAGE_BYTES,
    Action,
    FeedPage,
    FeedRow,
    PathStep,
    Place,
    ReadFeed,
    Route,
    SeenChange,
    StoredChange,
    decode_feed_row,
)
from goldrush.protocol.records import Position
from goldrush.protocol.snapshots.snapshot_rows import FIRST_SNAPSHOT_INO
from goldrush.protocol.view import has_record

MAX_WAITING = 256  # reads of one session
GATHER_SECONDS = 0.02  # after a change, so that a burst of them shares one answer
_ROWS_PER_PAGE = 512


class FeedReaders:
    """Invariant: a page shows only committed records, so that no failover takes a change back."""

    def __init__(self, feed: Feed, log: Log, timers: Timers) -> None:
        self._feed = feed
        self._log = log
        self._timers = timers
        self._waiting: dict[Request[Any], tuple[Session, ReadFeed]] = {}
        self._counts: Counter[int] = Counter()  # of those, by session
        feed.on_change = CoalescedTimer(timers, GATHER_SECONDS, self._look_again).ask

    def read(self, session: Session, request: Request[Any], message: ReadFeed) -> None:
        if session.snapshot or message.under >= FIRST_SNAPSHOT_INO:
            return request.reply(FeedPage(Position(0, 0), error=errno.EROFS))
        self._feed.note_reader()
        if self._counts[session.id] >= MAX_WAITING:
            return request.reply(FeedPage(Position(0, 0), error=errno.EMFILE))
        self._waiting[request] = session, message
        self._counts[session.id] += 1
        self._look(request, may_wait=message.after is not None)
        if request in self._waiting:
            self._timers.after(message.patience, partial(self._look, request, may_wait=False))
        return None

    def _look_again(self) -> None:
        for request in list(self._waiting):
            self._look(request, may_wait=True)

    def _look(self, request: Request[Any], *, may_wait: bool) -> None:
        if request not in self._waiting:
            return
        session, message = self._waiting[request]
        page = self._page(session, message)
        is_quiet = not (page.changes or page.missed) and page.cursor == self._log.position
        if is_quiet and may_wait and request.connection.is_open:
            message.after = page.cursor
            return
        del self._waiting[request]
        self._counts -= Counter([session.id])
        self._answer(session, request, page)

    def _answer(self, session: Session, request: Request[Any], page: FeedPage) -> None:
        session.when_readable(self._log, request, partial(request.reply, page))

    def _page(self, session: Session, message: ReadFeed) -> FeedPage:
        present, after = self._log.position, message.after
        if after is None:
            return FeedPage(present)
        if not self._can_go_on_from(after):
            return FeedPage(present, missed=True)
        page, room = FeedPage(after, []), MAX_PAGE_BYTES
        found = self._feed.rows_after(after, _ROWS_PER_PAGE)
        for position, value in found:
            row = decode_feed_row(value)
            changes = _seen_in(row, message, session)
            room -= len(rows.encode(changes))
            if room < 0 and page.changes:
                return page
            page.cursor, page.missed = position, row.incomplete or room < 0
            page.changes += changes if room >= 0 else []
            if page.missed:
                return page
        if len(found) < _ROWS_PER_PAGE:
            page.cursor = present
        return page

    def _can_go_on_from(self, cursor: Position) -> bool:
        is_kept = self._feed.since <= cursor <= self._log.position and cursor.number >= 0
        return is_kept and cursor.number < 1 << 63 and has_record(self._log.view, cursor)


def _seen_in(row: FeedRow, message: ReadFeed, session: Session) -> list[SeenChange]:
    seen = []
    for stored in row.changes:
        change, ino = stored, stored.route[-1].ino
        if change.replaced == message.under:
            route = (PathStep(message.under, b""),)
            change, ino = StoredChange(Action.DELETE, change.kind, route), message.under
        if ino == message.under and change.action in (Action.CREATE, Action.MOVE):
            continue  # A watch follows its directory.
        place, old_place = _place(change.route, message), _place(change.old_route, message)
        if place or old_place:
            seen.append(
                SeenChange(
                    change.action,
                    ino,
                    change.kind,
                    place,
                    old_place,
                    change.replaced,
                    row.time,
                    row.host,
                    row.session == session.id,
                )
            )
    return seen


def _place(route: Route, message: ReadFeed) -> Place | None:
    """Where a route ends, if that is under the watched directory and the reader may see it."""
    top = next((at for at, step in enumerate(route) if step.ino == message.under), None)
    if top is None:
        return None
    if top == len(route) - 1:
        return Place(0, b".")
    if (reader := message.reader) is not None:
        for step in route[top:]:
            if step.rights and not step.rights.allow(os.R_OK | os.X_OK, reader.uid, reader.groups):
                return None
    return Place(route[-2].ino, b"/".join(step.name for step in route[top + 1 :]))
