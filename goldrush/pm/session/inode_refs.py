"""Tracks the inodes that a mount may still use, so that an unlinked file is not freed under it."""

from typing import Any

from fom.client.calls import Call, Calls
from goldrush.pm.kernel import Kernel
from goldrush.protocol.calls import Create, GetAttr, Link, List, Lookup


class InodeRefs:
    """An orphan is an inode that has lost its last name. It is freed once all mounts release it.

    The invariant is that an orphan is released only when the kernel does not hold it, and no
    unanswered call can still hand it to the kernel.
    """

    def __init__(self, kernel: Kernel) -> None:
        self.held: set[int] = set()
        self._kernel = kernel
        self._orphans: set[int] = set()  # the held inodes that have no name
        self._noticed: list[tuple[list[Call[Any]], list[int]]] = []
        self._released: list[int] = []

    def release(self, ino: int) -> bool:
        """The kernel has forgotten an inode.

        Returns whether the primary is waiting to hear of that.
        """
        self.held.discard(ino)
        if ino not in self._orphans:
            return False
        self._orphans.remove(ino)
        self._released.append(ino)
        return True

    def notice(self, inos: list[int], calls: Calls) -> None:
        """Note new orphans. They are judged once the calls that may still return one have ended."""
        orphans = set(inos)
        self._noticed.append(([c for c in calls.waited_for if _may_return(c, orphans)], inos))

    def linked(self, ino: int) -> None:
        """This mount has given an inode a name, so it is no orphan, even if it was born as one."""
        self._orphans.discard(ino)
        for _, inos in self._noticed:
            if ino in inos:
                inos.remove(ino)

    def have_news(self) -> bool:
        return bool(self._noticed or self._released)

    def take_released(self, calls: Calls) -> list[int]:
        """The orphans to release in the next renewal. The kernel is asked to forget the others."""
        while self._noticed and not any(call in calls.waited_for for call in self._noticed[0][0]):
            for ino in self._noticed.pop(0)[1]:
                if ino in self.held:
                    self._orphans.add(ino)
                    self._kernel.unlinked(ino)
                else:
                    self._released.append(ino)
        # An inode is held again if a link of it succeeded after its caller had left.
        self._orphans.update(ino for ino in self._released if ino in self.held)
        released, self._released = [ino for ino in self._released if ino not in self.held], []
        return released

    def take_orphans(self) -> set[int]:
        """Forget the inodes that are known to have no name, and return them."""
        orphans = self._orphans.union(*(inos for _, inos in self._noticed))
        self._orphans, self._noticed, self._released = set(), [], []
        return orphans


def _may_return(call: Call[Any], inos: set[int]) -> bool:
    """Whether a call may return one of these orphans.

    No other call may delay their release, because it could be waiting for the space that they take.
    """
    message = call.message
    if isinstance(message, Create):
        return message.once.intent is not None and message.once.intent.result in inos
    if isinstance(message, Link):
        return message.source in inos
    if isinstance(message, GetAttr):  # It may be opening a file handle.
        return message.ino in inos
    return isinstance(message, Lookup | List)
