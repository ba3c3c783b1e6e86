"""The real network: TCP."""

import errno
import ipaddress
import socket
from collections.abc import Callable
from contextlib import suppress

import trio

from fom.base.credential import Credential
from fom.base.identity import Identity
from fom.machine.linux.counters import traffic_counter
from fom.machine.linux.stream import SocketStream
from fom.machine.linux.tls import Contexts
from fom.machine.network import Address

EXHAUSTED = frozenset({errno.EMFILE, errno.ENFILE, errno.ENOBUFS, errno.ENOMEM})
OPTIONS = (
    (socket.IPPROTO_TCP, socket.TCP_NODELAY, 1),
    # Heartbeats notice failures. These only reap idle connections to machines that are long gone.
    (socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1),
    (socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, 60),
    (socket.IPPROTO_TCP, socket.TCP_KEEPINTVL, 10),
    (socket.IPPROTO_TCP, socket.TCP_KEEPCNT, 6),
)


class RealNetwork:
    def __init__(self, credential: Credential, *, encrypt: bool) -> None:
        self.encrypt = encrypt
        self._contexts = Contexts(credential)

    def identity(self) -> Identity | None:
        return self._contexts.identity()

    async def connect(self, address: Address) -> SocketStream:
        failure = OSError(f"{address.host} has no address")
        for family, kind, _, _, place in await trio.socket.getaddrinfo(
            address.host, address.port, type=socket.SOCK_STREAM
        ):
            try:
                with trio.socket.socket(family, kind) as attempt:
                    _avoid_pacing(attempt)
                    await attempt.connect(place)
                    # Dialling a closed local port can, by chance, be given that very port.
                    if attempt.getsockname() == attempt.getpeername():
                        raise ConnectionRefusedError(errno.ECONNREFUSED, "Connection refused")
                    return self.adopt(socket.socket(fileno=attempt.detach()))
            except OSError as error:
                failure = error
        raise failure

    def listen(self, address: Address) -> "SocketListener":
        return SocketListener(self, address)

    async def traffic_counter(self, address: Address) -> Callable[[], int]:
        addresses = []
        with suppress(OSError):
            found = await trio.socket.getaddrinfo(address.host, None, type=socket.SOCK_STREAM)
            addresses = [str(place[0]) for *_, place in found]
        return traffic_counter(addresses)

    def adopt(self, sock: socket.socket) -> SocketStream:
        """Make a stream of a connected socket, which may have come from another process."""
        for option in OPTIONS:
            sock.setsockopt(*option)
        return SocketStream(sock, self._contexts)


class SocketListener:
    def __init__(self, network: RealNetwork, address: Address) -> None:
        self._network = network
        self._socket = _bind(address)
        self._socket.setblocking(False)
        _avoid_pacing(self._socket)
        self.address = Address(address.host, self._socket.getsockname()[1])

    async def accept(self) -> SocketStream:
        while True:
            await trio.lowlevel.wait_readable(self._socket)
            try:
                return self._network.adopt(self._socket.accept()[0])
            except OSError as error:  # any other error concerns that one caller alone
                if error.errno in EXHAUSTED:
                    await trio.sleep(0.05)

    def close(self) -> None:
        trio.lowlevel.notify_closing(self._socket)
        self._socket.close()


def _avoid_pacing(sock: socket.socket | trio.socket.SocketType) -> None:
    """BBR spreads a burst out with timers, which slows calls. Once connected, it is too late."""
    if sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, 16).startswith(b"bbr"):
        with suppress(OSError):  # the system may allow only its default
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"cubic")


def _bind(address: Address) -> socket.socket:
    host = "127.0.0.1" if address.host == "localhost" else address.host
    try:
        six, everywhere = ipaddress.ip_address(host).version == 6, False
    except ValueError:
        # A machine's own name often resolves to loopback there, and to another address elsewhere.
        host, six, everywhere = "", socket.has_dualstack_ipv6(), True
    return socket.create_server(
        (host, address.port),
        family=socket.AF_INET6 if six else socket.AF_INET,
        backlog=socket.SOMAXCONN,
        dualstack_ipv6=six and everywhere,
    )
