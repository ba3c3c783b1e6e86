"""`goldrush node`: run one node in the foreground."""

import logging
import math
import os
import signal
import socket
import sys
from collections.abc import AsyncIterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar

import click

from goldrush.cli.common.options import config_option
from goldrush.cli.common.output import printable

if TYPE_CHECKING:
    from fom.config import Config
    from fom.machine import Machine
    from fom.workers.spawner import Spawner


@click.command()
@click.argument("name")
@config_option
def node(name: str, config_path: Path | None) -> None:
    """Run the node NAME in the foreground, with its etcd member.

    On SIGTERM or SIGINT it hands its volumes over, and then stops. It logs to standard error.

    \b
    Example:
      goldrush node alpha --config goldrush-cluster/node-alpha
    """
    import trio

    from fom.base.identity import Role
    from fom.config import load_config
    from fom.machine.linux.machine import real_machine
    from fom.workers.spawner import fork_spawner
    from goldrush.om.kind import VolumeKind

    config = load_config(config_path)
    name = config.member(name).name
    handler = logging.StreamHandler()
    handler.setFormatter(_LogFormatter())
    logging.basicConfig(level=logging.INFO, handlers=[handler])
    machine = real_machine(config.credential(Role.NODE, name), encrypt=config.encrypt)
    with fork_spawner(machine, [VolumeKind(config.limits)]) as spawner:
        trio.run(_run, machine, config, name, spawner)


async def _run(machine: "Machine", config: "Config", name: str, spawner: "Spawner") -> None:
    import trio

    from fom.machine.linux.memory import collect_now_and_then
    from fom.node.node import run_node
    from fom.store.open import open_store
    from fom.workers.kind import open_workers
    from goldrush.metrics import serving_metrics

    stop = trio.Event()
    with trio.open_signal_receiver(signal.SIGTERM, signal.SIGINT) as signals:
        async with (
            open_store(config, name) as store,
            open_workers(spawner) as kinds,
            trio.open_nursery() as nursery,
        ):
            run = partial(run_node, machine, config, name, store, kinds, stop=stop)
            desk = await nursery.start(run)
            async with (
                serving_metrics(config, name, desk.metrics_snapshot),
                trio.open_nursery() as chores,
            ):
                chores.start_soon(collect_now_and_then)
                _tell_systemd("READY=1")
                await _feed_watchdog_until(signals)
                chores.cancel_scope.cancel()
            _tell_systemd("STOPPING=1")
            stop.set()


async def _feed_watchdog_until(signals: AsyncIterator[int]) -> None:
    """Ping systemd's watchdog from the event loop, so that a node that hangs is restarted."""
    import trio

    microseconds = os.environ.get("WATCHDOG_USEC", "")
    period = int(microseconds) / 3e6 if microseconds.isdecimal() else math.inf
    while True:
        with trio.move_on_after(period or math.inf):
            await anext(signals)
            return
        _tell_systemd("WATCHDOG=1")


def _tell_systemd(state: str) -> None:
    if not (path := os.environ.get("NOTIFY_SOCKET")):
        return
    try:
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
            channel.sendto(state.encode(), "\0" + path[1:] if path[0] == "@" else path)
    except OSError as error:
        logging.warning("cannot notify systemd: %s", error)


class _LogFormatter(logging.Formatter):
    """The journal adds the time itself, and reads each line's priority from a prefix."""

    PRIORITIES: ClassVar = {logging.DEBUG: 7, logging.INFO: 6, logging.WARNING: 4}
    default_msec_format = "%s.%03d"

    def __init__(self) -> None:
        super().__init__()
        stream = os.fstat(sys.stderr.fileno())
        self._journal = os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"

    def format(self, record: logging.LogRecord) -> str:
        lines = [printable(record.getMessage())]
        if record.exc_info:
            lines += self.formatException(record.exc_info).splitlines()
        if self._journal:
            prefix = f"<{self.PRIORITIES.get(record.levelno, 3)}>"
        else:
            prefix = f"{self.formatTime(record)} {record.levelname.lower()}: "
        return "\n".join(prefix + line for line in lines)
