"""How a volume's present state is read, and how reading it can fail."""

from collections.abc import Iterator
from typing import Protocol

from fom.base.buffer import Buffer
from goldrush.protocol import rows
from goldrush.protocol.records import Position

MAX_PATH_DEPTH = 2048  # of a path that is shown. It also ends the walk up a damaged tree's cycle.


class CacheMiss(Exception):
    """These blocks cannot be had without waiting. Load them, and start again."""

    def __init__(self, ino: int, first: int, count: int) -> None:
        self.ino, self.first, self.count = ino, first, count


class CacheMisses(CacheMiss):
    """One read has met several. It goes quicker if all are loaded before it starts again."""

    def __init__(self, misses: list[CacheMiss]) -> None:
        super().__init__(misses[0].ino, misses[0].first, misses[0].count)
        self.misses = misses


def each_miss(miss: CacheMiss) -> list[CacheMiss]:
    return miss.misses if isinstance(miss, CacheMisses) else [miss]


class Unreadable(Exception):
    """A block is damaged on every plex."""


class PlexFailure(Exception):
    """The plex is damaged or its disk has failed. It is already on its way out of service."""


class View(Protocol):
    """The state after the newest record, committed or not. Any call may raise PlexFailure."""

    def get(self, key: bytes) -> bytes | None: ...

    def scan(self, start: bytes, end: bytes, limit: int) -> list[tuple[bytes, bytes]]:
        """The first `limit` rows with start <= key < end, in order."""

    def read(self, ino: int, first: int, count: int) -> Buffer:
        """Exactly `count` verified blocks, with zeros for holes. May raise CacheMiss."""

    def allocated(self, ino: int, first: int, count: int) -> int:
        """How many of these blocks are not holes."""

    def seek(self, ino: int, first: int, *, data: bool) -> int | None:
        """The first block from `first` on that holds data (None if none does), or is a hole."""


def scan_all(view: View, start: bytes, end: bytes) -> Iterator[tuple[bytes, bytes]]:
    """Every row with start <= key < end, in order, fetched a page at a time."""
    page = 1024
    while True:
        found = view.scan(start, end, page)
        yield from found
        if len(found) < page:
            return
        start = found[-1][0] + b"\0"


def totals_of(view: View) -> rows.Totals:
    stored = view.get(rows.TOTALS)
    return rows.Totals(rows.ROOT, 0, 0) if stored is None else rows.decode_totals(stored)


def reserved_ranges(view: View, inode: rows.Inode) -> list[rows.BlockRange]:
    stored = view.get(rows.key_of(rows.RESERVED, inode.ino))
    return [] if stored is None else rows.decode_ranges(stored)


def reserved_holes(view: View, ino: int, ranges: list[rows.BlockRange]) -> int:
    return sum(end - first - view.allocated(ino, first, end - first) for first, end in ranges)


def path_of(view: View, ino: int) -> str:
    """One of an inode's paths, for people to read. Where names end, it begins `(inode N)`."""
    if ino >= rows.NO_INODES_FROM:
        return "(data that a snapshot holds)"
    return b"/".join(names_up_from(view, ino)).decode(errors="backslashreplace") or "/"


def names_up_from(view: View, ino: int) -> list[bytes]:
    """The parts of such a path, from the top down. The first is empty if that is the root."""
    parts: list[bytes] = []
    top = b""
    while ino != rows.ROOT:
        names = view.scan(*rows.span(rows.NAMES, ino), 1)
        if not names or len(parts) == MAX_PATH_DEPTH:
            top = b"(inode %d)" % ino
            break
        ino, name = rows.split_key(names[0][0])
        parts.append(name)
    return [top, *reversed(parts)]


def has_record(view: View, position: Position) -> bool:
    """Whether a record that a mount has seen is part of this log."""
    if not 0 < position.epoch < 1 << 62:
        return True
    _, end = rows.span(rows.EPOCHS)
    later = view.scan(rows.key_of(rows.EPOCHS, position.epoch + 1), end, 1)
    if not later:
        return True
    previous = rows.decode_epoch(later[0][1]).previous
    if previous.epoch > position.epoch:  # too long ago to tell
        return True
    return previous.epoch == position.epoch and previous.number >= position.number
