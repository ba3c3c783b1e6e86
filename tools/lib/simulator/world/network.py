"""The simulated network: its cables and their faults, and one process's view of it."""

import errno
import math
import os
import random
from collections import defaultdict, deque
from collections.abc import Callable, Iterable

from fom.base.identity import Identity
from fom.machine.network import Address
from tools.lib.simulator.world.cables import Cable, Lane
from tools.lib.simulator.world.clock import EventQueue
from tools.lib.simulator.world.processes import SimHost, SimProcess
from tools.lib.simulator.world.stream import Hook, SimStream, Sleeper
from tools.lib.simulator.world.trace import Trace

LOOPBACK = 0.00002


class Fabric:
    """Hosts are given by name. What a fault keeps back arrives when it ends, as with TCP."""

    def __init__(
        self,
        random: random.Random,
        events: EventQueue,
        trace: Trace,
        host: Callable[[str], SimHost],
    ) -> None:
        self.latency = (0.0001, 0.0004)  # one way
        self.retransmission = (0.0, 0.2)  # from a fault's end until a connection moves again
        self.window = 4 << 20  # unread bytes after which a sender must wait
        self.events = events
        self.trace = trace
        self.host = host
        self.streams: dict[SimStream, None] = {}
        self.stalled: dict[SimStream, None] = {}
        self.securing: list[SimStream] = []  # every stream that has shown its credential
        self.listeners: dict[Address, SimListener] = {}
        self.send_hooks: tuple[Hook, ...] = ()
        self.arrival_hooks: tuple[Hook, ...] = ()
        self._random = random
        self._cut: set[str] = set()
        self._blocked: set[tuple[str, str]] = set()
        self._cables: defaultdict[str, Cable] = defaultdict(Cable)
        self._delays: dict[tuple[str, str], float] = {}

    def cut(self, host: str) -> None:
        self.trace.note(f"the cable of {host} is cut")
        self._cut.add(host)

    def plug(self, host: str) -> None:
        self.trace.note(f"the cable of {host} is plugged in")
        self._cut.discard(host)
        self.retransmit()

    def block(self, source: str, destination: str) -> None:
        """Stop one direction between two hosts."""
        self.trace.note(f"nothing passes from {source} to {destination}")
        self._blocked.add((source, destination))

    def unblock(self, source: str, destination: str) -> None:
        self.trace.note(f"traffic passes from {source} to {destination}")
        self._blocked.discard((source, destination))
        self.retransmit()

    def partition(self, some: Iterable[str], others: Iterable[str]) -> None:
        """Stop both directions between two groups. A host in neither still reaches both."""
        left, right = sorted(some), sorted(others)
        self.trace.note(f"{', '.join(left)} parted from {', '.join(right)}")
        self._blocked.update(pair for a in left for b in right for pair in ((a, b), (b, a)))

    def delay(self, source: str, destination: str, seconds: float) -> None:
        """Add this much to one direction, in place of any earlier delay."""
        self.trace.note(f"traffic from {source} to {destination} is {seconds:.3f} s late")
        self._delays[source, destination] = seconds

    def cable(self, host: str) -> Cable:
        """Set its fields to make it half work."""
        return self._cables[host]

    def mend(self, host: str) -> None:
        self.trace.note(f"the cable of {host} is mended")
        self._cables[host].outgoing.mend()
        self._cables[host].incoming.mend()
        self.retransmit()

    def reset(self, host: str, other: str | None = None, *, endpoint: str | None = None) -> None:
        """Break a host's connections: all, or those with one other host, or on one endpoint."""
        self.trace.note(f"reset of {host}'s {endpoint or 'connections'} with {other or 'everyone'}")
        for stream in self.streams:
            if (
                stream.process.host.name == host
                and other in (None, stream.other.process.host.name)
                and endpoint in (None, stream.endpoint)
            ):
                stream.reset()

    def heal(self) -> None:
        """End every cut, partition and delay, and mend every cable."""
        self.trace.note("the network is healed")
        self._cut.clear()
        self._blocked.clear()
        self._delays.clear()
        for cable in self._cables.values():
            cable.outgoing.mend()
            cable.incoming.mend()
        self.retransmit()

    def on_send(self, hook: Hook) -> Callable[[], None]:
        """Show each frame to `hook` as it leaves. Returns the function that removes the hook.

        If the hook crashes the sender, the frame is never sent.
        """
        self.send_hooks += (hook,)

        def remove() -> None:
            self.send_hooks = tuple(other for other in self.send_hooks if other is not hook)

        return remove

    def on_arrival(self, hook: Hook) -> Callable[[], None]:
        """Like `on_send`, just before the receiver has it. Crashing the sender does not stop it."""
        self.arrival_hooks += (hook,)

        def remove() -> None:
            self.arrival_hooks = tuple(other for other in self.arrival_hooks if other is not hook)

        return remove

    def passes(self, source: SimHost, destination: SimHost) -> bool:
        return destination.powered and (
            source is destination
            or not (
                source.name in self._cut
                or destination.name in self._cut
                or (source.name, destination.name) in self._blocked
            )
        )

    def arrival(self, source: SimHost, destination: SimHost, size: int, now: float) -> float:
        """When a packet of this size, sent now, arrives if nothing stops it."""
        if source is destination:
            return now + LOOPBACK
        for direction in self._path(source, destination):
            now = direction.transmit(size, now, self._random)
        late = self._delays.get((source.name, destination.name), 0.0)
        return now + self._random.uniform(*self.latency) + late

    def carry(self, source: SimHost, destination: SimHost, size: int) -> bool:
        """Count a packet as carried, unless it is too large for the path."""
        path = () if source is destination else self._path(source, destination)
        if any(size > direction.mtu for direction in path):
            return False
        for direction in path:
            direction.carried += size
        return True

    def is_throttled(self, source: SimHost, destination: SimHost) -> bool:
        return any(direction.rate < math.inf for direction in self._path(source, destination))

    def withdraw(self, source: SimHost, destination: SimHost, size: int) -> None:
        """These bytes were sent, but will not take up the link after all."""
        if source is not destination:
            for direction in self._path(source, destination):
                direction.withdraw(size)

    def _path(self, source: SimHost, destination: SimHost) -> tuple[Lane, ...]:
        return self._cables[source.name].outgoing, self._cables[destination.name].incoming

    def retransmit(self) -> None:
        for stream in list(self.stalled):
            if self.passes(stream.process.host, stream.other.process.host):
                del self.stalled[stream]
                stream.resume(self._random.uniform(*self.retransmission))

    def offer(self, stream: SimStream) -> bool:
        """Give the far end of a new connection to whoever listens on its port."""
        listener = self.listeners.get(Address(stream.process.host.name, stream.port))
        if listener is not None:
            stream.process = listener.process
            self.streams[stream] = None
            listener.offer(stream)
        return listener is not None

    def close_all(self, process: SimProcess) -> None:
        """Do what the kernel does when a process ends."""
        for listener in list(self.listeners.values()):
            if listener.process is process:
                listener.close()
        for stream in list(self.streams):
            if stream.process is process:
                stream.close()

    def forget(self, host: SimHost) -> None:
        """A host has lost power, so it tells nobody."""
        for stream in [*self.streams, *self.stalled]:
            if stream.process.host is host:
                stream.vanish()


