"""What a plex tells the failover manager about itself."""

from collections.abc import Iterator
from contextlib import contextmanager

import trio

from fom.base.wakeup import Wakeup
from fom.model.host import Host
from fom.model.service import CatchUp, Condition, PlexStatus, QuotaFigures, SnapshotFigures, Stall
from goldrush.om.mirroring.history import standing_of
from goldrush.om.mirroring.rules import STANDING_TEXT
from goldrush.protocol.mirroring import Standing
from goldrush.protocol.quotas.boundaries import BoundaryTable
from goldrush.protocol.records import BLOCK
from goldrush.protocol.snapshots.snapshot_rows import summary_of
from goldrush.protocol.view import path_of, totals_of
from goldrush.volume.plex import Plex, PlexState

FIGURES_SECONDS = 1.0  # seconds, while they change
MAX_QUOTA_FIGURES = 50
MAX_PATH_CHARACTERS = 200


class ResyncProgress:
    """How far one mirror's resync has come."""

    def __init__(self, status: "LocalStatus", node: str) -> None:
        self.moved_bytes = 0
        self._status = status
        self._node = node
        self._share = 0.0
        self._began = trio.current_time()

    def reach(self, share: float) -> None:
        self._share = min(share, 0.99)  # the whole is only an estimate
        self._status.touch()

    def report(self) -> CatchUp:
        spent = trio.current_time() - self._began
        left = spent * (1 - self._share) / self._share if self._share else None
        return CatchUp(self._node, self._share, self.moved_bytes, left)


class LocalStatus:
    """Publishes a change of condition at once, and figures at a slow pace."""

    def __init__(self, host: Host, plex: Plex) -> None:
        self.moved_bytes = 0  # by all the catch-ups that have ended
        self._host = host
        self._plex = plex
        self._status = PlexStatus(Condition.STARTING)
        self._catch_ups: dict[str, ResyncProgress] = {}
        self._dropping: dict[str, str] = {}
        self._used_bytes = self._total_bytes = self._free_bytes = 0
        self._snapshots: SnapshotFigures | None = None
        self._quotas: tuple[QuotaFigures, ...] = ()
        self._stall: Stall | None = None
        self._touched = True
        self._changed = Wakeup()

    def show(self, condition: Condition, epoch: int = 0, detail: str = "") -> None:
        catch_ups = tuple(progress.report() for progress in self._catch_ups.values())
        status = PlexStatus(
            condition,
            epoch,
            detail,
            catch_ups,
            self._used_bytes,
            self._dropping,
            needs=self._plex.features,
            stall=self._stall,
            total_bytes=self._total_bytes,
            free_bytes=self._free_bytes,
            snapshots=self._snapshots,
            quotas=self._quotas if condition is Condition.SERVING else (),
        )
        if status != self._status:
            self._status = status
            self._host.publish(status)

    def show_mirror(self, epoch: int = 0) -> None:
        standing = standing_of(self._plex)
        if standing is Standing.TRUSTED:
            self.show(Condition.FOLLOWING, epoch)
        else:
            self.show_doubt(epoch, STANDING_TEXT[standing])

    def show_doubt(self, epoch: int, reason: str) -> None:
        """A plex that is WAITING can still be promoted, by an operator as a last resort."""
        plex = self._plex
        usable = plex.state is PlexState.WHOLE or plex.can_rebuild
        detail = f"{reason} ({plex.damage})" if plex.can_rebuild else reason
        self.show(Condition.WAITING if usable else Condition.UNUSABLE, epoch, detail)

    def show_drop(self, node: str, reason: str) -> None:
        """Say why a mirror cannot be counted on, whatever the store says. "" takes that back."""
        if self._dropping.get(node, "") != reason:
            reasons = self._dropping | {node: reason}
            self._dropping = {each: why for each, why in reasons.items() if why}
            self._refresh()

    def show_stall(self, stall: Stall | None) -> None:
        if stall != self._stall:
            self._stall = stall
            self._refresh()

    def show_space(self, total: int, free: int) -> None:
        if (total, free) != (self._total_bytes, self._free_bytes):
            self._total_bytes, self._free_bytes = total, free
            self._refresh()

    def touch(self) -> None:
        """The figures may have changed."""
        self._touched = True
        self._changed.notify()

    @contextmanager
    def catching_up(self, node: str) -> Iterator[ResyncProgress]:
        progress = self._catch_ups[node] = ResyncProgress(self, node)
        try:
            yield progress
        finally:
            del self._catch_ups[node]
            self.moved_bytes += progress.moved_bytes
            if self._status.catch_ups:
                self._refresh()

    async def run(self) -> None:
        while True:
            await self._changed.until(lambda: self._touched)
            self._touched = False
            if self._plex.state is PlexState.WHOLE:
                totals, summary = totals_of(self._plex), summary_of(self._plex)
                self._used_bytes = totals.used_bytes
                figures = SnapshotFigures(summary.count, summary.newest, totals.kept * BLOCK)
                self._snapshots = figures if summary.version else None
                self._quotas = _fullest_quotas(self._plex)
            self._refresh()
            await trio.sleep(FIGURES_SECONDS)

    def _refresh(self) -> None:
        self.show(self._status.condition, self._status.epoch, self._status.detail)


def _fullest_quotas(plex: Plex) -> tuple[QuotaFigures, ...]:
    table = BoundaryTable(plex)
    usages = [table.usage(e) for e in table.by_label.values() if e.has_quota and e.own.inodes]
    usages.sort(key=lambda usage: -usage.fullness)
    by_path = {
        path_of(plex, usage.boundary.directory)[:MAX_PATH_CHARACTERS]: usage
        for usage in usages[:MAX_QUOTA_FIGURES]
    }
    return tuple(
        QuotaFigures(path, used_bytes, boundary.max_bytes, files, boundary.max_files)
        for path, (boundary, used_bytes, files) in sorted(by_path.items())
    )
