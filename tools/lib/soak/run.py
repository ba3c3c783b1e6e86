"""One soak: the work, what is done to it, and the verdict."""

import math
import statistics
import sys
from collections.abc import Callable
from contextlib import AsyncExitStack
from random import Random

import msgspec
import trio

from goldrush.drill.workload import running
from goldrush.lab import hosts
from goldrush.lab.layout import MOUNT_HOSTS, VOLUME, Lab
from tools.lib.common import lockers
from tools.lib.common.lab import SCRUB_REPAIRS
from tools.lib.soak import storm
from tools.lib.soak.resources import ResourceMonitor, Use

CALL_TIMEOUT = 100.0

Inject = Callable[[Lab, Random, str], str]  # causes and undoes one fault, and returns its name


class SoakReport(msgspec.Struct):
    seconds: float
    faults: int
    calls: int
    # By fault: how many, and the median and the greatest of their longest calls.
    pauses: dict[str, tuple[int, float, float]]
    use: dict[str, Use]
    problems: list[str]


async def soak(
    lab: Lab, random: Random, seconds: float, most: int | None, stormy: bool, inject: Inject
) -> SoakReport:
    mounts = [lab.folder / host for host in MOUNT_HOSTS]
    survivor = lab.nodes[0]  # is never killed, so that a leak in a node has time to show
    monitor = ResourceMonitor(lab, [*MOUNT_HOSTS, survivor])
    pauses: dict[str, list[float]] = {}
    problems: list[str] = []
    began, done = trio.current_time(), 0
    deadline = math.inf if most else began + seconds
    earlier = storm.failure_events(lab) if stormy else []
    async with running(list(map(str, mounts)), CALL_TIMEOUT) as workload:
        async with AsyncExitStack() as stack:
            await stack.enter_async_context(lockers.counting(mounts, problems))
            if stormy:
                await stack.enter_async_context(storm.heavy_load(mounts, problems))
            while trio.current_time() < deadline and done != most:
                if stormy:
                    name = "storm"
                    await trio.sleep(5)
                else:
                    name = await trio.to_thread.run_sync(inject, lab, random, survivor)
                    done += 1
                if not await workload.flowing():
                    break
                pauses.setdefault(name, []).append(workload.take_longest_call())
                print(f"{done} {name}: {pauses[name][-1]:.2f} s", file=sys.stderr, flush=True)
                monitor.read()
        tally = await workload.finish()
    if tally.harm:
        problems += [f"{tally.errors} errors, {tally.lost} lost, {tally.doubled} doubled"]
        problems += tally.findings
    if stormy:
        problems += storm.failure_events(lab)[len(earlier) :]
    else:
        problems += monitor.leaks()
    problems += _differences(lab)
    logs = sorted(lab.folder.glob("logs/*.log"))
    problems += [f"{log} holds a traceback" for log in logs if b"Traceback" in log.read_bytes()]
    summary = {
        name: (len(each), statistics.median(each), max(each))
        for name, each in sorted(pauses.items())
    }
    return SoakReport(
        trio.current_time() - began, done, tally.calls, summary, monitor.use(), problems
    )


def _differences(lab: Lab) -> list[str]:
    """No disk was harmed, so a scrub that has anything to repair has found a bug."""
    done = hosts.administer(lab, "scrub", VOLUME, "--json")
    found = msgspec.json.decode(done.stdout or "{}")
    is_clean = done.returncode == 0 and not any(found[key] for key in SCRUB_REPAIRS)
    return [] if is_clean else [f"scrub found: {done.stdout} {done.stderr}"]
