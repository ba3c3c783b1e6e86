"""The acknowledgements that a mirror sends to its primary."""

from collections.abc import Iterator
from contextlib import contextmanager

from fom.rpc.connection import Connection
from goldrush.protocol.mirroring import Ack
from goldrush.volume.plex import Plex

# The answer of a mirror whose record numbers may still name another primary's records.
UNALIGNED_ACK = Ack(received=-1, synced=-1, taken=0, total_bytes=0, free_bytes=0)


class AckSender:
    """Tells the primary how far the plex has come. One `Ack` covers all earlier records."""

    def __init__(self, plex: Plex, connection: Connection) -> None:
        self.taken = 0  # the weight of the records and patches taken on this connection
        self.is_owed = False  # something was taken that no acknowledgement has covered yet
        self.last_synced = 0  # the newest record that was acknowledged as being on the disk
        self._plex = plex
        self._connection = connection
        self._awaits_stable = False

    def send(self) -> None:
        plex = self._plex
        self.is_owed, self.last_synced = False, plex.synced
        total, free = plex.space()
        received = plex.position.number
        self._connection.send(
            Ack(received, plex.synced, self.taken, total, free, pressed=self._awaits_stable)
        )

    def send_unaligned(self) -> None:
        self.is_owed = False
        self._connection.send(UNALIGNED_ACK)

    @contextmanager
    def awaiting_stable(self) -> Iterator[None]:
        """Meanwhile each acknowledgement asks the primary to sync, and to say what is stable."""
        self._awaits_stable = True
        self.send()
        try:
            yield
        finally:
            self._awaits_stable = False
