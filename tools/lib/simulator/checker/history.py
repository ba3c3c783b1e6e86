"""What the programs saw, and the few facts about the faults that bear on what they may see."""

import errno
import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import NamedTuple

from tools.lib.simulator.checker.ops import Attributes, FileId, Op

NEVER = math.inf
MAX_SHOWN = 120
_TICK = 1e-9


@dataclass(eq=False)
class RecordedCall:
    """A call that never ended was cancelled, or its mount died. It may still take effect."""

    number: int
    mount: str
    op: Op
    begin: float
    end: float = NEVER
    result: object = None
    error: int = 0
    seen: tuple[Attributes, ...] = ()
    # For a change that `-o writeback` made in memory: when, and when its mount heard of its commit.
    queued: float | None = None
    committed: float = NEVER

    @property
    def succeeded(self) -> bool:
        return self.end != NEVER and not self.error

    @property
    def in_doubt(self) -> bool:
        return self.end == NEVER or self.error == errno.EIO

    def question(self) -> str:
        arguments = ", ".join(show(getattr(self.op, each.name)) for each in fields(self.op))
        return f"call {self.number} on {self.mount}: {type(self.op).__name__}({arguments})"

    def answer(self) -> str:
        if self.end == NEVER:
            return "no answer"
        if self.error:
            return errno.errorcode[self.error]
        parts = [] if self.result is None else [show(self.result)]
        parts += [f"[{a.file} links={a.links} mode={a.mode:o} size={a.size}]" for a in self.seen]
        return " ".join(parts) or "ok"

    def __str__(self) -> str:
        return f"{self.question()} -> {self.answer()}"


class Span(NamedTuple):
    begin: float
    end: float

    def meets(self, call: RecordedCall) -> bool:
        return self.begin <= call.end and call.begin <= self.end


class SessionLoss(NamedTuple):
    """A mount told its programs that their locks, and these descriptors or all, are gone."""

    mount: str
    at: float
    inos: frozenset[int] | None


class Blackout(NamedTuple):
    """Every in-sync copy was without power at `at`. Unsynced changes after `since` may be lost."""

    since: float
    at: float


class Heard(NamedTuple):
    """One change, as a watcher of the whole volume is told of it."""

    action: str
    ino: int
    path: bytes
    old_path: bytes = b""


@dataclass
class Watch:
    mount: str
    heard: list[Heard] = field(default_factory=list)
    missed: bool = False  # it was told that it missed changes, and stopped there
    finished: bool = False  # it read on until after the last change


class TakenSnapshot(NamedTuple):
    name: str
    begin: float  # of its command
    end: float
    instant: float


class Violation(NamedTuple):
    promise: str
    text: str
    at: float
    files: tuple[FileId, ...] = ()


@dataclass
class History:
    clock: Callable[[], float]
    # The longest that a cache may outlive its primary.
    lease: float
    # The shortest time out of touch that can cost a mount its session.
    session: float
    calls: list[RecordedCall] = field(default_factory=list)
    timeouts: dict[str, float] = field(default_factory=dict)
    deaths: dict[str, float] = field(default_factory=dict)
    session_losses: list[SessionLoss] = field(default_factory=list)
    # Per mount: when a fault may have kept it from a primary that was serving.
    outages: dict[str, list[Span]] = field(default_factory=dict)
    blackouts: list[Blackout] = field(default_factory=list)
    full_disks: list[Span] = field(default_factory=list)
    watches: list[Watch] = field(default_factory=list)
    snapshots: list[TakenSnapshot] = field(default_factory=list)
    _last: float = 0.0

    def now(self) -> float:
        """Never the same twice, so that what happened first has the earlier time."""
        self._last = max(self.clock(), self._last + _TICK)
        return self._last

    def begin(self, mount: str, op: Op) -> RecordedCall:
        call = RecordedCall(len(self.calls) + 1, mount, op, self.now())
        self.calls.append(call)
        return call

    def losses_of(self, mount: str, begin: float, end: float) -> list[SessionLoss]:
        return [s for s in self.session_losses if s.mount == mount and begin <= s.at <= end]

    def could_expire_from(self, mount: str, begin: float) -> float:
        """The first time from `begin` on at which the mount has been out of touch for too long."""
        start = reach = -math.inf
        for span in sorted(self.outages.get(mount, [])):
            if span.begin > reach:
                start = span.begin
            reach = max(reach, span.end)
            if reach >= max(begin, start + self.session):
                return max(begin, start + self.session)
        return NEVER


def show(value: object) -> str:
    """Short enough for one line of a trace. Runs of one byte are counted, not spelt out."""
    if isinstance(value, bytes):
        runs = re.sub(rb"(?s)(.)\1{7,}", lambda run: b"%s{%d}" % (run[1], len(run[0])), value)
        text = repr(runs)[1:].replace("\\x00", "0")
    else:
        text = getattr(value, "name", None) or repr(value)
    return text if len(text) <= MAX_SHOWN else f"{text[:40]}...{text[43 - MAX_SHOWN :]}"
