"""The clients' binding library: notices a dead primary, reports it, holds calls, and rebinds."""

from collections import deque
from collections.abc import Coroutine
from typing import Any

import trio

from fom.base.backoff import Backoff
from fom.base.buffer import Buffer
from fom.base.timings import Timings
from fom.client.calls import Call, Calls, Unavailable
from fom.client.locator import Located, ServiceLocator
from fom.client.routing import Router
from fom.client.wait_meter import WaitMeter
from fom.model.service import Service
from fom.rpc.connection import Connection, Request
from fom.rpc.dialer import Dialer
from fom.rpc.message import ConnectionLost, Endpoint, Message, R, Refused

# These count failure timeouts. TCP backs off while a cable is cut, so after a long silence a new
# connection is a quicker way back than the old one.
GIVE_UP_CONNECTION_TIMEOUTS = 4
FIRST_DIAL_TIMEOUTS, LONGEST_DIAL_TIMEOUTS = 2, 8
# This many late answers within that many failure timeouts suggest that packets are being lost.
DELAYS_THAT_COUNT, DELAYS_WITHIN_TIMEOUTS = 3, 8


class KeepAlive(Message[None], tag="Ping"):
    """Every service answers this at once, so that a slow call is not taken for a dead primary."""


class Client:
    """What a kind of service adds to the binding. A client with no state needs none of it."""

    async def handshake(self, connection: Connection, service: Service) -> None:
        """Report the client's state on a new connection. Calls are held until this returns."""

    def handle(self, request: Request[Any]) -> None:
        """An upcall from the primary."""

    def disconnected(self) -> None:
        """The connection that `handshake` was given has ended."""


