"""Opens plexes on either kind of disk, and reads everything back out of them."""

from contextlib import asynccontextmanager
from pathlib import Path
from random import Random

import trio
from msgspec.structs import replace

from fom.machine import Machine
from fom.machine.clock import SystemClock
from goldrush.protocol.records import BLOCK
from goldrush.protocol.view import CacheMiss, scan_all
from goldrush.volume.ondisk.checksums import CHECKSUMS, WIDTH, data_blocks, place_of
from goldrush.volume.ondisk.limits import KIB, TINY
from goldrush.volume.plex import PlexId, PlexState, open_plex
from tests.volume.model import State

ID = PlexId("cluster", "volume")
PATH = Path("/data/plex")
SMALL = replace(TINY, journal_bytes=192 * KIB)  # so that the journal wraps around
TIMEOUT = 20


def opened(disk, path=PATH, *, boot="first", limits=SMALL, plex_id=ID, seed=None):
    random = Random(seed if seed is not None else getattr(disk, "random", Random()).random())
    machine = Machine(SystemClock(), None, disk, random, boot)
    return open_plex(machine, path, plex_id, limits, TIMEOUT)


@asynccontextmanager
async def killed(opening):
    """The block ends as its process would at kill -9: with no clean stop."""
    with trio.CancelScope() as scope:
        async with opening as plex:
            yield plex
            scope.cancel()
            await trio.sleep_forever()


async def room(plex):
    if not plex.has_room():
        event = trio.Event()
        plex.when_room(event.set)
        await event.wait()


async def feed(plex, steps, *, allow=True):
    if plex.state is PlexState.EMPTY:
        await plex.format()
    for step in steps:
        if allow:
            await room(plex)
        plex.append(*step)
        if allow:
            plex.allow_checkpoint(step.position.number)


async def read(plex, ino, first, count):
    while True:
        try:
            return bytes(plex.read(ino, first, count))
        except CacheMiss as cold:
            await plex.load(cold.ino, cold.first, cold.count)


async def state_of(plex):
    state = State({}, {})
    for key, value in list(scan_all(plex, b"", b"\xff")):
        if key[:1] != CHECKSUMS:
            state.rows[key] = value
            continue
        ino, first = place_of(key)
        data = await read(plex, ino, first, len(value) // WIDTH)
        for block in data_blocks(first, value):
            state.blocks[ino, block] = data[(block - first) * BLOCK :][:BLOCK]
    return state


async def verify(plex):
    """The damaged blocks, and the number of repairs, of one whole pass."""
    damaged, repaired, start = [], 0, b""
    while start is not None:
        piece = await plex.verify(start, 16 * BLOCK)
        damaged += [(bad.ino, block) for bad in piece.damaged for block in bad.blocks]
        repaired, start = repaired + piece.repaired, piece.resume
    return damaged, repaired
