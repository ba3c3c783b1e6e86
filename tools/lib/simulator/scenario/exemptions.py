"""Tells the checker of the faults after which the promises allow an error, or a loss."""

from collections.abc import Collection

from goldrush.protocol.settings import Durability, Settings
from tools.lib.simulator.checker.history import NEVER, Blackout, History, Span
from tools.lib.simulator.scenario.cluster import SimCluster
from tools.lib.simulator.scenario.plexes import PlexInspector
from tools.lib.simulator.scenario.workload import SimWorkload

SYNC_WITHIN = 1.0
# In failure timeouts: how long after a fault's end a mount may still be dialling in vain.
RECONNECT_WITHIN = 3
# A primary may go by a mirror's free space of this many seconds ago.
SPACE_KNOWN_WITHIN = 1.0


class Exemptions:
    def __init__(
        self, cluster: SimCluster, history: History, workload: SimWorkload, plexes: PlexInspector
    ) -> None:
        self._cluster = cluster
        self._history = history
        self._workload = workload
        self._plexes = plexes
        self._hindrances = 0
        self._hindered = Span(0.0, -NEVER)
        # The nodes that may have lost their journal's tail, and since when it was not synced.
        self._tailless: dict[str, float] = {}

    def syncs_hindered(self) -> None:
        """Until `syncs_unhindered`, a node may not get round to syncing."""
        now = self._history.now()
        if not self._hindrances and now > self._hindered.end + SYNC_WITHIN:
            self._hindered = Span(now, NEVER)
        self._hindrances += 1

    def syncs_unhindered(self) -> None:
        self._hindrances -= 1
        self._hindered = self._hindered._replace(end=self._history.now())

    def tails_lost(self, nodes: Collection[str]) -> None:
        """Call it once the fault has begun, and while syncs are hindered."""
        for node in list(self._tailless):
            process = self._cluster.nodes[node]
            disk = process.host.disk
            if self._plexes.is_trusted(process) and not (disk.failing or disk.failing_syncs):
                del self._tailless[node]
        for node in nodes:
            self._tailless.setdefault(node, self._hindered.begin - SYNC_WITHIN)
        service = self._cluster.service()
        if (
            Settings.decode(service.settings).durability is Durability.MIRRORED
            and len(service.in_sync) > 1
            and all(node in self._tailless for node in service.in_sync)
            and any(node in nodes for node in service.in_sync)
        ):
            since = min(self._tailless[node] for node in service.in_sync)
            self._history.blackouts.append(Blackout(since, self._history.now()))

    def out_of_touch(self, hosts: Collection[str], seconds: float, *, from_all: bool) -> None:
        """With `from_all`, a node among the hosts may go on serving where no mount can reach it."""
        now = self._history.now()
        span = Span(now, now + seconds + RECONNECT_WITHIN * self._cluster.config.timings.failure)
        everyone = from_all and any(host in self._cluster.nodes for host in hosts)
        for host, outages in self._workload.outages.items():
            if everyone or host in hosts:
                outages.append(span)

    def disk_full(self, seconds: float) -> None:
        now = self._history.now()
        self._history.full_disks.append(Span(now, now + seconds + SPACE_KNOWN_WITHIN))
