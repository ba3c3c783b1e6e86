"""Measures this node's own disk, and the traffic on its link."""

from collections import deque
from collections.abc import Callable
from contextlib import suppress
from statistics import median_low
from typing import NamedTuple

import trio

from fom.config import Config
from fom.machine import Machine
from fom.protocol.health import Vitals

TYPICAL_OF = 5  # The disk's typical time is the median of this many writes,
WORST_OF = 16  # and its worst is the longest of this many.
HEADER_SHARE = 1.1  # A probe takes about this many bytes on the link for each of its own.


class _Counters(NamedTuple):
    at: float
    link_bytes: float
    disk_operations: int


class VitalsMeter:
    """Publishes new `Vitals` once in each failure timeout, also while the disk hangs."""

    def __init__(
        self, machine: Machine, config: Config, node: str, probe_bytes: Callable[[], int]
    ) -> None:
        self._machine = machine
        self._period = config.timings.failure
        self._address = config.member(node).address
        self._folder = config.data_dir(node)
        self._probe_bytes = probe_bytes
        self._writes: deque[float] = deque([0.0] * TYPICAL_OF, maxlen=WORST_OF)
        self._writing_since: float | None = None
        self._disk_operations: Callable[[], int] = lambda: 0

    async def run(self, publish: Callable[[Vitals], None]) -> None:
        link_bytes = await self._machine.network.traffic_counter(self._address)
        with suppress(OSError):
            self._disk_operations = await self._machine.disk.operation_counter(self._folder)
        async with trio.open_nursery() as nursery:
            before = self._count(link_bytes)
            while True:
                if self._writing_since is None:
                    self._writing_since = self._machine.clock.now()
                    nursery.start_soon(self._time_write, self._writing_since)
                await trio.sleep(self._period)
                now = self._count(link_bytes)
                publish(self._vitals(before, now))
                before = now

    async def _time_write(self, began: float) -> None:
        with suppress(OSError):  # The plexes report a disk that gives errors themselves.
            await self._machine.disk.sync_scratch_file(self._folder / "probe")
        self._writes.append(self._machine.clock.now() - began)
        self._writing_since = None

    def _count(self, link_bytes: Callable[[], int]) -> _Counters:
        work = link_bytes() - HEADER_SHARE * self._probe_bytes()
        return _Counters(self._machine.clock.now(), work, self._disk_operations())

    def _vitals(self, before: _Counters, now: _Counters) -> Vitals:
        seconds = now.at - before.at
        waiting = 0.0 if self._writing_since is None else now.at - self._writing_since
        typical = median_low(list(self._writes)[-TYPICAL_OF:])
        if waiting >= (TYPICAL_OF - 1) * self._period:  # It stands for the writes not made since.
            typical = max(typical, waiting)
        return Vitals(
            link_rate=max(0, round((now.link_bytes - before.link_bytes) / seconds)),
            disk_ms=round(1000 * typical),
            worst_disk_ms=round(1000 * max(waiting, *self._writes)),
            disk_operations=max(0, round((now.disk_operations - before.disk_operations) / seconds)),
        )
