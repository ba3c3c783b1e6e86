"""What happened in a world, kept cheaply and put into words only when someone reads it."""

import logging
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager

import trio

from tools.lib.simulator.world.scheduler import OWNER

MAX_FRAMES = 20_000


class Trace:
    def __init__(self) -> None:
        self._count = 0
        self._notes: list[tuple[int, float, object]] = []
        self._frames: deque[tuple[int, float, object]] = deque(maxlen=MAX_FRAMES)

    def note(self, text: str) -> None:
        """Record a fault or a remark. These are all kept, while old frames are forgotten."""
        self._count += 1
        self._notes.append((self._count, trio.current_time(), text))

    def frame(self, frame: object) -> None:
        self._count += 1
        self._frames.append((self._count, trio.current_time(), frame))

    def render(self, frames: int = 200, without: tuple[str, ...] = ()) -> str:
        """Every note, and the last frames whose lines have none of the words in `without`."""
        lines = [(order, when, f"** {text}") for order, when, text in self._notes]
        for order, when, frame in reversed(self._frames):
            if len(lines) - len(self._notes) == frames:
                break
            line = f"   {frame}"
            if not any(word in line for word in without):
                lines.append((order, when, line))
        return "\n".join(f"{when:11.6f} {line}" for _, when, line in sorted(lines))


class _TraceHandler(logging.Handler):
    def __init__(self, trace: Trace) -> None:
        super().__init__()
        self._trace = trace

    def emit(self, record: logging.LogRecord) -> None:
        process = OWNER.get()
        if getattr(process, "alive", True):
            self._trace.note(f"{getattr(process, 'name', 'the test')} logs: {record.getMessage()}")


@contextmanager
def logs_into(trace: Trace) -> Iterator[None]:
    """Note what each process logs."""
    root, handler = logging.getLogger(), _TraceHandler(trace)
    level = root.level
    root.setLevel(logging.INFO)
    root.addHandler(handler)
    try:
        yield
    finally:
        root.removeHandler(handler)
        root.setLevel(level)
