"""Answers changes from memory, while the mount holds every inode that they touch."""

import errno

from fom.base.buffer import Buffer
from fom.machine.clock import Clock
from goldrush.pm.restart.log import REQUEST
from goldrush.pm.restart.notes import Queued
from goldrush.pm.session.calls import ChangeCall, QueryCall, ask, change
from goldrush.pm.session.inherited import serves_as
from goldrush.pm.session.session import MountSession
from goldrush.pm.session.stream import ChangeStream
from goldrush.pm.write_behind.acquiring import Acquirer
from goldrush.pm.write_behind.planning import HeldView, Unknown, plan
from goldrush.protocol import calls
from goldrush.protocol.calls import Answer, CallError, Once
from goldrush.protocol.rows import ROOT
from goldrush.protocol.write_behind import Queueable, QueuedChange, cost_of, may_be_queued, size_of


class WriteBehind:
    """Its invariant is that a queued change has the same effect on the primary as it had here.

    It is planned by the same rules, with the same time, on inodes that nothing else can change. Any
    change for which that is not certain is sent in the ordinary way, behind the queue.
    """

    def __init__(self, session: MountSession, stream: ChangeStream, clock: Clock) -> None:
        self._session = session
        self._stream = stream
        self._wall_ns = clock.wall_ns
        self._view = HeldView(session.cache, stream)
        self._acquirer = Acquirer(session, stream, clock.now)
        self._inherited = dict(session.log.queued)  # by the requests that are handled again

    async def change(
        self, message: calls.Change, data: Buffer = b"", kind: type[ChangeCall] = ChangeCall
    ) -> Answer:
        session, request = self._session, REQUEST.get()
        if self._inherited and (earlier := self._claim(request, message)):
            return await self._answer_again(earlier)
        if may_be_queued(message) and request not in session.inherited.unclaimed:
            assert isinstance(message, Queueable)
            answer = self._from_memory(request, message, data)
            if answer is None:
                await self._prepare(message, len(data))
                answer = self._from_memory(request, message, data)
            if answer is not None:
                if message.wants_sync():
                    await self._sync(message.ino)
                return answer
        return await change(session, message, data, kind)

    async def fsync(self, ino: int) -> None:
        try:
            await self._sync(ino)
        except CallError:
            self._stream.take_error()
            raise
        if self._stream.take_error():
            raise CallError(errno.EIO)

    def queue_close(self, ino: int) -> bool:
        """Put a close behind the file's queued writes, for the change feed, if that is possible."""
        return self._from_memory(0, calls.CloseWritten(Once(), ino), b"") is not None

    def _from_memory(self, request: int, message: Queueable, data: Buffer) -> Answer | None:
        session, stream = self._session, self._stream
        size, is_create = size_of(message, len(data)), isinstance(message, calls.Create)
        cost = cost_of(size)
        if stream.credit < cost or stream.is_full or (is_create and not stream.new_inos):
            return None
        # A session ends only after its lease has, so with one the leases cannot have been taken.
        session.lease.note_use()
        if not session.lease.left():
            return None
        now, new_ino = self._wall_ns(), stream.new_inos[0] if is_create else 0
        try:
            edit = plan(self._view, now, message, data, new_ino)
        except Unknown:
            return None
        if is_create:
            stream.held.add(stream.new_inos.popleft())
        stream.credit -= cost
        queued = QueuedChange(message, now, len(data), new_ino)
        number, inos = stream.next_number, list(edit.after)
        stream.add(Queued(request, number, queued, bytes(data), edit.value, inos, size))
        session.counts["queued"] += 1
        inodes = list(edit.after.values())
        answer = Answer(0, 0, edit.value, inodes, [True] * len(inodes), edit.names, True)
        session.cache.apply_answer(answer)
        return answer

    async def _prepare(self, message: Queueable, length: int) -> None:
        session, stream = self._session, self._stream
        expiries = session.expiries
        while stream.term and not stream.is_open:
            await stream.drain()
        await self._acquirer.acquire_for(message, cost_of(size_of(message, length)))
        await stream.wait_for_room()
        if stream.held and not session.lease.left():
            await ask(session, session.lease.renewal(lease=True))
        if session.expiries != expiries:  # It may rest on a lock or a change that is lost.
            raise CallError(errno.EIO)

    async def _sync(self, ino: int) -> None:
        """One message does, if the batch that takes the last change can ask for the sync too."""
        session, stream = self._session, self._stream
        is_enough = stream.has_unsent and ino in stream.held and ino != ROOT
        if not await stream.drain(sync=is_enough):
            raise CallError(errno.EIO)
        if not is_enough:
            await ask(session, QueryCall(session, calls.Sync(ino)))

    def _claim(self, request: int, message: calls.Change) -> Queued | None:
        earlier = self._inherited.get(request)
        if earlier is None or not serves_as(earlier.queued.change, message):
            return None
        return self._inherited.pop(request)

    async def _answer_again(self, earlier: Queued) -> Answer:
        """An earlier process queued this request's change, and died before it had replied."""
        session, message = self._session, earlier.queued.change
        await (self._sync(message.ino) if message.wants_sync() else self._stream.drain())
        if earlier.number < self._stream.in_doubt_below:
            raise CallError(errno.EIO)
        answer = Answer(value=earlier.value)
        if isinstance(message, calls.Create | calls.Link | calls.SetAttr):
            ino = message.source if isinstance(message, calls.Link) else message.ino
            call = QueryCall(session, calls.GetAttr(earlier.queued.new_ino or ino))
            answer.inodes = (await ask(session, call)).inodes
        return answer
