"""Watches a primary's log for what its operator must hear of: calls that wait, and low space."""

import math

import trio

from fom.model.events import Cause
from fom.model.host import Host
from fom.model.service import STALL_TIMEOUTS, Stall
from fom.model.status import LOW_SPACE, is_nearly_full
from goldrush.om.mirroring.log import MirroredLog
from goldrush.om.mirroring.status import LocalStatus
from goldrush.protocol.records import BLOCK
from goldrush.protocol.settings import Settings
from goldrush.protocol.view import totals_of
from goldrush.volume.plex import Plex

# While the volume is nearly full, its space is measured this often even if it is idle, because
# something else may free space on its disks.
RECHECK_SECONDS = 10.0


class Watchdog:
    """Runs while the primary serves. It keeps no timer while the volume is idle and well.

    Waits are counted in ticks of this task, so a primary that was itself frozen reports no stall.
    """

    def __init__(self, host: Host, plex: Plex, log: MirroredLog, status: LocalStatus) -> None:
        self._host = host
        self._plex = plex
        self._log = log
        self._status = status
        self._ticks: list[tuple[object, int]] = []  # each present wait, and for how many ticks
        self._stall: Stall | None = None
        self._nearly_full = False

    async def run(self) -> None:
        try:
            while True:
                self._check_waits()
                self._check_space()
                if not self._ticks:
                    with trio.move_on_after(RECHECK_SECONDS if self._nearly_full else math.inf):
                        await self._log.stirred.wait()
                    self._check_waits()
                await trio.sleep(self._host.timings.failure)
        finally:
            self._status.show_stall(None)

    def _check_waits(self) -> None:
        self._ticks = [
            (wait, next((ticks + 1 for old, ticks in self._ticks if old is wait), 0))
            for wait in self._log.oldest_waits()
        ]
        longest = max((ticks for _, ticks in self._ticks), default=0)
        if longest < STALL_TIMEOUTS:
            self._stall = None
        elif self._stall is None:
            self._stall = self._explain(longest * self._host.timings.failure)
        self._status.show_stall(self._stall)

    def _explain(self, seconds: float) -> Stall:
        """Name what the calls are waiting for."""
        plex, mirrors, own = self._plex, self._log.mirrors, self._host.node
        for mirror in mirrors.ack_set:
            if mirror.node not in mirrors.links:
                text = f"calls wait for {mirror.node}, which is out of reach and is not dropped yet"
                return Stall(text, mirror.node, None, seconds)
        if plex.synced < plex.position.number and all(
            mirror.synced >= plex.synced for mirror in mirrors.ack_set
        ):
            return Stall(f"calls wait for the disk of {own}", own, Cause.DISK, seconds)
        if slowest := min(mirrors.ack_set, key=lambda mirror: mirror.synced, default=None):
            node = slowest.node
            if slowest.synced < min(slowest.received, plex.synced):
                return Stall(f"calls wait for the disk of {node}", node, Cause.DISK, seconds)
            if plex.has_room():
                return Stall(f"calls wait for {node} to answer", node, None, seconds)
        if plex.has_room():
            return Stall("changes wait for a copy that is in resync", own, None, seconds)
        return Stall(f"changes wait for space on the disk of {own}", own, Cause.DISK, seconds)

    def _check_space(self) -> None:
        total, free = self._log.space()
        limit = Settings.decode(self._host.service.settings).size_limit
        if limit is not None:
            left = max(0, limit - totals_of(self._plex).blocks * BLOCK)
            total, free = min(total, limit), min(free, left)
        self._status.show_space(total, free)
        was_full = self._nearly_full
        self._nearly_full = is_nearly_full(total, free, was_full)
        if self._nearly_full and not was_full:
            self._host.record_event(f"the volume is nearly full: under {LOW_SPACE:.0%} is free")
        elif was_full and not self._nearly_full:
            self._host.record_event(f"the volume has room again: {free / total:.0%} is free")
