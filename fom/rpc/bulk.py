"""Sends large data in pieces, ahead of the message that it belongs to.

Messages never overtake each other, because the protocols above rely on their order. Data can be
overtaken, because it means nothing until its message comes. So data that does not fit the window
(see `pacing`) is first *preloaded*: it travels in PIECE frames, between other messages, and the
peer keeps it. The message is sent afterwards, and names that data in place of carrying it. The
receiving handler sees one message with all of its data, as ever.

A sender that can choose when to send its message calls `Connection.preload` first, and holds up
nothing. If it does not, its frame and all frames behind it wait until the pieces have left.
"""

import itertools
import struct
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from fom.base.buffer import Buffer
from fom.machine.clock import Clock
from fom.rpc.frames import ACK, FORGET, MAX_DATA, PIECE, PRELOADED, WANTS_ACK, BadFrame
from fom.rpc.outbox import FRAME_OVERHEAD
from fom.rpc.pacing import MIN_PIECE, Pacer

SHORT_DATA = 32 << 10  # Preloads of up to this size take turns with the longer ones.
# How much preloaded data may wait at the peer for its messages. Past that the oldest is forgotten.
KEPT_BYTES, KEPT_COUNT = 16 << 20, 1024
# What a receiver tolerates: that, and the data that is still in pieces.
MAX_HELD_BYTES, MAX_HELD_COUNT = KEPT_BYTES + 3 * MAX_DATA, KEPT_COUNT + 3

_NUMBER = struct.Struct("<I")

# Puts one frame on the wire: its kind, number, body and data.
Emit = Callable[[int, int, bytes, Sequence[Buffer]], None]


@dataclass(eq=False)
class Preload:
    number: int
    data: bytes
    done: Callable[[], None] | None = None
    sent: int = 0


@dataclass
class _WaitingFrame:
    kind: int
    number: int
    body: bytes
    data: Preload