class Binding:
    """A client's connection to a service, which moves to each new primary.

    Invariant: at most one connection is in use, and no call is sent on it before the client's
    handshake has finished. Calls are answered only while `run` is running.
    """

    def __init__(
        self,
        locator: ServiceLocator,
        dialer: Dialer,
        endpoint: Endpoint,
        timings: Timings,
        client: Client | None = None,
        timeout: float | None = None,
        host: str = "",
    ) -> None:
        """With a `timeout`, a call that has waited for that many seconds raises Unavailable.

        `host` names this client to operators, if it has to go through a relay.
        """
        self.calls = Calls()
        self._locator = locator
        self._dialer = dialer
        self._endpoint = endpoint
        self._timings = timings
        self._client = client or Client()
        self._timeout = timeout
        self._epoch = 0  # of the present attempt
        self._attempt = trio.CancelScope()
        self._connection: Connection | None = None  # set before the handshake begins
        self._silent_ticks = 0  # heartbeats for which the primary has owed an answer
        self._activity = trio.Event()
        self._wait_meter = WaitMeter(locator, timings)
        self._delays: deque[float] = deque(maxlen=DELAYS_THAT_COUNT)  # when answers were late
        self._router = Router(locator, dialer, timings, host, lambda: self._attempt.cancel())

    def call(self, message: Message[R], data: Buffer = b"") -> Coroutine[Any, Any, R]:
        """Call the primary, across any failovers. A new primary may see the message again."""
        return self.calls.make(Call(message, data))

    def fail(self, reason: str) -> None:
        """Fail all calls, those to come too, until the reason is empty again."""
        self.calls.failure = reason
        if reason:
            for call in self.calls.unanswered():
                self.calls.abandon(call, Unavailable(reason))

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._follow)
            nursery.start_soon(self._tick)
            nursery.start_soon(self._router.run)
            backoff = Backoff(self._timings.heartbeat / 16, 3 * self._timings.heartbeat)
            while True:
                located = self._locator.located
                if located is None or located.waiting or located.failed:
                    await self._locator.changed()
                    continue
                if located.service.epoch != self._epoch:
                    self._epoch = located.service.epoch
                    backoff.reset()
                with trio.CancelScope() as self._attempt:
                    if await self._use(located, backoff.failures):
                        backoff.reset()
                    else:
                        backoff.grow()
                    await trio.sleep(backoff.seconds)

    async def _follow(self) -> None:
        while True:
            located = self._locator.located
            self._fail_as_told(refused=False)
            if located and (
                located.service.epoch != self._epoch or located.waiting or self.calls.failure
            ):
                self._attempt.cancel()
            await self._locator.changed()

    def _fail_as_told(self, *, refused: bool) -> None:
        """Fail the calls if the locator says that waiting is pointless.

        A refusal by the primary counts only if the locator is refused too, because otherwise the
        fault may be that one node's.
        """
        located, unknown = self._locator.located, self._locator.unknown
        self.fail(unknown if located is None else located.failed or (unknown if refused else ""))

    async def _use(self, located: Located, failures: int) -> bool:
        """Send calls to one primary until the connection ends. Return whether it accepted us."""
        service = located.service
        link = _PrimaryLink(self._client)
        accepted = False
        via = self._router.via(located)
        timeouts = min(FIRST_DIAL_TIMEOUTS + failures, LONGEST_DIAL_TIMEOUTS) * (2 if via else 1)
        try:
            with trio.fail_after(timeouts * self._timings.failure):
                connection = await self._dialer.dial(
                    located.address,
                    self._endpoint,
                    link,
                    target=service.id,
                    node=service.primary,
                    via=via,
                )
            self._fail_as_told(refused=False)
            connection.resets_if_clogged = True
            self._connection, self._silent_ticks = connection, 0
            self._activity.set()
            try:
                await self._client.handshake(connection, service)
                accepted = True
                self.calls.use(connection)
                await link.ended.wait()
                raise link.why
            finally:
                connection.close("the client is rebinding")
                self._connection = None
                self.calls.hold()
                self._client.disconnected()
        except ConnectionLost as lost:
            self._report(service.epoch, str(lost), refused=lost.refused)
        except trio.TooSlowError:
            self._report(service.epoch, "no answer to a connection", refused=False)
        except Refused:
            self._fail_as_told(refused=True)
        return accepted

    def _report(self, epoch: int, reason: str, *, refused: bool) -> None:
        self._locator.report(epoch, reason, refused=refused)
        self._router.complain()

    async def _tick(self) -> None:
        """Probe a silent primary, and time calls out.

        Time is counted in heartbeats of this loop, so that a client which was itself stalled does
        not blame the primary.
        """
        heard_at = 0.0
        while True:
            await trio.sleep(self._timings.heartbeat)
            waiting = self.calls.unanswered()
            connection = self._connection
            blocked = self.calls.connection is None or self._silent_ticks > 1
            # A call that waits for a lock says nothing while the primary answers.
            timed = (call for call in waiting if blocked or not call.may_block)
            self._wait_meter.tick(next(timed, None), blocked=blocked)
            if self._timeout is not None:
                self._time_out(waiting, self._timeout)
            if not waiting and connection is self.calls.connection:
                self._silent_ticks = 0
                self._activity = self.calls.next_start = trio.Event()
                await self._activity.wait()
            elif connection is not None:
                self._silent_ticks = (
                    self._silent_ticks + 1 if connection.heard_at == heard_at else 0
                )
                heard_at = connection.heard_at
                self._probe(connection)

    def _probe(self, connection: Connection) -> None:
        ticks_per_timeout = max(round(self._timings.failure / self._timings.heartbeat), 2)
        if self._silent_ticks == 2:  # Even the keep-alive has had no answer.
            self._note_delay()
        if self._silent_ticks == 1:
            connection.start(KeepAlive(), lambda _result, _data: None)
        elif self._silent_ticks >= GIVE_UP_CONNECTION_TIMEOUTS * ticks_per_timeout:
            connection.abort("the primary stays silent")
        elif self._silent_ticks and self._silent_ticks % ticks_per_timeout == 0:
            silence = self._silent_ticks * self._timings.heartbeat
            self._report(self._epoch, f"no answer for {silence:.1f} s", refused=False)

    def _note_delay(self) -> None:
        now, within = trio.current_time(), DELAYS_WITHIN_TIMEOUTS * self._timings.failure
        self._delays.append(now)
        if len(self._delays) == DELAYS_THAT_COUNT and now - self._delays[0] < within:
            self._router.note_delays()

    def _time_out(self, waiting: list[Call[Any]], timeout: float) -> None:
        for call in waiting:
            served = call.may_block and self.calls.connection is not None and self._silent_ticks < 2
            call.ticks = 0 if served else call.ticks + 1
            if (call.ticks - 1) * self._timings.heartbeat >= timeout:
                self.calls.abandon(call, Unavailable(f"no answer within {timeout:g} s"))


class _PrimaryLink:
    """The handler of one connection."""

    def __init__(self, client: Client) -> None:
        self.handle = client.handle
        self.ended = trio.Event()
        self.why = ConnectionLost("the connection is open")

    def closed(self, why: ConnectionLost) -> None:
        self.why = why
        self.ended.set()
