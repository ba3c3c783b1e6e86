"""The operator's client: it sends orders and queries through whichever node answers."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import TypeVar

import trio

from fom.base.errors import UserError, ungrouped
from fom.config import Config, Member
from fom.ledger.statement import Correction, Statement
from fom.machine import Machine
from fom.model import orders
from fom.model.events import Event
from fom.model.records import ServiceEntry
from fom.model.status import ServiceStatus, Status
from fom.protocol.messages import (
    ADMIN,
    ChangeVoter,
    CorrectLedger,
    Execute,
    GetEvents,
    GetLedger,
    GetStatus,
    GetStored,
    GetSurvey,
    Ping,
)
from fom.rpc.connection import Connection
from fom.rpc.dialer import Dialer
from fom.rpc.message import ConnectionLost, Endpoint, Message, Refused

R = TypeVar("R")

VOTER_CHANGE_SECONDS = 15.0  # extra time for a call that changes etcd's members
# The next two count failure timeouts (`Timings.failure`).
CALL_TIMEOUTS = 25  # how long a call waits for a master and a store
ATTEMPT_TIMEOUTS = 5  # how long it waits for one node before it tries another
NODE_CALL_DISK_TIMEOUTS = 6  # how long one node may take to read or write its disk


class Unreachable(UserError):
    """No node answers, or no master or store does."""


class Admin:
    """Every method raises UserError with the reason if the cluster refuses or does not answer."""

    def __init__(
        self,
        machine: Machine,
        config: Config,
        dialer: Dialer,
        *,
        first_attempt: float = ATTEMPT_TIMEOUTS,
    ) -> None:
        self.configured = config.members
        self.wall_ns = machine.clock.wall_ns
        self._first_attempt = first_attempt
        self._random = machine.random
        self.timings = config.timings
        self._members = config.members
        self.dialer = dialer
        self._link: Connection | None = None

    async def status(self) -> Status:
        status = await self._call(GetStatus())
        self._members = tuple(node.member for node in status.nodes)
        if status.master is None:
            self._hang_up()  # another node may know better next time
        return status

    async def service(self, name: str) -> ServiceStatus:
        status = await self.status()
        for found in status.services:
            if found.service.name == name:
                return found
        if status.master is None or name in status.unrecorded:
            raise UserError(f"the record of {name!r} cannot be found now; see `goldrush status`")
        raise UserError(f"nothing is called {name!r}; `goldrush status` lists what there is")

    async def wait_until_healthy(self, seconds: float) -> Status:
        """Return the first healthy status, or the last one when the time is up."""
        deadline = trio.current_time() + seconds
        while True:
            try:
                status = await self.status()
                if status.healthy or trio.current_time() >= deadline:
                    return status
            except Unreachable:
                if trio.current_time() >= deadline:
                    raise
            await trio.sleep(self.timings.heartbeat)

    async def events(self, *, after: int | None = None, limit: int = 100) -> list[Event]:
        """The first `limit` events after that number; with None, the last `limit` of all.

        A store that has lost its data counts from 1 again, and then so does this.
        """
        newest = await self._call(GetEvents(None, 1), refusal=Unreachable)
        last = newest[0].number if newest else 0
        if after is None:
            after = max(0, last - limit)
        elif after > last:
            after = 0
        events: list[Event] = []
        while len(events) < limit and after < last:
            more = GetEvents(after, limit - len(events))
            if not (page := await self._call(more, refusal=Unreachable)):
                break
            events += page
            after = page[-1].number
        return events

    async def ledger(self, name: str | None = None, limit: int = 0) -> Statement:
        """The accounts of one service or of all, with the latest `limit` outages."""
        return await self._call(GetLedger(name, limit))

    async def correct(self, change: Correction) -> None:
        await self._call(CorrectLedger(change))

    async def create(
        self, name: str, kind: str, settings: bytes, *, copies: int = 2, critical: bool = False
    ) -> None:
        service_id = f"{self._random.getrandbits(64):016x}"
        await self.execute(orders.CreateService(service_id, name, kind, settings, copies, critical))

    async def stored_serials(self) -> dict[str, int]:
        """The serial of each service record in the store. Empty if no node is new enough to say."""
        await self._call(Ping())
        if self._link is None or not self._link.knows(GetStored):
            return {}
        return await self._call(GetStored())

    async def has_store(self) -> bool:
        """Whether a master can write to the store, without waiting for either."""
        with trio.move_on_after(ATTEMPT_TIMEOUTS * self.timings.failure), suppress(UserError):
            await self._call(GetStored())
            return True
        self._hang_up()
        return False

    async def recalled_entries(self) -> tuple[ServiceEntry, ...]:
        """The newest records that the nodes have saved, also those of the first release."""
        return (await self._call(GetSurvey())).entries

    async def call_node(self, member: Member, message: Message[R]) -> R | None:
        """Call one node, and no other. Returns None if its release does not know the message."""
        try:
            with trio.fail_after(ATTEMPT_TIMEOUTS * self.timings.failure):
                link = await self.dialer.dial(member.address, ADMIN, node=member.name)
            try:
                with trio.fail_after(NODE_CALL_DISK_TIMEOUTS * self.timings.disk):
                    return await link.call(message) if link.knows(type(message)) else None
            finally:
                link.close("the call is over")
        except Refused as refusal:
            raise UserError(f"{member.name}: {refusal}") from None
        except (ConnectionLost, trio.TooSlowError):
            raise Unreachable(f"{member.name} does not answer") from None

    async def dial_plex(self, member: Member, endpoint: Endpoint, service_id: str) -> Connection:
        """Connect to a service's plex on one node. Raises ConnectionLost or Refused."""
        return await self.dialer.dial(member.address, endpoint, target=service_id, node=member.name)

    def use_members(self, members: tuple[Member, ...]) -> None:
        """Talk only to these nodes from now on."""
        self.configured = self._members = members
        self._hang_up()

    async def add_node(self, member: Member) -> None:
        """Add a node to the cluster, and to its etcd. This is safe to repeat."""
        await self.execute(orders.AddNode(member))
        await self._call(ChangeVoter(member, joining=True), slow=True)

    async def remove_node(self, name: str) -> None:
        """Remove a node from etcd, and then from the cluster. This is safe to repeat."""
        await self.execute(orders.RemoveNode(name, check_only=True))
        await self.status()
        leaving = [member for member in self._members if member.name == name]
        self._members = tuple(member for member in self._members if member.name != name)
        self._hang_up()
        for member in leaving:
            await self._call(ChangeVoter(member, joining=False), slow=True)
        await self.execute(orders.RemoveNode(name))

    async def execute(self, command: orders.Command) -> None:
        """Have the master carry out a command, once."""
        await self._call(Execute(self._random.getrandbits(63), command))

    async def _call(
        self, message: Message[R], *, slow: bool = False, refusal: type[UserError] = UserError
    ) -> R:
        extra = VOTER_CHANGE_SECONDS if slow else 0.0
        attempt = self._first_attempt
        with trio.move_on_after(CALL_TIMEOUTS * self.timings.failure + extra):
            while True:
                if self._link is None or not self._link.is_open:
                    self._link = await self._connect()
                try:
                    with trio.fail_after(attempt * self.timings.failure + extra):
                        return await self._link.call(message)
                except Refused as reason:
                    raise refusal(str(reason)) from None
                except (ConnectionLost, trio.TooSlowError):
                    attempt = ATTEMPT_TIMEOUTS
                    self._hang_up()
        self._hang_up()
        raise Unreachable(
            "the cluster has no master or no store, so this may or may not take effect; "
            "start most of the voters, and look at `goldrush status`; if most are lost for good, "
            "run `goldrush cluster recover`"
        )

    def _hang_up(self) -> None:
        if self._link is not None:
            self._link.close("trying another node")

    async def _connect(self) -> Connection:
        """Connect to the first node that is in touch with a master, or else to any that answers."""
        links: list[Connection] = []
        best: list[Connection] = []
        problems: dict[str, str] = {}
        refusals: list[str] = []

        async def attempt(member: Member, over: trio.Event) -> None:
            problems[member.name] = "no answer"
            try:
                link = await self.dialer.dial(member.address, ADMIN, node=member.name)
                links.append(link)
                if await link.call(Ping()):
                    best.append(link)
                    nursery.cancel_scope.cancel()
            except ConnectionLost as lost:
                problems[member.name] = str(lost)
            except Refused as refusal:
                refusals.append(f"{member.name} refused this credential: {refusal}")
            over.set()

        async with trio.open_nursery() as nursery:
            for member in self._members:
                nursery.cancel_scope.deadline = trio.current_time() + 3 * self.timings.failure
                nursery.start_soon(attempt, member, over := trio.Event())
                with trio.move_on_after(self.timings.heartbeat / 2):
                    await over.wait()
        chosen = next(iter(best + links), None)
        for link in links:
            if link is not chosen:
                link.close("another node was chosen")
        if chosen is not None:
            return chosen
        if refusals:
            raise UserError(refusals[0])
        told = "; ".join(f"{name}: {problem}" for name, problem in list(problems.items())[:3])
        raise Unreachable(f"no node answers ({told}); start one with `goldrush node NAME`")


@asynccontextmanager
async def open_admin(machine: Machine, config: Config) -> AsyncIterator[Admin]:
    with ungrouped():
        async with trio.open_nursery() as nursery:
            yield Admin(machine, config, Dialer(machine, nursery))
            nursery.cancel_scope.cancel()
