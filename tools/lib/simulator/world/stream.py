"""One end of a simulated TCP connection."""

import enum
import errno
import os
import struct
from collections import deque
from collections.abc import Callable, Sequence
from typing import Protocol

import msgspec
import trio
from trio.lowlevel import Abort, Task

from fom.base.buffer import Buffer
from fom.base.identity import Identity
from fom.rpc.handshake import MAGIC, PREFIX, read_exactly
from tools.lib.simulator.world.clock import EventQueue
from tools.lib.simulator.world.frames import MessageClass, SimFrame, is_message
from tools.lib.simulator.world.processes import SimHost, SimProcess
from tools.lib.simulator.world.trace import Trace

Hook = Callable[[SimFrame], None]
SEGMENT = 8 << 10  # On a throttled link, a frame arrives in parts of this size.
CREDENTIAL = struct.Struct("<I")
ROUNDING = 1e-9  # a jump of the clock can fall short by the last digit


class Signal(enum.Enum):
    OPEN = enum.auto()
    OPENED = enum.auto()
    FINISH = enum.auto()
    RESET = enum.auto()


class _Packet(msgspec.Struct):
    content: bytes | Signal
    frame: SimFrame | None = None
    holds: int = 0
    seen: bool = False  # by the hooks on arrival

    @property
    def size(self) -> int:
        return 0 if isinstance(self.content, Signal) else len(self.content)


class Sleeper:
    """Where one task at a time waits."""

    def __init__(self) -> None:
        self._task: Task | None = None

    async def sleep(self) -> None:
        assert self._task is None
        self._task = trio.lowlevel.current_task()
        await trio.lowlevel.wait_task_rescheduled(self._abort)

    def wake(self) -> None:
        if self._task is not None:
            task, self._task = self._task, None
            trio.lowlevel.reschedule(task)

    def _abort(self, _: object) -> Abort:
        self._task = None
        return Abort.SUCCEEDED


class Switch(Protocol):
    """What a stream needs of the network between the hosts. `Fabric` implements it."""

    window: int
    events: EventQueue
    trace: Trace
    streams: dict["SimStream", None]
    stalled: dict["SimStream", None]
    securing: list["SimStream"]
    send_hooks: tuple[Hook, ...]
    arrival_hooks: tuple[Hook, ...]

    def passes(self, source: SimHost, destination: SimHost) -> bool: ...

    def arrival(self, source: SimHost, destination: SimHost, size: int, now: float) -> float: ...

    def carry(self, source: SimHost, destination: SimHost, size: int) -> bool: ...

    def is_throttled(self, source: SimHost, destination: SimHost) -> bool: ...

    def withdraw(self, source: SimHost, destination: SimHost, size: int) -> None: ...

    def offer(self, stream: "SimStream") -> bool: ...


