"""The files that are open on this mount."""

import errno
import itertools
import os

from goldrush.pm.fuse.kernel_cache.nodes import Node
from goldrush.protocol.calls import CallError


class HandleError(CallError):
    """An open file's own error. No call was made, so none is in doubt."""


class Handle:
    """One open file, which may have many descriptors and mappings."""

    __slots__ = (
        "broken",
        "direct_io",
        "execution_owner",
        "flags",
        "lockers",
        "may_have_capability",
        "node",
        "raced",
        "write_error",
    )

    def __init__(self, node: Node, flags: int) -> None:
        self.node = node
        self.flags = flags
        # Through the page cache an append would be cut at page boundaries. A file that is only
        # written gains nothing from it, and each write would first ask for its capabilities.
        only_writes = flags & (os.O_ACCMODE | os.O_DIRECT) == os.O_WRONLY
        self.direct_io = only_writes or bool(flags & os.O_APPEND and flags & os.O_ACCMODE)
        self.broken = False  # its session expired
        self.raced = False  # a write found that the file did not end where the kernel thought
        self.write_error = 0  # the errno of a failed write-back that it has yet to report
        self.execution_owner = 0  # if it is a running program's, the owner of that program's lock
        self.may_have_capability = node.kernel_attrs.xattrs > 0
        self.lockers: set[tuple[int, bool]] = set()  # lock owners, and whether by flock

    def count_in_node(self, step: int) -> None:
        node, access = self.node, self.flags & os.O_ACCMODE
        node.opened += step
        if access != os.O_WRONLY:
            node.readable += step
        if access == os.O_RDWR:
            node.mappable += step
        if access != os.O_WRONLY or not self.flags & os.O_APPEND:
            node.size_users += step

    def report_write_error(self) -> None:
        code, self.write_error = self.write_error, 0
        if code:
            raise HandleError(code)


class Handles:
    def __init__(self) -> None:
        self.open: dict[int, Handle] = {}
        self.new_number = itertools.count(1).__next__

    def add(self, handle: Handle) -> int:
        number = self.new_number()
        self.open[number] = handle
        handle.count_in_node(1)
        return number

    def use(self, number: int) -> Handle:
        """The handle, for a request that needs it to work. A broken one gives EIO."""
        handle = self.open[number]
        if handle.broken:
            raise HandleError(errno.EIO)
        return handle

    def remove(self, number: int) -> Handle:
        handle = self.open.pop(number)
        handle.count_in_node(-1)
        handle.node.broken -= handle.broken
        handle.node.pages_stale &= handle.node.has_pages
        return handle

    def break_on(self, inos: frozenset[int] | None) -> None:
        """Make the open handles of these inodes, or of all if None, give EIO from now on."""
        for handle in self.open.values():
            if not handle.broken and (inos is None or handle.node.ino in inos):
                handle.broken = True
                handle.node.broken += 1
