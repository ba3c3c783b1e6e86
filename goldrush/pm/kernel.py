"""What the process manager needs from whoever caches on top of it: on a real mount, the kernel."""

from collections.abc import Callable, Sequence
from typing import Protocol


class Kernel(Protocol):
    """None of these may block. `done` may be called at once, and must be called in the end."""

    def drop(self, inos: Sequence[int], done: Callable[[], None]) -> None:
        """Stop answering from these inodes' attributes, names and pages.

        `done` must not depend on any call of this mount being answered: that call may be waiting
        for another mount in the same state.
        """

    def drop_all(self, done: Callable[[], None]) -> None:
        """The same for all attributes and names. Pages are judged by `data_version` later."""

    def unlinked(self, ino: int) -> None:
        """A held inode has no name left: let go of it as soon as no program uses it."""

    def session_lost(self, inos: frozenset[int] | None) -> None:
        """Descriptors now open on these inodes, or on all if None, must give EIO from now on."""
