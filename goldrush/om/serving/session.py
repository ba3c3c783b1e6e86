"""What a primary knows of one mount, and of one of its calls."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

from msgspec.structs import replace

from fom.base.buffer import Buffer
from fom.client.calls import LEAST_WEIGHT, WINDOW
from fom.rpc.connection import Connection, Request
from fom.rpc.message import Message
from goldrush.om.log import Log
from goldrush.om.meter import Meter
from goldrush.om.serving.subtrees.confinement import Confinement
from goldrush.om.serving.subtrees.renumbering import Renumbering
from goldrush.protocol import client_rows, rows
from goldrush.protocol.calls import Once
from goldrush.protocol.client_rows import SessionRow

M = TypeVar("M", bound=Message[Any])

MAX_OWED = 1 << 14  # answers to one mount, outside its window, that wait for the log
MAX_ABANDONED = 2 * WINDOW


class Session:
    """One mount. Its row is in the log and survives a failover, and the rest lasts one epoch."""

    def __init__(self, id: int, row: SessionRow, meter: Meter) -> None:
        self.id = id
        self.row = row
        self.meter = meter
        self.connection: Connection | None = None  # None until it has reported in this epoch
        self.attempt = 0
        self.read_only = False
        self.snapshot = 0  # the number of the snapshot that is its whole tree, if one is
        self.top = row.subtree.top if row.subtree else rows.ROOT
        self.confinement: Confinement | None = None  # if its credential has such limits
        self.renumbering: Renumbering | None = None  # if its top is not the volume's
        self.cache_inodes = 0
        self.load = 0  # the weight of its unanswered calls
        self.abandoned = 0  # and of those of earlier connections, which the log may still hold
        self.unanswered_attaches = 0  # its Attach calls that are yet to be answered
        self.unresponsive = False  # It has missed a deadline, so it gets no more grace periods.
        self.evicted = False  # It may not attach again, and ends once its cache lease has.
        self.path = self.version = ""  # as the mount reported them, for operators
        self.ended_term = 0  # the last term of exclusive leases that it has ended in this epoch
        self._owed = 0

    @property
    def must_drain(self) -> bool:
        """Whether it may make no more calls until the log has let go of its abandoned ones."""
        return self.abandoned > MAX_ABANDONED

    def answer_attach(self, log: Log, reply: Callable[[], None]) -> None:
        """Answer an `Attach`, after which the mount sends its calls again."""

        def run() -> None:
            self.unanswered_attaches -= 1
            reply()

        def drained() -> None:
            self.abandoned = 0
            run()

        if self.must_drain:  # the log calls back in order
            log.when_synced(lambda: log.when_readable(drained))
        else:
            log.when_committed(run)

    def when_readable(
        self, log: Log, request: Request[Any], reply: Callable[[], None], *, synced: bool = False
    ) -> None:
        """For a call that has no weight. The count outlives connections, as the callbacks do."""
        if self._owed >= MAX_OWED:
            return request.connection.close("too many calls at once")
        self._owed += 1

        def run() -> None:
            self._owed -= 1
            reply()

        return log.when_synced(lambda: log.when_readable(run)) if synced else log.when_readable(run)

    def has_applied(self, number: int) -> bool:
        bit = number - self.row.floor
        return bit < 0 or bool(int.from_bytes(self.row.applied, "little") >> bit & 1)

    def mark_applied(self, once: Once) -> dict[bytes, bytes | None]:
        """The row to go in the call's own record. It keeps a set, as calls commit out of order."""
        floor = max(once.floor, self.row.floor)
        bits = int.from_bytes(self.row.applied, "little") >> (floor - self.row.floor)
        bits |= 1 << (once.number - floor)
        applied = bits.to_bytes((bits.bit_length() + 7) // 8, "little")
        self.row = replace(self.row, floor=floor, applied=applied)
        return {client_rows.key(client_rows.SESSIONS, self.id): rows.encode(self.row)}


class InFlightCall(Generic[M]):
    """A call from its arrival to its answer. It dies with its connection: the mount will retry."""

    __slots__ = ("arrived", "connection", "data", "message", "request", "sent", "session", "weight")

    def __init__(self, session: Session, request: Request[Any], message: M, reply: int = 0) -> None:
        self.session = session
        self.request = request
        self.connection = request.connection
        self.message = message
        self.data: Buffer = request.data
        self.arrived = request.connection.heard_at
        self.sent = len(request.data)
        self.weight = max(self.sent, reply, LEAST_WEIGHT)
        session.load += self.weight
        if session.load > 2 * WINDOW:
            self.connection.close("too many calls at once")

    def answer(self, answer: object, data: Buffer = b"") -> None:
        if self.connection.is_open:
            session = self.session
            session.load -= self.weight
            self.request.reply(answer, data)
            # This comes after the reply, so that the mount does not wait for it.
            session.meter.note(session.id, self.message, self.arrived, len(data), self.sent)
