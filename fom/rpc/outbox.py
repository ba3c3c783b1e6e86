"""The frames that a stream could not take yet."""

from collections import deque
from collections.abc import Callable, Sequence

from fom.base.buffer import Buffer
from fom.machine.network import after

FRAME_OVERHEAD = 256  # the bytes of memory that Python needs to keep one frame


class Outbox:
    def __init__(self) -> None:
        self.size = 0
        self._frames: deque[list[Buffer]] = deque()

    @property
    def memory(self) -> int:
        return self.size + FRAME_OVERHEAD * len(self._frames)

    def add(self, parts: Sequence[Buffer], sent: int) -> None:
        """Keep what follows a frame's first `sent` bytes, copying only what could change."""
        rest = [part if _is_constant(part) else bytes(part) for part in after(parts, sent)]
        self.size += sum(map(len, rest))
        self._frames.append(rest)

    def flush(self, send: Callable[[Sequence[Buffer]], int]) -> None:
        """Send until the stream is full."""
        while self._frames:
            sent = send(self._frames[0])
            self.size -= sent
            if rest := after(self._frames[0], sent):
                self._frames[0] = rest
                return
            self._frames.popleft()

    def clear(self) -> None:
        self._frames.clear()
        self.size = 0


def _is_constant(part: Buffer) -> bool:
    if isinstance(part, memoryview):
        # A small view of a large object would keep all of that object alive without counting it.
        return isinstance(part.obj, bytes) and len(part.obj) <= 8 * len(part)
    return isinstance(part, bytes)