class SimStream:
    """Each `send` is taken whole or not at all, so that one packet is one frame."""

    other: "SimStream"
    remote: "SimStream"  # the end with which it shook hands: `other`, unless that is a relay

    def __init__(self, fabric: Switch, process: SimProcess, port: int) -> None:
        self.process = process
        self.port = port
        self.endpoint = ""
        self.calls: dict[int, MessageClass] = {}  # its unanswered calls
        self.is_open = True
        self._fabric = fabric
        self._signals: set[Signal] = set()  # those that have arrived
        self._arrived: deque[bytes | memoryview] = deque()
        self._flying: deque[tuple[float, _Packet]] = deque()
        self._moving = False  # whether the event queue will come back to `_flying`
        self._unread = 0  # bytes sent that the other end has not read
        self._reader, self._writer = Sleeper(), Sleeper()

    @property
    def remote_host(self) -> str:
        return self.other.process.host.name

    async def open(self) -> None:
        self._launch(_Packet(Signal.OPEN))
        await self._expect(Signal.OPENED, errno.ECONNREFUSED)

    async def secure(self, *, server_side: bool) -> Identity:
        """A number stands for the credential. It is sent as bytes, which a relay can pass on."""
        self._fabric.securing.append(self)
        self.send((memoryview(CREDENTIAL.pack(len(self._fabric.securing) - 1)),))
        [number] = CREDENTIAL.unpack(await read_exactly(self, CREDENTIAL.size))
        self.remote = self._fabric.securing[int(number)]
        if server_side:
            self.endpoint = self.remote.endpoint
        return self.remote.process.identity

    def stop_encrypting(self) -> None:
        """Nothing is encrypted here."""

    def send(self, parts: Sequence[Buffer]) -> int:
        if not self.is_open or Signal.RESET in self._signals:
            raise _error(errno.EPIPE)
        if self._unread >= self._fabric.window:
            return 0
        content = b"".join(parts)
        size = len(content)
        # A frame or a handshake begins with a head of its own. A relay sends views of its buffer.
        is_own = isinstance(parts[0], bytes)
        if is_handshake := is_own and content.startswith(MAGIC):
            content = self._note_handshake(content)
        self._unread += len(content)
        if is_handshake or not is_own or not is_message(content):
            self._launch(_Packet(content))
        else:
            frame = SimFrame(self, bytes(parts[0]))
            self._launch(_Packet(content, frame))
            for hook in self._fabric.send_hooks:
                hook(frame)
            if not self.process.alive:  # a hook ended it just before this frame
                self._flying = deque(p for p in self._flying if p[1].frame is not frame)
        return size

    def receive(self, into: memoryview) -> int | None:
        count, room, arrived = 0, len(into), self._arrived
        if not arrived:
            if Signal.FINISH in self._signals:
                return 0
            if not self.is_open or Signal.RESET in self._signals:
                raise _error(errno.ECONNRESET)
            return None
        while arrived and count < room:
            piece = arrived.popleft()
            if len(piece) > room - count:
                view = memoryview(piece)
                piece = view[: room - count]
                arrived.appendleft(view[room - count :])
            into[count : count + len(piece)] = piece
            count += len(piece)
        self.other._unread -= count
        self.other._writer.wake()
        return count

    async def wait_readable(self) -> None:
        if self._arrived or self._is_over():
            await trio.lowlevel.checkpoint()
        else:
            await self._reader.sleep()

    async def while_open(self, readable: Callable[[], None]) -> None:
        while self.is_open:
            await self.wait_readable()
            readable()

    async def wait_writable(self) -> None:
        if self._unread < self._fabric.window or not self.is_open or Signal.RESET in self._signals:
            await trio.lowlevel.checkpoint()
        else:
            await self._writer.sleep()

    def close(self) -> None:
        if self.is_open:
            self._launch(_Packet(Signal.RESET if self._arrived else Signal.FINISH))
            self._shut()

    def abort(self) -> None:
        if self.is_open:
            unsent = sum(packet.size for _, packet in self._flying)
            self._fabric.withdraw(self.process.host, self.other.process.host, unsent)
            self._flying.clear()
            self._launch(_Packet(Signal.RESET))
            self._shut()

    def vanish(self) -> None:
        """Lose power: say nothing, and forget what was not delivered."""
        self._flying.clear()
        self._shut()

    def reset(self) -> None:
        """Break the connection at both ends at once, losing what is in flight."""
        for end in (self, self.other):
            end._flying.clear()
            end._signal(Signal.RESET)

    def hold(self, frame: SimFrame) -> Callable[[], None]:
        packets = [packet for _, packet in self._flying if packet.frame is frame]
        for packet in packets:
            packet.holds += 1

        def release() -> None:
            while packets:
                packets.pop().holds -= 1
            self.resume(0.0)

        return release

    def resume(self, delay: float) -> None:
        """Try again to deliver what is in flight."""
        if self._flying and not self._moving:
            self._moving = True
            when = max(self._flying[0][0], trio.current_time() + delay)
            self._fabric.events.at(when, self._deliver)

    def _note_handshake(self, content: bytes) -> bytes:
        """Learn the endpoint from it, and return it as this host's release would send it."""
        fields = msgspec.msgpack.decode(content[PREFIX.size :])
        self.endpoint = fields.get("endpoint", self.endpoint)
        if not (self.process.host.first_release and fields.pop("knows", None)):
            return content
        body = msgspec.msgpack.encode(fields)
        return PREFIX.pack(MAGIC, len(body)) + body

    def _is_over(self) -> bool:
        return not self.is_open or Signal.FINISH in self._signals or Signal.RESET in self._signals

    async def _expect(self, signal: Signal, failure: int) -> None:
        while signal not in self._signals:
            if self._is_over():
                raise _error(failure)
            await self._reader.sleep()

    def _shut(self) -> None:
        self.is_open = False
        self._arrived.clear()
        self._fabric.streams.pop(self, None)
        self._reader.wake()
        self._writer.wake()

    def _signal(self, signal: Signal) -> None:
        self._signals.add(signal)
        self._reader.wake()
        self._writer.wake()

    def _launch(self, packet: _Packet) -> None:
        source, destination = self.process.host, self.other.process.host
        parts = [packet]
        if packet.size > SEGMENT and self._fabric.is_throttled(source, destination):
            parts = _segments(packet)
        for part in parts:
            arrival = self._fabric.arrival(source, destination, part.size, trio.current_time())
            self._flying.append((arrival, part))
        self.resume(0.0)

    def _deliver(self) -> None:
        fabric, now = self._fabric, trio.current_time()
        while self._flying and self._flying[0][0] <= now + ROUNDING:
            packet = self._flying[0][1]
            if packet.holds or not fabric.passes(self.process.host, self.other.process.host):
                self._moving = False
                if not packet.holds:
                    fabric.stalled[self] = None
                return
            if packet.frame is not None and not packet.seen and self.other.is_open:
                packet.seen = True
                for hook in fabric.arrival_hooks:
                    hook(packet.frame)
                if not self._flying or self._flying[0][1] is not packet or packet.holds:
                    continue
                if not fabric.passes(self.process.host, self.other.process.host):
                    continue
            if not fabric.carry(self.process.host, self.other.process.host, packet.size):
                self._moving = False
                fabric.stalled[self] = None
                return
            self._flying.popleft()
            self.other._take(packet)
        self._moving = False
        self.resume(0.0)

    def _take(self, packet: _Packet) -> None:
        content = packet.content
        if content is Signal.OPEN:
            self.is_open = self._fabric.offer(self)
            self._launch(_Packet(Signal.OPENED if self.is_open else Signal.RESET))
        elif not self.is_open:
            if content is not Signal.RESET and content is not Signal.FINISH:
                self._launch(_Packet(Signal.RESET))
        elif isinstance(content, Signal):
            self._signal(content)
        else:
            if packet.frame is not None:
                self._fabric.trace.frame(packet.frame)
            self._arrived.append(content)
            self._reader.wake()


def _segments(packet: _Packet) -> list[_Packet]:
    """The frame goes with the last part, which is when its receiver can act on it."""
    content = packet.content
    assert isinstance(content, bytes)
    parts = [_Packet(content[at : at + SEGMENT]) for at in range(0, len(content), SEGMENT)]
    parts[-1].frame = packet.frame
    return parts


def _error(number: int) -> OSError:
    return OSError(number, os.strerror(number))
