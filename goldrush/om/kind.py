"""A volume as a kind of service: one plex on disk, its mirroring, and the server for mounts."""

from fom import config
from fom.base.errors import first_error
from fom.model.host import Host
from fom.model.service import Condition, PlexStatus
from goldrush.om.roles.runner import RoleRunner
from goldrush.om.serving.server import FileServer
from goldrush.protocol import features
from goldrush.protocol.settings import KIND
from goldrush.protocol.view import PlexFailure
from goldrush.volume.ondisk.layout import PlexId
from goldrush.volume.ondisk.limits import PlexLimits
from goldrush.volume.plex import open_plex
from goldrush.volume.repair.examine import examine_plex

LEAF_MEMORY = 12 << 10


class VolumeKind:
    name = KIND
    examine = staticmethod(examine_plex)
    capabilities = tuple(features.KNOWN)

    def __init__(self, limits: PlexLimits | config.Limits | None = None) -> None:
        """Takes a plex's limits in full, or the few that an operator sets."""
        if isinstance(limits, config.Limits):
            limits = PlexLimits(
                overlay_bytes=limits.overlay,
                cached_leaves=limits.cache // LEAF_MEMORY,
                journal_bytes=limits.journal,
            )
        self._limits = limits or PlexLimits()

    async def run(self, host: Host) -> None:
        server = FileServer(host)
        plex_id = PlexId(host.cluster_id, host.service.id)
        opening = open_plex(host.machine, host.path, plex_id, self._limits, host.timings.disk)
        try:
            async with opening as plex:
                runner = RoleRunner(host, plex, server)
                host.count(lambda: {**server.counters(), **runner.counters()})
                host.measure(server.meter.traffic)
                await runner.run()
        except* PlexFailure as group:
            failure = first_error(group)
            host.publish(PlexStatus(Condition.FAILED, detail=str(failure)))
            raise failure from None
