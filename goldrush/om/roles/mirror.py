"""The mirror's end of one connection from a primary: it takes records, and gives read leases."""

from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import msgspec
import trio

from fom.base.buffer import Buffer
from fom.base.wakeup import Wakeup
from fom.model.host import Host
from fom.rpc.connection import Connection, Request
from fom.rpc.message import ConnectionLost
from goldrush.om.mirroring import read_repair, rules
from goldrush.om.mirroring.history import report_of
from goldrush.om.mirroring.status import LocalStatus
from goldrush.om.resync import comparison
from goldrush.protocol import mirroring as wire
from goldrush.protocol.records import Position, Record
from goldrush.protocol.view import PlexFailure
from goldrush.volume.plex import Plex, PlexState

MAX_QUEUED = 4 * wire.WINDOW  # a primary keeps to one window, but for its bookkeeping
BURST = 64  # queued messages that are taken before other tasks get a turn

_decode_record = msgspec.msgpack.Decoder(Record).decode


class LeasePromises:
    """Until when some primary, or a mount under it, may rely on this plex's word."""

    def __init__(self, host: Host) -> None:
        self._now = host.machine.clock.now
        self._longest = host.timings.lease
        self.given_until = rules.leases_at_start(self._now(), self._longest)

    def give(self, seconds: float) -> float:
        seconds = min(seconds, self._longest)
        self.given_until = max(self.given_until, rules.lease_given_until(self._now(), seconds))
        return seconds


