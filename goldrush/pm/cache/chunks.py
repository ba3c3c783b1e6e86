"""File data that has arrived before the kernel asked for it: small files, and read-ahead."""

from goldrush.protocol.records import MAX_IO
from goldrush.protocol.rows import Inode

CHUNK_BYTES = MAX_IO
OVERHEAD_BYTES = 256  # bytes that keeping a chunk costs


class Chunks:
    """File data in pieces of CHUNK_BYTES, of which the oldest are dropped when there are too many.

    A chunk is returned only for the `data_version` that it was read at, so it needs no lease of its
    own.
    """

    def __init__(self, max_bytes: int) -> None:
        self._chunks: dict[tuple[int, int], tuple[int, bytes]] = {}  # oldest first
        self._max_bytes = max_bytes
        self._bytes = 0

    def put(self, inode: Inode, index: int, data: bytes) -> None:
        self._remove((inode.ino, index))
        self._chunks[inode.ino, index] = inode.data_version, data
        self._bytes += len(data) + OVERHEAD_BYTES
        if self._bytes > self._max_bytes:
            for key in list(self._chunks):
                if self._bytes <= self._max_bytes * 3 // 4:
                    break
                self._remove(key)

    def get(self, inode: Inode, index: int) -> bytes | None:
        version, data = self._chunks.get((inode.ino, index), (None, None))
        return data if version == inode.data_version else None

    def read(self, inode: Inode, offset: int, length: int) -> bytes | None:
        """The bytes, or None unless all are here.

        A full chunk is dropped once it is read to its end.
        """
        end = min(offset + length, inode.size)
        if end <= offset:
            return b""
        parts = []
        for index in range(offset // CHUNK_BYTES, (end - 1) // CHUNK_BYTES + 1):
            data = self.get(inode, index)
            if data is None:
                return None
            parts.append(data[max(offset - index * CHUNK_BYTES, 0) : end - index * CHUNK_BYTES])
        for index in range(offset // CHUNK_BYTES, end // CHUNK_BYTES):
            self._remove((inode.ino, index))
        return parts[0] if len(parts) == 1 else b"".join(parts)

    def clear(self) -> None:
        self._chunks = {}
        self._bytes = 0

    def _remove(self, key: tuple[int, int]) -> None:
        if found := self._chunks.pop(key, None):
            self._bytes -= len(found[1]) + OVERHEAD_BYTES
