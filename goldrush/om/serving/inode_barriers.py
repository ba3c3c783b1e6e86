"""Inodes that may not be changed just now, and the changes that queue for them."""

from collections.abc import Callable, Iterable


class InodeBarriers:
    """A barrier is closed during a recall, while an intent is on offer, and during a repair."""

    def __init__(self) -> None:
        self.closed: dict[int, int] = {}  # ino -> the number of reasons why it is closed
        self._queues: dict[int, list[Callable[[], None]]] = {}

    def close(self, ino: int) -> None:
        self.closed[ino] = self.closed.get(ino, 0) + 1

    def open(self, inos: Iterable[int], first: Callable[[], None] | None = None) -> None:
        """Undo a `close` of each, and let `first` and then those that queued try again."""
        woken = [first] if first else []
        for ino in inos:
            self.closed[ino] -= 1
            if not self.closed[ino]:
                del self.closed[ino]
                woken += self._queues.pop(ino, ())
        for retry in woken:
            retry()

    def first_closed(self, inos: Iterable[int]) -> int | None:
        if self.closed:
            for ino in inos:
                if ino in self.closed:
                    return ino
        return None

    def queue(self, ino: int, retry: Callable[[], None]) -> None:
        self._queues.setdefault(ino, []).append(retry)
