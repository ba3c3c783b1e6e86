"""Gets one answer out of an etcd cluster, from whichever member gives it first."""

import math
from collections.abc import Sequence
from typing import Generic, TypeVar

import trio

from fom.machine.network import Address
from fom.store.etcd.http import Http, NoAnswer, Rejected
from fom.store.interface import StoreUnavailable

R = TypeVar("R")

HEAD_START_SECONDS = 0.05  # of the member that answered last
RESEND_SECONDS = 0.1
RETRY_SECONDS = 0.02
# Past an election's length the cluster is down, and asking often would only burn time.
SLOW_RETRY_SECONDS = 0.25


class Gateway:
    """Sends a request to several members, several times. Every request must be safe to repeat."""

    def __init__(self, http: Http, endpoints: Sequence[Address], failure: float) -> None:
        self.http = http
        self.endpoints = list(endpoints)  # the likeliest to answer is first
        self.election = 1.5 * failure
        self.timeout = max(2.0, 3 * failure)

    async def call(self, path: str, request: object, reply: type[R]) -> R:
        """Raises StoreUnavailable, or Rejected."""
        race = _Race(self, path, request, reply)
        with trio.move_on_after(self.timeout):
            await race.run()
        if race.winner is None:
            causes = (f"{each}: {race.causes.get(each, 'silent')}" for each in self.endpoints)
            raise StoreUnavailable(f"etcd did not answer ({'; '.join(causes)})")
        self.endpoints.sort(key=lambda each: each != race.winner)
        if isinstance(race.outcome, Rejected):
            raise race.outcome
        return race.outcome


class _Race(Generic[R]):
    """One request, raced among the members.

    What a member forwards to a dead leader is lost, and etcd says so only after five seconds. So
    each member is asked in two ways at once. One request waits without limit, in case the member is
    merely slow. Another is repeated often, so that one copy arrives just after the election.
    """

    outcome: R | Rejected

    def __init__(self, gateway: Gateway, path: str, request: object, reply: type[R]) -> None:
        self._gateway = gateway
        self._path, self._request, self._reply = path, request, reply
        self._hurry_until = trio.current_time() + gateway.election
        self._over = trio.CancelScope()
        self._head_start = trio.move_on_after(HEAD_START_SECONDS)
        self.winner: Address | None = None
        self.causes: dict[Address, str] = {}

    async def run(self) -> None:
        endpoints = list(self._gateway.endpoints)
        with self._over:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._ask, endpoints[0], math.inf)
                with self._head_start:
                    await trio.sleep_forever()
                for address in endpoints[1:]:
                    nursery.start_soon(self._ask, address, math.inf)
                await trio.sleep(RESEND_SECONDS)
                for address in endpoints:
                    nursery.start_soon(self._ask, address, RESEND_SECONDS)

    async def _ask(self, address: Address, wait_seconds: float) -> None:
        http = self._gateway.http
        while True:
            with trio.move_on_after(wait_seconds) as attempt:
                try:
                    self.outcome = await http.call(address, self._path, self._request, self._reply)
                    break
                except Rejected as error:
                    self.outcome = error
                    break
                except NoAnswer as error:
                    self.causes[address] = str(error)
                    self._head_start.cancel()
            if trio.current_time() < self._hurry_until:
                await trio.sleep(RETRY_SECONDS)
            elif attempt.cancelled_caught:
                wait_seconds *= (
                    2  # a far or busy member needs longer, the more so for a new connection
                )
            else:
                await trio.sleep(SLOW_RETRY_SECONDS)
        self.winner = address
        self._over.cancel()
