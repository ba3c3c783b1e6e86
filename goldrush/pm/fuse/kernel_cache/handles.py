"""The files that are open on this mount."""

import errno
import itertools
import os

from goldrush.pm.fuse.kernel_cache.nodes import Node
from goldrush.pm.restart import notes
from goldrush.pm.restart.log import RestartLog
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
        "number",
        "raced",
        "write_error",
    )

    def __init__(self, node: Node, flags: int) -> None:
        self.number = 0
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

    def as_note(self) -> notes.Opened:
        return notes.Opened(
            self.number,
            self.node.ino,
            self.flags,
            self.execution_owner,
            self.broken,
            self.write_error,
            self.lockers,
        )

    @classmethod
    def from_note(cls, node: Node, note: notes.Opened) -> "Handle":
        handle = cls(node, note.flags)
        handle.number, handle.execution_owner = note.number, note.execution_owner
        handle.broken, handle.write_error = note.broken, note.write_error
        handle.lockers = note.lockers
        return handle


class Handles:
    """Its invariant is that the restart log has what the kernel relies on of each open file."""

    def __init__(self, log: RestartLog) -> None:
        self.open: dict[int, Handle] = {}
        self.new_number = itertools.count(1).__next__
        self._log = log

    def add(self, handle: Handle) -> int:
        number = handle.number = self.new_number()
        self.open[number] = handle
        handle.count_in_node(1)
        self._log.staged.append(handle.as_note())
        return number

    def adopt(self, handles: list[Handle], least_number: int) -> None:
        """Take over the open files of an earlier process."""
        for handle in handles:
            self.open[handle.number] = handle
            handle.count_in_node(1)
            handle.node.broken += handle.broken
        self.new_number = itertools.count(least_number).__next__

    def note(self, handle: Handle) -> None:
        """Call this after a change to any field of an open handle that `as_note` has."""
        if handle.number in self.open:
            self._log.write(handle.as_note())

    def report_write_error(self, handle: Handle) -> None:
        code, handle.write_error = handle.write_error, 0
        if code:
            self._log.staged.append(handle.as_note())
            raise HandleError(code)

    def use(self, number: int) -> Handle:
        """The handle, for a request that needs it to work. A broken one gives EIO."""
        handle = self.open[number]
        if handle.broken:
            raise HandleError(errno.EIO)
        return handle

    def remove(self, number: int) -> Handle:
        handle = self.open.pop(number)
        self._log.staged.append(notes.Closed(number))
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
                self.note(handle)
