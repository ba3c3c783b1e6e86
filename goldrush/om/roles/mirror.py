"""The mirror's end of one connection from a primary: it takes records and gives read leases.

`TRANSITIONS`, at the end of this file, says for each message in which states it is allowed, when
it is handled, and which state follows. Any other message closes the connection.

    NEW --MirrorHello--> UNALIGNED --Resume--------------------------------> FOLLOWING
                         UNALIGNED --BeginCopy--> RESYNCING --FinishCopy--> FOLLOWING

When the node stops, FOLLOWING leads to STOPPING, and every other state to CLOSED.
"""

import enum
from collections import deque
from collections.abc import Callable, Collection
from contextlib import suppress
from typing import Any, NamedTuple

import msgspec
import trio

from fom.base.wakeup import Wakeup
from fom.model.host import Host
from fom.rpc.connection import Connection, Request
from fom.rpc.message import ConnectionLost
from goldrush.om.mirroring import read_repair, rules
from goldrush.om.mirroring.history import report_of
from goldrush.om.mirroring.status import LocalStatus
from goldrush.om.resync import comparison
from goldrush.om.roles.acks import AckSender
from goldrush.om.roles.lease_promises import LeasePromises
from goldrush.protocol import mirroring as wire
from goldrush.protocol.records import Position, Record
from goldrush.protocol.view import PlexFailure
from goldrush.volume.plex import Plex, PlexState

MAX_QUEUED = 4 * wire.WINDOW  # A primary keeps to one window, apart from its bookkeeping records.
BURST = 64  # This many queued messages are handled before other tasks get a turn.

_decode_record = msgspec.msgpack.Decoder(Record).decode


class MirrorState(enum.Enum):
    NEW = enum.auto()  # No handshake has been accepted.
    UNALIGNED = enum.auto()  # The plex's last records may be another primary's.
    RESYNCING = enum.auto()  # It takes this primary's records, and patches for all the rest.
    FOLLOWING = enum.auto()  # It is intact, and its records are this primary's.
    STOPPING = enum.auto()  # It takes nothing more, and waits to hear that all is stable.
    CLOSED = enum.auto()


class Handling(enum.Enum):
    AT_ONCE = enum.auto()  # On arrival, ahead of the queue.
    IN_ORDER = enum.auto()  # After all earlier messages, by a handler that does not wait.
    BLOCKING = enum.auto()  # After all earlier messages. Later ones wait for its coroutine.
    BACKGROUND = enum.auto()  # After all earlier messages. Later ones do not wait for it.


class Transition(NamedTuple):
    allowed_in: Collection[MirrorState]
    handling: Handling
    handler: Callable[["MirrorRole", Any, Request[Any]], Any]
    during: MirrorState | None = None  # the state while a blocking handler runs
    after: MirrorState | None = None  # the state once it has succeeded


