"""Runs a plex as the primary or as a mirror, as the service record and other primaries say."""

import trio

from fom.base.wakeup import Wakeup
from fom.model.host import Host
from fom.rpc.connection import Connection
from goldrush.om.log import Server
from goldrush.om.mirroring import rules
from goldrush.om.mirroring.status import LocalStatus
from goldrush.om.roles.lease_promises import LeasePromises
from goldrush.om.roles.mirror import MirrorRole
from goldrush.om.roles.primary import PrimaryRole
from goldrush.om.scrub.scrubber import Scrubber, ScrubCaller
from goldrush.protocol.mirroring import MIRRORING
from goldrush.protocol.scrub import SCRUBBING
from goldrush.volume.plex import Plex


class RoleRunner:
    """Invariant: one role runs at a time, and a role of an older epoch ends before the next."""

    def __init__(self, host: Host, plex: Plex, server: Server) -> None:
        self.status = LocalStatus(host, plex)
        self.role: PrimaryRole | MirrorRole | None = None
        self._host = host
        self._plex = plex
        self._server = server
        self._leases = LeasePromises(host)
        self._next: MirrorRole | None = None  # It waits for the present role to end.
        self._changed = Wakeup()

    async def run(self) -> None:
        """Returns once the host is stopping."""
        host, plex = self._host, self._plex
        await plex.sync()  # what the last run left in memory may be shown from now on
        plex.on_synced = self._synced
        plex.is_dispensable = self._is_dispensable
        host.listen(MIRRORING, self._accept)
        host.listen(SCRUBBING, lambda _: ScrubCaller(self._scrubber))
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self.status.run)
            nursery.start_soon(self._follow_host)
            while not host.stopping:
                await self._take_role()
            nursery.cancel_scope.cancel()

    def counters(self) -> dict[str, int]:
        role = self.role
        repaired = role.log.repairer.repaired_blocks if isinstance(role, PrimaryRole) else 0
        return {"catch_up_bytes": self.status.moved_bytes, "repaired_blocks": repaired}

    async def _take_role(self) -> None:
        host = self._host
        role: PrimaryRole | MirrorRole
        if self._next is not None and rules.accepts_epoch(self._next.epoch, host.service.epoch):
            role, self._next = self._next, None
        elif host.service.primary == host.node:
            role = PrimaryRole(
                host, self._plex, self.status, self._server, self._leases.given_until
            )
        else:
            self.status.show_mirror()
            await self._changed.wait()
            return
        self.role = role
        try:
            await role.run()
        finally:
            role.end()
            self.role = None
        if isinstance(role, PrimaryRole) and role.has_served:
            self._leases.give(host.timings.lease)  # mounts may hold cache leases from us

    def _accept(self, connection: Connection) -> MirrorRole:
        return MirrorRole(
            self._host, self._plex, self.status, self._leases, connection, self._make_way
        )

    def _scrubber(self) -> Scrubber | None:
        return self.role.scrubber if isinstance(self.role, PrimaryRole) else None

    def _make_way(self, mirror: MirrorRole) -> int | None:
        """End the present role for a new primary's, or return the later epoch that forbids it."""
        rivals = [role for role in (self.role, self._next) if role is not None]
        epochs = [self._plex.promised, self._host.service.epoch, *(role.epoch for role in rivals)]
        if not rules.accepts_epoch(mirror.epoch, max(epochs)):
            return max(epochs)
        for role in rivals:
            role.end()
        self._next = mirror
        self._changed.notify()
        return None

    def _is_dispensable(self) -> bool:
        """Whether a plex with a full disk should leave service. The last one stays, for reads."""
        role = self.role
        return role.has_successor() if isinstance(role, PrimaryRole) else role is not None

    def _synced(self) -> None:
        self.status.touch()
        if self.role is not None:
            self.role.synced()

    async def _follow_host(self) -> None:
        host = self._host
        while True:
            if self._next and not rules.accepts_epoch(self._next.epoch, host.service.epoch):
                self._next.end()
                self._next = None
            if self.role is None:
                self._changed.notify()
            elif not rules.accepts_epoch(self.role.epoch, host.service.epoch):
                self.role.end()
            elif host.stopping:
                self.role.stop()
            elif isinstance(self.role, PrimaryRole):
                self.role.host_changed()
            await host.changed()
