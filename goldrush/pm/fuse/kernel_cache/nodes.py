"""What the kernel knows of the volume: its inodes, and the names that lead to them."""

import errno
from collections.abc import Iterator
from stat import S_ISDIR

from goldrush.protocol.calls import CallError
from goldrush.protocol.rows import ROOT, Inode


class Node:
    """An inode that the kernel knows. Times are on the monotonic clock."""

    __slots__ = (
        "broken",
        "ino",
        "lookups",
        "names",
        "opened",
        "own_writes",
        "paged",
        "reads",
        "resized_at",
        "stale",
        "told",
        "told_until",
    )

    def __init__(self, inode: Inode) -> None:
        self.ino = inode.ino
        self.lookups = 0  # that the kernel has not yet forgotten
        self.names: tuple[tuple[DirectoryNode, bytes], ...] = ()
        self.opened = 0  # handles
        self.broken = 0  # handles that give EIO
        self.told = inode  # the attributes that the kernel got last
        self.told_until = 0.0  # it may trust them until then
        self.paged = False  # it may have pages, or a folder's listing
        self.stale = False  # and they may be older than `told`
        self.reads = 0  # into the page cache, under way
        self.own_writes = 0  # since `told`: these went through the kernel's pages
        self.resized_at = 0.0  # when the kernel was last told of another mount's resizing

    def gets_pages(self) -> None:
        self.stale &= self.paged  # if not paged, an open was told to drop them, and by now it has
        self.paged = True


class DirectoryNode(Node):
    __slots__ = ("children", "expiring", "looked", "trusted", "trusted_until")

    def __init__(self, inode: Inode) -> None:
        super().__init__(inode)
        self.children: dict[bytes, Node] = {}
        self.trusted: dict[bytes, float] = {}  # names, missing ones too, by when they time out
        self.trusted_until = 0.0  # the latest of those times
        self.looked: dict[int, float] = {}  # by thread: when it last got one of those names
        self.expiring: Expiry | None = None


class Expiry:
    """Names of a folder whose lease is gone, but which the kernel may still trust."""

    __slots__ = ("looked", "names", "until")

    def __init__(self, names: list[bytes], until: float, looked: dict[int, float]) -> None:
        self.names = names
        self.until = until
        self.looked = looked


class Nodes(dict[int, Node]):
    """By inode number, the oldest first."""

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
        for folder, name in node.names:
            del folder.children[name]

    def folder(self, ino: int) -> DirectoryNode:
        node = self[ino]
        assert isinstance(node, DirectoryNode)
        return node

    def oldest_idle(self) -> Iterator[Node]:
        return (node for node in self.values() if not node.opened and node.ino != ROOT)


def bind(folder: DirectoryNode, name: bytes, node: Node | None) -> Node | None:
    """Note where a name leads now, and return where it led."""
    before = folder.children.get(name)
    if before is not node:
        if before is not None:
            before.names = tuple(each for each in before.names if each != (folder, name))
            del folder.children[name]
        if node is not None:
            if isinstance(node, DirectoryNode) and node.names:  # the kernel moves its one entry
                bind(*node.names[0], None)
            node.names += ((folder, name),)
            folder.children[name] = node
    return before
