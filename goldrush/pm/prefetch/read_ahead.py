"""Fetches the next chunks of a leased file that is being read from start to end."""

import trio

from goldrush.pm.cache.chunks import CHUNK_BYTES
from goldrush.pm.session.calls import ReadCall
from goldrush.pm.session.session import MountSession
from goldrush.protocol.calls import Answer, Read
from goldrush.protocol.rows import Inode

CHUNKS_AHEAD = 4
MIN_READ_BYTES = 64 << 10  # smaller reads are not the kernel reading ahead
MAX_STREAMS = 64


class ReadAhead:
    def __init__(self, session: MountSession, max_bytes: int) -> None:
        self._session = session
        self._max_fetches = max_bytes // CHUNK_BYTES // 2
        self._streams: dict[int, tuple[int, int]] = {}  # ino -> next offset, next chunk to fetch
        self._fetches: dict[tuple[int, int], trio.Event] = {}

    def note(self, inode: Inode, offset: int, length: int) -> None:
        """Note a read by the kernel. If it continues the last one, fetch what follows."""
        if length < MIN_READ_BYTES or inode.size <= CHUNK_BYTES:
            return
        expected, index = self._streams.pop(inode.ino, (0, 0))
        end = offset + length
        if offset and abs(offset - expected) <= 2 * CHUNK_BYTES:  # reads may arrive out of order
            index = max(index, -(-end // CHUNK_BYTES))
            last = min(end // CHUNK_BYTES + CHUNKS_AHEAD, (inode.size - 1) // CHUNK_BYTES)
            while index <= last and len(self._fetches) < self._max_fetches:
                self._fetch(inode.ino, index)
                index += 1
        else:
            index = 0
        self._streams[inode.ino] = end, index
        if len(self._streams) > MAX_STREAMS:
            del self._streams[next(iter(self._streams))]

    def arriving(self, ino: int, offset: int, length: int) -> trio.Event | None:
        """If a chunk of this range is being fetched, an event that is set when that ends."""
        first, last = offset // CHUNK_BYTES, (offset + length - 1) // CHUNK_BYTES
        return self._fetches.get((ino, first), self._fetches.get((ino, last)))

    def _fetch(self, ino: int, index: int) -> None:
        if (ino, index) not in self._fetches:
            self._session.counts["Read"] += 1
            self._session.binding.calls.start(_ChunkFetch(self._session, ino, index, self._fetches))


class _ChunkFetch(ReadCall):
    def __init__(
        self,
        session: MountSession,
        ino: int,
        index: int,
        fetches: dict[tuple[int, int], trio.Event],
    ) -> None:
        super().__init__(session, Read(ino, index * CHUNK_BYTES, CHUNK_BYTES))
        self._key, self._fetches = (ino, index), fetches
        self._over = fetches[self._key] = trio.Event()

    def on_reply(self, result: Answer, data: memoryview) -> Answer:
        super().on_reply(result, data)
        if not result.error:
            self.session.chunks.put(result.inodes[0], self._key[1], self.contents)
        return result

    def on_abandon(self) -> None:
        if not self._over.is_set():
            del self._fetches[self._key]
            self._over.set()

    on_end = on_abandon
