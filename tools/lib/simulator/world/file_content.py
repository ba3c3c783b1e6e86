"""What a simulated disk holds: the contents of files and tables, and how much of it is durable."""

import bisect
from random import Random

from fom.machine.disk import SECTOR

PAGE = 4096
ZEROS = bytes(PAGE)


class Content:
    """One file. Pages are immutable, so copies share them."""

    __slots__ = (
        "allocated",
        "durable_size",
        "items",
        "keys",
        "pages",
        "size",
        "stranded",
        "versions",
    )

    def __init__(self) -> None:
        self.pages: dict[int, bytes] = {}
        self.size = 0
        self.durable_size = 0
        self.allocated = 0  # space that it takes without holding data
        # Of each page that was written since the last sync: what it was before, the durable first.
        self.versions: dict[int, list[bytes | None]] = {}
        # A failed sync leaves its pages readable, but no later sync writes them: as Linux does.
        self.stranded: set[int] = set()
        self.items: dict[bytes, bytes] = {}  # if it is a table
        self.keys: list[bytes] = []

    def duplicate(self) -> "Content":
        """A new file with what this one shows now. It has yet to be synced."""
        new = Content()
        new.size, new.allocated = self.size, self.allocated
        new.items, new.keys = dict(self.items), list(self.keys)
        for number, page in self.pages.items():
            new._set(number, page)
        return new

    def read(self, offset: int, length: int) -> bytes:
        end = min(offset + length, self.size)
        numbers = range(offset // PAGE, -(-end // PAGE))
        skip = offset % PAGE
        data = b"".join([self.pages.get(number, ZEROS) for number in numbers])
        return data[skip : skip + max(0, end - offset)]

    def missing(self, offset: int, length: int) -> int:
        """The bytes of space that writing this range would take."""
        numbers = range(offset // PAGE, -(-(offset + length) // PAGE))
        return PAGE * sum(number not in self.pages for number in numbers)

    def write(self, offset: int, data: bytes) -> None:
        done = 0
        while done < len(data):
            number, skip = divmod(offset + done, PAGE)
            part = data[done : done + PAGE - skip]
            done += len(part)
            if len(part) < PAGE:
                old = self.pages.get(number, ZEROS)
                part = old[:skip] + part + old[skip + len(part) :]
            self._set(number, ZEROS if part == ZEROS else part)
        self.size = max(self.size, offset + len(data))

    def punch(self, offset: int, length: int) -> None:
        assert offset % PAGE == length % PAGE == 0
        for number in sorted({*self.pages, *self.stranded}):
            if offset <= number * PAGE < offset + length:
                self._set(number, None)

    def extents(self) -> list[tuple[int, int]]:
        found: list[tuple[int, int]] = []
        for number in sorted(self.pages):
            start = found.pop()[0] if found and found[-1][1] == number * PAGE else number * PAGE
            found.append((start, min((number + 1) * PAGE, self.size)))
        return found

    def sync(self) -> None:
        self.versions = {number: self.versions[number] for number in sorted(self.stranded)}
        self.durable_size = self.size

    def fail_sync(self) -> None:
        self.stranded = set(self.versions)

    def evict(self) -> None:
        """The cache forgets what failed syncs left in it, and the disk's own pages show."""
        for number in sorted(self.stranded):
            page = self.versions.pop(number)[0]
            if page is None:
                self.pages.pop(number, None)
            else:
                self.pages[number] = page
        self.stranded.clear()

    def commit(self, changes: dict[bytes, bytes | None]) -> None:
        for key, value in changes.items():
            if value is not None:
                if key not in self.items:
                    bisect.insort(self.keys, key)
                self.items[key] = value
            elif self.items.pop(key, None) is not None:
                self.keys.remove(key)

    def used(self) -> int:
        return self.allocated + PAGE * len(self.pages) + sum(map(len, self.items.values()))

    def flip(self, offset: int) -> None:
        """Change one byte, on the disk and in the cache. A table's values count end to end."""
        for key in self.keys:
            if offset < len(self.items[key]):
                self.items[key] = _flipped(self.items[key], offset)
                return
            offset -= len(self.items[key])
        number, skip = divmod(offset, PAGE)
        self.pages[number] = _flipped(self.pages.get(number, ZEROS), skip)

    def after_power_cut(self, random: Random) -> "Content":
        """Each sector is as any write since the last sync left it, whatever their order."""
        after = Content()
        after.pages, after.items, after.keys = dict(self.pages), dict(self.items), list(self.keys)
        luck = random.choice((0.0, 0.5, 0.9, 1.0)) if self.versions else 1.0
        for number, older in self.versions.items():
            if number not in self.stranded and random.random() < luck:
                continue
            page = older[0]
            if luck and random.random() < 0.7:
                choices = [version or ZEROS for version in (*older, self.pages.get(number))]
                sectors = range(0, PAGE, SECTOR)
                page = b"".join([random.choice(choices)[at : at + SECTOR] for at in sectors])
            if page is None:
                after.pages.pop(number, None)
            else:
                after.pages[number] = page
        after.size = self.size
        if self.size != self.durable_size and random.random() >= luck:
            after.size = self.durable_size
            after.pages = {n: page for n, page in after.pages.items() if n * PAGE < after.size}
            last, kept = divmod(after.size, PAGE)
            if last in after.pages:
                after.pages[last] = after.pages[last][:kept] + ZEROS[kept:]
        after.durable_size, after.allocated = after.size, min(self.allocated, after.size)
        return after

    def _set(self, number: int, page: bytes | None) -> None:
        self.versions.setdefault(number, []).append(self.pages.get(number))
        self.stranded.discard(number)
        if page is None:
            self.pages.pop(number, None)
        else:
            self.pages[number] = page


def _flipped(data: bytes, offset: int) -> bytes:
    return data[:offset] + bytes([data[offset] ^ 0x55]) + data[offset + 1 :]
