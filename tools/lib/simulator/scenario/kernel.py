"""A kernel that caches nothing, and notes what a process manager tells it."""

from collections.abc import Callable, Sequence

from goldrush.protocol.rows import Inode


class SimKernel:
    def __init__(self) -> None:
        self.dropped: list[int] = []
        self.drops_of_all = 0
        self.sizes: dict[int, int] = {}
        self.moved: list[int] = []
        self.acls: dict[int, bytes] = {}
        self.attaches = 0
        self.unlinked_inos: list[int] = []
        self.session_losses: list[frozenset[int] | None] = []

    def drop(self, inos: Sequence[int], done: Callable[[], None]) -> None:
        self.dropped += inos
        done()

    def drop_all(self, done: Callable[[], None]) -> None:
        self.drops_of_all += 1
        done()

    def grown(self, inode: Inode, done: Callable[[], None]) -> None:
        self.sizes[inode.ino] = inode.size
        done()

    def directories_moved(self, inos: Sequence[int], done: Callable[[], None]) -> None:
        self.moved += inos
        done()

    def acls_changed(self, inode: Inode, done: Callable[[], None]) -> None:
        self.acls[inode.ino] = inode.acl
        done()

    def attached(self) -> None:
        self.attaches += 1

    def unlinked(self, ino: int) -> None:
        self.unlinked_inos.append(ino)

    def session_lost(self, inos: frozenset[int] | None) -> None:
        self.session_losses.append(inos)
