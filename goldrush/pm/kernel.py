"""What the process manager needs from the cache above it, which on a real mount is the kernel."""

from collections.abc import Callable, Sequence
from typing import Protocol

from goldrush.protocol.rows import Inode


class Kernel(Protocol):
    """No method may block. Each must call its `done` in the end, and may call it at once."""

    def drop(self, inos: Sequence[int], done: Callable[[], None]) -> None:
        """Stop answering from these inodes' attributes, names and pages.

        `done` must not depend on any call of this mount being answered: that call may be waiting
        for another mount in the same state.
        """

    def drop_all(self, done: Callable[[], None]) -> None:
        """Stop answering from any attribute or name. Pages are checked later, by their version."""

    def grown(self, inode: Inode, done: Callable[[], None]) -> None:
        """Another mount has extended a followed file. Take its new size without being asked."""

    def directories_moved(self, inos: Sequence[int], done: Callable[[], None]) -> None:
        """Another mount has renamed these directories. Give them their new paths."""

    def acls_changed(self, inode: Inode, done: Callable[[], None]) -> None:
        """Another mount has changed this inode's ACLs. Stop answering from the old ones."""

    def attached(self) -> None:
        """There is a new connection. No file is followed on it, and moves may have been missed."""

    def unlinked(self, ino: int) -> None:
        """A held inode has lost its last name. Release it as soon as no program uses it."""

    def session_lost(self, inos: frozenset[int] | None) -> None:
        """Descriptors now open on these inodes, or on all if None, must give EIO from now on."""
