"""A mount's cache of inodes, names and extended attributes."""

from collections.abc import Iterable

from sortedcontainers import SortedList

from goldrush.protocol.calls import LISTING_PAGE, Answer, Listed, Named
from goldrush.protocol.rows import Inode, cookie_of

NAMES_PER_INODE = 8  # names allowed for each inode allowed, so that one huge directory fits
MAX_CACHED_XATTR_BYTES = 1024  # an inode's extended attributes are cached only up to this size
# A directory is listed once its lookups have cost about as much as that will.
MIN_LOOKUPS, LISTED_PER_LOOKUP = 4, 16


class CachedInode:
    """One inode, and what is known of its names if it is a directory."""

    __slots__ = ("inode", "missing", "names", "order", "xattrs")

    def __init__(self, inode: Inode) -> None:
        self.inode = inode
        self.names: dict[bytes, int] | None = None  # 0 for a name that is known not to exist
        self.missing = 0  # how many names are known not to exist
        self.order: SortedList[tuple[int, bytes]] | None = None  # by cookie, once it is listed
        self.xattrs: dict[bytes, bytes] | None = None

    def is_complete(self) -> bool:
        """Whether every name in the directory is known, so that any other name does not exist."""
        return len(self.names or ()) - self.missing == self.inode.entries

    def ino_named(self, name: bytes) -> int | None:
        """The inode with this name: 0 if there is no such name, and None if that is not known."""
        ino = self.names.get(name) if self.names else None
        return 0 if ino is None and self.is_complete() else ino


class Removal:
    """An unanswered call of this mount that takes a name away from an inode.

    While it is not certain which inode that will be, the whole cache is hidden.
    """

    def __init__(self, directory: CachedInode | None) -> None:
        """`directory` is the cached directory that showed which inode has the name, if one did."""
        self.directory = directory
        self.counter = directory.inode.counter if directory else 0


class Cache:
    """The inodes that the primary has leased to this mount.

    Its invariant is that whatever `get` returns is the inode's present state, provided that the
    lease is valid. That needs answers and recalls to be applied in the order in which they arrive.
    Only a recall removes an inode, so the answer to this mount's own change finds the state that it
    follows.
    """

    def __init__(self, size: int) -> None:
        self._inodes: dict[int, CachedInode] = {}
        self._max_names = size * NAMES_PER_INODE
        # A listing that no program asked for must not push much else out of the cache.
        self._max_listed = min(LISTING_PAGE, size // 8)
        self._names = 0
        # Other mounts can see this mount's change before its answer arrives here. So the inodes
        # that unanswered changes touch are counted here, and hidden until then.
        self._changing: dict[int, int] = {}
        self._removals: list[Removal] = []

    def get(self, ino: int) -> CachedInode | None:
        if ino in self._changing:
            return None
        for removal in self._removals:
            directory = removal.directory
            if directory is None or self._inodes.get(directory.inode.ino) is not directory:
                return None
            if directory.inode.counter != removal.counter:
                return None
        return self._inodes.get(ino)

    def is_worth_listing(self, directory: CachedInode) -> bool:
        """Whether to fetch the whole directory, instead of looking up one more name."""
        entries, known = directory.inode.entries, len(directory.names or ())
        return entries <= self._max_listed and known >= MIN_LOOKUPS + entries // LISTED_PER_LOOKUP

    def listing(self, directory: CachedInode, after: int, limit: int) -> list[Listed] | None:
        """A page of a listing, or None if any of its names or inodes is not cached."""
        if not directory.is_complete():
            return None
        names = directory.names or {}
        if directory.order is None:
            directory.order = SortedList((cookie_of(name), name) for name in names if names[name])
        start = directory.order.bisect_left((after + 1, b""))
        page = []
        for cookie, name in directory.order.islice(start, start + limit):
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
        for directory_ino, name in names:
            directory = self.get(directory_ino)
            ino = directory.ino_named(name) if directory else None
            removals.append(Removal(None if ino is None else directory))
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

    def apply_answer(self, answer: Answer) -> None:
        """Cache an answer's leased inodes, with their names and extended attributes."""
        current = {}
        for inode, leased in zip(answer.inodes, answer.leased, strict=True):
            if not leased:
                continue
            cached = self._inodes.get(inode.ino)
            ahead = inode.counter - cached.inode.counter if cached else 2
            if cached is not None and ahead == answer.changed:  # the same state, or the very next
                cached.inode = inode
                if answer.changed:
                    cached.xattrs = None
            elif ahead > 0:
                self.drop((inode.ino,))
                cached = self._inodes[inode.ino] = CachedInode(inode)
            else:
                continue
            current[inode.ino] = cached
        for named in answer.names:
            if directory := current.get(named.directory):
                self._name(directory, named)
        if answer.xattrs is not None:
            for cached in current.values():
                cached.xattrs = (
                    answer.xattrs if cached.inode.xattrs <= MAX_CACHED_XATTR_BYTES else None
                )
        if self._names > self._max_names:
            self._evict_names()

    def drop(self, inos: Iterable[int]) -> None:
        for ino in inos:
            if (cached := self._inodes.pop(ino, None)) and cached.names:
                self._names -= len(cached.names)

    def clear(self) -> None:
        self._inodes = {}
        self._names = 0

    def _name(self, directory: CachedInode, named: Named) -> None:
        if directory.names is None:
            directory.names = {}
        old = directory.names.pop(named.name, None)
        self._names -= old is not None
        directory.missing -= old == 0
        if named.ino or not directory.is_complete():
            directory.names[named.name] = named.ino
            self._names += 1
            directory.missing += named.ino == 0
        if directory.order is not None and bool(old) != bool(named.ino):
            place = cookie_of(named.name), named.name
            (directory.order.add if named.ino else directory.order.remove)(place)

    def _evict_names(self) -> None:
        for cached in self._inodes.values():
            if cached.names and self._names > self._max_names // 2:
                self._names -= len(cached.names)
                cached.names, cached.missing, cached.order = None, 0, None
