"""The smallest mirrored service: a number that only grows. It checks what it acknowledges."""

import math
from contextlib import suppress

import msgspec
import trio

from fom.base.identity import Role
from fom.model.service import AdmitPlex, Condition, DropPlex, Formatted, NewEpoch, PlexStatus
from fom.rpc.message import ConnectionLost, Endpoint, Message, Refused


class Push(Message[None]):
    epoch: int
    count: int


MIRROR = Endpoint("counter", frozenset({Role.NODE}), (Push,))


class Ack(msgspec.Struct):
    time: float
    node: str
    epoch: int
    count: int


class CounterKind:
    """One for all nodes, so that it sees every acknowledgement, and plays their disks."""

    name = "counter"

    def __init__(self):
        self.every = 0.02  # seconds between writes
        self.acks = {}  # by service name
        self.disks = {}  # by node and service id: [count, highest epoch]
        self.broken = {}  # by node: the error that its plexes meet
        self.hosts = {}  # by node and service name
        self.faults = []

    async def run(self, host):
        self.hosts[host.node, host.service.name] = host
        plex = _Plex(self, host)
        try:
            await plex.run()
        finally:
            plex.hang_up()

    def acknowledge(self, host, epoch, count):
        acks = self.acks.setdefault(host.service.name, [])
        ack = Ack(trio.current_time(), host.node, epoch, count)
        if acks and not (acks[-1].epoch < host.service.forced_epoch <= epoch):
            last = acks[-1]
            if count <= last.count or (epoch == last.epoch and host.node != last.node):
                self.faults.append(f"{ack} after {last}")
        acks.append(ack)

    def longest_pause(self, name, since):
        times = [ack.time for ack in self.acks[name] if ack.time > since]
        return max(
            b - a for a, b in zip([since, *times], [*times, trio.current_time()], strict=True)
        )


class _Plex:
    def __init__(self, kind, host):
        self.kind = kind
        self.host = host
        self.key = (host.node, host.service.id)
        self.links = {}

    @property
    def state(self):
        return self.kind.disks.get(self.key)

    def handle(self, request):
        push = request.message
        if self.state is not None and push.epoch < self.state[1]:
            request.refuse("an old epoch")
            return
        self.kind.disks[self.key] = [push.count, push.epoch]
        self.host.publish(PlexStatus(Condition.FOLLOWING, push.epoch))
        request.reply(None)

    def closed(self, why):
        self.host.notify()

    def hang_up(self):
        for link in self.links.values():
            link.close("done")
        self.links = {}

    def check_disk(self):
        if self.host.node in self.kind.broken:
            raise self.kind.broken[self.host.node]

    async def run(self):
        host = self.host
        self.check_disk()
        await host.machine.disk.replace_file(host.path / "plex", b"")
        host.listen(MIRROR, lambda connection: self)
        host.count(lambda: {"count": self.state[0] if self.state else 0})
        if self.state is None and not host.service.blank:
            host.publish(PlexStatus(Condition.UNUSABLE, detail="empty"))
        else:
            host.publish(PlexStatus(Condition.FOLLOWING))
        while not host.stopping:
            self.check_disk()
            service = host.service
            if service.primary == host.node and (self.state is not None or service.blank):
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(self.lead, service.epoch)
                    while not host.stopping and host.service.epoch == service.epoch:
                        await host.changed()
                    nursery.cancel_scope.cancel()
                self.hang_up()
            else:
                await host.changed()

    async def lead(self, epoch):
        host, began = self.host, trio.current_time()
        state = self.kind.disks.setdefault(self.key, [0, 0])
        with suppress(Refused):
            if state[1] >= epoch:
                await host.ask(NewEpoch(epoch, "it has restarted"))
                return
            state[1] = epoch
            if host.service.blank:
                await host.ask(Formatted(epoch))
            await self.write(epoch, state)
            host.publish(PlexStatus(Condition.SERVING, epoch))
            host.record_resumed(epoch, {"levelling": trio.current_time() - began})
            while True:
                whole = set(host.service.in_sync) == set(host.service.plexes)
                with trio.move_on_after(min(self.kind.every, math.inf if whole else 0.1)):
                    await host.changed()
                if not host.paused:
                    await self.write(epoch, state)

    async def write(self, epoch, state):
        host = self.host
        self.check_disk()
        state[0] += 1
        push = Push(epoch, state[0])
        for node in dict.fromkeys((*host.service.in_sync, *host.service.plexes)):
            if node == host.node:
                continue
            if node in host.service.in_sync:
                if node not in host.service.plexes or not await self.push(node, push):
                    await host.ask(DropPlex(epoch, node, "it does not answer"))
            elif await self.push(node, push):
                with suppress(Refused):
                    await host.ask(AdmitPlex(epoch, node, host.service.version))
        self.kind.acknowledge(host, epoch, push.count)

    async def push(self, node, push):
        if not self.host.is_down(node):
            with trio.move_on_after(self.host.timings.failure), suppress(ConnectionLost, Refused):
                if node not in self.links or not self.links[node].is_open:
                    self.links[node] = await self.host.dial(node, MIRROR, self)
                await self.links[node].call(push)
                return True
        if node in self.links:
            self.links.pop(node).close("no answer")
        return False