class BulkSender:
    """The sending half. Invariant: frames are emitted in the order in which `send` took them."""

    def __init__(self, clock: Clock, emit: Emit) -> None:
        self.pacer = Pacer()
        self.waiting: deque[_WaitingFrame] = deque()
        self.backlog = 0  # the memory that `waiting` takes
        self._now = clock.now
        self._emit = emit
        self._numbers = (number & 0xFFFFFFFF for number in itertools.count())
        self._queues: deque[deque[Preload]] = deque([deque(), deque()])  # the next turn's first
        self._short, self._long = self._queues
        self._kept: dict[int, bytes] = {}  # what the peer has whole, oldest first
        self._kept_bytes = 0

    def has_room_for(self, data: Buffer) -> bool:
        return self._find(data) is not None or self._fits(len(data))

    def send(self, kind: int, number: int, body: bytes, data: Sequence[Buffer], size: int) -> None:
        if not self.waiting and self._send_whole(kind, number, body, data, size):
            return
        preload = Preload(next(self._numbers), b"".join(data))
        self.waiting.append(_WaitingFrame(kind, number, body, preload))
        self.backlog += FRAME_OVERHEAD + len(body) + size
        if len(self.waiting) == 1:
            self._pump()

    def preload(self, data: Buffer, done: Callable[[], None]) -> Preload:
        preload = Preload(next(self._numbers), bytes(data), done)
        (self._short if len(data) <= SHORT_DATA else self._long).append(preload)
        self._pump()
        return preload

    def cancel(self, preload: Preload) -> None:
        preload.done = None
        for queue in self._queues:
            if preload in queue:
                queue.remove(preload)
                if preload.sent:
                    self._emit(FORGET, preload.number, b"", ())
        if preload.number in self._kept:
            self._forget(preload.number)

    def acknowledged(self) -> None:
        try:
            on_arrival = self.pacer.note_ack(self._now())
        except IndexError:
            raise BadFrame("it acknowledged what was not sent") from None
        if on_arrival is not None:
            on_arrival()
        self._pump()

    def clear(self) -> None:
        for collection in (self.waiting, self._short, self._long, self._kept):
            collection.clear()
        self.backlog = 0

    def _fits(self, size: int) -> bool:
        return self.pacer.allowance(size, self._now()) == size

    def _send_whole(
        self, kind: int, number: int, body: bytes, data: Sequence[Buffer], size: int
    ) -> bool:
        """Emit a frame if its data is small, is at the peer already, or fits the window."""
        if size <= MIN_PIECE:
            self._emit(kind, number, body, data)
        elif self._kept and len(data) == 1 and (found := self._find(data[0])) is not None:
            self._kept_bytes -= len(self._kept.pop(found))
            self._emit(kind | PRELOADED, number, body, (_NUMBER.pack(found),))
        elif self.pacer.allowance(size, now := self._now()) == size:
            self._emit(kind | WANTS_ACK * self.pacer.note_sent(size, now), number, body, data)
        else:
            return False
        return True

    def _find(self, data: Buffer) -> int | None:
        for number, kept in self._kept.items():
            if len(kept) == len(data) and kept.startswith(data):  # `==` is slow on a memoryview
                return number
        return None

    def _pump(self) -> None:
        """Send what the window allows. Waiting frames go first, because they hold others up."""
        while self.waiting:
            if not self._advance_waiting(self.waiting[0]):
                return
        while self._short or self._long:
            queue = self._queues[0] or self._queues[1]
            preload = queue[0]
            if not self._send_piece(preload):
                return
            if queue and preload.sent == len(preload.data):
                self._keep(queue.popleft())
            self._queues.rotate()

    def _advance_waiting(self, frame: _WaitingFrame) -> bool:
        """Send this frame, or one piece of its data. Returns False if the window is full."""
        preload, size = frame.data, len(frame.data.data)
        if preload.sent == size > 0:
            reference = _NUMBER.pack(preload.number)
            self._emit(frame.kind | PRELOADED, frame.number, frame.body, (reference,))
        elif preload.sent or not self._send_whole(
            frame.kind, frame.number, frame.body, (preload.data,), size
        ):
            return self._send_piece(preload)
        if self.waiting:  # An error in sending closes the connection, which empties it.
            self.waiting.popleft()
            self.backlog -= FRAME_OVERHEAD + len(frame.body) + size
        return True

    def _send_piece(self, preload: Preload) -> bool:
        now, start = self._now(), preload.sent
        if not (size := self.pacer.allowance(len(preload.data) - start, now)):
            return False
        preload.sent += size

        def arrived() -> None:
            if preload.done is not None and start + size == len(preload.data):
                preload.done()

        self.pacer.note_sent(size, now, arrived)
        piece = memoryview(preload.data)[start : preload.sent]
        self._emit(PIECE | WANTS_ACK, preload.number, b"", (piece,))
        return True

    def _keep(self, preload: Preload) -> None:
        self._kept[preload.number] = preload.data
        self._kept_bytes += len(preload.data)
        while self._kept and (self._kept_bytes > KEPT_BYTES or len(self._kept) > KEPT_COUNT):
            self._forget(next(iter(self._kept)))

    def _forget(self, number: int) -> None:
        self._kept_bytes -= len(self._kept.pop(number))
        self._emit(FORGET, number, b"", ())


class BulkReceiver:
    """The receiving half: it keeps pieces until a message names them, and acknowledges frames."""

    def __init__(self, emit: Emit) -> None:
        self._emit = emit
        self._held: dict[int, bytearray] = {}
        self._held_bytes = 0

    def take(self, kind: int, number: int, data: memoryview) -> tuple[int, memoryview]:
        """Handle a frame's flags. Returns its plain kind, and the data that it stands for."""
        if kind & WANTS_ACK:
            self._emit(ACK, 0, b"", ())
        if kind & PRELOADED:
            if len(data) != _NUMBER.size:
                raise BadFrame("a frame does not say which preloaded data it means")
            data = memoryview(self._release(_NUMBER.unpack(data)[0]))
        kind &= ~(WANTS_ACK | PRELOADED)
        if kind == PIECE:
            self._hold(number, data)
        elif kind == FORGET:
            self._release(number)
        return kind, data

    def _hold(self, number: int, piece: memoryview) -> None:
        held = self._held.setdefault(number, bytearray())
        held += piece
        self._held_bytes += len(piece)
        if len(held) > MAX_DATA:
            raise BadFrame(f"pieces add up to {len(held)} bytes for one message")
        if self._held_bytes > MAX_HELD_BYTES or len(self._held) > MAX_HELD_COUNT:
            raise BadFrame("it preloads too much data")

    def _release(self, number: int) -> bytearray:
        if (held := self._held.pop(number, None)) is None:
            raise BadFrame("a frame names data that was not preloaded")
        self._held_bytes -= len(held)
        return held
