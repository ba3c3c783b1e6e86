"""What the binding library, mirroring and an intent each add to one small call."""

import os
import stat
import statistics
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from functools import partial
from itertools import count
from typing import Any

import trio

from fom.base.identity import Role
from fom.client.admin import Admin, open_admin
from fom.config import Config
from fom.machine.linux.machine import real_machine
from fom.model import orders
from goldrush.pm.manager import Options, ProcessManager, open_manager
from goldrush.protocol import calls
from goldrush.protocol.rows import RAW_DISK, ROOT
from goldrush.protocol.sessions import Claim
from goldrush.protocol.settings import KIND, Durability, Settings
from tools.lib.simulator.scenario.kernel import SimKernel

SECTOR = bytes(range(256)) * 2
Work = Callable[[], Awaitable[object]]


@dataclass
class Overhead:
    name: str
    with_us: float
    without_us: float
    percent: float  # the median over the rounds
    error: float  # two standard errors of that, in points


async def overheads(config: Config, rounds: int, calls_per_round: int) -> list[Overhead]:
    """Needs a plain lab, in which it makes and deletes volumes."""

    async def compare(name: str, with_it: Work, without: Work) -> Overhead:
        medians = [await _round(with_it, without, calls_per_round) for _ in range(rounds)]
        percents = [100 * (one / other - 1) for one, other in medians]
        with_us, without_us = (1e6 * statistics.median(side) for side in zip(*medians, strict=True))
        error = 2 * statistics.stdev(percents) / rounds**0.5
        return Overhead(name, with_us, without_us, statistics.median(percents), error)

    machine = real_machine(config.credential(Role.ADMIN), encrypt=config.encrypt)
    async with open_admin(machine, config) as admin, AsyncExitStack() as stack:

        async def volume(copies: int, settings: Settings) -> ProcessManager:
            return await stack.enter_async_context(_volume(admin, config, copies, settings))

        raw = await volume(2, Settings(raw_size=1 << 20))
        binding = raw._session.binding
        bare = binding.calls.connection
        assert bare is not None
        numbers = count()

        def write() -> calls.Write:
            number = next(numbers)
            return calls.Write(calls.Once(number, number), RAW_DISK, 0)

        def call_through(way: Any, message: Callable[[], Any], data: bytes) -> Any:
            return way.call(message(), data)

        rows = []
        for name, message, data in [
            ("write, binding library", write, SECTOR),
            ("read, binding library", lambda: calls.Read(RAW_DISK, 0, len(SECTOR), True), b""),
            ("open, binding library", lambda: calls.Lookup(ROOT, b"disk"), b""),
        ]:
            rows.append(
                await compare(
                    name,
                    partial(call_through, binding, message, data),
                    partial(call_through, bare, message, data),
                )
            )

        # A single copy always syncs before it answers, so the pair has to as well.
        on_disk = Settings(Durability.DISK, raw_size=1 << 20)
        two, one = await volume(2, on_disk), await volume(1, on_disk)
        rows.append(
            await compare(
                "synced write, mirroring",
                lambda: two.write(RAW_DISK, 0, SECTOR),
                lambda: one.write(RAW_DISK, 0, SECTOR),
            )
        )

        files = await volume(2, Settings())
        logs = [(await files.create(ROOT, n, stat.S_IFREG, 0, 0)).ino for n in (b"a", b"b", b"c")]
        offsets = count(0, len(SECTOR))

        async def append_with_a_round_trip() -> None:
            files._session.intents.discard_standing()
            await files.append(logs[0], SECTOR)

        def write_at_the_end() -> Awaitable[None]:
            return files.write(logs[2], next(offsets), SECTOR)

        rows.append(await compare("append, intent", append_with_a_round_trip, write_at_the_end))
        rows.append(
            await compare(
                "append, standing intent", lambda: files.append(logs[1], SECTOR), write_at_the_end
            )
        )
    return rows


async def _round(one: Work, other: Work, times: int) -> tuple[float, float]:
    """Each one's median time. They take turns in the order ABBA, so that drift hits both alike."""
    taken: tuple[list[float], list[float]] = [], []
    for turn in range(2 * times):
        side = (turn + 1) // 2 % 2
        began = time.perf_counter()
        await (one, other)[side]()
        taken[side].append(time.perf_counter() - began)
    return statistics.median(taken[0]), statistics.median(taken[1])


@asynccontextmanager
async def _volume(
    admin: Admin, config: Config, copies: int, settings: Settings
) -> AsyncIterator[ProcessManager]:
    name = f"bench-{os.urandom(4).hex()}"
    await admin.create(name, KIND, settings.encode(), copies=copies)
    await admin.wait_until_healthy(30)
    machine = real_machine(config.credential(Role.MOUNT), encrypt=config.encrypt)
    options = Options(claim=Claim.EXCLUSIVE if settings.raw_size else Claim.NONE)
    async with open_manager(machine, config, name, SimKernel(), options) as manager:
        with trio.fail_after(30):
            await manager.ready()
        yield manager
    await admin.execute(orders.Delete(name))
