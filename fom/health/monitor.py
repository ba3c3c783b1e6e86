"""Runs one node's measurements, keeps its verdict current, and makes it give up leading etcd."""

import logging

import trio

from fom.base.backoff import Backoff
from fom.config import Config
from fom.health.prober import Prober
from fom.health.verdict import diagnose
from fom.health.vitals import VitalsMeter
from fom.machine import Machine
from fom.model.service import Service
from fom.peers.heartbeats import Heartbeats
from fom.peers.record_cache import RecordCache
from fom.protocol.health import Vitals
from fom.rpc.dialer import Dialer
from fom.store import membership
from fom.store.interface import Store

log = logging.getLogger(__name__)

# In failure timeouts:
# A leader that is really cut off steps down by itself within this time.
ISOLATED_LEADER_TIMEOUTS = 3
STEP_DOWN_PAUSE_TIMEOUTS = (5, 500)  # The pause after each time that it gives up leading.


class HealthMonitor:
    def __init__(
        self,
        machine: Machine,
        config: Config,
        store: Store,
        dialer: Dialer,
        heartbeats: Heartbeats,
        records: RecordCache,
    ) -> None:
        self.prober = Prober(machine.clock, config.timings, dialer, heartbeats, records)
        self._meter = VitalsMeter(machine, config, heartbeats.name, self._probe_bytes)
        self._timings = config.timings
        self._store = store
        self._heartbeats = heartbeats
        self._records = records
        heartbeats.set_vitals(Vitals())

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self.prober.run)
            nursery.start_soon(self._meter.run, self._on_vitals)
            nursery.start_soon(self._stay_out_of_etcd_leadership)
            while True:
                self.judge()
                await self._heartbeats.changed.wait()

    def judge(self) -> None:
        """Work out the verdict again, after any change to the heartbeats or the records."""
        heartbeats, before = self._heartbeats, self._heartbeats.diagnoses
        beats = heartbeats.heard() | {heartbeats.name: heartbeats.own}
        found = diagnose(list(self._records.members), beats, self._services, self._timings)
        for node in sorted(found.keys() - before.keys()):
            log.warning("%s looks sick: %s", node, found[node].reason)
        # A diagnosis keeps its first figures for as long as it stands.
        diagnoses = {node: before.get(node, each) for node, each in found.items()}
        heartbeats.set_sick(diagnoses, self._records.cluster.sick)

    def _on_vitals(self, vitals: Vitals) -> None:
        self._heartbeats.set_vitals(vitals)
        self.judge()

    def _probe_bytes(self) -> int:
        return self.prober.probe_bytes

    def _services(self) -> list[Service]:
        return [entry.service for entry in self._records.entries.values() if not entry.deleted]

    async def _stay_out_of_etcd_leadership(self) -> None:
        """Under a sick leader the store is slow or stuck, and evicting that host needs the store.

        No other node can be relied on to reach this one, so this one has to act by itself.
        """
        failure = self._timings.failure
        backoff = Backoff(*(timeouts * failure for timeouts in STEP_DOWN_PAUSE_TIMEOUTS))
        while True:
            began = trio.current_time()
            await self._heartbeats.changed.until(lambda: self._is_sick() or self._is_isolated())
            if not self._is_sick():
                with trio.move_on_after(ISOLATED_LEADER_TIMEOUTS * failure):
                    await self._heartbeats.changed.until(lambda: not self._is_isolated())
                    continue
            if await membership.give_up_leadership(self._store):
                await trio.sleep(backoff.next_pause(ran_for=trio.current_time() - began))
            else:
                await trio.sleep(failure)

    def _is_sick(self) -> bool:
        """Whether this node is sick, and the other voters can keep the store going without it."""
        heartbeats = self._heartbeats
        voters = [name for name, member in self._records.members.items() if member.voter]
        well = sum(heartbeats.is_staying(name) and name not in heartbeats.sick for name in voters)
        return heartbeats.name in heartbeats.sick and 2 * well > len(voters)

    def _is_isolated(self) -> bool:
        """A wrong MTU can stop this node's own connections, and still pass etcd's heartbeats."""
        return bool(self._heartbeats.lost()) and not self._heartbeats.has_quorum()
