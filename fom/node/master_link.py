"""A node's route to the master: the node itself, a direct link, or a peer that relays."""

import math
from collections import deque
from collections.abc import Callable
from contextlib import suppress

import trio
from msgspec.structs import replace

from fom.base.timings import Timings
from fom.base.wakeup import Wakeup
from fom.machine import Machine
from fom.master.election import Election
from fom.master.master import Master
from fom.model.events import Operator
from fom.model.orders import Order
from fom.peers.heartbeats import Heartbeats
from fom.protocol.messages import Follow, NodeReport, OrderResult, Submit
from fom.rpc.connection import Connection
from fom.rpc.message import ConnectionLost, Refused

MAX_POSTED = 200


class MasterLink:
    """Sends this node's reports and orders to the master, and subscribes to its records.

    Invariant: records come over the same connection as the results of orders, and before them. So
    when `submit` returns, this node's records show what the order did.
    """

    def __init__(
        self, machine: Machine, timings: Timings, heartbeats: Heartbeats, election: Election
    ) -> None:
        self._random = machine.random
        self._clock = machine.clock
        self._timings = timings
        self._heartbeats = heartbeats
        self._election = election
        self._route: Master | Connection | None = None
        self._source: Connection | None = None  # the link that it follows for records
        self._term = 0
        self._rerouted = Wakeup()
        self._attempts: list[trio.CancelScope] = []
        self._report: Callable[[], NodeReport] | None = None
        self._sent: NodeReport | None = None
        self._posted: deque[tuple[Order, Operator | None]] = deque(maxlen=MAX_POSTED)
        self._post_due = Wakeup()

    @property
    def in_touch(self) -> bool:
        return self._route is not None

    async def run(self, report: Callable[[], NodeReport]) -> None:
        self._report = report
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._send_posted)
            relay_from = math.inf
            while True:
                now = trio.current_time()
                # Just after a master's death its peers still claim to hear it.
                direct = self._heartbeats.master is not None
                relay_from = math.inf if direct else min(relay_from, now + self._timings.failure)
                self._choose_route(may_relay=now >= relay_from)
                self.send_report()
                with trio.move_on_at(relay_from if relay_from > now else math.inf):
                    await self._heartbeats.changed.wait()

    def send_report(self) -> None:
        """Tell the master how this node is, if that has changed."""
        if self._route is None or self._report is None or (report := self._report()) == self._sent:
            return
        self._sent = report
        report = replace(report, sent_at=self._clock.now())
        if isinstance(self._route, Master):
            self._route.hear(report)
        else:
            self._route.send(report)

    def pass_on(self, report: NodeReport) -> None:
        """Deliver another node's report to the master. It travels through one relay at most."""
        if self._election.master is not None:
            self._election.master.hear(report)
        elif not report.relay and (link := self._direct_link()) is not None:
            link.send(replace(report, relay=self._heartbeats.name))

    async def submit(
        self, order: Order, token: int | None = None, operator: Operator | None = None
    ) -> None:
        """Have an order carried out once, waiting for a master if need be. Raises Refused."""
        token = self._random.getrandbits(63) if token is None else token
        while True:
            while self._route is None:
                await self._rerouted.wait()
            submit = Submit(token, order, operator.serial if operator else None, operator)
            verdict = await self._attempt(self._route, submit)
            if verdict.refusal:
                raise Refused(verdict.refusal)
            if verdict.decided:
                return

    def post(self, order: Order, operator: Operator | None = None) -> None:
        """Submit in the background. While there is no master, only the latest few are kept."""
        self._posted.append((order, operator))
        self._post_due.notify()

    async def forward(self, submit: Submit) -> OrderResult:
        """Make one attempt to pass another node's order to the master."""
        if self._route is None or self._heartbeats.master is None:
            return OrderResult(decided=False)
        return await self._attempt(self._route, submit)

    async def _attempt(self, route: Master | Connection, submit: Submit) -> OrderResult:
        with trio.CancelScope() as scope:
            self._attempts.append(scope)
            try:
                try:
                    if isinstance(route, Master):
                        verdict = await route.submit(submit)
                    else:
                        verdict = await route.call(submit)
                    if verdict.decided:
                        return verdict
                except ConnectionLost:
                    pass
                await trio.sleep(self._timings.heartbeat / 2)
            finally:
                self._attempts.remove(scope)
        return OrderResult(decided=False)

    async def _send_posted(self) -> None:
        while True:
            while not self._posted:
                await self._post_due.wait()
            order, operator = self._posted.popleft()
            with suppress(Refused):  # the operator's credential has been revoked meanwhile
                await self.submit(order, operator=operator)

    def _direct_link(self) -> Connection | None:
        master = self._heartbeats.master
        return None if master is None else self._heartbeats.link(master)

    def _choose_route(self, *, may_relay: bool) -> None:
        beats = self._heartbeats
        route: Master | Connection | None = self._election.master or self._direct_link()
        heard = {name: beat for name, beat in beats.heard().items() if beats.link(name)}
        if route is None and may_relay:
            route = next((beats.link(name) for name, b in heard.items() if b.hears_master), None)
        source = None if isinstance(route, Master) else route
        if route is None:
            # With no master, a peer's records are enough for a mirror to go back to work.
            informed = (beats.link(name) for name, beat in heard.items() if beat.informed)
            keep = beats.own.informed or (self._source is not None and self._source.is_open)
            source = self._source if keep else next(informed, None)
        if source is not self._source:
            if self._source is not None:
                self._source.send(Follow(False))
            if source is not None:
                source.send(Follow(True))
            self._source = source
        if route is not self._route or beats.own.term != self._term:
            self._route, self._term, self._sent = route, beats.own.term, None
            for scope in self._attempts:
                scope.cancel()
            self._rerouted.notify()
