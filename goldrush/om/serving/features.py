"""Decides whether a volume feature may be turned on, and which mounts it then keeps out."""

from collections.abc import Mapping

from fom.model.host import Host
from fom.rpc.connection import Connection
from goldrush.om.log import Log
from goldrush.om.serving.session import Session
from goldrush.protocol.features import KNOWN, Feature, features_of


class FeatureGate:
    """Invariant: while a feature is on, no attached mount and no linked mirror would misread it.

    This class keeps it when a feature is turned on and when a mount attaches. `MirrorSync` keeps
    it when a mirror is linked.
    """

    def __init__(self, host: Host, log: Log, sessions: Mapping[int, Session]) -> None:
        self._host = host
        self._log = log
        self._sessions = sessions
        self._reported: set[str] = set()

    def obstacle(self, feature: Feature) -> str:
        """Why the feature cannot be turned on now, naming whom to upgrade. Empty if it can be."""
        nodes = {*self._host.nodes_lacking(feature.name), *self._log.mirrors_lacking(feature.name)}
        old = [
            f"{node} (which is down)" if self._host.is_down(node) else node
            for node in sorted(nodes)
        ]
        if feature.keeps_mounts_out:
            # A session that has not attached in this epoch may be of any release.
            old += sorted(
                f"the mount on {session.row.host}"
                for session in self._sessions.values()
                if session.connection is None or not session.connection.knows(feature.name)
            )
        return (
            f"the feature {feature.name} needs a newer release on {', '.join(old)}" if old else ""
        )

    def permits(self, feature: Feature) -> bool:
        """Whether a call may turn the feature on. The events say once an epoch why it may not."""
        obstacle = self.obstacle(feature)
        if obstacle and feature.name not in self._reported:
            self._reported.add(feature.name)
            self._host.record_event(f"{obstacle}, so it stays off")
        return not obstacle

    def note_turned_on(self, feature: Feature) -> None:
        self._host.record_event(
            f"the feature {feature.name} is on, so releases that lack it cannot hold this volume"
        )

    def refusal(self, mount: Connection) -> str:
        """Why this mount may not attach. Empty if it may."""
        for name in features_of(self._log.view):
            if KNOWN[name].keeps_mounts_out and not mount.knows(name):
                return (
                    f"{self._host.service.name} uses the feature {name}, which this mount's "
                    "release lacks; upgrade goldrush on this machine"
                )
        return ""
