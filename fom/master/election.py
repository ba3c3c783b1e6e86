"""Makes this node the master when there is none, by compare-and-swap of one key."""

import logging
import math

import trio

from fom.base.errors import first_error
from fom.config import Config
from fom.machine import Machine
from fom.master.master import Master
from fom.master.record_store import Deposed, FencedStore, MasterKey
from fom.peers.heartbeats import Heartbeats
from fom.peers.record_cache import RecordCache
from fom.protocol.messages import Stage
from fom.store.interface import Store

log = logging.getLogger(__name__)

# For this many failure timeouts a deposed master needs a true majority to stand again, so that
# two halves which share a store do not take turns.
HUMBLE = 20


class Election:
    def __init__(
        self,
        machine: Machine,
        config: Config,
        store: Store,
        heartbeats: Heartbeats,
        replica: RecordCache,
    ) -> None:
        self.master: Master | None = None  # while this node is it
        self._machine = machine
        self._config = config
        self._store = store
        self._heartbeats = heartbeats
        self._replica = replica
        self._deposed_at = -math.inf

    async def run(self) -> None:
        while True:
            await self._wait_for_turn()
            try:
                await self._stand()
            except* Deposed as group:
                log.warning("not master: %s", first_error(group))

    def _is_vacant(self) -> bool:
        """A master that most nodes hear is not unseated by one that does not."""
        beats = self._heartbeats
        humble = trio.current_time() < self._deposed_at + HUMBLE * self._config.timings.failure
        return (
            beats.own.stage is Stage.RUNNING
            and beats.master is None
            and beats.has_quorum(masterless=True, strict=humble)
        )

    async def _wait_for_turn(self) -> None:
        """Nodes stand one after the other, so that usually only the first one has to."""
        timings = self._config.timings
        since = math.inf
        while True:
            now = trio.current_time()
            since = min(since, now) if self._is_vacant() else math.inf
            turn = since + self._heartbeats.rank() * timings.heartbeat
            if now >= turn:
                return
            humble_until = self._deposed_at + HUMBLE * timings.failure
            with trio.move_on_at(min(turn, humble_until if humble_until > now else math.inf)):
                await self._heartbeats.changed.wait()

    async def _stand(self) -> None:
        beats = self._heartbeats
        books = FencedStore(self._store, self._config.timings)
        seat = await books.read_seat()
        if seat.stamp.term > beats.own.term and self._may_be_new_master(seat):
            beats.announce(term=seat.stamp.term)
            await trio.sleep(self._config.timings.failure)
            return
        if not self._is_vacant():
            return
        why = self._why_vacant(seat)
        term = max(seat.stamp.term, beats.own.term, self._replica.cluster.stamp.term) + 1
        await books.claim(beats.name, beats.own.incarnation, term)
        if term < beats.own.term:
            return
        self.master = Master(self._machine, self._config, beats, self._replica, books)
        beats.announce(term=term, leads=True)
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self.master.run, why)
                while beats.own.leads and not self._can_hand_over():
                    self.master.poke()
                    await beats.changed.wait()
                nursery.cancel_scope.cancel()
        finally:
            self.master = None
            self._deposed_at = trio.current_time()
            beats.announce(leads=False)

    def _may_be_new_master(self, seat: MasterKey) -> bool:
        """Whether the key's holder may just have won it, and not have been heard yet."""
        beat = self._heartbeats.beat_of(seat.node)
        return (
            seat.node != self._heartbeats.name and beat is not None
        ) and beat.incarnation == seat.incarnation

    def _can_hand_over(self) -> bool:
        beats = self._heartbeats
        staying = beats.own.stage is Stage.RUNNING and beats.name in self._replica.members
        return not staying and beats.has_successor()

    def _why_vacant(self, seat: MasterKey) -> str:
        if not seat.node:
            return "the store names no master"
        if (loss := self._heartbeats.loss(seat.node)) is not None:
            return f"the master {seat.node} {loss.text}"
        return f"the master {seat.node} has stopped leading"
