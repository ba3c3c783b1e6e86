"""Tells an operator who uses the volume and who holds its locks, and evicts a mount on request."""

import functools
import heapq
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import islice
from typing import Any

from fom.rpc.connection import Connection, Request
from fom.rpc.message import ConnectionLost
from goldrush.om.meter import OTHER_FILES, Tally, Window
from goldrush.om.serving.session import Session
from goldrush.om.serving.session_table import SessionTable
from goldrush.om.serving.state import EpochState
from goldrush.protocol.activity import (
    MAX_LOCKS_LISTED,
    Activity,
    ClientActivity,
    Evict,
    FileActivity,
    LockUse,
    Observe,
)
from goldrush.protocol.locks import TO_THE_END, Lock, execution_ino
from goldrush.protocol.view import PlexFailure, path_of

MAX_WINDOWS = 16  # Each adds to the cost of every call while it lasts.
MAX_PATH = 1024  # characters; a longer path is shown by its end


class ActivityCaller:
    """One operator's connection. It is closed when the epoch that it began in ends."""

    def __init__(
        self,
        state: EpochState,
        session_table: SessionTable,
        connection: Connection,
        on_closed: Callable[[], object],
    ) -> None:
        self._state = state
        self._session_table = session_table
        self._connection = connection
        self._on_closed = on_closed
        self._window: Window | None = None

    def handle(self, request: Request[Any]) -> None:
        state, message = self._state, request.message
        if isinstance(message, Evict):
            self._evict(request, message.client)
        elif self._window is not None or len(state.meter.windows) >= MAX_WINDOWS:
            request.refuse(f"{MAX_WINDOWS} others are looking at this volume; close some of them")
        else:
            assert isinstance(message, Observe)
            window = self._window = Window(state.timers.now())
            state.meter.windows.append(window)
            state.timers.after(message.seconds, lambda: self._report(request, message, window))

    def closed(self, why: ConnectionLost) -> None:
        self._close_window()
        self._on_closed()

    def _close_window(self) -> None:
        if self._window is not None:
            self._state.meter.windows.remove(self._window)
            self._window = None

    def _evict(self, request: Request[bool], client: str) -> None:
        state, caller = self._state, self._connection
        session = next((s for s in state.sessions.values() if _id_of(s.id) == client), None)
        if session is None:
            return state.log.when_readable(lambda: request.reply(False))
        if not session.evicted:
            where = f"{session.row.host}:{session.path}" if session.path else session.row.host
            state.host.record_event(
                f"the credential {caller.peer.name} (serial {caller.peer.serial:x}), from "
                f"{caller.remote_host}, evicted the mount on {where}"
            )
        return self._session_table.evict(session, lambda: request.reply(True))

    def _report(self, request: Request[Activity], message: Observe, window: Window) -> None:
        self._close_window()
        if self._connection.is_open:
            with suppress(PlexFailure):  # The epoch is about to end.
                request.reply(self._activity(message, window))

    def _activity(self, message: Observe, window: Window) -> Activity:
        state = self._state
        seconds = state.timers.now() - window.began if message.seconds else 0.0

        @functools.cache
        def path(ino: int) -> str:
            whole = "(other files)" if ino == OTHER_FILES else path_of(state.log.view, ino)
            return whole if len(whole) <= MAX_PATH else "…" + whole[-MAX_PATH:]

        busiest = heapq.nlargest(message.files, window.files.items(), key=lambda f: f[1].seconds)
        locks = tuple(islice(self._locks(path), MAX_LOCKS_LISTED if message.locks else 0))
        return Activity(
            rates=window.total.rates(seconds),
            clients=tuple(
                self._client(session, window.sessions[session.id], seconds)
                for session in state.sessions.values()
            ),
            files=tuple(FileActivity(path(ino), tally.rates(seconds)) for ino, tally in busiest),
            locks=locks,
            more_locks=state.locks.count_all() - len(locks),
        )

    def _client(self, session: Session, tally: Tally, seconds: float) -> ClientActivity:
        connection = session.connection
        if session.evicted:
            state = "evicted"
        elif connection is None or not connection.is_open:
            state = "disconnected"
        else:
            state = "silent" if self._session_table.is_silent(session) else "attached"
        held, waiting = self._state.locks.counts_of(session)
        return ClientActivity(
            id=_id_of(session.id),
            host=session.row.host,
            state=state,
            address=connection.remote_host if connection else "",
            path=session.path,
            credential=connection.peer.name if connection else "",
            version=session.version,
            read_only=session.read_only,
            locks=held,
            waiting_locks=waiting,
            rates=tally.rates(seconds),
        )

    def _locks(self, path: Callable[[int], str]) -> Iterator[LockUse]:
        now = self._state.timers.now()
        for session, ino, lock, waiting_since in self._state.locks.listing():
            is_program = ino == execution_ino(ino)
            yield LockUse(
                path=path(ino ^ execution_ino(0) if is_program else ino),
                state="reserved" if lock is None else "holds" if waiting_since is None else "waits",
                client=_id_of(session),
                host=self._state.sessions[session].row.host,
                waited_seconds=None if waiting_since is None else now - waiting_since,
                **({} if lock is None else _describe(lock, is_program)),
            )


def _describe(lock: Lock, is_program: bool) -> dict[str, Any]:
    return {
        "kind": "exec" if is_program else "flock" if lock.flock else "fcntl",
        "mode": lock.mode.name.lower(),
        "start": lock.start,
        "end": None if lock.end == TO_THE_END else lock.end,
        "pid": lock.pid,
    }


def _id_of(session: int) -> str:
    return f"{session:016x}"
