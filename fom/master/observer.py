"""Joins the master's own heartbeats and the nodes' reports into one view."""

from fom.config import Config
from fom.machine import Machine
from fom.master.view import ClusterView, NodeView
from fom.model.events import Cause
from fom.model.records import ClusterRecord, Sickness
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
        self._offsets: dict[str, float] = {}
        self._well_since: dict[str, float] = {}
        self._failed_since: dict[tuple[str, str], float] = {}

    def hear(self, report: NodeReport) -> None:
        self._reports[report.node] = report
        self._offsets[report.node] = self._clock.now() - report.sent_at
        for key, plex in report.plexes.items():
            if plex.condition is Condition.FAILED:
                self._failed_since.setdefault((key, report.node), self._clock.now())
            elif plex.condition in (Condition.SERVING, Condition.FOLLOWING):
                # Not on STARTING: a plex on a dead disk passes through that at every retry.
                self._failed_since.pop((key, report.node), None)

    def remembered(self) -> dict[str, ClusterRecord]:
        """The cluster records of the nodes that know something which the master's lacks."""
        reports = self._reports.items()
        return {name: report.remembered for name, report in reports if report.remembered}

    def view(self, cluster: ClusterRecord) -> ClusterView:
        now = self._clock.now()
        nodes, sick = {}, cluster.sick
        doubts, suspected = self._findings()
        for name, member in cluster.members(self._config.members).items():
            loss, report = self._heartbeats.loss(name), self._direct_report(name)
            if loss is not None and (report := self._relayed_report(name)) is not None:
                loss = None
            if report is None or name not in sick or self._is_unwell(name, sick[name], suspected):
                self._well_since.pop(name, None)
            else:
                self._well_since.setdefault(name, now)
            nodes[name] = NodeView(
                member,
                loss,
                report,
                draining=name in cluster.draining,
                steady_for=self._heartbeats.steady_for(name),
                sickness=sick.get(name),
                diagnosis=self._heartbeats.diagnoses.get(name),
                doubted_by=tuple(doubts.get(name, ())),
                well_for=now - self._well_since.get(name, now),
                clock_offset=self._offsets.get(name, 0.0),
            )
        timings, wall_ns = self._config.timings, self._clock.wall_ns()
        return ClusterView(nodes, timings, self._term, now, wall_ns, self._failed_since)

    def _is_unwell(self, name: str, sickness: Sickness, suspected: set[str]) -> bool:
        """One observer's suspicion prolongs an eviction for a bad link, but not for a bad disk."""
        return name in self._heartbeats.diagnoses or (
            name in suspected and sickness.cause is not Cause.DISK
        )

    def _findings(self) -> tuple[dict[str, list[str]], set[str]]:
        """Who doubts or suspects each node, and the nodes that are suspected."""
        heartbeats = self._heartbeats
        doubts: dict[str, list[str]] = {}
        suspected: set[str] = set()
        for observer, beat in (heartbeats.heard() | {heartbeats.name: heartbeats.own}).items():
            suspects = [each.node for each in beat.suspicions]
            suspected.update(suspects)
            for node in dict.fromkeys((*suspects, *beat.doubts)):
                doubts.setdefault(node, []).append(observer)
        return doubts, suspected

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
