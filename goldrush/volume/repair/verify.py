"""The pass that reads a whole plex and checks it, a bounded piece at a time."""

import contextlib
from collections.abc import Container
from functools import partial
from itertools import islice

import msgspec

from fom.machine.disk import Folder
from goldrush.protocol.records import BLOCK
from goldrush.protocol.rows import INODES, key_of, number_in, span
from goldrush.protocol.snapshots.snapshot_rows import CATALOG_OBJECT
from goldrush.volume.engine.checkpoint import write_label
from goldrush.volume.engine.engine import Engine
from goldrush.volume.engine.recovery import FRAMES_PER_STEP
from goldrush.volume.live.reader import BlockReader
from goldrush.volume.live.rows import LiveRows
from goldrush.volume.ondisk.checksums import CHECKSUMS, CHUNK, WIDTH, checksums_of, place_of
from goldrush.volume.ondisk.control import ControlFile
from goldrush.volume.ondisk.disk_io import DiskIo, Steps
from goldrush.volume.ondisk.journal import Ring
from goldrush.volume.ondisk.layout import Cursor
from goldrush.volume.ondisk.leaves import LeafStore
from goldrush.volume.ondisk.objects import PAGE, page_rows, read_blocks, read_page, write_page

_MAX_ROWS = 512
_CACHED_LEAVES = 16


class BadBlocks(msgspec.Struct, array_like=True, frozen=True):
    ino: int
    blocks: list[int]


class Verified(msgspec.Struct, array_like=True, frozen=True):
    resume: bytes | None  # where the next piece starts; None after the last
    read_bytes: int
    damaged: list[BadBlocks] = []  # only another plex can repair these
    repaired: int = 0  # attributes pages, and stretches of the journal


async def verify_metadata(io: DiskIo, control: ControlFile, engine: Engine) -> Verified:
    """Verify the database and the journal, and rewrite the registers to heal a bad copy."""
    folder, journal = io.folder, engine.journal

    def check_database() -> Steps[int]:
        leaves = LeafStore.open(folder, 1)
        with contextlib.closing(leaves.table):
            return (yield from leaves.verify())

    def rewrite_label() -> None:
        leaves = LeafStore.open(folder, 1)
        with contextlib.closing(leaves.table):
            write_label(folder, control.control.id, leaves, engine.checkpointer.head)

    await control.change()
    size = await io.steps(check_database())
    async with engine.checkpointer.lock:
        await io.run(rewrite_label)
        await engine.marks.save()
        start, end = journal.after(journal.oldest - 1), journal.tail
        assert start is not None
        reached = await io.steps(_read_journal(journal.ring, start, end))
    broken = reached.offset < end.offset and reached.number >= journal.oldest - 1
    if broken:
        await engine.unreadable_after(reached)
    return Verified(CHECKSUMS, size + reached.offset - start.offset, repaired=int(broken))


async def verify_blocks(
    io: DiskIo, live: LiveRows, reader: BlockReader, start: bytes, max_bytes: int
) -> Verified:
    runs: list[tuple[int, int, int]] = []
    size, resume = 0, INODES
    for key, row in live.scan(start, span(CHECKSUMS)[1], _MAX_ROWS):
        count = min(len(row) // WIDTH, CHUNK)
        runs.append((*place_of(key), count))
        size, resume = size + count * BLOCK, key + b"\0"
        if size >= max_bytes:
            break
    seen = await io.read(lambda: [checksums_of(read_blocks(io.folder, *run)) for run in runs])
    damaged = [
        BadBlocks(run[0], blocks)
        for run, checksums in zip(runs, seen, strict=True)
        if (blocks := reader.damaged(*run, checksums))
    ]
    return Verified(resume, size, damaged)


async def verify_pages(
    io: DiskIo, live: LiveRows, engine: Engine, start: bytes, max_bytes: int
) -> Verified:
    limit = max(1, min(max_bytes // PAGE, _MAX_ROWS))
    async with engine.checkpointer.lock:
        return await io.run(partial(_repair_pages, io.folder, live.overlay.rows, start, limit))


def _repair_pages(folder: Folder, pending: Container[bytes], start: bytes, limit: int) -> Verified:
    leaves = LeafStore.open(folder, _CACHED_LEAVES)
    changed: list[str] = []
    repaired = 0
    with contextlib.closing(leaves.table):
        keys = [key for key, _ in islice(leaves.scan(start, span(INODES)[1]), limit)]
        is_last = len(keys) < limit
        for key in [*keys, key_of(INODES, CATALOG_OBJECT)] if is_last else keys:
            ino = number_in(key)
            own = None if key in pending else page_rows(leaves, ino)
            if own and read_page(folder, ino) != own:
                write_page(folder, ino, own, changed)
                repaired += 1
    folder.sync(changed)
    resume = None if is_last else keys[-1] + b"\0"
    return Verified(resume, len(keys) * PAGE, repaired=repaired)


def _read_journal(ring: Ring, reached: Cursor, end: Cursor) -> Steps[Cursor]:
    for count, frame in enumerate(ring.frames(reached), 1):
        reached = frame.end
        if reached.offset >= end.offset:
            break
        if count % FRAMES_PER_STEP == 0:
            yield None
    return reached
