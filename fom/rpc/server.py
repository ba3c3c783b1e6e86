"""Accepts connections, checks who may have them, and routes each to its endpoint."""

import errno
import os
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass, field

import trio

from fom.base.errors import UserError
from fom.base.identity import Identity
from fom.machine import Machine
from fom.machine.network import Address, Stream
from fom.rpc.connection import Connection, Handler
from fom.rpc.connection_table import ConnectionTable
from fom.rpc.frames import BadFrame
from fom.rpc.generation import GenerationGuard
from fom.rpc.handshake import VERSION, HandshakeResult, Hello, Welcome, expect, send_handshake
from fom.rpc.message import ConnectionLost, Endpoint, Refused

HANDSHAKE_SECONDS = 10.0
MAX_UNAUTHENTICATED = 256  # connections that have not yet proven who they are
MAX_REASON = 460  # characters, so that a Welcome is never too large


@dataclass
class _Route:
    endpoint: Endpoint
    accept: Callable[[Connection], Handler]
    connections: dict[Connection, None] = field(default_factory=dict)


@dataclass
class _StreamRoute:
    endpoint: Endpoint
    serve: Callable[[Stream, Identity], Awaitable[None]]


class RpcServer:
    """Invariant: a handler only ever sees a peer that is authenticated, and has a fitting role."""

    def __init__(self, machine: Machine) -> None:
        self.generation = GenerationGuard()
        self._machine = machine
        self._routes: dict[tuple[str, str], _Route | _StreamRoute] = {}
        self._diversions: dict[str, Callable[[Stream, Hello], None]] = {}
        self._connections = ConnectionTable()
        self._unauthenticated: dict[trio.CancelScope, None] = {}  # oldest first

    @property
    def revoked(self) -> frozenset[int]:
        return self._connections.revoked

    def route(
        self, endpoint: Endpoint, accept: Callable[[Connection], Handler], target: str = ""
    ) -> Callable[[], None]:
        """Give an endpoint's connections to `accept`, which may raise Refused.

        Returns the function that ends the route and closes its connections.
        """
        key = (endpoint.name, target)
        assert key not in self._routes, f"{key} is routed twice"
        route = self._routes[key] = _Route(endpoint, accept)

        def unroute() -> None:
            if self._routes.get(key) is route:
                del self._routes[key]
            for connection in route.connections:
                connection.close(f"{endpoint.name} is no longer served here")

        return unroute

    def route_streams(
        self, endpoint: Endpoint, serve: Callable[[Stream, Identity], Awaitable[None]]
    ) -> None:
        """Give an endpoint's streams to `serve` after the handshake, still encrypted."""
        self._routes[endpoint.name, ""] = _StreamRoute(endpoint, serve)

    def divert(self, target: str, take: Callable[[Stream, Hello], None]) -> Callable[[], None]:
        """Hand a target's streams to `take` before TLS, to be passed to another server's `admit`.

        This server closes its own descriptor afterwards. Returns the function that ends the
        diversion.
        """
        self._diversions[target] = take

        def restore() -> None:
            del self._diversions[target]

        return restore

    def revoke(self, serials: frozenset[int]) -> None:
        """Refuse, and close, the connections of these certificates. Replaces the last set."""
        self._connections.revoke(serials)

    async def serve(
        self, address: Address, *, task_status: trio.TaskStatus[Address] = trio.TASK_STATUS_IGNORED
    ) -> None:
        """Listen until cancelled. `nursery.start` returns the address, with its port."""
        try:
            listener = self._machine.network.listen(address)
        except OSError as error:
            raise UserError(_cannot_listen(address, error)) from error
        try:
            async with trio.open_nursery() as nursery:
                task_status.started(listener.address)
                while True:
                    nursery.start_soon(self.admit, await listener.accept())
        finally:
            listener.close()

    async def admit(self, stream: Stream, hello: Hello | None = None) -> None:
        """Serve one stream to its end. `hello` is its preamble, if that has been read already."""
        try:
            if proven := await self._authenticate(stream, hello):
                await self._serve_peer(stream, *proven)
        finally:
            stream.close()

    async def _authenticate(
        self, stream: Stream, hello: Hello | None
    ) -> tuple[Identity, Hello] | None:
        if len(self._unauthenticated) >= MAX_UNAUTHENTICATED:
            # Drop the oldest, not the newest, or idle connections could lock everyone out.
            oldest = next(iter(self._unauthenticated))
            del self._unauthenticated[oldest]
            oldest.cancel()
        with trio.move_on_after(HANDSHAKE_SECONDS) as scope, suppress(OSError, BadFrame):
            self._unauthenticated[scope] = None
            try:
                hello = hello or await expect(stream, Hello)
                if take := self._diversions.get(hello.target):
                    take(stream, hello)
                    return None
                peer = await stream.secure(server_side=True)
                if await expect(stream, Hello) == hello:
                    return peer, hello
            finally:
                self._unauthenticated.pop(scope, None)
        return None

    async def _serve_peer(self, stream: Stream, peer: Identity, hello: Hello) -> None:
        try:
            route = self._route_for(peer, hello)
            if isinstance(route, _StreamRoute):
                with suppress(OSError):
                    send_handshake(stream, Welcome(HandshakeResult.ACCEPTED))
                    await route.serve(stream, peer)
                return
            connection = Connection(
                stream, self._machine.clock, peer, route.endpoint.to_server, hello.knows
            )
            connection.remote_host = stream.remote_host
            handler = route.accept(connection)
        except (Refused, ConnectionLost) as error:
            verdict = (
                HandshakeResult.REFUSED if isinstance(error, Refused) else HandshakeResult.ABSENT
            )
            with suppress(OSError):
                reason, generation = str(error)[:MAX_REASON], self.generation.own
                send_handshake(stream, Welcome(verdict, reason, generation=generation))
            return
        encrypt = hello.encrypt or self._machine.network.encrypt
        try:
            send_handshake(
                stream,
                Welcome(
                    HandshakeResult.ACCEPTED,
                    encrypt=encrypt,
                    knows=route.endpoint.server_knows,
                    generation=self.generation.own,
                ),
            )
            if not encrypt:
                stream.stop_encrypting()
        except OSError as error:
            connection.close(str(error))
        connection.begin()
        self._connections.add(connection)
        route.connections[connection] = None
        try:
            await connection.run(handler)
        finally:
            del route.connections[connection]
            self._connections.remove(connection)

    def _route_for(self, peer: Identity, hello: Hello) -> _Route | _StreamRoute:
        self._connections.check(peer)
        self.generation.meet(peer, hello.generation)
        if hello.version != VERSION:
            raise Refused(
                f"the node speaks version {VERSION} of the protocol, not {hello.version}; "
                "install the same release on both machines"
            )
        route = self._routes.get((hello.endpoint, hello.target))
        if route is None:
            raise ConnectionLost(f"{hello.endpoint} is not served there now")
        if peer.role not in route.endpoint.roles:
            allowed = " or ".join(sorted(role.value for role in route.endpoint.roles))
            raise Refused(
                f"the {peer.role.value} credential of {peer.name} may not use "
                f"{hello.endpoint}; use a credential with the role {allowed}"
            )
        return route


def _cannot_listen(address: Address, error: OSError) -> str:
    cause = os.strerror(error.errno).lower() if error.errno else str(error)
    if error.errno == errno.EADDRINUSE:
        step = "stop the program that has the port, or give this node another"
    else:
        step = "give this node one of this machine's addresses in the config"
    return f"cannot listen on {address}: {cause}; {step}"
