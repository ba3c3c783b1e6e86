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

# For this many failure timeouts, a deposed master needs a strict majority to run for election
# again. Otherwise two halves of a cluster that share a store would take turns.
STRICT_QUORUM_TIMEOUTS = 20


class Election:
    """Runs for election when no master is heard, and runs the `Master` after winning.

    Two nodes may both believe that they are master for a moment. That is safe, because only the
    last one to swap the master's key can write to the store.
    """

    def __init__(
        self,
        machine: Machine,
        config: Config,
        store: Store,
        heartbeats: Heartbeats,
        records: RecordCache,
    ) -> None:
        self.master: Master | None = None  # while this node is it
        self._machine = machine
        self._config = config
        self._store = store
        self._heartbeats = heartbeats
        self._records = records
        self._deposed_at = -math.inf

    async def run(self) -> None:
        while True:
            await self._wait_for_turn()
            try:
                await self._run_for_election()
            except* Deposed as group:
                log.warning("not master: %s", first_error(group))

    def _is_vacant(self) -> bool:
        """Whether to run for election. A node does not unseat a master that most others hear."""
        beats = self._heartbeats
        strict = (
            trio.current_time()
            < self._deposed_at + STRICT_QUORUM_TIMEOUTS * self._config.timings.failure
        )
        return (
            beats.own.stage is Stage.RUNNING
            and beats.master is None
            and beats.has_quorum(masterless=True, strict=strict)
        )

    async def _wait_for_turn(self) -> None:
        """Wait until this node should run. Nodes run in order, so usually only the first has to."""
        timings = self._config.timings
        since = math.inf
        while True:
            now = trio.current_time()
            since = min(since, now) if self._is_vacant() else math.inf
            turn = since + self._heartbeats.rank() * timings.heartbeat
            if now >= turn:
                return
            strict_until = self._deposed_at + STRICT_QUORUM_TIMEOUTS * timings.failure
            with trio.move_on_at(min(turn, strict_until if strict_until > now else math.inf)):
                await self._heartbeats.changed.wait()

    async def _run_for_election(self) -> None:
        beats = self._heartbeats
        fenced_store = FencedStore(self._store, self._config.timings)
        master_key = await fenced_store.read_master_key()
        if master_key.stamp.term > beats.own.term and self._may_be_new_master(master_key):
            beats.announce(term=master_key.stamp.term)
            await trio.sleep(self._config.timings.failure)
            return
        if not self._is_vacant():
            return
        why = self._why_vacant(master_key)
        term = max(master_key.stamp.term, beats.own.term, self._records.cluster.stamp.term) + 1
        await fenced_store.claim(beats.name, beats.own.incarnation, term)
        if term < beats.own.term:
            return
        self.master = Master(self._machine, self._config, beats, self._records, fenced_store)
        beats.announce(term=term, leads=True)
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self.master.run, why)
                while beats.own.leads and not self._can_hand_over():
                    self.master.wake()
                    await beats.changed.wait()
                nursery.cancel_scope.cancel()
        finally:
            self.master = None
            self._deposed_at = trio.current_time()
            beats.announce(leads=False)

    def _may_be_new_master(self, master_key: MasterKey) -> bool:
        """Whether the key's holder may just have won it, and not have been heard yet."""
        beat = self._heartbeats.beat_of(master_key.node)
        return (
            master_key.node != self._heartbeats.name and beat is not None
        ) and beat.incarnation == master_key.incarnation

    def _can_hand_over(self) -> bool:
        beats = self._heartbeats
        staying = beats.own.stage is Stage.RUNNING and beats.name in self._records.members
        return not staying and beats.has_successor()

    def _why_vacant(self, master_key: MasterKey) -> str:
        if not master_key.node:
            return "the store names no master"
        if (loss := self._heartbeats.loss(master_key.node)) is not None:
            return f"the master {master_key.node} {loss.text}"
        if (sickness := self._heartbeats.sick.get(master_key.node)) is not None:
            return f"the master {master_key.node} is sick: {sickness.reason}"
        return f"the master {master_key.node} has stopped leading"