class SimListener:
    def __init__(self, fabric: Fabric, process: SimProcess, address: Address) -> None:
        self.address = address
        self.process = process
        self._fabric = fabric
        self._waiting: deque[SimStream] = deque()
        self._acceptor = Sleeper()

    def offer(self, stream: SimStream) -> None:
        self._waiting.append(stream)
        self._acceptor.wake()

    async def accept(self) -> SimStream:
        while not self._waiting:
            await self._acceptor.sleep()
        return self._waiting.popleft()

    def close(self) -> None:
        if self._fabric.listeners.get(self.address) is self:
            del self._fabric.listeners[self.address]
        while self._waiting:
            self._waiting.popleft().close()


class SimNetwork:
    """An address's host is the name of a simulated host."""

    encrypt = False

    def __init__(self, fabric: Fabric, process: SimProcess) -> None:
        self._fabric = fabric
        self._process = process

    def identity(self) -> Identity:
        return self._process.identity

    async def connect(self, address: Address) -> SimStream:
        fabric = self._fabric
        near = SimStream(fabric, self._process, 0)
        far = SimStream(fabric, fabric.host(address.host).kernel, address.port)
        near.other, far.other = far, near
        fabric.streams[near] = None
        try:
            await near.open()
        except BaseException:
            near.close()
            raise
        return near

    async def traffic_counter(self, address: Address) -> Callable[[], int]:
        cable = self._fabric.cable(address.host)
        return lambda: max(cable.outgoing.carried, cable.incoming.carried)

    def listen(self, address: Address) -> SimListener:
        if address.host != self._process.host.name:
            raise OSError(errno.EADDRNOTAVAIL, os.strerror(errno.EADDRNOTAVAIL))
        if address in self._fabric.listeners:
            raise OSError(errno.EADDRINUSE, os.strerror(errno.EADDRINUSE))
        listener = SimListener(self._fabric, self._process, address)
        self._fabric.listeners[address] = listener
        return listener
