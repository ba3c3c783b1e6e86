"""Accepts mounts' connections, and passes each call to the code that answers it."""

import errno
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from typing import Any

import trio

from fom.client.binding import KeepAlive
from fom.client.calls import LEAST_WEIGHT, WINDOW
from fom.model.host import Host
from fom.rpc.connection import Connection, Request
from fom.rpc.message import ConnectionLost, Refused
from goldrush.fs import changes, tree
from goldrush.fs.snapshots.browsing import BrowsingView
from goldrush.om.log import Log
from goldrush.om.meter import Meter
from goldrush.om.serving.changes import ChangeHandler
from goldrush.om.serving.observer import ActivityCaller
from goldrush.om.serving.queries import query
from goldrush.om.serving.repair.repairer import TreeRepairer
from goldrush.om.serving.session import InFlightCall, Session
from goldrush.om.serving.session_table import SessionTable
from goldrush.om.serving.snapshots.service import SnapshotCaller, SnapshotService
from goldrush.om.serving.state import EpochState
from goldrush.om.serving.subtrees.admission import is_for_a_part
from goldrush.om.serving.subtrees.commands import QuotaCaller, QuotaCommands
from goldrush.om.serving.write_behind.batches import BatchHandler
from goldrush.om.serving.write_behind.grants import GrantHandler
from goldrush.protocol import calls, rows
from goldrush.protocol.activity import ACTIVITY
from goldrush.protocol.calls import Answer
from goldrush.protocol.feed import FeedPage, ReadFeed
from goldrush.protocol.locks import file_of_lock
from goldrush.protocol.quotas.calls import QUOTAS
from goldrush.protocol.records import Position
from goldrush.protocol.sessions import FILES, Attach, Detach, FollowSize, Renew
from goldrush.protocol.settings import Settings
from goldrush.protocol.snapshots.snapshot_calls import SNAPSHOTTING
from goldrush.protocol.snapshots.snapshot_rows import FIRST_SNAPSHOT_INO
from goldrush.protocol.view import CacheMiss, PlexFailure, Unreadable
from goldrush.protocol.write_behind import Acquire, SendQueued

MAX_ATTACHES = 2  # on one connection: the second follows the news of an expiry
_SHOW_FILES = (calls.Change, calls.Query, FollowSize)


class FileServer:
    """Lives as long as the plex. A mount that arrives early waits here until its epoch begins.

    Invariant: a call is answered only in the epoch to which its connection was attached.
    """

    def __init__(self, host: Host) -> None:
        self.serving: tuple[EpochState, SessionTable] | None = None
        self.counts: Counter[str] = Counter()
        self.links: dict[_MountConnection, None] = {}
        self.meter = Meter(host.machine.clock.now)
        self._host = host
        self._observers: dict[Connection, None] = {}
        host.listen(ACTIVITY, self._accept_observer)
        self._snapshots: SnapshotService | None = None
        host.listen(SNAPSHOTTING, lambda connection: SnapshotCaller(self._snapshots, connection))
        self._quotas: QuotaCommands | None = None
        host.listen(QUOTAS, self._accept_quota_caller)
        host.listen(FILES, lambda connection: _MountConnection(self, connection))

    def counters(self) -> dict[str, int]:
        """How many of each call have arrived, and the intents and recalls that they caused."""
        return dict(self.counts)

    async def serve(self, log: Log, steps: Mapping[str, float]) -> None:
        """Be the primary of one epoch, until cancelled."""
        clock = self._host.machine.clock
        began = clock.now()
        try:
            async with trio.open_nursery() as nursery:
                state = EpochState(self._host, log, nursery, self.counts, self.meter)
                if tree.find_inode(log.view, rows.ROOT) is None and not log.read_only:
                    edit = state.new_edit()
                    changes.make_root(edit, state.settings)
                    state.append(edit)
                session_table = SessionTable(state)
                self.serving = state, session_table
                nursery.start_soon(state.timers.run)
                for link in list(self.links):
                    link.attach()
                await session_table.resumed.wait()
                step = "lease wait" if began < log.old_leases_end <= clock.now() else "rebinding"
                self._host.record_resumed(log.epoch, {**steps, step: clock.now() - began})
                if not log.read_only:
                    self._snapshots = SnapshotService(state, nursery, self._resume_calls)
                    self._quotas = QuotaCommands(
                        state.boundaries, state.terms.paused, log, self._host, nursery
                    )
                    nursery.start_soon(state.boundaries.run)
                try:
                    await self._follow_settings(state)
                finally:  # before the nursery closes, in which it starts tasks
                    self._snapshots = self._quotas = None
        except* PlexFailure:
            pass  # The plex itself reports its failure to whoever runs this.
        finally:
            self.serving = None
            for link in list(self.links):
                link.end_epoch(log.epoch)
            for observer in self._observers:
                observer.close("its epoch is over")
        await trio.sleep_forever()

    async def repair_tree(self, inos: Collection[int], note: Callable[[int, str], None]) -> None:
        if self.serving is not None:
            state, session_table = self.serving
            await (
                session_table.resumed.wait()
            )  # until then there may be leases that it cannot recall
            while self._snapshots is None:
                await trio.sleep(self._host.timings.heartbeat)
            async with self._snapshots.catalog.turn():  # so that no restore runs meanwhile
                await TreeRepairer(state, note).repair(inos)

    def _resume_calls(self) -> None:
        for link in list(self.links):
            link.resume()

    def _accept_observer(self, connection: Connection) -> ActivityCaller:
        if self.serving is None:
            raise Refused(f"{self._host.node} does not serve it just now")
        self._observers[connection] = None
        return ActivityCaller(*self.serving, connection, lambda: self._observers.pop(connection))

    def _accept_quota_caller(self, connection: Connection) -> QuotaCaller:
        self._observers[connection] = None
        return QuotaCaller(self._quotas, connection, lambda: self._observers.pop(connection))

    async def _follow_settings(self, state: EpochState) -> None:
        while True:
            stored = self._host.service.settings
            state.settings = Settings.decode(stored)
            if state.settings.raw_size is not None and not state.log.read_only:
                await _grow_disk(state, state.settings.raw_size)
            while self._host.service.settings == stored:
                await self._host.changed()
            state.terms.recall_all(None, lambda: None)  # They were granted under the old settings.


