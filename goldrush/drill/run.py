"""One drill: work, one fault, work again, and the verdict."""

from collections.abc import Sequence

import msgspec
import trio

from goldrush.drill.fault import CommandResult, run_command
from goldrush.drill.workload import running

# The work runs this long before the fault, and again after it, in case it bites late.
MARGIN = 0.5


class PathReport(msgspec.Struct):
    path: str
    calls: int
    errors: int
    longest_call: float
    longest_call_name: str


class Detail(msgspec.Struct):
    seconds: float
    fault: CommandResult | None
    paths: list[PathReport]
    findings: list[str]


class DrillReport(msgspec.Struct):
    ok: bool
    calls: int
    errors: int
    lost: int
    doubled: int
    longest_call: float
    detail: Detail


async def run_drill(
    paths: Sequence[str],
    *,
    fault: str | None,
    seconds: float,
    timeout: float,
    enough: trio.Event | None = None,
) -> DrillReport:
    """Work for at least `seconds`, or until `enough` is set, and until the fault is behind us."""
    if enough is None:
        enough = trio.Event()
    result = None
    async with running(paths, timeout) as workload:
        began = trio.current_time()
        flowing = await workload.flowing()
        if fault is not None and flowing:
            await trio.sleep(MARGIN)
            result = await run_command(fault, timeout)
            flowing = await workload.flowing()
            await trio.sleep(MARGIN)
        if flowing:
            with trio.move_on_at(began + seconds):
                await enough.wait()
        total = await workload.finish()
        elapsed = trio.current_time() - began
    per_path = [
        PathReport(
            worker.path,
            worker.tally.calls,
            worker.tally.errors,
            worker.tally.longest_call,
            worker.tally.longest_call_name,
        )
        for worker in workload.workers
    ]
    return DrillReport(
        ok=total.harm == 0 and (result is None or result.ok),
        calls=total.calls,
        errors=total.errors,
        lost=total.lost,
        doubled=total.doubled,
        longest_call=total.longest_call,
        detail=Detail(elapsed, result, per_path, total.findings),
    )
