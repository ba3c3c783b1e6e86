"""One conversation: calls and one-way messages in both directions, many in flight at once."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, Generic, Protocol

import trio
from trio.lowlevel import Abort, ParkingLot

from fom.base.buffer import Buffer
from fom.base.identity import Identity
from fom.machine.clock import Clock
from fom.machine.network import Pipe
from fom.rpc import frames
from fom.rpc.bulk import BulkReceiver, BulkSender
from fom.rpc.frames import CALL, HEADER, MAX_BODY, MAX_DATA, ONE_WAY, REFUSAL, REPLY, BadFrame
from fom.rpc.inbox import Inbox
from fom.rpc.message import PIECES, Capability, ConnectionLost, Message, R, capability_name
from fom.rpc.outbox import Outbox
from fom.rpc.pacing import MIN_PIECE, PROGRESS_SECONDS
from fom.rpc.pending_calls import AwaitedCall, StartedCall

MAX_BACKLOG = 128 << 20
SMALL_BACKLOG = 1 << 20


class Request(Generic[R]):
    """One incoming call or one-way message. It may be kept, and answered later."""

    __slots__ = ("_number", "connection", "data", "message")

    def __init__(
        self, connection: "Connection", message: Message[R], data: memoryview, number: int | None
    ) -> None:
        self.connection = connection
        self.message = message
        self.data = data  # valid only until `handle` returns: copy it to keep it
        self._number = number  # None once no answer is owed

    def reply(self, result: R, *data: Buffer) -> None:
        if self._number is not None:
            self.connection._transmit(REPLY, self._number, result, data)
            self._number = None

    def refuse(self, text: str) -> None:
        """The caller gets Refused(text)."""
        if self._number is not None:
            self.connection._transmit(REFUSAL, self._number, text, ())
            self._number = None


class Handler(Protocol):
    def handle(self, request: Request[Any]) -> None:
        """Runs in arrival order, perhaps outside any task. It must not block."""

    def closed(self, why: ConnectionLost) -> None:
        """Runs exactly once, and never from inside a method of the connection."""


class Connection:
    """One end of a conversation. Whoever makes one calls `begin` and then `run`.

    Invariant: frames leave in the order in which they were sent, and once `is_open` is False no
    message or reply is delivered. What is sent before `begin` is held back.

    A task that awaits a reply sleeps in `trio.lowlevel.wait_task_rescheduled`, and the reader wakes
    it with `reschedule`. This is trio's public low-level API, and it saves making an Event for
    every call.
    """

    def __init__(
        self,
        stream: Pipe,
        clock: Clock,
        peer: Identity,
        incoming: tuple[type[Message[Any]], ...],
        peer_knows: Iterable[str] = (),
    ) -> None:
        self.peer = peer
        self.peer_knows = frozenset(peer_knows)  # what it announced in the handshake
        self.remote_host = ""  # the caller's address, on the side that accepted it
        self.is_open = True
        self.heard_at = clock.now()  # when bytes last arrived
        # If set, a connection whose link suddenly slows under a large window is reset. That is the
        # only way to take back what the socket holds. It suits peers that reconnect and retry.
        self.resets_if_clogged = False
        self.rewrite: Callable[[object], object] | None = None  # for each message or reply sent
        self._stream = stream
        self._clock = clock
        self._decoder = frames.message_decoder(incoming)
        self._why = ConnectionLost("the connection is open")
        self._number = 0
        self._calls: dict[int, StartedCall | AwaitedCall] = {}
        self._outbox = Outbox()
        self._is_paced = PIECES in self.peer_knows
        self._bulk_out, self._bulk_in = BulkSender(clock, self._emit), BulkReceiver(self._emit)
        self._progress_sent_at = self.heard_at
        self._direct = False  # whether the next frame may bypass the outbox
        self._draining = ParkingLot()
        self._nursery: trio.Nursery | None = None

    @property
    def backlog(self) -> int:
        """Bytes queued to send. Past MAX_BACKLOG the connection is closed."""
        return self._outbox.size + self._bulk_out.backlog

    def knows(self, capability: Capability) -> bool:
        """Whether the peer announced this message or capability in the handshake.

        The first release announces nothing, so ask only about what that release lacks.
        """
        return capability_name(capability) in self.peer_knows

    def has_room_for(self, data: Buffer) -> bool:
        """Whether a message with this data can be sent now without holding up later ones."""
        if len(data) <= MIN_PIECE or not (self._is_paced and self.is_open):
            return True
        return self._bulk_out.has_room_for(data)

    def preload(self, data: Buffer, done: Callable[[], None]) -> Callable[[], None]:
        """Send data for which there is no room ahead of its message, and let others overtake it.

        `done` runs in the reader once it has all arrived, and never after `close`. A message with
        the same bytes then goes at once. Returns the function that gives the preload up.
        """
        assert self._is_paced
        if len(data) > MAX_DATA:
            self.close(f"{len(data)} bytes are too many for one message")
        if not self.is_open:
            return lambda: None
        return partial(self._bulk_out.cancel, self._bulk_out.preload(data, done))

    def send(self, message: Message[Any], *data: Buffer) -> None:
        """Send a one-way message. This never blocks or raises, and it copies mutable data."""
        self._transmit(ONE_WAY, 0, message, data)

    def start(
        self,
        message: Message[R],
        on_reply: Callable[[R, memoryview], None],
        *data: Buffer,
        on_refused: Callable[[str], None] | None = None,
    ) -> None:
        """Make a call without waiting. The callbacks run in the reader, and never after `close`.

        A refusal closes the connection unless `on_refused` is given.
        """
        decoder = frames.reply_decoder(type(message))
        number = self._ask(message, data)
        if self.is_open:
            self._calls[number] = StartedCall(decoder, on_reply, on_refused)

    async def call(self, message: Message[R], *data: Buffer) -> R:
        """Raises ConnectionLost or Refused. If cancelled, the call may still happen."""
        return (await self.fetch(message, *data))[0]

    async def fetch(self, message: Message[R], *data: Buffer) -> tuple[R, bytes]:
        """Like `call`, with the reply's data."""
        await trio.lowlevel.checkpoint_if_cancelled()
        decoder = frames.reply_decoder(type(message))
        number = self._ask(message, data)
        if not self.is_open:
            await trio.lowlevel.cancel_shielded_checkpoint()
            raise self._lost()
        self._calls[number] = AwaitedCall(decoder, trio.lowlevel.current_task())

        def abort(_: object) -> Abort:
            del self._calls[number]
            return Abort.SUCCEEDED

        answer: tuple[R, bytes] = await trio.lowlevel.wait_task_rescheduled(abort)
        return answer

    async def drain(self) -> None:
        """Wait until the backlog is small. Raises ConnectionLost."""
        await trio.lowlevel.checkpoint()
        while self.backlog > SMALL_BACKLOG:
            await self._draining.park()
        if not self.is_open:
            raise self._lost()

    def close(self, reason: str) -> None:
        """End the connection. Messages that were read but not delivered, or not sent, are lost."""
        self._end(ConnectionLost(reason))

    def abort(self, reason: str) -> None:
        """Like `close`, and what the socket still holds takes up the link no longer."""
        if self.is_open:
            self._stream.abort()
            self.close(reason)

    def begin(self) -> None:
        """Start sending, now that the handshake is over."""
        self._flush()

    async def run(self, handler: Handler | None) -> None:
        """Deliver messages until the connection ends, or the peer's certificate expires."""
        expiry = trio.current_time() + self.peer.expires - self._clock.wall_ns() / 1e9
        try:
            async with trio.open_nursery() as self._nursery:
                if self._outbox.size:
                    self._nursery.start_soon(self._write)
                try:
                    with trio.move_on_at(expiry) as valid:
                        await self._stream.while_open(partial(self._read, handler, Inbox()))
                    if valid.cancelled_caught:
                        self.close(f"the certificate of {self.peer.name} has expired")
                finally:
                    self.close("this side is stopping")
        finally:
            if handler is not None:
                handler.closed(self._why)

    def _read(self, handler: Handler | None, inbox: Inbox) -> None:
        try:
            count = self._stream.receive(inbox.space()) if self.is_open else None
        except OSError as error:
            return self._end(ConnectionLost.of(error))
        if count is None:
            return None
        if count == 0:
            return self._end(ConnectionLost("closed by the peer", refused=True))
        self.heard_at = self._clock.now()
        try:
            for kind, number, body, data in inbox.frames(count):
                if kind > REFUSAL:
                    kind, data = self._bulk_in.take(kind, number, data)
                if kind > REFUSAL or not self.is_open:
                    self._note_pacing(kind)
                elif kind >= REPLY:
                    self._answer(kind, number, body, data)
                else:
                    message = frames.decode(self._decoder, body)
                    request = Request(self, message, data, number if kind == CALL else None)
                    if handler is None:
                        request.refuse("this side takes no calls")
                    else:
                        handler.handle(request)
                if not self.is_open:
                    break
        except BadFrame as error:
            self.close(f"{self.peer.name} broke the protocol: {error}")
        # Slow is not silent: while a long frame arrives, its sender hears that it does.
        if inbox.is_within_frame and self.heard_at - self._progress_sent_at >= PROGRESS_SECONDS:
            self._progress_sent_at = self.heard_at
            if self._is_paced:
                self._emit(frames.PROGRESS, 0, b"", ())
        return None

    def _note_pacing(self, kind: int) -> None:
        if kind == frames.ACK and self.is_open:
            self._bulk_out.acknowledged()
            if self._draining and self.backlog <= SMALL_BACKLOG:
                self._draining.unpark_all()
        if self.resets_if_clogged and self._bulk_out.pacer.is_clogged(self.heard_at):
            self.abort(f"the link to {self.peer.name} has slowed, and is clogged")

    def _answer(self, kind: int, number: int, body: bytes, data: memoryview) -> None:
        call = self._calls.get(number)
        if call is None:  # it was cancelled
            return
        result = frames.decode(call.decoder if kind == REPLY else frames.REFUSAL_DECODER, body)
        del self._calls[number]
        if kind == REPLY:
            call.on_reply(result, data)
        elif call.on_refused is None:
            self.close(f"{self.peer.name} refused a call: {result}")
        else:
            call.on_refused(result)

    def _ask(self, message: Message[Any], data: Sequence[Buffer]) -> int:
        number = (self._number + 1) & 0xFFFFFFFF
        while number in self._calls:
            number = (number + 1) & 0xFFFFFFFF
        self._number = number
        self._transmit(CALL, number, message, data)
        return number

    def _transmit(self, kind: int, number: int, value: object, data: Sequence[Buffer]) -> None:
        if not self.is_open:
            return
        body = frames.encode(value if self.rewrite is None else self.rewrite(value))
        data_size = sum(map(len, data)) if data else 0
        if len(body) > MAX_BODY or data_size > MAX_DATA:
            self.close(f"{type(value).__name__} is too large: {len(body)}+{data_size} bytes")
        elif self._is_paced and (data_size > MIN_PIECE or self._bulk_out.waiting):
            self._bulk_out.send(kind, number, body, data, data_size)
            self._check_backlog()
        else:
            self._emit(kind, number, body, data)

    def _emit(self, kind: int, number: int, body: bytes, data: Sequence[Buffer]) -> None:
        if not self.is_open:
            return
        data_size = sum(map(len, data)) if data else 0
        head = HEADER.pack(kind, number, len(body), data_size) + body
        parts = (head, *data)
        sent = 0
        if self._direct:
            try:
                sent = self._stream.send(parts)
            except OSError as error:
                self._end(ConnectionLost.of(error))
                return
            if sent == len(head) + data_size:
                return
            self._direct = False
            if self._nursery is not None:
                self._nursery.start_soon(self._write)
        self._outbox.add(parts, sent)
        self._check_backlog()

    def _check_backlog(self) -> None:
        if self._outbox.memory + self._bulk_out.backlog > MAX_BACKLOG:
            self.close(f"{self.peer.name} does not read what it is sent")

    async def _write(self) -> None:
        while self._outbox.size:
            await self._stream.wait_writable()
            self._flush()

    def _flush(self) -> None:
        try:
            self._outbox.flush(self._stream.send)
        except OSError as error:
            self._end(ConnectionLost.of(error))
        self._direct = not self._outbox.size
        if self.backlog <= SMALL_BACKLOG:
            self._draining.unpark_all()

    def _end(self, why: ConnectionLost) -> None:
        if not self.is_open:
            return
        self.is_open = False
        self._why = why
        self._outbox.clear()
        self._bulk_out.clear()
        self._stream.close()  # which wakes the reader and the writer
        self._draining.unpark_all()
        calls, self._calls = self._calls, {}
        for call in calls.values():
            if isinstance(call, AwaitedCall):
                call.fail(self._lost())

    def _lost(self) -> ConnectionLost:
        return ConnectionLost(str(self._why), refused=self._why.refused)