async def _grow_disk(state: EpochState, size: int) -> None:
    while True:
        edit = state.new_edit()
        try:
            changes.grow_disk(edit, size)
        except CacheMiss as miss:
            with suppress(Unreadable):
                await state.log.load(miss.ino, miss.first, miss.count)
        else:
            state.leases.recall_from_others(None, edit.before)
            if state.barriers.first_closed(edit.before) is None and not state.holds_calls:
                if edit.after:
                    state.append(edit)
                return
        await trio.sleep(state.host.timings.heartbeat)


def _sync(state: EpochState, call: InFlightCall[calls.Sync]) -> None:
    def sync() -> None:
        answer = Answer(state.log.position.number)
        state.log.when_synced(lambda: call.answer(answer))

    session, ino, terms = call.session, call.message.ino, state.terms
    if not terms.by_session or not (
        terms.recall_all(session, sync)
        if ino in (0, session.top)
        else terms.holds_up(session, [ino], sync)
    ):
        sync()


def _read_feed(state: EpochState, session: Session, request: Request[Any], asked: ReadFeed) -> None:
    """A new watcher starts after all changes that have returned, and so after the queued ones."""

    def read() -> None:
        if request.connection.is_open:
            state.feed_readers.read(session, request, asked)

    if asked.after is not None or not state.terms.recall_all(None, read):
        read()


def _is_out_of_bounds(state: EpochState, session: Session, message: object) -> bool:
    """For the messages that name an inode, and are neither changes nor queries."""
    assert session.confinement is not None
    match message:
        case calls.SetLock(lock) | calls.TestLock(lock):
            ino = file_of_lock(lock.ino)
        case FollowSize(ino, size) if size is not None:
            pass
        case ReadFeed(under=ino):
            pass
        case _:
            return False
    in_snapshot = session.snapshot or ino >= FIRST_SNAPSHOT_INO
    view = BrowsingView(state.history, session.snapshot) if in_snapshot else state.view
    return not 0 < ino < 1 << 63 or session.confinement.admitted(view, ino) is None


def _refuse_as_stale(state: EpochState, session: Session, request: Request[Any]) -> None:
    answer: object = Answer(state.log.position.number, errno.ESTALE)
    if isinstance(request.message, ReadFeed):
        answer = FeedPage(Position(0, 0), error=errno.ESTALE)
    session.when_readable(state.log, request, lambda: request.reply(answer))


