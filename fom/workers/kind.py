"""A Kind that stands in the node for a plex which runs in a worker."""

import os
import socket
from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager, suppress
from typing import Any

import trio
from msgspec.structs import replace

from fom.base.errors import UserError
from fom.machine.linux.stream import SocketStream
from fom.machine.network import Stream
from fom.model.events import Cause
from fom.model.host import Host, Kind, capabilities_of, examiner_of
from fom.model.service import STALL_TIMEOUTS, Condition, PlexStatus, Stall
from fom.node.plex_host import PlexHost
from fom.rpc.connection import Connection, Request
from fom.rpc.frames import encode
from fom.rpc.handshake import Hello
from fom.rpc.message import ConnectionLost, Refused
from fom.workers import messages
from fom.workers.fd_channel import channel_pair, post, wait_for_message
from fom.workers.messages import AskMaster, Ended, HostState
from fom.workers.pool import Pool, Worker
from fom.workers.spawner import Spawner


class WorkerCrash(Exception):
    """A worker died, or a plex met a bug in it. Unlike OSError, it does not blame the disk."""


@asynccontextmanager
async def open_workers(spawner: Spawner, cores: int | None = None) -> AsyncIterator[list[Kind]]:
    """The spawner's kinds, in the form that `run_node` needs to run their plexes in workers."""
    async with trio.open_nursery() as nursery:
        nursery.start_soon(_require, spawner)
        pool = Pool(spawner, nursery, cores or len(os.sched_getaffinity(0)))
        yield [_InWorker(kind, pool) for kind in spawner.kinds]
        nursery.cancel_scope.cancel()


async def _require(spawner: Spawner) -> None:
    await wait_for_message(spawner.channel)
    raise UserError("the process that starts this node's workers was killed; start the node again")


class _InWorker:
    def __init__(self, kind: Kind, pool: Pool) -> None:
        self.name = kind.name
        self.capabilities = capabilities_of(kind)
        self.examine = examiner_of(kind)
        self._pool = pool

    async def run(self, host: Host) -> None:
        assert isinstance(host, PlexHost)
        async with self._pool.place(host.path, host.timings.disk) as worker:
            with ExitStack() as sockets:
                control, far_control = map(sockets.enter_context, socket.socketpair())
                callers, far_callers = map(sockets.enter_context, channel_pair())
                with far_control, far_callers:
                    worker.give(far_control, far_callers)
                link = messages.link(control, host.machine.clock, messages.TO_NODE)
                async with trio.open_nursery() as nursery:
                    proxy = _Proxy(host, link, callers, nursery)
                    proxy.begin(self.name)
                    nursery.start_soon(_close_with, worker, link)
                    nursery.start_soon(proxy.report_silence, worker)
                    await link.run(proxy)
        if proxy.ended is None:
            if worker.stuck:
                raise TimeoutError(f"its worker process did nothing for {host.timings.disk:g} s")
            raise WorkerCrash("its worker process has died")
        if proxy.ended.failure is not None:
            raise (WorkerCrash if proxy.ended.is_bug else OSError)(proxy.ended.failure)


async def _close_with(worker: Worker, link: Connection) -> None:
    """Close the link when the worker is killed: one stuck in its disk keeps its sockets open."""
    await worker.gone.wait()
    link.close("the worker is gone")


class _Proxy:
    """Acts on the real Host for the plex, and passes it record changes and new connections."""

    def __init__(
        self, host: PlexHost, link: Connection, callers: socket.socket, nursery: trio.Nursery
    ) -> None:
        self.ended: Ended | None = None
        self._host = host
        self._link = link
        self._callers = callers
        self._nursery = nursery
        self._asks: dict[int, trio.CancelScope] = {}
        self._counts = messages.Counts()
        self._told = self._state()
        self._status = PlexStatus(Condition.STARTING)

    def begin(self, kind: str) -> None:
        host = self._host
        path = os.fsencode(host.path)
        begin = messages.Begin(kind, host.timings, host.cluster_id, host.node, path, self._told)
        self._link.send(begin)
        host.divert(self._pass_on)
        host.count(lambda: self._counts.counters)
        host.measure(lambda: self._counts.traffic)
        host.refresh_counters = self._refresh_counters
        self._nursery.start_soon(self._follow)

    def handle(self, request: Request[Any]) -> None:
        match request.message:
            case AskMaster() as ask:
                scope = self._asks[ask.number] = trio.CancelScope()
                self._nursery.start_soon(self._ask, request, ask, scope)
            case messages.Withdraw(number) if number in self._asks:
                self._asks[number].cancel()
            case messages.Publish(status):
                self._status = status
                self._host.publish(status)
            case messages.RecordEvent(text):
                self._host.record_event(text)
            case messages.RecordResumed(epoch, steps):
                self._host.record_resumed(epoch, steps)
            case Ended() as ended:
                self.ended = ended
                self._link.close("the plex has ended")

    def closed(self, why: ConnectionLost) -> None:
        self._nursery.cancel_scope.cancel()

    async def report_silence(self, worker: Worker) -> None:
        """A worker whose event loop hangs cannot say by itself that its calls wait."""
        host = self._host
        limit = STALL_TIMEOUTS * host.timings.failure
        while True:
            await worker.silence_changed.until(lambda: worker.silent_seconds >= limit)
            reason = f"calls wait for a worker process on {host.node}, which hangs"
            stall = Stall(reason, host.node, Cause.PROGRAM, worker.silent_seconds)
            if self._status.condition is Condition.SERVING:
                host.publish(replace(self._status, stall=stall))
            await worker.silence_changed.until(lambda: not worker.silent_seconds)
            host.publish(self._status)

    def _state(self) -> HostState:
        host = self._host
        addresses = host.addresses()
        up = frozenset(node for node in addresses if not host.is_down(node))
        return HostState(
            host.service,
            host.paused,
            host.stopping,
            addresses,
            up,
            host.revoked(),
            host.announced(),
        )

    def _tell(self) -> None:
        if (state := self._state()) != self._told:
            self._told = state
            self._link.send(state)

    async def _follow(self) -> None:
        while True:
            self._tell()
            await self._host.changed()

    async def _ask(self, request: Request[None], ask: AskMaster, scope: trio.CancelScope) -> None:
        try:
            with scope:
                await self._host.ask(ask.change)
                self._tell()
                request.reply(None)
        except Refused as refusal:
            self._tell()
            request.refuse(str(refusal))
        del self._asks[ask.number]

    async def _refresh_counters(self) -> None:
        with suppress(ConnectionLost):
            self._counts = await self._link.call(messages.Count())

    def _pass_on(self, stream: Stream, hello: Hello) -> None:
        assert isinstance(stream, SocketStream)
        self._tell()  # a revocation must not arrive after the caller that it concerns
        post(self._callers, encode(hello), stream.socket)
