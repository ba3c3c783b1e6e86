"""Gathers arriving bytes into frames, in memory that is reused."""

import mmap
from collections.abc import Iterator

from fom.rpc.frames import HEADER, KINDS, MAX_BODY, MAX_DATA, BadFrame

SMALL = 32 << 10
LARGE = MAX_DATA + (64 << 10)
MAX_SPARES = 3
NO_DATA = memoryview(b"")

# Shared by the process's connections, so that an idle one holds only its small buffer.
_spares: list[memoryview] = []


class Inbox:
    """Read into `space()`, then take `frames(count)`."""

    def __init__(self) -> None:
        self._small = self._buffer = memoryview(bytearray(SMALL))
        self._filled = 0
        # A large buffer takes exactly one frame, so that a large remainder never has to be moved.
        self._limit = SMALL

    @property
    def is_within_frame(self) -> bool:
        return self._filled > 0

    def space(self) -> memoryview:
        return self._buffer[self._filled : self._limit]

    def frames(self, count: int) -> Iterator[tuple[int, int, bytes, memoryview]]:
        """Yield each complete frame's kind, number, body and data.

        The data is a view of the buffer, and is valid only until the next frame is taken.
        """
        buffer = self._buffer
        filled = self._filled = self._filled + count
        start = size = 0
        while filled - start >= HEADER.size:
            kind, number, body_size, data_size = HEADER.unpack_from(buffer, start)
            if kind not in KINDS or body_size > MAX_BODY or data_size > MAX_DATA:
                raise BadFrame(f"a frame of kind {kind} claims {body_size}+{data_size} bytes")
            middle = start + HEADER.size + body_size
            end = middle + data_size
            if end > filled:
                size = end - start
                break
            body = buffer[start + HEADER.size : middle].tobytes()
            if data_size:
                with buffer[middle:end] as data:
                    yield kind, number, body, data
            else:
                yield kind, number, body, NO_DATA
            start = end
        if buffer is not self._small:
            if start:
                self._give_back()
            return
        if size > SMALL:
            self._buffer, self._limit = _borrow(size), size
        self._filled = filled - start
        if self._filled:
            self._buffer[: self._filled] = buffer[start:filled]

    def _give_back(self) -> None:
        if len(self._buffer) == LARGE and len(_spares) < MAX_SPARES:
            _spares.append(self._buffer)
        self._buffer, self._filled, self._limit = self._small, 0, SMALL


def _borrow(size: int) -> memoryview:
    if size <= LARGE and _spares:
        return _spares.pop()
    # Mapped pages cost nothing until bytes arrive, whatever a header claims.
    return memoryview(mmap.mmap(-1, max(size, LARGE), flags=mmap.MAP_PRIVATE))
