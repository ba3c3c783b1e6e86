"""The files that are open on this mount. Opening and closing are local: no server hears of them."""

import errno
import itertools

from pyfuse3 import FUSEError

from goldrush.pm.fuse.kernel_cache.nodes import Node


class Handle:
    __slots__ = ("broken", "lockers", "may_have_capability", "node")

    def __init__(self, node: Node) -> None:
        self.node = node
        self.broken = False  # its session expired
        self.may_have_capability = node.kernel_attrs.xattrs > 0
        self.lockers: set[tuple[int, bool]] = set()  # lock owners, and whether by flock


class Handles:
    def __init__(self) -> None:
        self.open: dict[int, Handle] = {}
        self._numbers = itertools.count(1)

    def add(self, node: Node) -> int:
        number = next(self._numbers)
        self.open[number] = Handle(node)
        node.opened += 1
        return number

    def use(self, number: int) -> Handle:
        """The handle, for a request that needs it to work. A broken one gives EIO."""
        handle = self.open[number]
        if handle.broken:
            raise FUSEError(errno.EIO)
        return handle

    def remove(self, number: int) -> Handle:
        handle = self.open.pop(number)
        handle.node.opened -= 1
        handle.node.broken -= handle.broken
        handle.node.pages_stale &= handle.node.has_pages
        return handle

    def break_on(self, inos: frozenset[int] | None) -> None:
        """Make the open handles of these inodes, or of all if None, give EIO from now on."""
        for handle in self.open.values():
            if not handle.broken and (inos is None or handle.node.ino in inos):
                handle.broken = True
                handle.node.broken += 1
