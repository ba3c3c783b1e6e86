"""Remembers what the kernel's pages held before a mapping could change them.

The kernel writes a mapped page back whole, even if the program changed one byte. That would undo
what other mounts have since written to the rest of the page. With the original at hand, we can
tell which bytes the program changed, and write only those.
"""

from collections.abc import Iterator
from itertools import groupby, islice
from mmap import PAGESIZE

_ZEROS = bytes(PAGESIZE)  # all blank pages share this, so that a large new file costs little
_OVERHEAD_BYTES = 128  # what remembering a page costs besides its data
_CHANGED = bytes([0]) + bytes([0xFF]) * 255


class OriginalPages:
    """The pages of files that are open for reading and writing, the oldest dropped first.

    Its invariant is that if the kernel has a page and so do we, then the two differ only by what a
    mapping has written. So everything else that fills or changes a page must be noted here.
    """

    def __init__(self, max_bytes: int) -> None:
        self.max_bytes = max_bytes
        self.files: dict[int, dict[int, bytes]] = {}  # by inode and page, the oldest first
        self._bytes = 0

    def note_read(self, ino: int, offset: int, length: int, data: bytes) -> None:
        """The kernel fills the rest of the pages that it asked for with zeros."""
        self.note_write(ino, offset, data.ljust(length, b"\0"))

    def note_write(self, ino: int, offset: int, data: bytes) -> None:
        pages = self.files[ino] = self.files.pop(ino, {})
        for index in range(offset // PAGESIZE, -(-(offset + len(data)) // PAGESIZE)):
            start = index * PAGESIZE - offset
            page = data[max(start, 0) : start + PAGESIZE]
            if (old := pages.pop(index, None)) is not None:
                self._bytes -= _cost(old)
            if len(page) < PAGESIZE:
                if old is None:
                    continue
                skip = max(-start, 0)
                page = old[:skip] + page + old[skip + len(page) :]
            page = pages[index] = _ZEROS if page == _ZEROS else page
            self._bytes += _cost(page)
        if self._bytes > self.max_bytes:
            self._evict()

    def note_zeroed(self, ino: int, start: int, end: int | None = None) -> None:
        """The kernel zeroes the edges of a hole or a truncation. The pages between, it drops."""
        if ino in self.files:
            edge = start + -start % PAGESIZE
            self.note_write(ino, start, bytes((edge if end is None else min(edge, end)) - start))
            if end is not None and end > edge:
                self.note_write(ino, end - end % PAGESIZE, bytes(end % PAGESIZE))

    def adopt(self, ino: int, pages: dict[int, bytes]) -> None:
        for index, page in pages.items():
            self.note_write(ino, index * PAGESIZE, page)

    def forget(self, ino: int) -> None:
        if (pages := self.files.pop(ino, None)) is not None:
            self._bytes -= sum(map(_cost, pages.values()))

    def runs(self, ino: int, offset: int, length: int) -> Iterator[tuple[int, int, bytes | None]]:
        """Cut a write-back into runs of known and unknown pages: start, end and the original."""
        pages, end = self.files.get(ino, {}), offset + length
        indexes = range(offset // PAGESIZE, -(-end // PAGESIZE))
        for known, group in groupby(indexes, pages.__contains__):
            run = list(group)
            base = run[0] * PAGESIZE
            start, stop = max(base, offset), min(base + len(run) * PAGESIZE, end)
            original = b"".join(pages[index] for index in run) if known else None
            yield start, stop, original and original[start - base : stop - base]

    def _evict(self) -> None:
        while self._bytes > self.max_bytes * 3 // 4:
            ino, pages = next(iter(self.files.items()))
            for index in list(islice(pages, 256)):
                self._bytes -= _cost(pages.pop(index))
            if not pages:
                del self.files[ino]


def merge(original: bytes, ours: bytes, theirs: bytes) -> bytes:
    """Our bytes where we changed the original, and theirs elsewhere, up to the length of theirs."""
    size = len(theirs)
    new = int.from_bytes(ours[:size])
    changed = (int.from_bytes(original[:size]) ^ new).to_bytes(size).translate(_CHANGED)
    mask = int.from_bytes(changed)
    return (new & mask | int.from_bytes(theirs) & ~mask).to_bytes(size)


def _cost(page: bytes) -> int:
    return _OVERHEAD_BYTES if page is _ZEROS else _OVERHEAD_BYTES + PAGESIZE
