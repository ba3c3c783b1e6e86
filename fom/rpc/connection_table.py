"""The open connections, by the certificate that each peer showed."""

from fom.base.identity import Identity
from fom.rpc.connection import Connection
from fom.rpc.message import Refused

MAX_PER_CERTIFICATE = 4096


class ConnectionTable:
    """Limits the connections of each certificate, and closes those of a revoked one."""

    def __init__(self) -> None:
        self.revoked: frozenset[int] = frozenset()
        self._by_serial: dict[int, dict[Connection, None]] = {}

    def check(self, peer: Identity) -> None:
        """Raise Refused unless this peer may have another connection."""
        if peer.serial in self.revoked:
            raise Refused(_revoked(peer))
        if len(self._by_serial.get(peer.serial, ())) >= MAX_PER_CERTIFICATE:
            raise Refused(
                f"the credential of {peer.name} already has {MAX_PER_CERTIFICATE} connections; "
                "give each machine its own"
            )

    def add(self, connection: Connection) -> None:
        self._by_serial.setdefault(connection.peer.serial, {})[connection] = None

    def remove(self, connection: Connection) -> None:
        connections = self._by_serial[connection.peer.serial]
        del connections[connection]
        if not connections:
            del self._by_serial[connection.peer.serial]

    def revoke(self, serials: frozenset[int]) -> None:
        self.revoked = serials
        for serial in sorted(serials & self._by_serial.keys()):
            for connection in self._by_serial[serial]:
                connection.close(_revoked(connection.peer))


def _revoked(peer: Identity) -> str:
    return f"the credential of {peer.name} has been revoked; ask the administrator for a new one"
