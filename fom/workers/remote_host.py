"""The Host that a plex has in a worker: a copy of what the node knows, and a link back to it."""

import itertools
import logging
import os
import socket
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import msgspec
import trio

from fom.base.errors import UserError, first_error
from fom.base.wakeup import Wakeup
from fom.machine import Machine
from fom.machine.linux.network import RealNetwork
from fom.model.host import Kind, for_own_users
from fom.model.service import (
    AdmitPlex,
    Ask,
    Condition,
    DropPlex,
    Formatted,
    HandOver,
    NewEpoch,
    PlexStatus,
    Service,
)
from fom.model.traffic import Traffic
from fom.rpc.connection import Connection, Handler, Request
from fom.rpc.dialer import Dialer
from fom.rpc.handshake import Hello
from fom.rpc.message import ConnectionLost, Endpoint
from fom.rpc.server import RpcServer
from fom.workers import messages
from fom.workers.fd_channel import wait_for_message
from fom.workers.messages import Begin, Count, Counts, Ended, HostState

log = logging.getLogger(__name__)


class RemoteHost:
    def __init__(
        self, machine: Machine, node: Connection, begin: Begin, nursery: trio.Nursery
    ) -> None:
        self.machine = machine
        self.timings = begin.timings
        self.cluster_id = begin.cluster_id
        self.node = begin.node
        self.path = Path(os.fsdecode(begin.path))
        self.counters: Callable[[], Mapping[str, int]] = dict
        self.traffic: Callable[[], Traffic] = dict
        self.owned_failure: str | None = None  # a failure that the plex has published itself
        self._link = node
        self._nursery = nursery
        self._server = RpcServer(machine)
        self._dialer = Dialer(machine, nursery)
        self._changed = Wakeup()
        self._unroutes: list[Callable[[], None]] = []
        self._asks = itertools.count()
        self.learn(begin.state)

    @property
    def service(self) -> Service:
        return self._state.service

    @property
    def paused(self) -> bool:
        return self._state.paused

    @property
    def stopping(self) -> bool:
        return self._state.stopping

    def is_down(self, node: str) -> bool:
        return node not in self._state.up

    def nodes_lacking(self, capability: str) -> list[str]:
        return [node for node, knows in self._state.announced.items() if capability not in knows]

    async def changed(self) -> None:
        await self._changed.wait()

    def listen(self, endpoint: Endpoint, accept: Callable[[Connection], Handler]) -> None:
        guarded = for_own_users(self, accept)
        self._unroutes.append(self._server.route(endpoint, guarded, self.service.id))

    async def dial(self, node: str, endpoint: Endpoint, handler: Handler) -> Connection:
        if (address := self._state.addresses.get(node)) is None:
            await trio.lowlevel.checkpoint()
            raise ConnectionLost(f"{node} is not in the cluster")
        target = self.service.id
        return await self._dialer.dial(address, endpoint, handler, target=target, node=node)

    async def ask(self, change: Ask) -> Service:
        assert isinstance(change, Formatted | DropPlex | AdmitPlex | NewEpoch | HandOver)
        number = next(self._asks)
        try:
            await self._link.call(messages.AskMaster(number, change))
        except ConnectionLost:
            await trio.sleep_forever()  # the plex is about to be cancelled
        except trio.Cancelled:
            self._link.send(messages.Withdraw(number))
            raise
        return self.service

    def publish(self, status: PlexStatus) -> None:
        self.owned_failure = status.detail if status.condition is Condition.FAILED else None
        self._link.send(messages.Publish(status))

    def count(self, source: Callable[[], Mapping[str, int]]) -> None:
        self.counters = source

    def measure(self, source: Callable[[], Traffic]) -> None:
        self.traffic = source

    def record_event(self, text: str) -> None:
        self._link.send(messages.RecordEvent(text))

    def record_resumed(self, epoch: int, steps: Mapping[str, float]) -> None:
        self._link.send(messages.RecordResumed(epoch, dict(steps)))

    # The rest is for the worker, not for the plex.

    async def run(self, kind: Kind) -> None:
        try:
            await kind.run(self)
        finally:
            self.counters, self.traffic = dict, dict
            for unroute in self._unroutes:
                unroute()

    def learn(self, state: HostState) -> None:
        self._state = state
        self._server.revoke(state.revoked)
        self._dialer.revoke(state.revoked)
        self._changed.notify()

    async def admit_callers(self, channel: socket.socket) -> None:
        network = self.machine.network
        assert isinstance(network, RealNetwork)
        while fd_message := await wait_for_message(channel):
            hello = msgspec.msgpack.decode(fd_message.payload, type=Hello)
            for sock in fd_message.sockets:
                self._nursery.start_soon(self._server.admit, network.adopt(sock), hello)


class _Orders:
    """Handles the node's messages, for one run of one plex."""

    def __init__(
        self,
        machine: Machine,
        kinds: Mapping[str, Kind],
        callers: socket.socket,
        nursery: trio.Nursery,
    ) -> None:
        self._machine = machine
        self._kinds = kinds
        self._callers = callers
        self._nursery = nursery
        self._host: RemoteHost | None = None

    def handle(self, request: Request[Any]) -> None:
        match request.message:
            case Begin() as begin:
                self._begin = begin
                self._nursery.start_soon(self._run, request.connection)
            case HostState() as state:
                self._begin.state = state
                if self._host is not None:
                    self._host.learn(state)
            case Count() if self._host is not None:
                request.reply(Counts(dict(self._host.counters()), dict(self._host.traffic())))
            case Count():
                request.reply(Counts())

    def closed(self, why: ConnectionLost) -> None:
        self._nursery.cancel_scope.cancel()

    async def _run(self, link: Connection) -> None:
        ended = Ended()
        try:
            async with trio.open_nursery() as nursery:
                host = self._host = RemoteHost(self._machine, link, self._begin, nursery)
                nursery.start_soon(host.admit_callers, self._callers)
                await host.run(self._kinds[self._begin.kind])
                nursery.cancel_scope.cancel()
        except Exception as whole:
            error = first_error(whole)
            ended = Ended(str(error))
            if not isinstance(error, OSError | UserError) and str(error) != host.owned_failure:
                log.exception("%s: its copy has crashed", self._begin.state.service.name)
                ended = Ended(f"{type(error).__name__}: {error}", is_bug=True)
        self._host = None
        link.send(ended)


async def run_plex(
    machine: Machine, kinds: Mapping[str, Kind], control: socket.socket, callers: socket.socket
) -> None:
    with control, callers:
        async with trio.open_nursery() as nursery:
            link = messages.link(control, machine.clock, messages.TO_WORKER)
            await link.run(_Orders(machine, kinds, callers, nursery))
