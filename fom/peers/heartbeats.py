"""Tells which nodes are alive, with one heartbeat per pair of machines.

A node dials every other one, and judges it by the beats that come back on that link.
"""

import logging
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import trio
from msgspec.structs import replace

from fom.base.timings import Timings
from fom.base.wakeup import Wakeup
from fom.config import Member
from fom.machine import Machine
from fom.model.events import Cause
from fom.model.records import Sickness
from fom.protocol.health import Vitals
from fom.protocol.messages import PEER, Beat, Stage, Update
from fom.rpc.connection import Connection, Request
from fom.rpc.dialer import Dialer
from fom.rpc.message import ConnectionLost, Refused

log = logging.getLogger(__name__)

# In failure timeouts:
START_GRACE_TIMEOUTS = 3  # nodes that start together do not accuse each other meanwhile
FLAP_WINDOW_TIMEOUTS = 5  # a node that falls silent again within this long is flapping
MAX_HOLD_TIMEOUTS = 50  # the longest that a flapping node is kept out after it returns
SICK_RANK = 20  # A sick node lets this many heartbeats pass before it runs for election.


class Loss(NamedTuple):
    cause: Cause
    text: str  # goes after the node's name
    noticed_at: float
    noticing: float = 0.0  # seconds from the last sign of life until then

    def text_at(self, now: float) -> str:
        """A silence goes on growing after it was noticed."""
        if self.cause is not Cause.SILENCE:
            return self.text
        return f"has been silent for {now - self.noticed_at + self.noticing:,.0f} s"


class _AwakeClock:
    """Counts only the time in which this process ran, so its own stall makes no peer look lost."""

    def __init__(self, machine: Machine, timings: Timings) -> None:
        self._clock = machine.clock
        self._longest_gap = 1.5 * timings.heartbeat
        self._ticked_at = machine.clock.now()
        self._awake = 0.0

    def now(self) -> float:
        return self._awake + min(self._clock.now() - self._ticked_at, self._longest_gap)

    def tick(self) -> None:
        self._awake, self._ticked_at = self.now(), self._clock.now()


class _Peer:
    def __init__(self, owner: "Heartbeats", member: Member, deadline: float, now: float) -> None:
        self.member = member
        self.scope = trio.CancelScope()
        self.link: Connection | None = None
        self.knows: frozenset[str] = frozenset()  # what it announced on the latest link
        self.beat: Beat | None = None  # None while it is lost, or not heard yet
        self.loss: Loss | None = None
        self.deadline = deadline  # on the awake clock
        self.heard_at = self.up_since = now
        self.refusal = ""  # the last one that was logged
        self.flaps = 0
        self.held_until = -math.inf
        self.redial = trio.Event()
        self._owner = owner

    @property
    def hold(self) -> int:
        """For how many failure timeouts it is kept out when it returns."""
        return min(1 << self.flaps, MAX_HOLD_TIMEOUTS) if self.flaps > 2 else 0

    def handle(self, request: Request[Any]) -> None:
        if isinstance(request.message, Beat):
            self._owner.hear(self, request.message)
        elif isinstance(request.message, Update):
            self._owner.on_update(request.message)

    def closed(self, why: ConnectionLost) -> None:
        self.redial.set()