class MirrorRole:
    """A connection's Handler. Once its greeting is accepted, it is also the plex's role.

    Records are taken in the reader while nothing is ahead of them. All else that depends on its
    place in the stream queues for `run`, which is never cancelled in the middle of a change.
    """

    def __init__(
        self,
        host: Host,
        plex: Plex,
        board: LocalStatus,
        leases: LeasePromises,
        connection: Connection,
        on_greeted: Callable[["MirrorRole"], int | None],
    ) -> None:
        self.epoch = 0
        self._host = host
        self._plex = plex
        self._board = board
        self._leases = leases
        self._connection = connection
        self._on_greeted = on_greeted
        self._queue: deque[tuple[Request[Any], bytes]] = deque()
        self._queued = 0  # bytes of data
        self._aligned = False  # whether our records are known to be this primary's
        self._stopping = False
        self._pressed = False
        self._owes_ack = False
        self._stable = 0
        self._acked_sync = 0
        self._taken = 0
        self._bell = Wakeup()

    def end(self) -> None:
        self._connection.close("the plex no longer follows this primary")
        self._bell.notify()

    def stop(self) -> None:
        self._stopping = True
        if self._plex.state is not PlexState.WHOLE:
            self.end()
        self._bell.notify()

    def synced(self) -> None:
        if self._aligned and self._plex.synced > self._acked_sync:
            self._ack()

    def closed(self, why: ConnectionLost) -> None:
        self._bell.notify()

    def handle(self, request: Request[Any]) -> None:
        try:
            self._dispatch(request)
        except PlexFailure as failure:
            self._connection.close(str(failure))

    def _dispatch(self, request: Request[Any]) -> None:
        message = request.message
        if isinstance(message, wire.AppendRecord) and self._can_take_now():
            self._append(message, request.data)
        elif isinstance(message, wire.SyncJournal) and self._can_take_now():
            self._plex.when_synced(self.synced)
        elif isinstance(message, wire.Probe):
            self._ack()
        elif isinstance(message, wire.MirrorHello) and not self.epoch:
            self._greet(message, request)
        elif not self.epoch:
            self._connection.close("a primary must greet first")
        elif isinstance(message, wire.RenewLease):
            request.reply(self._leases.give(message.seconds))
        elif isinstance(message, wire.Stable):
            self._note_stable(message.number)
            self._bell.notify()
        elif self._queued > MAX_QUEUED:
            self._connection.close("the primary sends more than the plex can take")
        else:
            if isinstance(message, wire.AppendRecord):
                self._note_stable(message.stable)  # the records ahead may be waiting for it
            self._enqueue(request)

    def _can_take_now(self) -> bool:
        return self._aligned and not (self._queue or self._stopping) and self._plex.has_room()

    def _enqueue(self, request: Request[Any]) -> None:
        data = bytes(request.data)
        self._queue.append((request, data))
        self._queued += wire.weight(b"", data)
        self._bell.notify()

    def _greet(self, message: wire.MirrorHello, request: Request[Any]) -> None:
        self.epoch = message.epoch
        if self._host.stopping:
            self._connection.close("the plex is stopping")
        elif (later := self._on_greeted(self)) is None:
            self._enqueue(request)
        else:
            self.epoch = 0
            request.reply(wire.MirrorReport(wire.Standing.USELESS, later, Position(0, 0)))

    async def run(self) -> None:
        async with trio.open_nursery() as chores:
            while not self._is_over():
                if self._queue:
                    await self._take_next(chores)
                    if len(self._queue) % BURST == 1:
                        await trio.lowlevel.checkpoint()
                elif self._owes_ack:
                    self._ack()
                else:
                    await self._bell.wait()
            if self._connection.is_open and self._aligned:
                await self._settle()
            chores.cancel_scope.cancel()

    async def _take_next(self, chores: trio.Nursery) -> None:
        request, data = self._queue[0]
        if (
            isinstance(request.message, wire.AppendRecord | wire.Patch)
            and not self._plex.has_room()
        ):
            await self._wait_for_room()
            return
        if isinstance(request.message, wire.Fetch):  # aligned or not: its checksum vouches for it
            chores.start_soon(self._send_block, request)
        elif isinstance(request.message, wire.BeginCopy) or not self._aligned:
            await self._align(request)
        elif isinstance(request.message, wire.FinishCopy):
            await self._finish_copy(request)
        else:
            self._take(request, data, chores)
        self._queue.popleft()
        self._queued -= wire.weight(b"", data)

    async def _align(self, request: Request[Any]) -> None:
        plex = self._plex
        match request.message:
            case wire.MirrorHello():
                await plex.promise(self.epoch)
                self._board.show_mirror(self.epoch)
                request.reply(report_of(plex))
            case wire.Resume(number) if self._can_resume(number):
                try:
                    await plex.cut_back(number)
                except ValueError as error:  # a checkpoint began just now
                    self._connection.close(str(error))
                else:
                    self._begin(request)
            case wire.BeginCopy(position):
                self._aligned = False
                self._acked_sync = 0
                await plex.begin_copy(position)
                self._begin(request)
            case _:
                self._connection.close("the primary and the plex are not aligned")

    def _can_resume(self, number: int) -> bool:
        plex = self._plex
        return plex.state is PlexState.WHOLE and plex.checkpointed <= number <= plex.position.number

    def _begin(self, request: Request[None]) -> None:
        self._aligned = True
        self._board.show_mirror(self.epoch)
        self._ack()
        request.reply(None)

    def _take(self, request: Request[Any], data: bytes, chores: trio.Nursery) -> None:
        plex = self._plex
        match request.message:
            case wire.AppendRecord() as message:
                self._append(message, data)
            case wire.Patch(body) if plex.state is PlexState.COPYING:
                if record := self._decode(body):
                    plex.patch(record, data)
                    self._taken += wire.weight(body, data)
                    self._owes_ack = True
            case wire.SyncJournal():
                plex.when_synced(self.synced)
            case wire.Compare() as message:
                request.reply(comparison.is_equal(plex, message))
            case wire.Contrast() as message:
                request.reply(comparison.contrast(plex, message))
            case wire.RepairBlocks(ino, block):
                request.reply(plex.repair(ino, block, data))
            case wire.Verify() if plex.state is PlexState.WHOLE:
                chores.start_soon(self._verify, request)
            case wire.Trust() if plex.state is PlexState.WHOLE:
                chores.start_soon(self._trust, request)
            case _:
                self._connection.close(f"{type(request.message).__name__} came out of turn")

    def _append(self, message: wire.AppendRecord, data: Buffer) -> None:
        plex = self._plex
        if message.position.number != plex.position.number + 1:
            self._connection.close(f"record {message.position.number} came out of turn")
        elif record := self._decode(message.body):
            plex.append(message.position, record, message.body, data)
            self._taken += wire.weight(message.body, data)
            if message.sync:
                plex.when_synced(self.synced)
            elif message.alone:
                self._ack()
            elif not self._owes_ack:  # one for all that the reader finds in this batch
                self._owes_ack = True
                self._bell.notify()
            self._note_stable(message.stable)

    def _decode(self, body: bytes) -> Record | None:
        try:
            return _decode_record(body)
        except msgspec.DecodeError as error:
            self._connection.close(f"a record does not decode: {error}")
            return None

    def _note_stable(self, number: int) -> None:
        self._stable = max(self._stable, number)
        if self._aligned:
            self._plex.allow_checkpoint(self._allowed())

    def _allowed(self) -> int:
        return rules.may_checkpoint(self._plex.position.number, self._stable)

    def _ack(self) -> None:
        plex = self._plex
        self._owes_ack = False
        if self._aligned:
            self._acked_sync = plex.synced
            figures = (plex.position.number, plex.synced, self._taken, *plex.space())
            self._connection.send(wire.Ack(*figures, self._pressed))
        else:  # its numbers may name another primary's records
            self._connection.send(wire.Ack(-1, -1, 0, 0, 0))

    async def _wait_for_room(self) -> None:
        plex = self._plex
        self._press()
        plex.when_room(self._bell.notify)
        await self._bell.until(lambda: plex.has_room() or self._is_over())
        self._pressed = False

    async def _settle(self) -> None:
        """Before a clean stop, learn that all is stable, so that it can all be checkpointed."""
        with trio.move_on_after(self._host.timings.failure):
            await self._wait_until_stable()

    async def _finish_copy(self, request: Request[None]) -> None:
        """What a copy has taken cannot be cut back, so no later primary may lack any of it."""
        if self._plex.state is PlexState.COPYING and await self._wait_until_stable():
            await self._plex.finish_copy()
            request.reply(None)
        else:
            self._connection.close("the copy cannot be finished")

    async def _wait_until_stable(self) -> bool:
        self._press()
        while self._connection.is_open and self._allowed() < self._plex.position.number:
            await self._bell.wait()
        self._pressed = False
        return self._connection.is_open

    def _press(self) -> None:
        self._pressed = True
        self._ack()
        self._plex.when_synced(self.synced)

    def _is_over(self) -> bool:
        return self._stopping or not self._connection.is_open

    async def _trust(self, request: Request[None]) -> None:
        await self._plex.sync()
        await self._plex.trust()
        self._board.show_mirror(self.epoch)
        self._ack()
        request.reply(None)

    async def _verify(self, request: Request[wire.Checked]) -> None:
        message = request.message
        assert isinstance(message, wire.Verify)
        request.reply(await read_repair.verify(self._plex, message.start, message.max_bytes))

    async def _send_block(self, request: Request[bool]) -> None:
        assert isinstance(request.message, wire.Fetch)
        data = None
        with suppress(PlexFailure):  # it has no rows while it is empty, damaged or being sifted
            data = await read_repair.sound_block(
                self._plex, request.message.ino, request.message.block
            )
        request.reply(data is not None, data or b"")
