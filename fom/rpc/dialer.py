"""Makes connections to nodes."""

from contextlib import suppress

import trio

from fom.base.identity import Identity, Role
from fom.machine import Machine
from fom.machine.network import Address, Stream, Untrusted
from fom.rpc.connection import Connection, Handler
from fom.rpc.connection_table import ConnectionTable
from fom.rpc.frames import BadFrame
from fom.rpc.generation import GenerationGuard
from fom.rpc.handshake import VERSION, HandshakeResult, Hello, Welcome, expect, send_handshake
from fom.rpc.message import ConnectionLost, Endpoint, Refused
from fom.rpc.relay import RELAY, Via


class Dialer:
    def __init__(self, machine: Machine, nursery: trio.Nursery) -> None:
        """The nursery owns the connections' tasks."""
        self.generation = GenerationGuard()
        self._machine = machine
        self._nursery = nursery
        self._connections = ConnectionTable()

    async def dial(
        self,
        address: Address,
        endpoint: Endpoint,
        handler: Handler | None = None,
        *,
        target: str = "",
        node: str | None = None,
        via: Via | None = None,
    ) -> Connection:
        """Connect to `target` (a service's id), on a node whose certificate bears the name `node`.

        The caller sets the timeout. The handler hears nothing unless this returns, nor before.
        Raises Refused if a credential or a version stands in the way, and else ConnectionLost;
        an endpoint or target that is not there now counts as a closed port.
        With `via`, the connection goes through that relay, and `address` serves only in messages.
        """
        network = self._machine.network
        hello = Hello(
            VERSION,
            endpoint.name,
            target,
            network.encrypt,
            endpoint.client_knows,
            self.generation.own,
        )
        try:
            stream = await network.connect(address if via is None else via.address)
            try:
                if via is not None:
                    await self._ask_relay(stream, via)
                peer, welcome = await self._shake_hands(stream, hello, node)
                connection = Connection(
                    stream, self._machine.clock, peer, endpoint.to_client, welcome.knows
                )
                self._nursery.start_soon(self._run, connection, handler)
            except BaseException:
                stream.close()
                raise
        except Untrusted as error:
            raise Refused(
                f"cannot trust {node or address}: {error}; "
                "check that the credentials are this cluster's and have not expired"
            ) from error
        except OSError as error:
            raise ConnectionLost.of(error) from error
        except BadFrame as error:
            raise ConnectionLost(f"{address} is not a node: {error}") from error
        self._connections.add(connection)
        connection.begin()
        return connection

    def revoke(self, serials: frozenset[int]) -> None:
        """Refuse, and close, the connections to nodes that show these certificates."""
        self._connections.revoke(serials)

    async def _ask_relay(self, stream: Stream, via: Via) -> None:
        """A relay's refusal says nothing of the far node, so it only counts as a lost way."""
        try:
            await self._shake_hands(stream, Hello(VERSION, RELAY.name), via.name)
            send_handshake(stream, via.request)
            _check(await expect(stream, Welcome))
        except (Refused, Untrusted) as error:
            raise ConnectionLost(f"{via.name} does not relay: {error}") from error
        stream.stop_encrypting()

    async def _shake_hands(
        self, stream: Stream, hello: Hello, node: str | None
    ) -> tuple[Identity, Welcome]:
        send_handshake(stream, hello)
        peer = await stream.secure(server_side=False)
        if peer.role is not Role.NODE or node not in (None, peer.name):
            raise Untrusted(f"it shows the {peer.role.value} certificate of {peer.name}")
        with suppress(ConnectionError):  # if it has hung up, it said why first
            send_handshake(stream, hello)
        welcome = await expect(stream, Welcome)
        self._connections.check(peer)
        self.generation.meet(peer, welcome.generation)
        _check(welcome)
        if not (hello.encrypt or welcome.encrypt):
            stream.stop_encrypting()
        return peer, welcome

    async def _run(self, connection: Connection, handler: Handler | None) -> None:
        try:
            await connection.run(handler)
        finally:
            self._connections.remove(connection)


def _check(welcome: Welcome) -> None:
    if welcome.verdict is HandshakeResult.REFUSED:
        raise Refused(welcome.reason)
    if welcome.verdict is HandshakeResult.ABSENT:
        raise ConnectionLost(welcome.reason, refused=True)
