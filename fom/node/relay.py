"""Passes bytes between a client and a node that the client cannot reach. See `fom.rpc.relay`."""

from collections.abc import Callable
from contextlib import suppress

import trio

from fom.base.identity import Identity
from fom.machine.network import Network, Stream
from fom.model.orders import Note, Order
from fom.model.service import Service
from fom.model.status import Relay
from fom.peers.record_cache import RecordCache
from fom.rpc.frames import BadFrame
from fom.rpc.handshake import HandshakeResult, Welcome, expect, send_handshake
from fom.rpc.message import ConnectionLost, Refused
from fom.rpc.relay import MAX_TEXT, RelayRequest
from fom.rpc.server import HANDSHAKE_SECONDS

MAX_RELAYS = 1024  # streams that one node passes on at a time
BUFFER_BYTES = 128 << 10
NOTE_AFTER_SECONDS = 1.0  # A relay that ends sooner is not worth an event.


class Relays:
    """Invariant: bytes go only to a member's own port, for a credential that may use a service."""

    def __init__(
        self, network: Network, node: str, records: RecordCache, post: Callable[[Order], None]
    ) -> None:
        self._network = network
        self._node = node
        self._records = records
        self._post = post
        self._count = 0
        self._in_use: list[Relay] = []

    def in_use(self) -> tuple[Relay, ...]:
        return tuple(self._in_use)

    async def serve(self, near: Stream, peer: Identity) -> None:
        """Relay one authenticated client's stream until either end closes it."""
        self._count += 1
        try:
            with suppress(OSError, BadFrame, trio.TooSlowError):
                await self._serve(near, peer)
        finally:
            self._count -= 1

    async def _serve(self, near: Stream, peer: Identity) -> None:
        with trio.fail_after(HANDSHAKE_SECONDS):
            request = await expect(near, RelayRequest)
            try:
                service = self._check(peer, request)
                far = await self._network.connect(self._records.members[request.node].address)
            except Refused as refusal:
                return send_handshake(near, Welcome(HandshakeResult.REFUSED, str(refusal)))
            except (ConnectionLost, OSError) as error:
                reason = f"{self._node} cannot relay: {error}"
                return send_handshake(near, Welcome(HandshakeResult.ABSENT, reason))
        try:
            send_handshake(near, Welcome(HandshakeResult.ACCEPTED))
            near.stop_encrypting()
            async with trio.open_nursery() as nursery:
                nursery.start_soon(_copy, near, far, nursery.cancel_scope)
                nursery.start_soon(_copy, far, near, nursery.cancel_scope)
                if request.reason:
                    client = _printable(request.client) or peer.name
                    relay = Relay(client, service.name, self._node, request.node)
                    await self._show(relay, service.id, _printable(request.reason))
        finally:
            far.close()

    def _check(self, peer: Identity, request: RelayRequest) -> Service:
        entry = self._records.entries.get(request.service_id)
        if entry is None or entry.deleted:
            raise ConnectionLost("it knows no such service")
        if not peer.may_use(entry.service.name):
            raise Refused(f"the credential {peer.name} is not for that service")
        if request.node == self._node or request.node not in self._records.members:
            raise Refused("a node relays only to the other nodes of its cluster")
        if self._count > MAX_RELAYS:
            raise ConnectionLost(f"it has {MAX_RELAYS} relayed connections, which is the limit")
        return entry.service

    async def _show(self, relay: Relay, service_id: str, reason: str) -> None:
        """Show the relay in the status and the events, until cancelled."""
        who, way = (
            f"the mount on {relay.client}",
            f"the primary {relay.primary} through {relay.via}",
        )
        self._in_use.append(relay)
        try:
            await trio.sleep(NOTE_AFTER_SECONDS)
            self._post(Note(service_id, self._node, f"{who} reaches {way}: {reason}"))
            try:
                await trio.sleep_forever()
            finally:
                self._post(Note(service_id, self._node, f"{who} no longer reaches {way}"))
        finally:
            self._in_use.remove(relay)


async def _copy(source: Stream, destination: Stream, both_directions: trio.CancelScope) -> None:
    buffer = memoryview(bytearray(BUFFER_BYTES))
    try:
        while True:
            await source.wait_readable()
            if (count := source.receive(buffer)) == 0:
                break
            rest = buffer[: count or 0]
            while rest and (rest := rest[destination.send((rest,)) :]):
                await destination.wait_writable()
    except OSError:  # A reset is passed on, so that what is queued leaves the link free.
        source.abort()
        destination.abort()
    both_directions.cancel()


def _printable(text: str) -> str:
    return "".join(each if each.isprintable() else "?" for each in text[:MAX_TEXT])
