"""Ends the session of a mount whose processes have all died, so that its locks are free at once."""

from contextlib import suppress
from typing import NamedTuple

import trio

from fom.base.timings import Timings
from fom.client.binding import Binding, Client
from fom.client.locator import ServiceLocator
from fom.machine import Machine
from fom.model.service import Service
from fom.rpc.connection import Connection
from fom.rpc.dialer import Dialer
from fom.rpc.message import ConnectionLost
from goldrush.pm.options import Options
from goldrush.protocol.records import Position
from goldrush.protocol.sessions import FILES, Attach, AttachResult, Detach

# With the time added, this is later than any attempt of the dead mount, or of an earlier `_Ender`.
_LAST_ATTEMPTS = 1 << 62


class SessionSecret(NamedTuple):
    """Whoever knows these can speak for a session. Its number is 63 random bits."""

    session: int
    born: int


async def end_session(
    machine: Machine,
    locator: ServiceLocator,
    dialer: Dialer,
    timings: Timings,
    options: Options,
    secret: SessionSecret,
) -> None:
    """Attach as the dead mount, and detach. So it works with a primary of any release."""
    with trio.CancelScope() as done:
        ender = _Ender(options, secret, done, int(machine.clock.now() * 1000))
        await Binding(locator, dialer, FILES, timings, ender).run()


class _Ender(Client):
    def __init__(
        self, options: Options, secret: SessionSecret, done: trio.CancelScope, now_ms: int
    ) -> None:
        self._options = options
        self._secret = secret
        self._done = done
        self._attempt = _LAST_ATTEMPTS + now_ms

    async def handshake(self, connection: Connection, service: Service) -> None:
        options, (session, born) = self._options, self._secret
        self._attempt += 1
        attach = Attach(
            service.epoch,
            session,
            born,
            self._attempt,
            options.host,
            options.read_only,
            options.claim,
            0,
            Position(0, 0),
            [],
        )
        if (await connection.call(attach)).verdict is AttachResult.ATTACHED:
            with suppress(ConnectionLost):  # which is how the primary answers
                await connection.call(Detach())
        self._done.cancel()
        await trio.sleep_forever()
