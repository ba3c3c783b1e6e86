"""Counts each answered call: always by kind, and by mount and file only while someone looks."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable

from fom.model.traffic import LATENCY_BOUNDS, CallTally, Traffic
from goldrush.protocol import calls
from goldrush.protocol.activity import Rates

MAX_FILES = 20_000  # in one window; the calls on any others are counted together
OTHER_FILES = -1


class Tally:
    """The calls of one mount, or on one file, in one window."""

    __slots__ = ("calls", "longest", "read_bytes", "seconds", "written_bytes")

    def __init__(self) -> None:
        self.calls = self.read_bytes = self.written_bytes = 0
        self.seconds = self.longest = 0.0

    def add(self, seconds: float, read_bytes: int, written_bytes: int) -> None:
        self.calls += 1
        self.seconds += seconds
        self.longest = max(self.longest, seconds)
        self.read_bytes += read_bytes
        self.written_bytes += written_bytes

    def rates(self, window_seconds: float) -> Rates:
        if not (self.calls and window_seconds):
            return Rates()
        counts = (self.calls, self.read_bytes, self.written_bytes)
        calls, read, written = (round(count / window_seconds, 2) for count in counts)
        return Rates(calls, read, written, self.seconds / self.calls, self.longest)


class Window:
    """The time for which one operator looks."""

    def __init__(self, began: float) -> None:
        self.began = began
        self.total = Tally()
        self.sessions: defaultdict[int, Tally] = defaultdict(Tally)
        self.files: defaultdict[int, Tally] = defaultdict(Tally)

    def add(self, session: int, ino: int, seconds: float, read: int, written: int) -> None:
        self.total.add(seconds, read, written)
        self.sessions[session].add(seconds, read, written)
        if ino:
            has_room = ino in self.files or len(self.files) < MAX_FILES
            self.files[ino if has_room else OTHER_FILES].add(seconds, read, written)


class Meter:
    """Lives as long as the plex. `note` is on the path of every call, so it is kept short."""

    def __init__(self, now: Callable[[], float]) -> None:
        self.windows: list[Window] = []
        self._now = now
        self._by_kind: defaultdict[str, CallTally] = defaultdict(CallTally)
        self._by_type: dict[type, CallTally] = {}

    def note(self, session: int, message: object, arrived: float, read: int, written: int) -> None:
        seconds = self._now() - arrived
        try:
            tally = self._by_type[type(message)]
        except KeyError:
            tally = self._by_type[type(message)] = self._by_kind[kind_of(type(message))]
        tally.buckets[bisect_left(LATENCY_BOUNDS, seconds)] += 1
        tally.seconds += seconds
        if read or written:
            tally.read_bytes += read
            tally.written_bytes += written
        for window in self.windows:
            ino = getattr(getattr(message, "lock", message), "ino", 0)
            window.add(session, ino, seconds, read, written)

    def traffic(self) -> Traffic:
        return {kind: CallTally().plus(tally) for kind, tally in self._by_kind.items()}


def kind_of(message: type) -> str:
    """The few kinds by which latency is told apart."""
    for kind, classes in (
        ("read", (calls.Read, calls.ReadSmall)),
        ("write", (calls.Write, calls.Append)),
        ("sync", (calls.Sync,)),
        ("lock", (calls.SetLock, calls.LowerLock, calls.TestLock)),
        ("change", (calls.Change,)),
    ):
        if issubclass(message, classes):
            return kind
    return "query"
