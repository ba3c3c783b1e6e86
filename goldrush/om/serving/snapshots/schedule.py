"""Takes snapshots on the volume's schedule, and thins them out."""

import math

import trio

from fom.rpc.message import Refused
from goldrush.fs.snapshots.naming import surplus
from goldrush.om.serving.snapshots.catalog import Catalog
from goldrush.protocol.settings import DEFAULT_RETENTION, Settings

LONGEST_SLEEP_SECONDS = 60.0  # so that it follows a clock that is set, and retries what failed


class SnapshotSchedule:
    """It divides the time of day into intervals, and takes one snapshot as early as it can in each.

    The snapshots themselves say which intervals have one, so a new primary needs nothing else.
    """

    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog
        self._host = catalog.state.host
        self._trouble = ""

    async def run(self) -> None:
        while True:
            stored = self._host.service.settings
            settings = Settings.decode(stored)
            wait = math.inf if settings.snapshot_keep is None else LONGEST_SLEEP_SECONDS
            if settings.snapshot_every is not None:
                interval = round(settings.snapshot_every * 1e9)
                await self._take_if_due(interval)
                left = interval - self._host.machine.clock.wall_ns() % interval
                wait = min(left / 1e9, LONGEST_SLEEP_SECONDS)
            await self.thin_out()
            with trio.move_on_after(wait):
                while self._host.service.settings == stored:
                    await self._host.changed()

    async def thin_out(self) -> None:
        catalog, settings = self._catalog, Settings.decode(self._host.service.settings)
        if settings.snapshot_keep is None and settings.snapshot_every is None:
            return
        async with catalog.turn_to_free():
            unwanted = surplus(
                catalog.history.snapshots, settings.snapshot_keep or DEFAULT_RETENTION
            )
            if idle := [each for each in unwanted if not catalog.is_in_use(each)]:
                catalog.change(catalog.state.new_edit(), deleted=idle)

    async def _take_if_due(self, interval: int) -> None:
        own = [s for s in self._catalog.history.snapshots if s.scheduled and not s.received]
        machine = self._host.machine
        if own and own[-1].taken // interval == machine.clock.wall_ns() // interval:
            return
        try:
            await self._catalog.create(machine.random.randbytes(16), "", scheduled=True)
        except Refused as refusal:
            if self._trouble != str(refusal):
                self._host.record_event(f"no scheduled snapshot can be taken: {refusal}")
            self._trouble = str(refusal)
        else:
            self._trouble = ""