class Heartbeats:
    """This node's knowledge of which other nodes are alive, and of which one is master.

    Invariant: a peer has either a beat or a loss, never both. It has neither until it is first
    heard or missed. `changed` is notified after every change.
    """

    def __init__(
        self,
        machine: Machine,
        timings: Timings,
        dialer: Dialer,
        name: str,
        on_update: Callable[[Update], None],
    ) -> None:
        self.name = name
        self.own = Beat(machine.random.getrandbits(63))
        self.master: str | None = None  # heard directly, or this node itself
        self.diagnoses: Mapping[str, Sickness] = {}  # the hosts that look sick at this moment
        self.sick: Mapping[str, Sickness] = {}  # those, and the ones that the master keeps out
        self.changed = Wakeup()
        self.on_update = on_update
        self._clock = machine.clock
        self._timings = timings
        self._dialer = dialer
        self._awake = _AwakeClock(machine, timings)
        self._started_at = machine.clock.now()
        self._members: Mapping[str, Member] = {}
        self._peers: dict[str, _Peer] = {}
        self._listeners: dict[str, Connection] = {}

    def loss(self, node: str) -> Loss | None:
        return self._peers[node].loss if node in self._peers else None

    def lost(self) -> tuple[str, ...]:
        return tuple(name for name, peer in self._peers.items() if peer.loss is not None)

    def beat_of(self, node: str) -> Beat | None:
        if node == self.name:
            return self.own
        return self._peers[node].beat if node in self._peers else None

    def heard(self) -> dict[str, Beat]:
        return {name: peer.beat for name, peer in self._peers.items() if peer.beat is not None}

    def link(self, node: str) -> Connection | None:
        link = self._peers[node].link if node in self._peers else None
        return link if link is not None and link.is_open else None

    def announced_by(self, node: str) -> frozenset[str]:
        """The capabilities of a peer when it was last reached, which may be a while ago."""
        return self._peers[node].knows if node in self._peers else frozenset()

    def is_flapping(self, node: str) -> bool:
        return node in self._peers and self._peers[node].held_until > -math.inf

    def steady_for(self, node: str) -> float:
        if node not in self._peers:
            return self._clock.now() - self._started_at if node == self.name else 0.0
        peer = self._peers[node]
        return 0.0 if peer.beat is None else self._clock.now() - peer.up_since

    def has_quorum(self, *, masterless: bool = False, strict: bool = False) -> bool:
        """Whether enough voters are with this node for it to believe that it is not cut off.

        Unless `strict`, a tie is enough, and nodes that are known to have stopped count too.
        Safety never rests on this, but on the store.
        """
        voters = [name for name, m in self._members.items() if m.voter] or list(self._members)
        count = 0
        for name in voters:
            if (beat := self.beat_of(name)) is not None:
                count += not (masterless and beat.hears_master)
            elif not strict and (loss := self.loss(name)) is not None:
                count += loss.cause is not Cause.SILENCE
        return self.name in self._members and 2 * count >= len(voters) + strict

    def rank(self) -> int:
        """Return how many nodes should run for election before this one."""
        names = list(self._members)
        earlier = names[: names.index(self.name)] if self.name in names else names
        rank = sum(self.is_staying(name) and name not in self.sick for name in earlier)
        return rank + SICK_RANK if self.name in self.sick else rank

    def has_successor(self) -> bool:
        return any(self.is_staying(name) for name in self._peers)

    def is_staying(self, node: str) -> bool:
        beat = self.beat_of(node)
        return beat is not None and beat.stage is Stage.RUNNING

    def set_members(self, members: Mapping[str, Member], nursery: trio.Nursery) -> None:
        if members == self._members:
            return
        self._members = members
        for name, peer in list(self._peers.items()):
            if members.get(name) != peer.member:
                self._peers.pop(name).scope.cancel()
                self._hang_up(peer, "it is no longer a member")
        deadline = self._awake.now() + START_GRACE_TIMEOUTS * self._timings.failure
        for name, member in members.items():
            if name != self.name and name not in self._peers:
                self._peers[name] = _Peer(self, member, deadline, self._clock.now())
                nursery.start_soon(self._keep_link, self._peers[name])
        self.announce()

    def add_listener(self, connection: Connection) -> None:
        """Send heartbeats on a connection that a peer has dialled."""
        name = connection.peer.name
        if name not in self._peers:
            raise Refused(f"{name} is not a member of this cluster; see `goldrush cluster add`")
        if name in self._listeners:
            self._listeners[name].close("it has dialled again")
        self._listeners[name] = connection
        connection.send(self.own)
        if self.link(name) is None:
            self._peers[name].redial.set()

    def set_vitals(self, vitals: Vitals) -> None:
        """They go out with the next heartbeat. They always change, so they wake nobody."""
        self.own = replace(self.own, vitals=vitals)

    def set_sick(self, diagnoses: Mapping[str, Sickness], kept_out: Mapping[str, Sickness]) -> None:
        """A well node does not follow a sick master, so that another one is elected."""
        sick = {**diagnoses, **kept_out}
        if (diagnoses, sick) != (self.diagnoses, self.sick):
            self.diagnoses, self.sick = diagnoses, sick
            self.announce()

    def announce(self, **changes: Any) -> None:
        """Change what this node's heartbeats say, and work out again who the master is."""
        own = replace(self.own, **changes)
        heard = self.heard()
        term = max((beat.term for beat in (own, *heard.values())), default=0)
        leads = own.leads and own.term == term
        leaders = (
            name
            for name, beat in heard.items()
            if beat.leads and beat.term == term and self._may_follow(name)
        )
        self.master = self.name if leads else next(leaders, None)
        own = replace(own, term=term, leads=leads, hears_master=self.master is not None)
        if own != self.own:
            self.own = own
            self._send_beats()
        self.changed.notify()

    def _may_follow(self, leader: str) -> bool:
        return leader not in self.sick or self.name in self.sick

    def hear(self, peer: _Peer, beat: Beat) -> None:
        if beat.stage is Stage.GONE:
            self._lose(peer, Cause.PLANNED, "has stopped on request")
            return
        peer.heard_at = self._clock.now()
        peer.deadline = self._awake.now() + self._timings.failure
        if peer.beat is not None:
            peer.beat.vitals = beat.vitals
            if beat == peer.beat:
                return
        if peer.beat is None or peer.beat.incarnation != beat.incarnation:
            log.info("hearing %s", peer.member.name)
            peer.up_since = peer.heard_at
            if peer.hold:
                peer.held_until = peer.heard_at + peer.hold * self._timings.failure
        peer.beat, peer.loss = beat, None
        self.announce()

    async def run(self) -> None:
        period = self._timings.heartbeat
        beat_at = trio.current_time()
        while True:
            self._awake.tick()
            if trio.current_time() >= beat_at:
                self._send_beats()
                # Nodes whose clocks agree beat together, so one wake-up takes in several beats.
                phase = self._clock.wall_ns() / 1e9 % period
                beat_at = trio.current_time() + period - (phase if phase < 0.9 * period else 0)
            await trio.sleep_until(min(beat_at, trio.current_time() + self._check_peers()))

    def _send_beats(self) -> None:
        for connection in self._listeners.values():
            connection.send(self.own)

    def _check_peers(self) -> float:
        """Returns the seconds until the next peer's time is up."""
        awake, now, soonest = self._awake.now(), self._clock.now(), math.inf
        for peer in self._peers.values():
            if peer.loss is not None:
                # A node that said goodbye may lose power before it closes the link.
                if peer.link is not None and now - peer.link.heard_at > self._timings.failure:
                    peer.link.close("it is silent")
                continue
            if awake >= peer.deadline:
                self._lose(peer, Cause.SILENCE, f"has been silent for {now - peer.heard_at:.2f} s")
                # Close both directions, so that a one-way fault looks the same from both ends.
                self._hang_up(peer, "it is silent")
                continue
            soonest = min(soonest, peer.deadline - awake)
            if now >= peer.held_until > -math.inf:
                peer.held_until = -math.inf
                self.changed.notify()
        return max(soonest, 0.001)

    def _lose(self, peer: _Peer, cause: Cause, text: str) -> None:
        if peer.loss is not None:
            return
        now = self._clock.now()
        if cause is Cause.SILENCE and peer.beat is not None:
            brief = (
                peer.heard_at - peer.up_since
                < (FLAP_WINDOW_TIMEOUTS + peer.hold) * self._timings.failure
            )
            peer.flaps = peer.flaps + 1 if brief else 0
        elif cause is not Cause.SILENCE:
            peer.flaps = 0
        noticing = now - peer.heard_at if cause is Cause.SILENCE else 0.0
        peer.beat, peer.loss = None, Loss(cause, text, now, noticing)
        log.log(
            logging.INFO if cause is Cause.PLANNED else logging.WARNING,
            "%s %s",
            peer.member.name,
            text,
        )
        self.announce()

    def _hang_up(self, peer: _Peer, reason: str) -> None:
        for connection in (peer.link, self._listeners.pop(peer.member.name, None)):
            if connection is not None:
                connection.close(reason)

    async def _keep_link(self, peer: _Peer) -> None:
        with peer.scope:
            while True:
                began = trio.current_time()
                peer.redial = trio.Event()
                if await self._dial(peer):
                    self.changed.notify()
                    while self.link(peer.member.name) is not None:
                        peer.redial = trio.Event()
                        await peer.redial.wait()
                    self.changed.notify()
                    # Dial again almost at once: a reset followed by a refusal proves that the
                    # peer's process has ended.
                    await trio.sleep_until(began + self._timings.heartbeat / 10)
                else:
                    with trio.move_on_at(began + self._timings.failure):
                        await peer.redial.wait()

    async def _dial(self, peer: _Peer) -> bool:
        member, began = peer.member, self._clock.now()
        try:
            with trio.fail_after(2 * self._timings.failure):
                peer.link = await self._dialer.dial(member.address, PEER, peer, node=member.name)
            peer.knows = peer.link.peer_knows
        except ConnectionLost as lost:
            # A slow refusal may be the peer's answer to this process's own stall.
            prompt = self._clock.now() - began < self._timings.failure / 2
            if lost.refused and prompt and peer.beat is not None:
                self._lose(peer, Cause.RESET, "refuses connections")
            elif lost.refused and peer.loss is not None and peer.loss.cause is Cause.SILENCE:
                peer.loss = peer.loss._replace(cause=Cause.RESET, text="refuses connections")
                self.changed.notify()
        except Refused as refusal:
            if str(refusal) != peer.refusal:
                log.warning("%s turns this node away: %s", member.name, refusal)
            peer.refusal = str(refusal)
        except trio.TooSlowError:
            pass
        else:
            return True
        return False