class MirrorRole:
    """Handles one connection. Once its handshake is accepted, it is also the plex's role.

    Invariant: the plex takes messages in the order in which the primary sent them, and it
    acknowledges record numbers only while they name this primary's records. `run` is never
    cancelled in the middle of a change to the plex.
    """

    def __init__(
        self,
        host: Host,
        plex: Plex,
        status: LocalStatus,
        leases: LeasePromises,
        connection: Connection,
        make_way: Callable[["MirrorRole"], int | None],
    ) -> None:
        self.epoch = 0
        self.state = MirrorState.NEW
        self._host = host
        self._plex = plex
        self._status = status
        self._leases = leases
        self._connection = connection
        self._make_way = make_way
        self._acks = AckSender(plex, connection)
        self._hello: Request[wire.MirrorReport] | None = None
        self._queue: deque[Request[Any]] = deque()
        self._queued_weight = 0
        self._stable = 0
        self._changed = Wakeup()

    def end(self) -> None:
        self._close("the plex no longer follows this primary")

    def stop(self) -> None:
        """The node is stopping cleanly."""
        if self.state is MirrorState.FOLLOWING:
            self.state = MirrorState.STOPPING
            self._changed.notify()
        elif self.state is not MirrorState.STOPPING:
            self.end()

    def closed(self, why: ConnectionLost) -> None:
        self.state = MirrorState.CLOSED
        self._changed.notify()

    def synced(self) -> None:
        if self.state in ALIGNED and self._plex.synced > self._acks.last_synced:
            self._acks.send()

    def handle(self, request: Request[Any]) -> None:
        """A message has arrived. It skips the queue if nothing is ahead of it."""
        message = request.message
        transition = TRANSITIONS[type(message)]
        is_allowed = self.state in transition.allowed_in
        try:
            if is_allowed and self._can_handle_now(transition.handling):
                transition.handler(self, message, request)
            elif self.state is MirrorState.NEW or transition.handling is Handling.AT_ONCE:
                self._refuse(request)
            else:
                self._enqueue(request)
        except PlexFailure as failure:
            self._close(str(failure))

    async def run(self) -> None:
        """Answer the handshake, and then handle the queue until the role is over."""
        async with trio.open_nursery() as background:
            if self._hello is not None and not self._is_over():
                await self._plex.promise(self.epoch)
                self._status.show_mirror(self.epoch)
                self._hello.reply(report_of(self._plex))
            while not self._is_over():
                if self._queue:
                    await self._handle_next(background)
                    if len(self._queue) % BURST == 1:
                        await trio.lowlevel.checkpoint()
                elif self._acks.is_owed:
                    self._acknowledge()
                else:
                    await self._changed.wait()
            if self.state is MirrorState.STOPPING:  # What is stable can all be checkpointed.
                with trio.move_on_after(self._host.timings.failure):
                    await self._wait_until_stable()
            background.cancel_scope.cancel()

    def _can_handle_now(self, handling: Handling) -> bool:
        if handling is Handling.IN_ORDER:
            return not self._queue and self._plex.has_room()
        return handling is Handling.AT_ONCE

    def _enqueue(self, request: Request[Any]) -> None:
        if self._queued_weight > MAX_QUEUED:
            return self._close("the primary sends more than the plex can take")
        if isinstance(request.message, wire.AppendRecord):
            self._note_stable(request.message.stable)  # The records ahead may be waiting for it.
        request.data = memoryview(bytes(request.data))  # The connection reuses its buffer.
        self._queue.append(request)
        self._queued_weight += wire.weight(b"", request.data)
        return self._changed.notify()

    async def _handle_next(self, background: trio.Nursery) -> None:
        request = self._queue[0]
        transition = TRANSITIONS[type(request.message)]
        needs_room = isinstance(request.message, wire.AppendRecord | wire.Patch)
        if self.state not in transition.allowed_in:
            self._refuse(request)
        elif needs_room and not self._plex.has_room():
            await self._wait_for_room()
            return
        elif transition.handling is Handling.BLOCKING:
            await self._change_state(transition, request)
        elif transition.handling is Handling.BACKGROUND:
            background.start_soon(transition.handler, self, request.message, request)
        else:
            transition.handler(self, request.message, request)
        self._queue.popleft()
        self._queued_weight -= wire.weight(b"", request.data)

    async def _change_state(self, transition: Transition, request: Request[None]) -> None:
        self.state = before = transition.during or self.state
        await transition.handler(self, request.message, request)
        if not self._is_over():
            self.state = transition.after or before
            if before is MirrorState.UNALIGNED:
                self._status.show_mirror(self.epoch)
                self._acks.send()
            request.reply(None)

    def _on_hello(self, message: wire.MirrorHello, request: Request[Any]) -> None:
        self.epoch = message.epoch
        if self._host.stopping:
            self._close("the plex is stopping")
        elif (later_epoch := self._make_way(self)) is None:
            self.state, self._hello = MirrorState.UNALIGNED, request
        else:
            request.reply(wire.MirrorReport(wire.Standing.USELESS, later_epoch, Position(0, 0)))

    def _on_probe(self, message: wire.Probe, request: Request[Any]) -> None:
        self._acknowledge()

    def _on_renew(self, message: wire.RenewLease, request: Request[Any]) -> None:
        request.reply(self._leases.give(message.seconds))

    def _on_stable(self, message: wire.Stable, request: Request[Any]) -> None:
        self._note_stable(message.number)
        self._changed.notify()

    def _on_append(self, message: wire.AppendRecord, request: Request[Any]) -> None:
        plex, data = self._plex, request.data
        if message.position.number != plex.position.number + 1:
            self._close(f"record {message.position.number} came out of turn")
        elif record := self._decode(message.body):
            plex.append(message.position, record, message.body, data)
            self._acks.taken += wire.weight(message.body, data)
            if message.sync:
                plex.when_synced(self.synced)
            elif message.alone:
                self._acks.send()
            else:
                self._owe_ack()
            self._note_stable(message.stable)

    def _on_patch(self, message: wire.Patch, request: Request[Any]) -> None:
        if record := self._decode(message.body):
            self._plex.patch(record, bytes(request.data))
            self._acks.taken += wire.weight(message.body, request.data)
            self._owe_ack()

    def _on_sync(self, message: wire.SyncJournal, request: Request[Any]) -> None:
        self._plex.when_synced(self.synced)

    def _on_compare(self, message: wire.Compare, request: Request[Any]) -> None:
        request.reply(comparison.is_equal(self._plex, message))

    def _on_contrast(self, message: wire.Contrast, request: Request[Any]) -> None:
        request.reply(comparison.contrast(self._plex, message))

    def _on_repair(self, message: wire.RepairBlocks, request: Request[Any]) -> None:
        request.reply(self._plex.repair(message.ino, message.block, bytes(request.data)))

    async def _on_resume(self, message: wire.Resume, request: Request[Any]) -> None:
        plex, number = self._plex, message.number
        if plex.state is not PlexState.WHOLE or number > plex.position.number:
            return self._close("the primary and the plex are not aligned")
        try:
            return await plex.truncate(number)
        except ValueError as error:  # A checkpoint has passed that record.
            return self._close(str(error))

    async def _on_begin_copy(self, message: wire.BeginCopy, request: Request[Any]) -> None:
        await self._plex.begin_resync(message.position)

    async def _on_finish_copy(self, message: wire.FinishCopy, request: Request[Any]) -> None:
        """A full resync cannot be truncated, so no later primary may lack any record in it."""
        await self._wait_until_stable()
        if not self._is_over():
            await self._plex.finish_resync()

    async def _on_trust(self, message: wire.Trust, request: Request[Any]) -> None:
        await self._plex.sync()
        await self._plex.trust()
        self._status.show_mirror(self.epoch)
        self._acknowledge()
        request.reply(None)

    async def _on_verify(self, message: wire.Verify, request: Request[Any]) -> None:
        request.reply(await read_repair.verify(self._plex, message.start, message.max_bytes))

    async def _on_fetch(self, message: wire.Fetch, request: Request[Any]) -> None:
        """Any plex may give a block, however stale it is, because the primary has the checksum."""
        block = None
        with suppress(PlexFailure):  # An empty or damaged plex has no rows to read.
            block = await read_repair.intact_block(self._plex, message.ino, message.block)
        request.reply(block is not None, block or b"")

    def _decode(self, body: bytes) -> Record | None:
        try:
            return _decode_record(body)
        except msgspec.DecodeError as error:
            self._close(f"a record does not decode: {error}")
            return None

    def _acknowledge(self) -> None:
        if self.state in ALIGNED:
            self._acks.send()
        else:
            self._acks.send_unaligned()

    def _owe_ack(self) -> None:
        """`run` sends one acknowledgement for all the messages that arrived together."""
        if not self._acks.is_owed:
            self._acks.is_owed = True
            self._changed.notify()

    def _note_stable(self, number: int) -> None:
        self._stable = max(self._stable, number)
        if self.state in ALIGNED:
            self._plex.allow_checkpoint(self._last_stable())

    def _last_stable(self) -> int:
        return rules.may_checkpoint(self._plex.position.number, self._stable)

    async def _wait_for_room(self) -> None:
        """Only a checkpoint makes room, and only stable records can be checkpointed."""
        plex = self._plex
        with self._acks.awaiting_stable():
            plex.when_synced(self.synced)
            plex.when_room(self._changed.notify)
            await self._changed.until(lambda: plex.has_room() or self._is_over())

    async def _wait_until_stable(self) -> None:
        with self._acks.awaiting_stable():
            self._plex.when_synced(self.synced)
            while self._connection.is_open and self._last_stable() < self._plex.position.number:
                await self._changed.wait()

    def _is_over(self) -> bool:
        return self.state is MirrorState.STOPPING or not self._connection.is_open

    def _refuse(self, request: Request[Any]) -> None:
        self._close(f"{type(request.message).__name__} came out of turn, in {self.state.name}")

    def _close(self, reason: str) -> None:
        self.state = MirrorState.CLOSED
        self._connection.close(reason)
        self._changed.notify()


