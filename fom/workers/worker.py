"""The main loop of a worker process."""

import os
import socket
from collections.abc import Sequence
from contextlib import suppress

import trio

from fom.machine import Machine
from fom.machine.linux.memory import collect_now_and_then, settle_memory
from fom.model.host import Kind
from fom.workers.fd_channel import post, wait_for_parcel
from fom.workers.messages import TICK
from fom.workers.remote_host import run_plex


async def work(door: socket.socket, machine: Machine, kinds: Sequence[Kind]) -> None:
    """Run each plex that comes through the door, until the node closes it."""
    settle_memory()
    by_name = {kind.name: kind for kind in kinds}
    async with trio.open_nursery() as nursery:
        nursery.start_soon(_tick, door)
        nursery.start_soon(collect_now_and_then)  # an ended epoch's state is such a cycle
        while parcel := await wait_for_parcel(door):
            control, callers = parcel.sockets
            nursery.start_soon(run_plex, machine, by_name, control, callers)
        nursery.cancel_scope.cancel()


async def _tick(door: socket.socket) -> None:
    while True:
        with suppress(OSError):
            post(door, b"%d" % os.getpid())
        await trio.sleep(TICK)
