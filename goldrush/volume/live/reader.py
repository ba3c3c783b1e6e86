"""Reads blocks from the overlay and the objects, and gives out none that fails its checksum."""

from collections import deque
from functools import partial

from fom.base.buffer import Buffer
from goldrush.protocol.records import BLOCK
from goldrush.protocol.view import CacheMiss
from goldrush.volume.live.rows import LiveRows
from goldrush.volume.ondisk.checksums import HOLE, WIDTH, data_blocks, differing, padded, sums_of
from goldrush.volume.ondisk.disk_io import DiskIo
from goldrush.volume.ondisk.objects import object_name, offset_of, read_blocks, write_blocks


class DamagedBlocks(Exception):
    """These blocks fail their checksums on this plex. It stays in service."""

    def __init__(self, ino: int, blocks: list[int]) -> None:
        super().__init__(f"{len(blocks)} blocks of inode {ino} are damaged")
        self.ino, self.blocks = ino, blocks


class BlockReader:
    """A checkpoint only writes blocks that the overlay has, so it never disturbs these reads."""

    def __init__(self, drive: DiskIo, live: LiveRows) -> None:
        self._drive = drive
        self._live = live
        # Reading these again may wait: else a cache that forgets at once would stall a call.
        self._loaded: deque[tuple[int, int, int]] = deque(maxlen=16)

    def read(self, ino: int, first: int, count: int) -> Buffer:
        fresh = self._live.overlay.blocks.written.get(ino)
        piece = fresh.get(first) if fresh else None
        if fresh and piece and all(fresh.get(first + n) is piece for n in range(1, count)):
            return piece.blocks(first, count)
        sums = self._live.sums(ino, first, count)
        stored: Buffer | None = None
        if count and not fresh and HOLE not in sums:
            stored = self._cached(ino, first, count)
            if len(stored) == count * BLOCK and sums_of(stored) == sums:
                return stored
        result = bytearray(count * BLOCK)
        for block in data_blocks(first, sums):
            index = block - first
            place = slice(index * BLOCK, (index + 1) * BLOCK)
            if fresh and block in fresh:
                result[place] = fresh[block].blocks(block, 1)
                continue
            if stored is None:
                stored = self._cached(ino, first, count)
            result[place] = data = stored[place]
            if len(data) < BLOCK or sums_of(data) != sums[index * WIDTH : (index + 1) * WIDTH]:
                raise CacheMiss(ino, first, count)
        return result

    async def load(self, ino: int, first: int, count: int) -> None:
        """Make Cold blocks readable. Raises DamagedBlocks."""
        stored = await self._drive.read(partial(read_blocks, self._drive.folder, ino, first, count))
        self._loaded.append((ino, first, count))
        if damaged := self.damaged(ino, first, count, sums_of(stored)):
            raise DamagedBlocks(ino, damaged)

    def damaged(self, ino: int, first: int, count: int, seen: bytes) -> list[int]:
        """Which blocks are damaged, given the checksums of what was just read from the object."""
        sums = self._live.sums(ino, first, count)
        if seen == sums:
            return []
        fresh = self._live.overlay.blocks.written.get(ino, {})
        doubted = set(differing(first, seen, sums)).intersection(data_blocks(first, sums))
        if doubted := doubted.difference(fresh):
            try:  # again, as they may have been changed and checkpointed since
                seen = sums_of(read_blocks(self._drive.folder, ino, first, count))
            except OSError as error:
                raise self._drive.fail(error) from error
        return sorted(doubted.intersection(differing(first, seen, sums)))

    def repair(self, ino: int, block: int, data: Buffer) -> bool:
        """Put another plex's copy of a block in place, if it has the present checksum."""
        self._drive.check()
        data = padded(data)
        if sums_of(data) != self._live.sums(ino, block, 1):
            return False
        if block not in self._live.overlay.blocks.written.get(ino, {}):
            try:
                write_blocks(self._drive.folder, ino, block, data)
            except OSError as error:
                raise self._drive.fail(error) from error
        return True

    def _cached(self, ino: int, first: int, count: int) -> Buffer:
        try:
            file = self._drive.folder.open(object_name(ino))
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
            raise self._drive.fail(error) from error

    def _was_loaded(self, ino: int, first: int, count: int) -> bool:
        return any(
            loaded == ino and start <= first and first + count <= start + length
            for loaded, start, length in self._loaded
        )
