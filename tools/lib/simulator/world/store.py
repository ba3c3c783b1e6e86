"""A store in memory that is slow, goes down, and leaves swaps in doubt, as etcd does."""

import random
from collections.abc import Callable, Mapping
from typing import NamedTuple, NoReturn

import trio

from fom.store.interface import Stored, StoreUnavailable, check_swap


class _LateSwap(NamedTuple):
    lands_at: float
    expect: dict[str, int]
    write: dict[str, bytes | None]


class SimStore:
    """The records, and the faults that all nodes share. Set its attributes at any time."""

    def __init__(self, random: random.Random) -> None:
        self.random = random
        self.latency = (0.0005, 0.003)  # each way
        self.timeout = 0.5  # how long a call that gets no answer takes
        self.down = False
        self.doubt = 0.0  # the share of swaps that time out: applied at once, later, or never
        self.max_lateness = 3.0
        self.records: dict[str, Stored] = {}
        self.revision = 1
        self._late: list[_LateSwap] = []

    def client(self, reachable: Callable[[], bool] = lambda: True) -> "SimStoreClient":
        """One node's Store. `reachable` says whether that node can reach a quorum just now."""
        return SimStoreClient(self, reachable)

    def apply(self, expect: Mapping[str, int], write: Mapping[str, bytes | None]) -> int | None:
        for key, revision in expect.items():
            if self.records.get(key, Stored(b"", 0)).revision != revision:
                return None
        self.revision += 1
        for key, value in write.items():
            if value is None:
                self.records.pop(key, None)
            else:
                self.records[key] = Stored(value, self.revision)
        return self.revision

    def apply_later(self, expect: Mapping[str, int], write: Mapping[str, bytes | None]) -> None:
        lands_at = trio.current_time() + self.random.uniform(0, self.max_lateness)
        self._late.append(_LateSwap(lands_at, dict(expect), dict(write)))
        self._late.sort(key=lambda swap: swap.lands_at)

    def land_late_swaps(self) -> None:
        while self._late and self._late[0].lands_at <= trio.current_time():
            swap = self._late.pop(0)
            self.apply(swap.expect, swap.write)


class SimStoreClient:
    def __init__(self, store: SimStore, reachable: Callable[[], bool]) -> None:
        self._store = store
        self._reachable = reachable

    async def get(self, key: str, since: int = 0) -> Stored | None:
        await self._travel()
        found = self._store.records.get(key)
        await self._travel()
        return found

    async def list(self, prefix: str) -> dict[str, Stored]:
        await self._travel()
        records = self._store.records
        found = {key: records[key] for key in sorted(records) if key.startswith(prefix)}
        await self._travel()
        return found

    async def swap(
        self, expect: Mapping[str, int], write: Mapping[str, bytes | None]
    ) -> int | None:
        check_swap(expect, write)
        store = self._store
        await self._travel()
        if store.random.random() < store.doubt:
            fate = store.random.choice((store.apply, store.apply_later, None))
            if fate is not None:
                fate(expect, write)
            await self._time_out()
        revision = store.apply(expect, write)
        await self._travel()
        return revision

    async def _travel(self) -> None:
        store = self._store
        await trio.sleep(store.random.uniform(*store.latency))
        if store.down or not self._reachable():
            await self._time_out()
        store.land_late_swaps()

    async def _time_out(self) -> NoReturn:
        await trio.sleep(self._store.timeout)
        raise StoreUnavailable("the store did not answer")
