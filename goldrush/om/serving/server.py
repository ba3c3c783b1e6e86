"""Where mounts' connections arrive. It outlives epochs, and holds mounts until theirs begins."""

from collections import Counter
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from typing import Any

import trio

from fom.client.binding import KeepAlive
from fom.model.host import Host
from fom.rpc.connection import Connection, Request
from fom.rpc.message import ConnectionLost
from goldrush.fs import changes, tree
from goldrush.om.log import Log
from goldrush.om.serving.changes import ChangeHandler
from goldrush.om.serving.queries import query
from goldrush.om.serving.repair.repairer import TreeRepairer
from goldrush.om.serving.session import InFlightCall, Session
from goldrush.om.serving.session_table import SessionTable
from goldrush.om.serving.state import EpochState
from goldrush.protocol import calls, rows
from goldrush.protocol.calls import Answer
from goldrush.protocol.sessions import FILES, Attach, Detach, Renew
from goldrush.protocol.settings import Settings
from goldrush.protocol.view import CacheMiss, PlexFailure, Unreadable

MAX_ATTACHES = 2  # on one connection: the second follows the news of an expiry


class FileServer:
    def __init__(self, host: Host) -> None:
        self.serving: tuple[EpochState, SessionTable] | None = None
        self.counts: Counter[str] = Counter()
        self.links: dict[_MountConnection, None] = {}
        self._host = host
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
                state = EpochState(self._host, log, nursery, self.counts)
                if tree.find_inode(log.view, rows.ROOT) is None and not log.read_only:
                    edit = state.new_edit()
                    changes.make_root(edit, state.settings)
                    state.append(edit)
                roster = SessionTable(state)
                self.serving = state, roster
                nursery.start_soon(state.agenda.run)
                for link in list(self.links):
                    link.attach()
                await roster.resumed.wait()
                step = "lease wait" if began < log.old_leases_end <= clock.now() else "rebinding"
                self._host.record_resumed(log.epoch, {**steps, step: clock.now() - began})
                await self._follow_settings(state)
        except* PlexFailure:
            pass  # whoever runs this hears of it from the plex
        finally:
            self.serving = None
            for link in list(self.links):
                link.end_epoch(log.epoch)
        await trio.sleep_forever()

    async def repair_tree(self, inos: Collection[int], note: Callable[[int, str], None]) -> None:
        if self.serving is not None:
            state, roster = self.serving
            await roster.resumed.wait()  # until then there may be leases that it cannot recall
            await TreeRepairer(state, note).repair(inos)

    async def _follow_settings(self, state: EpochState) -> None:
        while True:
            stored = self._host.service.settings
            state.settings = Settings.decode(stored)
            if state.settings.raw_size is not None and not state.log.read_only:
                await _grow_disk(state, state.settings.raw_size)
            while self._host.service.settings == stored:
                await self._host.changed()


async def _grow_disk(state: EpochState, size: int) -> None:
    while True:
        edit = state.new_edit()
        try:
            changes.grow_disk(edit, size)
        except CacheMiss as cold:
            with suppress(Unreadable):
                await state.log.load(cold.ino, cold.first, cold.count)
        else:
            state.leases.recall_from_others(None, edit.before)
            if state.gates.first_closed(edit.before) is None:
                if edit.after:
                    state.append(edit)
                return
        await trio.sleep(state.host.timings.heartbeat)


class _MountConnection:
    """One mount's connection."""

    def __init__(self, front: FileServer, connection: Connection) -> None:
        self._front = front
        self._connection = connection
        self._held: tuple[Request[Any], Attach] | None = None
        self._session: Session | None = None
        self._attaches = 0
        front.links[self] = None

    def handle(self, request: Request[Any]) -> None:
        message, session, serving = request.message, self._session, self._front.serving
        self._front.counts[type(message).__name__] += 1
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
        else:
            session.silent = False
            with suppress(PlexFailure):  # the mount retries with the next primary
                self._dispatch(*serving, session, request)

    def closed(self, why: ConnectionLost) -> None:
        del self._front.links[self]

    def attach(self) -> None:
        """An Attach counts only in the epoch that it names, as its locks may have changed since."""
        if self._held is None or self._front.serving is None or not self._connection.is_open:
            return
        (request, message), (state, roster) = self._held, self._front.serving
        if message.epoch < state.log.epoch:
            self._connection.close("its epoch is over")
        elif message.epoch == state.log.epoch:
            self._held = None
            with suppress(PlexFailure):
                self._session = roster.attach(request, message)

    def end_epoch(self, epoch: int) -> None:
        if self._held is None or self._held[1].epoch <= epoch:
            self._connection.close("its epoch is over")

    def _dispatch(
        self, state: EpochState, roster: SessionTable, session: Session, request: Request[Any]
    ) -> None:
        message = request.message
        if isinstance(message, calls.Change):
            ChangeHandler(state, InFlightCall(session, request, message)).attempt()
        elif isinstance(message, calls.Query):
            query(state, InFlightCall(session, request, message, message.longest_reply()))
        elif isinstance(message, calls.Sync):
            call, answer = (
                InFlightCall(session, request, message),
                Answer(state.log.position.number),
            )
            state.log.when_synced(lambda: call.answer(answer))
        elif isinstance(message, calls.SetLock | calls.TestLock):
            state.locks.request(session, request, message)
        elif isinstance(message, calls.LowerLock):
            state.locks.lower(session, request, message)
        elif isinstance(message, calls.CancelLock):
            state.locks.cancel(session, message)
        elif isinstance(message, Renew):
            roster.renew(session, request, message)
        elif isinstance(message, Detach):
            roster.end(session)
        else:
            self._connection.close("it is attached already")
