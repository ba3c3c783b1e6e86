"""Starts a primary's scrubs, one at a time: on the volume's schedule, and when an operator asks."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import trio

from fom.rpc.connection import Connection, Request
from fom.rpc.message import ConnectionLost
from goldrush.om.log import Server
from goldrush.om.resync.mirror_sync import EpochContext, MirrorSync
from goldrush.om.scrub.run import ScrubRun
from goldrush.protocol.records import Record
from goldrush.protocol.scrub import LAST_SCRUB, MIN_RATE, Look, Scrub, ScrubReport
from goldrush.protocol.settings import Settings

SCHEDULED_RATE = 20 << 20  # bytes a second, on each plex
NEW_PRIMARY_DELAY_SECONDS = 600.0  # seconds that an overdue scrub leaves to a new primary
SPREAD = 0.05  # of the period, so that volumes made together are not scrubbed together


def scrub_row(wall_ns: int) -> dict[bytes, bytes | None]:
    return {LAST_SCRUB: b"%d" % wall_ns}


class Scrubber:
    def __init__(
        self,
        context: EpochContext,
        syncs: Mapping[str, MirrorSync],
        server: Server,
        nursery: trio.Nursery,
    ) -> None:
        self._context = context
        self._syncs = syncs
        self._server = server
        self._nursery = nursery
        self._turn = trio.Lock()
        self._scheduled = trio.CancelScope()
        nursery.start_soon(self._keep_schedule)

    def begin(self, rate: int, report: ScrubReport, connection: Connection) -> trio.CancelScope:
        """An operator's scrub takes the place of a scheduled one."""
        scope = trio.CancelScope()

        async def run() -> None:
            try:
                with scope:
                    await self._scrub(rate, report)
            finally:
                if not report.finished:
                    connection.close("the primary has changed")

        self._scheduled.cancel()
        self._nursery.start_soon(run)
        return scope

    async def _keep_schedule(self) -> None:
        while True:
            with trio.CancelScope() as self._scheduled:
                async with self._turn:  # count from the end of an operator's
                    every = self._every()
                with trio.move_on_after(math.inf if every is None else self._wait(every)) as rest:
                    await self._context.changed.until(lambda: self._every() != every)  # noqa: B023
                if rest.cancelled_caught:
                    await self._scrub(SCHEDULED_RATE, ScrubReport())

    def _every(self) -> float | None:
        return Settings.decode(self._context.service.settings).scrub_every

    def _wait(self, every: float) -> float:
        machine = self._context.host.machine
        age = (machine.clock.wall_ns() - int(self._context.plex.get(LAST_SCRUB) or 0)) / 1e9
        return min(every, max(every - age, NEW_PRIMARY_DELAY_SECONDS)) + machine.random.uniform(
            0, SPREAD * every
        )

    async def _scrub(self, rate: int, report: ScrubReport) -> None:
        context = self._context
        async with self._turn:
            await ScrubRun(context, self._syncs, self._server, rate, report).run()
            context.log.append(Record(scrub_row(context.host.machine.clock.wall_ns())))
        context.host.record_event(_summary(report))


class ScrubCaller:
    """One operator's connection."""

    def __init__(self, scrubber: Callable[[], Scrubber | None]) -> None:
        self._scrubber = scrubber
        self._report = ScrubReport()
        self._scope: trio.CancelScope | None = None

    def handle(self, request: Request[Any]) -> None:
        message, scrubber = request.message, self._scrubber()
        if isinstance(message, Look) and self._scope and (scrubber or self._report.finished):
            request.reply(self._report)
        elif isinstance(message, Scrub) and scrubber and not self._scope:
            rate = max(message.rate, MIN_RATE)
            self._scope = scrubber.begin(rate, self._report, request.connection)
            request.reply(None)
        else:
            request.refuse("this copy is not the serving primary")

    def closed(self, why: ConnectionLost) -> None:
        if self._scope is not None:
            self._scope.cancel()


def _summary(report: ScrubReport) -> str:
    parts = [f"scrubbed the copies on {', '.join(report.checked)}"]
    if repaired := report.repaired_blocks + report.repaired_other:
        parts.append(f"repairs: {repaired}")
    if report.tree_repairs:
        first = report.tree_repairs[0]
        parts.append(f"tree repairs: {report.repaired_tree}, such as {first.path}: {first.what}")
    parts += [f"{node} was copied afresh" for node in report.recopied]
    parts += [f"{node} could not be checked" for node in report.unchecked]
    if report.damage:
        first = report.damage[0]
        parts.append(f"damage remains ({report.damage_count}), such as {first.path}: {first.what}")
    return "; ".join(parts if len(parts) > 1 else [*parts, "no damage"])
