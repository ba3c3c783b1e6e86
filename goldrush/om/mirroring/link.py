"""The primary's end of one connection to a mirror: what is in flight, and whether it lives."""

from typing import Any, Protocol

import trio

from fom.base.buffer import Buffer
from fom.base.wakeup import Wakeup
from fom.model.host import Host
from fom.rpc.connection import Connection, Request
from fom.rpc.message import ConnectionLost, Message, R
from goldrush.om.log import Callback, Space
from goldrush.om.mirroring import rules
from goldrush.om.mirroring.rules import MirrorProgress
from goldrush.protocol.mirroring import (
    WINDOW,
    Ack,
    AppendRecord,
    Patch,
    Probe,
    RenewLease,
    Stable,
    SyncJournal,
    weight,
)

SPACE_REFRESH_SECONDS = 0.5  # seconds after which the mirror's free space is asked for again
# The heartbeats notice a dead machine. This is for a dead path or process on a live one.
SILENT_TIMEOUTS = 2  # how many failure timeouts a mirror may hold calls up


class Silent(ConnectionLost):
    """The mirror has held calls up for SILENT_TIMEOUTS failure timeouts."""


class AckListener(Protocol):
    """The part of the primary's log that a link reads, and tells about acknowledgements."""

    stable: int

    def advance(self) -> None: ...

    def sync_everywhere(self) -> None: ...


class MirrorLink:
    """Handles one connection. Once the mirror has caught up, it is an `Outlet` of the log too."""

    connection: Connection

    def __init__(self, host: Host, log: AckListener, mirror: MirrorProgress) -> None:
        self.mirror = mirror
        self.sent = 0  # by weight
        self.last_sent = -1  # the number of the last record that the mirror has or is sent
        self._host = host
        self._log = log
        self._now = host.machine.clock.now
        self._lost: ConnectionLost | None = None
        self._ack = Ack(-1, -1, 0, 0, 0)
        self._acked_at = rules.NEVER
        self._told_stable = 0
        self._sync_asked = 0
        self._renewing_since: float | None = None
        self._calls = 0
        self._preloads: list[Callback] = []
        self._used = Wakeup()
        self._acked = Wakeup()
        self._ended = trio.Event()

    @property
    def is_aligned(self) -> bool:
        """Whether the mirror has confirmed that its records are this primary's."""
        return self._ack.received >= 0

    def handle(self, request: Request[Any]) -> None:
        ack = request.message
        assert isinstance(ack, Ack)
        self._ack = ack
        self._acked_at = self.connection.heard_at
        self.mirror.received, self.mirror.synced = ack.received, ack.synced
        if ack.pressed:
            self._log.sync_everywhere()
            self.tell_stable()
        self._acked.notify()
        self._log.advance()

    def closed(self, why: ConnectionLost) -> None:
        self._lost = why
        self._ended.set()
        self._used.notify()
        while self._preloads:
            self._preloads.pop(0)()

    def preload(self, data: Buffer, done: Callback) -> None:
        """See `Connection.preload`. Here `done` also runs if the link ends first."""

        def arrived() -> None:
            self._preloads.remove(done)
            done()

        self._preloads.append(done)
        self.connection.preload(data, arrived)
        self._used.notify()

    def forward(self, message: AppendRecord, data: Buffer) -> None:
        message.alone = self.sent == self._ack.taken
        self.connection.send(message, data)
        self.sent += weight(message.body, data)
        self.last_sent = message.position.number
        self._told_stable = message.stable
        if message.sync:
            self._sync_asked = self.last_sent
        self._used.notify()

    def patch(self, body: bytes, data: Buffer) -> None:
        self.connection.send(Patch(body), data)
        self.sent += weight(body, data)
        self._used.notify()

    def has_room(self) -> bool:
        return self.sent - self._ack.taken < WINDOW

    async def room_for_bulk(self) -> None:
        """Wait until little is in flight, so that catching up leaves the window to live records."""
        await trio.lowlevel.checkpoint()
        await self._acked.until(lambda: self.sent - self._ack.taken < WINDOW // 4)

    async def call(self, message: Message[R], *data: Buffer) -> R:
        return (await self.fetch(message, *data))[0]

    async def fetch(self, message: Message[R], *data: Buffer) -> tuple[R, bytes]:
        """A call that is sent before any other task runs, and ends if the mirror falls silent."""
        self._calls += 1
        self._used.notify()
        try:
            return await self.connection.fetch(message, *data)
        finally:
            self._calls -= 1

    def ask_sync(self) -> None:
        if self.last_sent > max(self._sync_asked, self._ack.synced):
            self._sync_asked = self.last_sent
            self.connection.send(SyncJournal())

    def stable_advanced(self) -> None:
        """Unless the mirror is waiting for it, the news goes with the next record or tick."""
        if self._ack.pressed:
            self.tell_stable()
        self._used.notify()

    def tell_stable(self) -> None:
        if self._told_stable < self._log.stable:
            self._told_stable = self._log.stable
            self.connection.send(Stable(self._told_stable))

    def renew(self) -> None:
        if self._renewing_since is None:
            self._renewing_since = self._now()
            self.connection.start(RenewLease(self._host.timings.lease), self._renewed)
            self._used.notify()

    async def renew_now(self) -> None:
        """Get a lease that was given after this call began."""
        asked_at = self._now()
        self._hold(asked_at, await self.call(RenewLease(self._host.timings.lease)))

    def space(self) -> Space | None:
        """The mirror's space, less what is on its way there. An old figure is asked for again."""
        ack, now = self._ack, self._now()
        if now - self._acked_at > SPACE_REFRESH_SECONDS and self.sent == ack.taken:
            self._acked_at = now
            self.connection.send(Probe())
        if not self.is_aligned:
            return None
        return Space(ack.total_bytes, max(0, ack.free_bytes - (self.sent - ack.taken)))

    async def watch(self) -> None:
        """Raise ConnectionLost when the link ends. It keeps no timer while nothing is owed."""
        timings, connection = self._host.timings, self.connection
        silent = 0.0  # counted in ticks, so that a primary that was itself stalled accuses nobody
        while True:
            await self._used.until(lambda: self._lost or self._is_busy())
            heard_at = connection.heard_at
            with trio.move_on_after(timings.heartbeat):
                await self._ended.wait()
            if self._lost:
                raise self._lost
            self.tell_stable()
            if connection.heard_at != heard_at or not self._is_busy():
                silent = 0.0
                continue
            silent += timings.heartbeat
            if silent >= SILENT_TIMEOUTS * timings.failure:
                raise Silent(f"silent for {silent:.1f} s")
            connection.send(Probe())

    def _is_busy(self) -> bool:
        ack = self._ack
        return (
            self._calls > 0
            or bool(self._preloads)
            or self._renewing_since is not None
            or self.sent > ack.taken
            or self.last_sent > ack.synced
            or self._told_stable < self._log.stable
        )

    def _renewed(self, seconds: float, _: memoryview) -> None:
        assert self._renewing_since is not None
        asked_at, self._renewing_since = self._renewing_since, None
        self._hold(asked_at, seconds)

    def _hold(self, asked_at: float, seconds: float) -> None:
        end = rules.lease_held_until(asked_at, seconds)
        self.mirror.lease_end = max(self.mirror.lease_end, end)
        self._log.advance()
