"""The main loop of a worker process."""

import os
import socket
from collections.abc import Sequence
from contextlib import suppress

import trio

from fom.machine import Machine
from fom.machine.linux.memory import collect_now_and_then, settle_memory
from fom.model.host import Kind
from fom.workers.fd_channel import post, wait_for_message
from fom.workers.messages import TICK_SECONDS
from fom.workers.remote_host import run_plex


async def work(channel: socket.socket, machine: Machine, kinds: Sequence[Kind]) -> None:
    """Run each plex that the node sends over the channel, until the node closes it."""
    settle_memory()
    by_name = {kind.name: kind for kind in kinds}
    async with trio.open_nursery() as nursery:
        nursery.start_soon(_tick, channel)
        nursery.start_soon(collect_now_and_then)  # the state of an ended epoch is a large cycle
        while fd_message := await wait_for_message(channel):
            control, callers = fd_message.sockets
            nursery.start_soon(run_plex, machine, by_name, control, callers)
        nursery.cancel_scope.cancel()


async def _tick(channel: socket.socket) -> None:
    while True:
        with suppress(OSError):
            post(channel, b"%d" % os.getpid())
        await trio.sleep(TICK_SECONDS)
