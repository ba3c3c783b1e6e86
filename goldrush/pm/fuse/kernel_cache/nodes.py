"""What the kernel knows of the volume: its inodes, and the names that lead to them."""

import errno
from collections.abc import Iterator
from stat import S_ISDIR

from goldrush.protocol.calls import CallError
from goldrush.protocol.rows import ROOT, Inode

_MAX_SHORT_READS = 16  # for one file; only the latest matter


class Node:
    """An inode that the kernel knows. Times are on the monotonic clock."""

    __slots__ = (
        "attrs_valid_until",
        "broken",
        "cached_writes",
        "followed",
        "has_pages",
        "has_unnoted_pages",
        "ino",
        "kernel_attrs",
        "lookups",
        "mappable",
        "min_append_offset",
        "min_size",
        "names",
        "opened",
        "own_writes",
        "pages_stale",
        "readable",
        "reads",
        "reads_begun",
        "resized_at",
        "short_reads",
        "size_users",
    )

    def __init__(self, inode: Inode) -> None:
        self.ino = inode.ino
        self.lookups = 0  # how many lookups the kernel has not yet forgotten
        self.names: tuple[tuple[DirectoryNode, bytes], ...] = ()
        self.opened = 0  # how many handles are open on it
        self.readable = 0  # how many of those can read
        self.mappable = 0  # how many can read and write, as a writable mapping needs
        self.size_users = 0  # how many depend on the kernel's size: all but those that only append
        self.broken = 0  # how many give EIO
        self.kernel_attrs = inode  # the attributes that the kernel got last
        self.attrs_valid_until = 0.0  # the kernel may use them until then
        self.has_pages = False  # the kernel may have pages, or a directory's listing
        self.pages_stale = False  # those pages may be older than `kernel_attrs`
        self.reads = 0  # how many reads into the page cache are under way
        self.reads_begun = 0  # how many there have ever been
        self.short_reads: dict[int, tuple[int, float]] = {}  # by thread: where one ended, and when
        self.cached_writes = 0  # how many writes through the page cache are under way
        self.has_unnoted_pages = False  # some of its pages are not in `OriginalPages`
        self.min_size = inode.size  # the kernel's size for it is at least this
        # The kernel gives an append its size as the offset. The next write may have read that size
        # before we last raised `min_size`, but not before the previous write ended.
        self.min_append_offset = inode.size
        self.followed = False  # the primary has been asked to report its growth
        self.own_writes = 0  # writes since `kernel_attrs` that the kernel's pages reflect
        self.resized_at = 0.0  # when the kernel was last told of another mount's resizing

    def note_size(self, size: int) -> None:
        """No write is under way, and the kernel's size is about to be at least this."""
        self.min_size = self.min_append_offset = size

    def note_possible_size(self, size: int) -> None:
        """The kernel may take this size, or may discard it because other requests overlap."""
        self.min_size = min(self.min_size, size)
        self.min_append_offset = min(self.min_append_offset, size)

    def note_short_read(self, pid: int, end: int, now: float) -> None:
        """The kernel takes a short read for the end of the file."""
        self.note_possible_size(end)
        self.short_reads.pop(pid, None)
        self.short_reads[pid] = end, now
        if len(self.short_reads) > _MAX_SHORT_READS:
            del self.short_reads[next(iter(self.short_reads))]

    def note_pages(self) -> None:
        """Note that the kernel is about to get pages of this file."""
        # Without `has_pages`, an open told the kernel to drop the stale pages, and by now it has.
        self.pages_stale &= self.has_pages
        self.has_pages = True


class DirectoryNode(Node):
    __slots__ = ("cached_names", "children", "expiring", "last_lookups", "names_valid_until")

    def __init__(self, inode: Inode) -> None:
        super().__init__(inode)
        self.children: dict[bytes, Node] = {}
        self.cached_names: dict[bytes, float] = {}  # names, missing ones too, by when they time out
        self.names_valid_until = 0.0  # the latest of those times
        self.last_lookups: dict[int, float] = {}  # by thread: when it last got one of those names
        self.expiring: Expiry | None = None


class Expiry:
    """Names in a directory whose lease is gone, but which the kernel may still have cached."""

    __slots__ = ("last_lookups", "names", "until")

    def __init__(self, names: list[bytes], until: float, last_lookups: dict[int, float]) -> None:
        self.names = names
        self.until = until
        self.last_lookups = last_lookups


class Nodes(dict[int, Node]):
    """The inodes that the kernel knows, by number, with the oldest first."""

    def __init__(self) -> None:
        unknown = Inode(ROOT, mode=0, uid=0, gid=0, nlink=0, atime=0, mtime=0, ctime=0)
        super().__init__({ROOT: DirectoryNode(unknown)})

    def __missing__(self, ino: int) -> Node:
        raise CallError(errno.ESTALE)

    def add(self, inode: Inode) -> Node:
        node = self[inode.ino] = DirectoryNode(inode) if S_ISDIR(inode.mode) else Node(inode)
        return node

    def remove(self, node: Node) -> None:
        del self[node.ino]
        for directory, name in node.names:
            del directory.children[name]

    def directory(self, ino: int) -> DirectoryNode:
        node = self[ino]
        assert isinstance(node, DirectoryNode)
        return node

    def oldest_idle(self) -> Iterator[Node]:
        return (node for node in self.values() if not node.opened and node.ino != ROOT)


def bind(directory: DirectoryNode, name: bytes, node: Node | None) -> Node | None:
    """Note where a name leads now, and return where it led."""
    before = directory.children.get(name)
    if before is not node:
        if before is not None:
            before.names = tuple(each for each in before.names if each != (directory, name))
            del directory.children[name]
        if node is not None:
            if isinstance(node, DirectoryNode) and node.names:  # the kernel moves its one entry
                bind(*node.names[0], None)
            node.names += ((directory, name),)
            directory.children[name] = node
    return before
