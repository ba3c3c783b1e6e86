"""A mount's copies of inodes and names. Each is true for as long as the mount's lease lasts.

Only the primary takes inodes away, by recalling them, so an own change always finds the copy
that it follows. Answers must be taken in here in the order in which they arrive.
"""

from collections.abc import Iterable

from sortedcontainers import SortedList

from goldrush.protocol.calls import LISTING_PAGE, Answer, Listed, Named
from goldrush.protocol.rows import Inode, cookie_of

NAMES_PER_INODE = 8  # of the cache's size, so that one huge folder fits whole
MAX_XATTRS = 1024  # bytes of one inode's, to be kept
# A folder is listed once its lookups have cost about as much as that will.
LEAST_LOOKUPS, LISTED_PER_LOOKUP = 4, 16


class CachedInode:
    __slots__ = ("inode", "missing", "names", "order", "xattrs")

    def __init__(self, inode: Inode) -> None:
        self.inode = inode
        self.names: dict[bytes, int] | None = None  # 0 for a name that is known not to exist
        self.missing = 0  # how many of those there are
        self.order: SortedList[tuple[int, bytes]] | None = None  # once a whole folder is listed
        self.xattrs: dict[bytes, bytes] | None = None

    def is_whole(self) -> bool:
        return len(self.names or ()) - self.missing == self.inode.entries

    def ino_named(self, name: bytes) -> int | None:
        """0 if there is no such name, and None if that is not known."""
        ino = self.names.get(name) if self.names else None
        return 0 if ino is None and self.is_whole() else ino


class Removal:
    """An own call that takes a name away from an inode, whichever that turns out to be."""

    def __init__(self, folder: CachedInode | None) -> None:
        """`folder` is the copy that showed which inode it will be, if one did."""
        self.folder = folder
        self.counter = folder.inode.counter if folder else 0


class Cache:
    def __init__(self, size: int) -> None:
        self._copies: dict[int, CachedInode] = {}
        self._max_names = size * NAMES_PER_INODE
        self._max_listed = min(LISTING_PAGE, size // 8)  # unasked, so it must not crowd others out
        self._names = 0
        # Other mounts can see an own change before its answer is here. So it hides the copies.
        self._changing: dict[int, int] = {}
        self._removals: list[Removal] = []

    def get(self, ino: int) -> CachedInode | None:
        if ino in self._changing:
            return None
        for removal in self._removals:
            folder = removal.folder
            if folder is None or self._copies.get(folder.inode.ino) is not folder:
                return None
            if folder.inode.counter != removal.counter:
                return None
        return self._copies.get(ino)

    def is_worth_listing(self, folder: CachedInode) -> bool:
        """Whether to fetch all its names and inodes, in place of looking up one more."""
        entries, known = folder.inode.entries, len(folder.names or ())
        return entries <= self._max_listed and known >= LEAST_LOOKUPS + entries // LISTED_PER_LOOKUP

    def listing(self, folder: CachedInode, after: int, limit: int) -> list[Listed] | None:
        if not folder.is_whole():
            return None
        names = folder.names or {}
        if folder.order is None:
            folder.order = SortedList((cookie_of(name), name) for name in names if names[name])
        start = folder.order.bisect_left((after + 1, b""))
        page = []
        for cookie, name in folder.order.islice(start, start + limit):
            child = self.get(names[name])
            if child is None:
                return None
            page.append(Listed(cookie, name, child.inode))
        return page

    def begin_change(
        self, inos: list[int], names: Iterable[tuple[int, bytes]]
    ) -> tuple[list[int], list[Removal]]:
        """Hide these inodes, and those that have these names, until `end_change`."""
        removals = []
        for folder_ino, name in names:
            folder = self.get(folder_ino)
            ino = folder.ino_named(name) if folder else None
            removals.append(Removal(None if ino is None else folder))
            if ino:
                inos.append(ino)
        for ino in inos:
            self._changing[ino] = self._changing.get(ino, 0) + 1
        self._removals += removals
        return inos, removals

    def end_change(self, inos: list[int], removals: list[Removal]) -> None:
        for ino in inos:
            if count := self._changing.pop(ino) - 1:
                self._changing[ino] = count
        for removal in removals:
            self._removals.remove(removal)

    def take_in(self, answer: Answer) -> None:
        current = {}
        for inode, leased in zip(answer.inodes, answer.leased, strict=True):
            if not leased:
                continue
            copy = self._copies.get(inode.ino)
            ahead = inode.counter - copy.inode.counter if copy else 2
            if copy is not None and ahead == answer.changed:  # it is the same, or follows at once
                copy.inode = inode
                if answer.changed:
                    copy.xattrs = None
            elif ahead > 0:
                self.drop((inode.ino,))
                copy = self._copies[inode.ino] = CachedInode(inode)
            else:
                continue
            current[inode.ino] = copy
        for named in answer.names:
            if folder := current.get(named.folder):
                self._name(folder, named)
        if answer.xattrs is not None:
            for copy in current.values():
                copy.xattrs = answer.xattrs if copy.inode.xattrs <= MAX_XATTRS else None
        if self._names > self._max_names:
            self._shed_names()

    def drop(self, inos: Iterable[int]) -> None:
        for ino in inos:
            if (copy := self._copies.pop(ino, None)) and copy.names:
                self._names -= len(copy.names)

    def clear(self) -> None:
        self._copies = {}
        self._names = 0

    def _name(self, folder: CachedInode, named: Named) -> None:
        if folder.names is None:
            folder.names = {}
        old = folder.names.pop(named.name, None)
        self._names -= old is not None
        folder.missing -= old == 0
        if named.ino or not folder.is_whole():
            folder.names[named.name] = named.ino
            self._names += 1
            folder.missing += named.ino == 0
        if folder.order is not None and bool(old) != bool(named.ino):
            place = cookie_of(named.name), named.name
            (folder.order.add if named.ino else folder.order.remove)(place)

    def _shed_names(self) -> None:
        for copy in self._copies.values():
            if copy.names and self._names > self._max_names // 2:
                self._names -= len(copy.names)
                copy.names, copy.missing, copy.order = None, 0, None
