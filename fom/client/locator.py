"""How a client finds a service's primary, and hears at once when it changes."""

from collections import deque
from typing import Any

import msgspec
import trio

from fom.base.wakeup import Wakeup
from fom.client.known_nodes import KnownNodes, load_known, save_known
from fom.config import Config, Member
from fom.machine import Machine
from fom.machine.network import Address
from fom.model.service import Service
from fom.protocol.messages import DIRECTORY, Accuse, Found, Missing, Ping, Waited, Watch
from fom.rpc.connection import Connection, Request
from fom.rpc.dialer import Dialer
from fom.rpc.message import ConnectionLost, Refused

# A client watches through several nodes at once, so that the loss of one of them does not make it
# wait for a timeout before it hears of a failover.
LINKS = 3
PING_INTERVAL_TIMEOUTS = 4  # failure timeouts
# A process with hundreds of locators could not keep up with that. Theirs have fewer links, and
# check them seldom. Trouble with the primary still has them checked at once.
SPARING_LINKS, SPARING_PING_INTERVAL_TIMEOUTS = 2, 40


class Located(msgspec.Struct, frozen=True):
    service: Service
    address: Address
    waiting: str = ""  # why calls should be held
    failed: str = ""  # why calls should fail now


class ServiceLocator:
    """Follows the record of one service, for as long as `run` is running.

    Invariant: once a service has been found, the locator stays with that id, and `located` never
    goes back to an older record.
    """

    def __init__(self, machine: Machine, config: Config, dialer: Dialer, name: str) -> None:
        self.located: Located | None = None
        self.unknown = ""  # why the service cannot be found, if it cannot
        self.leaving = False  # the primary is about to hang up, as it was asked to
        self.is_one_of_many = False  # set it before `run`
        self._machine = machine
        self._config = config
        self._timings = config.timings
        self._dialer = dialer
        self._name = name
        self._members = {member.name: member for member in config.members}
        # The nodes that no link is using, longest unused first.
        self._unused = deque(machine.random.sample(list(self._members), len(self._members)))
        self._links: dict[str, Connection | None] = {}
        self._other_addresses: dict[str, Member] = {}
        self._newest: Found | None = None
        self._changed = Wakeup()
        self._recheck = Wakeup()

    async def run(self) -> None:
        known = await load_known(self._machine, self._config)
        if known is not None:
            self._recall(known)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._keep_known, known)
            for _ in range(SPARING_LINKS if self.is_one_of_many else LINKS):
                nursery.start_soon(self._keep_link)

    async def changed(self) -> None:
        """Wait until `located` or `unknown` changes."""
        await self._changed.wait()

    def member(self, name: str) -> Member | None:
        return self._members.get(name)

    def other_nodes(self) -> list[Member]:
        """The nodes that this client is in touch with, apart from the primary."""
        primary = self.located.service.primary if self.located else None
        names = [name for name, link in self._links.items() if link and name != primary]
        return [self._members[name] for name in sorted(names) if name in self._members]

    def report(self, epoch: int, reason: str, *, refused: bool) -> None:
        """Say that the primary of `epoch` is silent, or refused or reset the connection."""
        if self.leaving:
            return
        primary = self.located.service.primary if self.located else None
        for node, link in self._links.items():
            if link is not None and node != primary:
                link.send(Accuse(epoch, f"{'refused' if refused else 'silent'}: {reason}"))
                break
        self._recheck.notify()

    def report_wait(self, seconds: float) -> None:
        """Say that calls could not reach the primary for this long, until just now."""
        # The first link is the oldest, and a node believes no wait from before its link.
        for link in self._links.values():
            if link is not None and link.knows(Waited):
                link.send(Waited(seconds))
                break

    def last_heard(self) -> float:
        """When any node last sent something."""
        return max((link.heard_at for link in self._links.values() if link), default=0.0)

    def _recall(self, known: KnownNodes) -> None:
        """Try the nodes that an earlier run heard of first, and then those of the config."""
        self._dialer.generation.own = known.generation
        names = [member.name for member in known.members]
        rest = [name for name in self._unused if name not in names]
        self._unused = deque([*self._machine.random.sample(names, len(names)), *rest])
        self._other_addresses = dict(self._members)
        self._members |= {member.name: member for member in known.members}

    async def _keep_known(self, saved: KnownNodes | None) -> None:
        """Save the nodes whenever they differ from what the next run would begin with."""
        saved = saved or KnownNodes(self._config.members)
        while True:
            await self._changed.wait()
            while self._newest is not None:
                known = KnownNodes(self._newest.members, self._dialer.generation.own)
                if _places_of(known) == _places_of(saved):
                    break
                await save_known(self._machine, self._config, saved := known)

    async def _keep_link(self) -> None:
        while True:
            while not self._unused:
                await self._changed.wait()
            node = self._unused.popleft()
            if node not in self._members:
                continue
            self._links[node] = None
            try:
                member = self._members[node]
                while await self._watch(member):
                    pass
            except Refused as refusal:
                # The fault may be that one node's, so give the others time to answer.
                await trio.sleep(self._timings.failure)
                if not any(self._links.values()):
                    self._set_unknown(f"{node} refused this credential: {refusal}")
            except (ConnectionLost, trio.TooSlowError):
                pass
            finally:
                if (link := self._links.pop(node)) is not None:
                    link.close("the directory moves on")
                self._unused.append(node)
            if self._newest is None:
                self._try_other_address(node)
            hurry = len(self._unused) > 1 or not any(self._links.values())
            await trio.sleep(self._timings.heartbeat if hurry else self._timings.failure)

    def _try_other_address(self, node: str) -> None:
        """Either the config or the note of an earlier run may have a node's newer address."""
        if node in self._other_addresses:
            other = self._other_addresses[node]
            self._other_addresses[node], self._members[node] = self._members[node], other

    def _handshake_state(self) -> object:
        return self._machine.network.identity(), self._dialer.generation.own

    async def _watch(self, member: Member) -> bool:
        """Watch through one node, until another would serve better.

        Returns True if the same node should be dialled again, to show it a renewed certificate or
        a new generation.
        """
        shown = self._handshake_state()
        wait_seconds = 2 * self._timings.failure
        with trio.fail_after(wait_seconds):
            link = await self._dialer.dial(member.address, DIRECTORY, self, node=member.name)
        self._links[member.name] = link
        link.send(Watch(self._name, self._newest.service.id if self._newest else ""))
        timeouts = SPARING_PING_INTERVAL_TIMEOUTS if self.is_one_of_many else PING_INTERVAL_TIMEOUTS
        while True:
            with trio.move_on_after(timeouts * self._timings.failure):
                await self._recheck.wait()
            if shown != self._handshake_state():
                link.close("the client has a new certificate or generation to show")
                self._links[member.name] = None
                return True
            with trio.fail_after(wait_seconds):
                in_touch = await link.call(Ping())
            # During an election no node is in touch, and changing links then would only delay us.
            if not in_touch and self._unused:
                await trio.sleep(self._timings.failure)
                with trio.fail_after(wait_seconds):
                    if not await link.call(Ping()):
                        return False

    def handle(self, request: Request[Any]) -> None:
        match request.message:
            case Found() as found:
                self._learn(found)
            case Missing(text):
                self._set_unknown(text)

    def closed(self, why: ConnectionLost) -> None:
        self._recheck.notify()

    def _set_unknown(self, text: str) -> None:
        if text != self.unknown:
            self.unknown = text
            self._changed.notify()

    def _learn(self, found: Found) -> None:
        own, heard = self._dialer.generation.own, found.generation
        if heard is not None and heard.number < (own.number if own else 0):
            return
        is_later = heard is not None and heard.number > (own.number if own else 0)
        if is_later:
            self._dialer.generation.own = heard
        if self._newest is not None:
            if found.service.id != self._newest.service.id:
                return
            found = _newer_parts(self._newest, found)
        self._newest = found
        members = {member.name: member for member in found.members}
        grown = [name for name in members if name not in (*self._unused, *self._links)]
        self._unused.extend(grown)
        primary = found.service.primary
        holder = members.get(primary) or self._members.get(primary) or found.members[0]
        changed, self._members = is_later or members != self._members, members
        unknown = f"{self._name} has been deleted" if found.deleted else ""
        located = Located(found.service, holder.address, found.waiting, unknown or found.failed)
        if changed or grown or (located, unknown) != (self.located, self.unknown):
            self.located, self.unknown = located, unknown
            self._changed.notify()


def _places_of(known: KnownNodes) -> object:
    return {member.name: member.address for member in known.members}, known.generation


def _newer_parts(known: Found, heard: Found) -> Found:
    """Merge two answers. Nodes lag by different amounts, so each part is compared by itself."""
    record = heard if heard.serial > known.serial else known
    viability = heard if heard.viability > known.viability else known
    cluster = heard if heard.cluster >= known.cluster else known
    return Found(
        record.service,
        record.serial,
        record.deleted,
        viability.viability,
        viability.waiting,
        viability.failed,
        cluster.cluster,
        cluster.members,
    )
