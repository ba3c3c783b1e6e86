"""Joins the master's own heartbeats and the nodes' reports into one view."""

from fom.config import Config
from fom.machine import Machine
from fom.master.view import ClusterView, NodeView
from fom.model.records import ClusterRecord
from fom.model.service import Condition
from fom.peers.heartbeats import Heartbeats
from fom.protocol.messages import NodeReport


class Observer:
    def __init__(self, machine: Machine, config: Config, heartbeats: Heartbeats, term: int) -> None:
        self._clock = machine.clock
        self._config = config
        self._heartbeats = heartbeats
        self._term = term
        self._reports: dict[str, NodeReport] = {}
        self._failed_since: dict[tuple[str, str], float] = {}

    def hear(self, report: NodeReport) -> None:
        self._reports[report.node] = report
        for key, plex in report.plexes.items():
            if plex.condition is Condition.FAILED:
                self._failed_since.setdefault((key, report.node), self._clock.now())
            elif plex.condition in (Condition.SERVING, Condition.FOLLOWING):
                # Not on STARTING: a plex on a dead disk passes through that at every retry.
                self._failed_since.pop((key, report.node), None)

    def view(self, cluster: ClusterRecord) -> ClusterView:
        now = self._clock.now()
        nodes = {}
        for name, member in cluster.members(self._config.members).items():
            loss, report = self._heartbeats.loss(name), self._direct_report(name)
            if loss is not None and (report := self._relayed_report(name)) is not None:
                loss = None
            steady_for = self._heartbeats.steady_for(name)
            nodes[name] = NodeView(member, loss, report, name in cluster.draining, steady_for)
        timings, wall_ns = self._config.timings, self._clock.wall_ns()
        return ClusterView(nodes, timings, self._term, now, wall_ns, self._failed_since)

    def _direct_report(self, name: str) -> NodeReport | None:
        report, beat = self._reports.get(name), self._heartbeats.beat_of(name)
        if report is None or beat is None or beat.incarnation != report.incarnation:
            return None
        return report

    def _relayed_report(self, name: str) -> NodeReport | None:
        """Return the report of a node that only a relay hears. Such a node still counts as up."""
        report = self._reports.get(name)
        relay = self._direct_report(report.relay) if report is not None else None
        if relay is not None and name not in relay.lost:
            return report
        if report is not None and report.relay:
            # Otherwise it would pass for a new report when the node is next heard.
            del self._reports[name]
        return None
