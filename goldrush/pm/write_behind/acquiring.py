"""Decides when exclusive leases are worth asking for, and asks for them."""

import errno
from collections.abc import Callable
from typing import Any

from fom.base.backoff import Backoff
from fom.client.binding import KeepAlive
from fom.client.calls import Call, Unavailable
from fom.rpc.message import Refused
from goldrush.pm.session.session import MountSession
from goldrush.pm.session.stream import IDLE_SECONDS, ChangeStream
from goldrush.protocol import calls
from goldrush.protocol.calls import CallError
from goldrush.protocol.write_behind import (
    MAX_CREDIT,
    MAX_LISTED,
    MAX_NEW_INOS,
    Acquire,
    Granted,
    inos_in,
    names_in,
)

# A lease costs about one change, and a listing about one more for each so many names.
MIN_STREAK, NAMES_PER_CHANGE = 2, 64
WORTHWHILE_TERM = 16  # changes
FIRST_NEW_INOS = 16  # Numbers are never used twice, so a term starts with few.
CREDIT = MAX_CREDIT // 2


class Acquirer:
    """It asks during bursts of changes, and pauses after refusals and after terms that were short.

    So a mount that shares its files makes about as many calls as one without `-o writeback`.
    """

    def __init__(
        self, session: MountSession, stream: ChangeStream, now: Callable[[], float]
    ) -> None:
        self._session = session
        self._stream = stream
        self._now = now
        self._streak = 0  # changes that lacked a lease, with no long gap between them
        self._missed_at = self._paused_until = 0.0
        self._after_refusals = Backoff(0.005, 1.0)
        self._after_recalls = Backoff(0.005, 2.0, factor=4.0)
        stream.on_recall = self._recalled

    async def acquire_for(self, change: calls.Change, cost: int) -> None:
        """Get what the change lacks, if that seems worth it. The stream must not be closing."""
        session, stream = self._session, self._stream
        connection = session.binding.calls.connection
        if connection is None or not connection.knows(Acquire):
            return
        if (message := self._request_for(change, cost)) is None:
            return
        if not stream.term:
            stream.open()
        message.term = stream.term
        session.counts["Acquire"] += 1
        try:
            is_granted = await session.binding.calls.make(_AcquireCall(session, stream, message))
        except (Unavailable, Refused) as error:
            raise CallError(errno.EIO) from error
        if is_granted:
            self._after_refusals.reset()
        else:
            self._paused_until = self._now() + self._after_refusals.next_pause()

    def _request_for(self, change: calls.Change, cost: int) -> Acquire | None:
        stream, cache = self._stream, self._session.cache
        message = Acquire(0, inos_in(change), names_in(change), [], False, 0, 0)
        if isinstance(change, calls.Create) and not stream.new_inos:
            used = stream.next_number - stream.term if stream.term else 0
            message.new_inos = min(max(2 * used, FIRST_NEW_INOS), MAX_NEW_INOS)
        if stream.credit < max(cost, CREDIT // 4):
            message.credit = CREDIT
        lacks_inodes, entries = not stream.held.issuperset(message.inos), 0
        is_about_names = bool(message.names) or isinstance(change, calls.Create | calls.Link)
        directories = message.inos[:1] if isinstance(change, calls.Link) else message.inos
        for ino in directories if is_about_names else ():
            cached = cache.get(ino)
            named = (cached and cached.ino_named(name) for at, name in message.names if at == ino)
            lacks_file = any(each != 0 and each not in stream.held for each in named)
            lacks_inodes |= lacks_file
            size = cached.inode.entries if cached else 0
            lacks_names = not (cached and cached.is_complete())
            if size > MAX_LISTED and lacks_names:
                return None
            if size <= MAX_LISTED and (lacks_names or lacks_file):
                message.listed.append(ino)
                message.with_files |= lacks_file
                entries += size
        if lacks_inodes:
            return message if self._is_time_for(entries) else None
        return message if message.new_inos or stream.credit < cost else None

    def _is_time_for(self, entries: int) -> bool:
        now = self._now()
        self._streak = self._streak + 1 if now - self._missed_at < IDLE_SECONDS else 1
        self._missed_at = now
        is_in_burst = (
            self._streak + self._stream.is_open > MIN_STREAK - 1 + entries // NAMES_PER_CHANGE
        )
        return is_in_burst and now >= self._paused_until

    def _recalled(self, changes: int) -> None:
        if changes >= WORTHWHILE_TERM:
            self._after_recalls.reset()
        else:
            self._paused_until = self._now() + self._after_recalls.next_pause()


class _AcquireCall(Call[Any]):
    """Its result says whether it was granted. It counts only within the term that it names."""

    def __init__(self, session: MountSession, stream: ChangeStream, message: Acquire) -> None:
        super().__init__(message)
        self._session = session
        self._stream = stream
        self._term = message.term

    def before_send(self) -> None:
        if not self._is_current():  # It always is on the connection for which it was made.
            self.message = KeepAlive()

    def on_reply(self, result: Granted | None, data: memoryview) -> bool:
        if result is None or result.is_refused:
            return False
        stream = self._stream
        self._session.apply_answer(result.answer)
        self._session.log.write_seen()
        if self._is_current():
            stream.held.update(inode.ino for inode in result.answer.inodes)
            stream.new_inos.extend(range(result.first_ino, result.first_ino + result.new_inos))
            stream.credit += result.credit
        return True

    def _is_current(self) -> bool:
        return self._stream.is_open and self._stream.term == self._term
