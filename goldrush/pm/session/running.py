"""Starts a mount's session with the tasks that keep it up, and ends it."""

from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress

import trio

from fom.client.locator import ServiceLocator
from fom.config import Config
from fom.machine import Machine
from fom.rpc.dialer import Dialer
from fom.rpc.message import ConnectionLost
from goldrush.pm.kernel import Kernel
from goldrush.pm.options import Options
from goldrush.pm.restart.log import RestartLog
from goldrush.pm.session.dead_sessions import SessionSecret, end_session
from goldrush.pm.session.session import MountSession
from goldrush.protocol.sessions import Detach


@asynccontextmanager
async def run_session(
    machine: Machine,
    config: Config,
    volume: str,
    kernel: Kernel,
    options: Options,
    log: RestartLog | None,
    dead: Sequence[SessionSecret],
) -> AsyncIterator[tuple[ServiceLocator, MountSession]]:
    """A normal exit ends the session. After any other, it expires unless a process takes it over.

    If `log` has been recovered, this takes over the session in it. The sessions of `dead` mounts
    are ended before this one attaches.
    """
    log = log or RestartLog()
    async with trio.open_nursery() as nursery:
        dialer = Dialer(machine, nursery)
        locator = ServiceLocator(machine, config, dialer, volume)
        locator.is_one_of_many = options.is_one_of_many
        session = MountSession(machine, config.timings, locator, dialer, kernel, options, log)

        async def end_the_dead() -> None:
            for secret in dead:
                await end_session(machine, locator, dialer, config.timings, options, secret)
            session.may_attach.set()

        for task in (locator.run, session.run, log.run, end_the_dead):
            nursery.start_soon(task)
        nursery.start_soon(_pass_on_changes, locator, session)
        yield locator, session
        if session.stream is not None:
            await session.stream.finish()
        if connection := session.binding.calls.connection:
            session.stop()
            locator.leaving = True
            with trio.move_on_after(config.timings.failure):
                with suppress(ConnectionLost):
                    await connection.call(Detach())
                session.ended()
        nursery.cancel_scope.cancel()


async def _pass_on_changes(locator: ServiceLocator, session: MountSession) -> None:
    """Wake whoever waits on the session each time that the locator learns something."""
    while True:
        session.changed.notify()
        await locator.changed()
