"""Full resync: copies to a mirror whatever differs from the primary, under live writes.

The plex takes live records from the start. They overwrite whole rows and blocks, so a range that
was once found equal stays equal, and so does whatever is patched with its present value.
"""

from random import Random

import trio

from goldrush.om.mirroring.link import MirrorLink
from goldrush.om.mirroring.log import MirroredLog
from goldrush.om.mirroring.status import ResyncProgress
from goldrush.om.resync import comparison
from goldrush.protocol.mirroring import BeginCopy, FinishCopy
from goldrush.protocol.records import BLOCK, Extent, Record
from goldrush.protocol.rows import INODES, encode, key_of, number_in
from goldrush.protocol.view import CacheMiss, totals_of
from goldrush.volume.ondisk import checksums

PATCH_BYTES = 256 << 10  # of rows
READERS = 4  # reads that wait for the disk at once
ROWS_PER_INODE = 3  # its own, its entry and its name


class FullResync:
    def __init__(
        self, log: MirroredLog, link: MirrorLink, progress: ResyncProgress, random: Random
    ) -> None:
        self._log = log
        self._view = log.view
        self._link = link
        self._progress = progress
        self._random = random

    async def copy(self) -> None:
        """Returns when the mirror is intact, and is being sent every new record."""
        log, link = self._log, self._link
        # The first BeginCopy does the slow preparation, while no record waits for this mirror. The
        # second is quick, and names the position from which records really follow.
        await link.call(BeginCopy(log.position))
        link.connection.send(BeginCopy(log.position))
        link.last_sent = log.position.number
        log.mirrors.stream_to(link)
        start, done = comparison.FIRST_KEY, 0
        while start != comparison.END_KEY:
            await link.room_for_bulk()
            found = comparison.range_from(self._view, start)
            if await link.call(found.compare(self._random.getrandbits(63))):
                start, done = found.end, done + work_in(found)
                self._progress.reach(done / all_work(log))
            else:
                await self._send_differences(start)
        await link.call(FinishCopy())

    async def _send_differences(self, start: bytes) -> None:
        found = comparison.range_from(self._view, start)
        contrast = found.contrast(self._random.getrandbits(63))
        difference = await self._link.call(contrast)
        self._progress.moved_bytes += len(contrast.hashes) + len(encode(difference))
        lacking = dict(found.rows[place] for place in difference.lacking)
        keys = sorted(key for key in {*lacking, *difference.surplus} if key < difference.end)
        chunks = (key for key in keys if key[:1] == checksums.CHECKSUMS)

        async def send_chunks() -> None:
            for key in chunks:
                await self._send_chunk(key, lacking.get(key), difference.surplus.get(key))

        async with trio.open_nursery() as nursery:
            for _ in range(READERS):
                nursery.start_soon(send_chunks)
        await self._send_rows([key for key in keys if key[:1] != checksums.CHECKSUMS])

    async def _send_rows(self, keys: list[bytes]) -> None:
        while keys:
            await self._link.room_for_bulk()
            rows, size = {}, 0
            while keys and size < PATCH_BYTES:
                key = keys.pop()
                rows[key] = value = self._view.get(key)
                size += len(key) + len(value or b"")
            self._patch(Record(rows, self._spared(rows)))

    def _spared(self, rows: dict[bytes, bytes | None]) -> list[Extent]:
        """An inode may be gone while a snapshot has its blocks, which the mirror must keep too."""
        gone = (number_in(k) for k, value in rows.items() if value is None and k[:1] == INODES)
        return [Extent(i, 0, 0) for i in gone if self._view.seek(i, 0, data=True) is not None]

    async def _send_chunk(self, key: bytes, ours: bytes | None, theirs: bytes | None) -> None:
        ino, start = checksums.place_of(key)
        runs = checksums.runs(checksums.differing(start, ours, theirs))
        any_lost = False
        while runs:
            await self._link.room_for_bulk()
            first, count = runs.pop()
            try:
                self._send_blocks(key, first, count)
            except CacheMiss:
                lost = await self._log.repairer.heal(ino, first, count)
                any_lost |= bool(lost)
                runs += checksums.runs(n for n in range(first, first + count) if n not in lost)
        if any_lost:  # with the checksum alone, the block is as unreadable there as it is here
            self._patch(Record({key: self._view.get(key)}))

    def _send_blocks(self, key: bytes, first: int, count: int) -> None:
        ino, start = checksums.place_of(key)
        wanted = range(first, first + count)
        filled = [
            n for n in checksums.data_blocks(start, self._view.get(key) or b"") if n in wanted
        ]
        blocks = self._view.read(ino, first, count) if filled else b""
        extents = [
            Extent(ino, *run) for run in checksums.runs(n for n in wanted if n not in filled)
        ]
        parts = []
        for at, length in checksums.runs(filled):
            data = bytes(blocks[(at - first) * BLOCK : (at - first + length) * BLOCK])
            parts.append(data[: max(len(data.rstrip(b"\0")), len(data) - BLOCK + 1)])
            extents.append(Extent(ino, at, length, len(parts[-1])))
        inode = self._view.get(key_of(INODES, ino))  # Blocks that a snapshot holds may have none.
        self._patch(Record({key_of(INODES, ino): inode} if inode else {}, extents), b"".join(parts))

    def _patch(self, record: Record, data: bytes = b"") -> None:
        body = encode(record)
        self._link.patch(body, data)
        self._progress.moved_bytes += len(body) + len(data)


def work_in(found: comparison.KeyRange) -> int:
    """In the same units as `all_work`: a row or a block is one."""
    return sum(
        checksums.count_data(row) if key[:1] == checksums.CHECKSUMS else 1
        for key, row in found.rows
    )


def all_work(log: MirroredLog) -> int:
    totals = totals_of(log.view)
    return totals.blocks + totals.kept + ROWS_PER_INODE * totals.inodes + 1
