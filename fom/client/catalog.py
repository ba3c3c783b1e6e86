"""How a client follows the list of all services that its credential allows."""

from contextlib import suppress
from typing import Any

import trio

from fom.base.wakeup import Wakeup
from fom.client.known_nodes import load_known
from fom.client.locator import PING_INTERVAL_TIMEOUTS
from fom.config import Config, Member
from fom.machine import Machine
from fom.protocol.messages import DIRECTORY, Catalog, CatalogEntry, Ping, WatchCatalog
from fom.rpc.connection import Request
from fom.rpc.dialer import Dialer
from fom.rpc.message import ConnectionLost, Refused


class ServiceCatalog:
    """Follows the list through one node at a time, for as long as `run` is running.

    While no node answers, `entries` stays as it was. A node may lag, so a service that is missing
    here may still exist. Only its own `ServiceLocator` can say that it has been deleted.
    """

    def __init__(self, machine: Machine, config: Config, dialer: Dialer) -> None:
        self.entries: tuple[CatalogEntry, ...] | None = None  # None until a node has answered
        self.refusal = ""  # why every node refuses, if they all do
        self.changed = Wakeup()
        self._machine = machine
        self._config = config
        self._dialer = dialer
        self._members = config.members
        self._lost = Wakeup()

    async def run(self) -> None:
        if known := await load_known(self._machine, self._config):
            self._members, self._dialer.generation.own = known.members, known.generation
        while True:
            members = list(dict.fromkeys([*self._members, *self._config.members]))
            self._machine.random.shuffle(members)
            refusals = []
            for member in members:
                try:
                    with suppress(ConnectionLost, trio.TooSlowError):
                        await self._watch(member)
                except Refused as refusal:
                    refusals.append(f"{member.name}: {refusal}")
            self.refusal = refusals[0] if len(refusals) == len(members) else ""
            self.changed.notify()
            await trio.sleep(self._config.timings.failure)

    async def _watch(self, member: Member) -> None:
        """Return when the node has lost touch with the master, since another may know more."""
        failure = self._config.timings.failure
        with trio.fail_after(2 * failure):
            link = await self._dialer.dial(member.address, DIRECTORY, self, node=member.name)
        try:
            if not link.knows(WatchCatalog):
                raise Refused("its release cannot list them; upgrade the nodes")
            link.send(WatchCatalog())
            while True:
                with trio.move_on_after(PING_INTERVAL_TIMEOUTS * failure):
                    await self._lost.wait()
                with trio.fail_after(2 * failure):
                    if not await link.call(Ping()):
                        return
        finally:
            link.close("the catalog moves on")

    def handle(self, request: Request[Any]) -> None:
        if isinstance(catalog := request.message, Catalog):
            own, heard = self._dialer.generation.own, catalog.generation
            if heard is not None and heard.number > (own.number if own else 0):
                self._dialer.generation.own = heard
            self.entries, self._members, self.refusal = catalog.entries, catalog.members, ""
            self.changed.notify()

    def closed(self, why: ConnectionLost) -> None:
        self._lost.notify()
