"""Load that must not be taken for a fault: bulk writes, small files, and every core busy."""

import os
import signal
import subprocess
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from pathlib import Path

import msgspec

from goldrush.lab.layout import Lab
from tools.lib.common.lab import goldrush

BULK = "while :; do dd if=/dev/zero of=bulk bs=1M count=512 conv=fsync status=none; rm bulk; done"
SMALL = (
    'while :; do mkdir "$0"; for n in $(seq 2000); do echo "$n" >"$0/$n"; done; rm -r "$0"; done'
)
FAILURE_EVENTS = ("failover", "unavailable", "out-of-sync", "node-down", "master")


@asynccontextmanager
async def heavy_load(mounts: list[Path], problems: list[str]) -> AsyncIterator[None]:
    loads = [
        (["stress-ng", "--quiet", "--cpu", "0"], None),
        (["bash", "-ec", BULK], mounts[0]),
        *((["bash", "-ec", SMALL, f"small-{mount.name}"], mount) for mount in mounts),
    ]
    started = [subprocess.Popen(command, cwd=at, start_new_session=True) for command, at in loads]
    try:
        yield
        problems += [
            f"this load failed: {each.args!r}" for each in started if each.poll() is not None
        ]
    finally:
        for each in started:
            with suppress(ProcessLookupError):
                os.killpg(each.pid, signal.SIGKILL)
            each.wait(60)


def failure_events(lab: Lab) -> list[str]:
    """The events that only a fault calls for."""
    events = msgspec.json.decode(goldrush(lab, "events", "--json", "--limit", 1000))
    return [
        f"uncalled for: {event['reason']}"
        for event in events
        if event["kind"] in FAILURE_EVENTS and not event["stall"]  # a long wait moves nothing
    ]
