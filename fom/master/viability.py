"""Judges whether the cluster can go on, and tells the operator's hook."""

import logging
import os
import signal
import subprocess
from collections.abc import Iterable
from contextlib import suppress

import trio
from msgspec.structs import replace

from fom.master.failover import is_stranded
from fom.master.view import ClusterView
from fom.model.records import ServiceEntry, Viability

log = logging.getLogger(__name__)

HOOK_TIMEOUT = 60.0


def assess(entries: Iterable[ServiceEntry], view: ClusterView, before: Viability) -> Viability:
    """Work out which services must fail their calls, and whether the cluster must pause.

    What is not known yet, as just after an election, stays as it was.
    """
    lost: list[str] = []
    failed: dict[str, str] = {}
    in_doubt = False
    for entry in entries:
        service = entry.service
        if not service.critical and service.copies > 1:
            continue
        if is_stranded(service, view) and not service.blank:
            needs = " or ".join(service.in_sync)
            if service.critical:
                lost.append(f"{service.name} is critical and has no copy in sync; it needs {needs}")
            else:
                failed[service.id] = f"the only copy of {service.name}, on {needs}, is out of reach"
        elif not view.is_current(service, service.primary):
            in_doubt |= service.critical
            if service.id in before.failed:
                failed[service.id] = before.failed[service.id]
    paused = "; ".join(lost) or (before.paused if in_doubt else "")
    return replace(before, paused=paused, failed=failed)


async def run_hook(command: str, paused: str) -> None:
    """Run the operator's hook. The reason goes in the environment, so no shell interprets it."""
    told = {"GOLDRUSH_EVENT": "paused" if paused else "resumed", "GOLDRUSH_REASON": paused}

    async def end_group(process: trio.Process) -> None:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)

    try:
        with trio.fail_after(HOOK_TIMEOUT):
            await trio.run_process(
                command,
                shell=True,
                env=os.environ | told,
                start_new_session=True,
                deliver_cancel=end_group,
            )
    except trio.TooSlowError:
        log.error("the hook was ended after %g s", HOOK_TIMEOUT)
    except (OSError, subprocess.CalledProcessError) as error:
        log.error("the hook failed: %s", error)
