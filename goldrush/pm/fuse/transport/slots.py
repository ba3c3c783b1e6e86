"""The memory into which requests are read, and which outlives the process that read them.

The kernel's own `read` puts a request there, so remembering it costs nothing, and there is no
moment at which a request has left the kernel but is not yet safe.
"""

import mmap
import os
from collections.abc import Collection
from struct import Struct

import trio

from goldrush.pm.fuse.transport import wire

# The kernel reads only into a buffer that would hold the largest request. A slot takes memory only
# as far as a request has reached into it.
_SLOT_BYTES = wire.MAX_TRANSFER_BYTES + (64 << 10)
_SLOTS_PER_MAPPING = 16
_HEAD_BYTES = 16
_CONNECTION, _INTERRUPTED, _OPCODE = 0, 1, 5  # positions of 32-bit words
_UNIQUE = Struct("=8xQ")
_KEPT_BYTES = 4 << 20


class Slot:
    """Holds one request from its arrival until it has been answered. An opcode of 0 means none."""

    __slots__ = ("_words", "request", "scope")

    scope: trio.CancelScope  # cancelling it gives the request up

    def __init__(self, memory: memoryview) -> None:
        self.request = memory[_HEAD_BYTES:]
        self._words = memory.cast("I")

    @property
    def connection(self) -> int:
        return self._words[_CONNECTION]

    @property
    def opcode(self) -> int:
        return self._words[_OPCODE]

    @property
    def unique(self) -> int:
        unique: int = _UNIQUE.unpack_from(self.request)[0]
        return unique

    @property
    def is_interrupted(self) -> bool:
        """Whether its caller has had a signal, which the kernel says only once."""
        return bool(self._words[_INTERRUPTED])

    def note_interrupt(self) -> None:
        self._words[_INTERRUPTED] = 1


class Slots:
    """The slots of one process, which all its connections to the kernel share."""

    def __init__(self, fd: int) -> None:
        """`fd` is a file in memory: a new one, or the one that an earlier process used."""
        self.in_use = 0
        self._fd = fd
        self._free: list[Slot] = []  # the most recently used is last
        self._places: dict[Slot, tuple[mmap.mmap, int]] = {}
        self._inherited: dict[int, list[Slot]] = {}
        while len(self._places) * _SLOT_BYTES < os.fstat(fd).st_size:
            self._grow()
        for slot in self._free:
            if slot.opcode:
                self._inherited.setdefault(slot.connection, []).append(slot)
                self.in_use += 1
        self._free = [slot for slot in self._free if not slot.opcode]

    def inherited(self, connection: int) -> list[Slot]:
        """The requests that an earlier process left, oldest first. The caller must release them."""
        return sorted(self._inherited.pop(connection, ()), key=lambda slot: slot.unique)

    def release_all_but(self, connections: Collection[int]) -> None:
        """Release the inherited requests of the connections that are gone."""
        for connection in [each for each in self._inherited if each not in connections]:
            for slot in self.inherited(connection):
                self.release(slot)

    def take(self, connection: int) -> Slot:
        if not self._free:
            self._grow()
        slot = self._free.pop()
        slot._words[_CONNECTION] = connection
        self.in_use += 1
        return slot

    def release(self, slot: Slot) -> None:
        words = slot._words
        words[_OPCODE] = words[_INTERRUPTED] = 0
        self.in_use -= 1
        self._free.append(slot)

    def trim(self) -> None:
        """Give back the memory that a burst of large or of many requests has left in free slots."""
        if os.fstat(self._fd).st_blocks * 512 > _KEPT_BYTES:
            for slot in self._free[:-1]:
                mapping, start = self._places[slot]
                mapping.madvise(mmap.MADV_REMOVE, start, _SLOT_BYTES)

    def _grow(self) -> None:
        offset, size = len(self._places) * _SLOT_BYTES, _SLOTS_PER_MAPPING * _SLOT_BYTES
        if os.fstat(self._fd).st_size < offset + size:
            os.ftruncate(self._fd, offset + size)
        mapping = mmap.mmap(self._fd, size, offset=offset)
        for start in reversed(range(0, size, _SLOT_BYTES)):
            slot = Slot(memoryview(mapping)[start : start + _SLOT_BYTES])
            self._places[slot] = mapping, start
            self._free.append(slot)
