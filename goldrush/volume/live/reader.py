"""Reads blocks from the overlay and the objects, and gives out none that fails its checksum."""

from collections import deque
from functools import partial

from fom.base.buffer import Buffer
from goldrush.protocol.records import BLOCK
from goldrush.protocol.view import CacheMiss
from goldrush.volume.live.rows import LiveRows
from goldrush.volume.ondisk.checksums import (
    HOLE,
    WIDTH,
    checksums_of,
    data_blocks,
    differing,
    padded,
)
from goldrush.volume.ondisk.disk_io import DiskIo
from goldrush.volume.ondisk.objects import object_name, offset_of, read_blocks, write_blocks


class DamagedBlocks(Exception):
    """These blocks fail their checksums on this plex. It stays in service."""

    def __init__(self, ino: int, blocks: list[int]) -> None:
        super().__init__(f"{len(blocks)} blocks of inode {ino} are damaged")
        self.ino, self.blocks = ino, blocks


class BlockReader:
    """Invariant: a block from the disk is returned only if it has the checksum in its row.

    A checkpoint writes only blocks that the overlay has, so it never disturbs these reads.
    """

    def __init__(self, io: DiskIo, live: LiveRows) -> None:
        self._io = io
        self._live = live
        # `read` may block on ranges that were just loaded. Otherwise a page cache that evicts
        # them at once would make a call miss for ever.
        self._loaded: deque[tuple[int, int, int]] = deque(maxlen=16)

    def read(self, ino: int, first: int, count: int) -> Buffer:
        """Read without waiting for the disk. On CacheMiss, the caller awaits `load` and retries."""
        fresh = self._live.overlay.blocks.written.get(ino)
        piece = fresh.get(first) if fresh else None
        if fresh and piece and all(fresh.get(first + n) is piece for n in range(1, count)):
            return piece.blocks(first, count)
        checksums = self._live.checksums(ino, first, count)
        stored: Buffer | None = None
        if count and not fresh and HOLE not in checksums:
            stored = self._cached(ino, first, count)
            if len(stored) == count * BLOCK and checksums_of(stored) == checksums:
                return stored
        result = bytearray(count * BLOCK)
        for block in data_blocks(first, checksums):
            index = block - first
            place = slice(index * BLOCK, (index + 1) * BLOCK)
            if fresh and block in fresh:
                result[place] = fresh[block].blocks(block, 1)
                continue
            if stored is None:
                stored = self._cached(ino, first, count)
            result[place] = data = stored[place]
            if (
                len(data) < BLOCK
                or checksums_of(data) != checksums[index * WIDTH : (index + 1) * WIDTH]
            ):
                raise CacheMiss(ino, first, count)
        return result

    async def load(self, ino: int, first: int, count: int) -> None:
        """Bring blocks into the page cache after a CacheMiss. This may raise DamagedBlocks."""
        stored = await self._io.read(partial(read_blocks, self._io.folder, ino, first, count))
        self._loaded.append((ino, first, count))
        if damaged := self.damaged(ino, first, count, checksums_of(stored)):
            raise DamagedBlocks(ino, damaged)

    def damaged(self, ino: int, first: int, count: int, seen: bytes) -> list[int]:
        """Which blocks are damaged, given the checksums of what was just read from the object."""
        checksums = self._live.checksums(ino, first, count)
        if seen == checksums:
            return []
        fresh = self._live.overlay.blocks.written.get(ino, {})
        doubted = set(differing(first, seen, checksums)).intersection(data_blocks(first, checksums))
        if doubted := doubted.difference(fresh):
            try:  # Read again: they may have been changed and checkpointed in the meantime.
                seen = checksums_of(read_blocks(self._io.folder, ino, first, count))
            except OSError as error:
                raise self._io.fail(error) from error
        return sorted(doubted.intersection(differing(first, seen, checksums)))

    def repair(self, ino: int, block: int, data: Buffer) -> bool:
        """Put another plex's copy of a block in place, if it has the present checksum."""
        self._io.check()
        data = padded(data)
        if checksums_of(data) != self._live.checksums(ino, block, 1):
            return False
        if block not in self._live.overlay.blocks.written.get(ino, {}):
            try:
                write_blocks(self._io.folder, ino, block, data)
            except OSError as error:
                raise self._io.fail(error) from error
        return True

    def _cached(self, ino: int, first: int, count: int) -> Buffer:
        try:
            file = self._io.folder.open(object_name(ino))
            try:
                data = file.read_cached(offset_of(first), count * BLOCK)
                if len(data) < count * BLOCK and self._was_loaded(ino, first, count):
                    return file.read(offset_of(first), count * BLOCK)
                return data
            finally:
                file.close()
        except FileNotFoundError:
            return b""
        except OSError as error:
            raise self._io.fail(error) from error

    def _was_loaded(self, ino: int, first: int, count: int) -> bool:
        return any(
            loaded == ino and start <= first and first + count <= start + length
            for loaded, start, length in self._loaded
        )