class _MountConnection:
    """One mount's connection."""

    def __init__(self, server: FileServer, connection: Connection) -> None:
        self._server = server
        self._connection = connection
        self._held: tuple[Request[Any], Attach] | None = None
        self._session: Session | None = None
        self._attaches = 0
        self._has_recalled = False  # whether its Attach has waited for other mounts' queues
        self._waiting: list[Request[Any]] = []  # calls that wait for the end of a restore
        self._waiting_weight = 0
        server.links[self] = None
        connection.resets_if_clogged = True

    def handle(self, request: Request[Any]) -> None:
        message, session, serving = request.message, self._session, self._server.serving
        self._server.counts[type(message).__name__] += 1
        if session is not None and session.renumbering is not None:
            session.renumbering.incoming(message)
        if isinstance(message, KeepAlive):
            request.reply(None)
        elif isinstance(message, Attach) and session is None and self._attaches < MAX_ATTACHES:
            self._attaches += 1
            self._held = request, message
            self.attach()
        elif (
            session is None
            or serving is None
            or session.must_drain
            or not serving[1].resumed.is_set()
        ):
            self._connection.close("a call came before the mount was attached")
        elif serving[0].holds_calls and not session.snapshot and isinstance(message, _SHOW_FILES):
            self._hold(request)
        else:
            session.unresponsive = False
            with suppress(PlexFailure):  # the mount retries with the next primary
                self._dispatch(*serving, session, request)

    def closed(self, why: ConnectionLost) -> None:
        del self._server.links[self]

    def attach(self) -> None:
        """An Attach counts only in the epoch that it names, as its locks may have changed since."""
        if self._held is None or self._server.serving is None or not self._connection.is_open:
            return
        (request, message), (state, session_table) = self._held, self._server.serving
        if message.epoch < state.log.epoch:
            self._connection.close("its epoch is over")
        elif message.epoch == state.log.epoch and not self._awaits_tree(state, message):
            self._held = None
            with suppress(PlexFailure):
                self._session = session_table.attach(request, message)

    def _awaits_tree(self, state: EpochState, message: Attach) -> bool:
        """A new session's path cannot be followed during a restore, or ahead of queued changes."""

        def recalled() -> None:
            self._has_recalled = True
            self.attach()

        return (
            message.session not in state.sessions
            and is_for_a_part(self._connection.peer, state.host.service.name, message)
            and (
                state.holds_calls
                or (not self._has_recalled and state.terms.recall_all(None, recalled))
            )
        )

    def resume(self) -> None:
        self.attach()
        waiting, self._waiting, self._waiting_weight = self._waiting, [], 0
        for request in waiting:
            if self._connection.is_open and self._server.serving and self._session:
                with suppress(PlexFailure):
                    self._dispatch(*self._server.serving, self._session, request)

    def _hold(self, request: Request[Any]) -> None:
        request.data = memoryview(bytes(request.data))
        self._waiting.append(request)
        is_call = not isinstance(request.message, FollowSize)
        self._waiting_weight += max(len(request.data), LEAST_WEIGHT) if is_call else 1
        if self._waiting_weight > 2 * WINDOW:
            self._connection.close("too many calls at once")

    def end_epoch(self, epoch: int) -> None:
        if self._held is None or self._held[1].epoch <= epoch:
            self._connection.close("its epoch is over")

    def _dispatch(
        self,
        state: EpochState,
        session_table: SessionTable,
        session: Session,
        request: Request[Any],
    ) -> None:
        message = request.message
        if isinstance(message, calls.Change):
            ChangeHandler(state, InFlightCall(session, request, message)).start()
        elif isinstance(message, calls.Query):
            query(state, InFlightCall(session, request, message, message.longest_reply()))
        elif isinstance(message, calls.Sync):
            _sync(state, InFlightCall(session, request, message))
        elif isinstance(message, SendQueued):
            BatchHandler(state, session, request, message, session_table.evict).start()
        elif isinstance(message, Acquire):
            GrantHandler(state, InFlightCall(session, request, message)).attempt()
        elif session.confinement is not None and _is_out_of_bounds(state, session, message):
            _refuse_as_stale(state, session, request)
        elif isinstance(message, calls.SetLock | calls.TestLock):
            state.locks.request(session, request, message)
            state.meter.note(session.id, message, self._connection.heard_at, 0, 0)
        elif isinstance(message, calls.LowerLock):
            state.locks.lower(session, request, message)
            state.meter.note(session.id, message, self._connection.heard_at, 0, 0)
        elif isinstance(message, calls.CancelLock):
            state.locks.cancel(session, message)
        elif isinstance(message, FollowSize):
            state.leases.follow(session, message, tree.find_inode(state.log.view, message.ino))
            if message.size is not None:  # From now on each change must wait for this mount.
                state.terms.holds_up(session, [message.ino], lambda: None)
        elif isinstance(message, ReadFeed):
            _read_feed(state, session, request, message)
        elif isinstance(message, Renew):
            session_table.renew(session, request, message)
        elif isinstance(message, Detach):
            session_table.end(session)
        else:
            self._connection.close("it is attached already")