NEW, UNALIGNED, RESYNCING, FOLLOWING, STOPPING, _ = MirrorState
AT_ONCE, IN_ORDER, BLOCKING, BACKGROUND = Handling
TAKING = (FOLLOWING, RESYNCING)
ALIGNED = (*TAKING, STOPPING)
ACCEPTED = (*ALIGNED, UNALIGNED)

TRANSITIONS: dict[type, Transition] = {
    wire.MirrorHello: Transition([NEW], AT_ONCE, MirrorRole._on_hello),
    wire.Probe: Transition([NEW, *ACCEPTED], AT_ONCE, MirrorRole._on_probe),
    wire.RenewLease: Transition(ACCEPTED, AT_ONCE, MirrorRole._on_renew),
    wire.Stable: Transition(ACCEPTED, AT_ONCE, MirrorRole._on_stable),
    wire.Resume: Transition([UNALIGNED], BLOCKING, MirrorRole._on_resume, after=FOLLOWING),
    wire.BeginCopy: Transition(
        [UNALIGNED, *TAKING], BLOCKING, MirrorRole._on_begin_copy, during=UNALIGNED, after=RESYNCING
    ),
    wire.FinishCopy: Transition([RESYNCING], BLOCKING, MirrorRole._on_finish_copy, after=FOLLOWING),
    wire.AppendRecord: Transition(TAKING, IN_ORDER, MirrorRole._on_append),
    wire.Patch: Transition([RESYNCING], IN_ORDER, MirrorRole._on_patch),
    wire.SyncJournal: Transition(TAKING, IN_ORDER, MirrorRole._on_sync),
    wire.Compare: Transition(TAKING, IN_ORDER, MirrorRole._on_compare),
    wire.Contrast: Transition(TAKING, IN_ORDER, MirrorRole._on_contrast),
    wire.RepairBlocks: Transition(TAKING, IN_ORDER, MirrorRole._on_repair),
    wire.Trust: Transition([FOLLOWING], BACKGROUND, MirrorRole._on_trust),
    wire.Verify: Transition([FOLLOWING], BACKGROUND, MirrorRole._on_verify),
    wire.Fetch: Transition([UNALIGNED, *TAKING], BACKGROUND, MirrorRole._on_fetch),
}
