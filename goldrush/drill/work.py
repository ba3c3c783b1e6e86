"""The calls that one worker makes. Each is timed, and checked against the earlier ones."""

import contextlib
import errno
import os
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

from goldrush.drill.layout import format_line, name_prefix
from goldrush.drill.messages import Promised, WorkProgress
from goldrush.drill.tally import Harm, HarmTally

REPORT_EVERY = 0.05
# A mount that fails every call at once must not make the worker spin.
PAUSE_AFTER_ERROR = 0.01


class Step(NamedTuple):
    name: str
    call: Callable[[], object]
    leaves: frozenset[str]


class Round:
    """One pass over every kind of name change, on names that are never used again.

    Each call needs the one before it and fails if it runs twice, so neither fault can hide.
    """

    def __init__(self, prefix: str) -> None:
        self.folder = folder = f"{prefix}-folder"
        self.file = file = f"{prefix}-file"
        self.link = link = f"{prefix}-link"
        self.moved = moved = f"{folder}/moved"
        self._inode = 0
        self.build = [
            Step("mkdir", lambda: os.mkdir(folder), frozenset({folder})),
            Step("create", self._create, frozenset({folder, file})),
            Step("link", lambda: os.link(file, link), frozenset({folder, file, link})),
            Step("rename", lambda: os.rename(link, moved), frozenset({folder, file, moved})),
            Step("stat", self._stat, frozenset({folder, file, moved})),
        ]
        self.take_down = [
            Step("unlink", lambda: os.unlink(file), frozenset({folder, moved})),
            Step("unlink", lambda: os.unlink(moved), frozenset({folder})),
            Step("rmdir", lambda: os.rmdir(folder), frozenset()),
        ]

    def _create(self) -> None:
        fd = os.open(self.file, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o644)
        try:
            self._inode = os.fstat(fd).st_ino
        finally:
            os.close(fd)

    def _stat(self) -> None:
        seen = os.lstat(self.moved)
        if (seen.st_ino, seen.st_nlink) != (self._inode, 2):
            raise OSError(
                f"inode {seen.st_ino} with {seen.st_nlink} links, not inode {self._inode} with 2"
            )

    def present(self) -> frozenset[str]:
        found = set()
        for name in (self.folder, self.file, self.link, self.moved):
            with contextlib.suppress(FileNotFoundError):
                os.lstat(name)
                found.add(name)
        return frozenset(found)

    def clear(self) -> None:
        for name in (self.file, self.link, self.moved):
            with contextlib.suppress(FileNotFoundError):
                os.unlink(name)
        with contextlib.suppress(FileNotFoundError):
            os.rmdir(self.folder)


def diagnose(
    error: OSError, before: frozenset[str], after: frozenset[str], present: frozenset[str]
) -> Harm:
    """Tell from the names that a failed call left whether more went wrong than that call."""
    if present == before:
        return Harm.ERROR
    if present != after:
        return Harm.LOST
    return Harm.DOUBLED if error.errno in (errno.EEXIST, errno.ENOENT) else Harm.ERROR


class Work:
    """Works in the current folder, and appends a numbered line before each name change."""

    def __init__(self, worker: int, shared_fd: int, report: Callable[[WorkProgress], None]) -> None:
        self._shared_fd = shared_fd
        self._report = report
        self._tally = HarmTally()
        self._promised = Promised(worker)
        self._rounds = 0
        self._round_began = 0.0
        self._reported = 0.0
        self._names_known = True

    def run(self, should_stop: Callable[[], bool]) -> None:
        while not should_stop():
            began = time.monotonic()
            current = self._next_round()
            self._play(current, current.build + current.take_down)
            self._round_began = began
        # The last round is left standing, so that the audit has names to find on every mount.
        last = self._next_round()
        names = self._play(last, last.build)
        with contextlib.suppress(OSError), self._call("close"):
            os.close(self._shared_fd)
        if self._names_known:
            self._promised.names = sorted(names)
        self._send()

    def _next_round(self) -> Round:
        self._rounds += 1
        return Round(f"{name_prefix(self._promised.worker)}{self._rounds}")

    def _play(self, current: Round, steps: list[Step]) -> frozenset[str]:
        names: frozenset[str] = frozenset()
        for step in steps:
            self._append()
            try:
                with self._call(step.name):
                    step.call()
            except OSError as error:
                self._abandon(current, step, names, error)
                return frozenset()
            names = step.leaves
        return names

    def _abandon(self, current: Round, step: Step, before: frozenset[str], error: OSError) -> None:
        try:
            present = current.present()
            harm = diagnose(error, before, step.leaves, present)
            if harm is not Harm.ERROR:
                found = f"before {step.name} there was {sorted(before)}, now {sorted(present)}"
                self._tally.note(harm, found)
            current.clear()
        except OSError:
            self._names_known = False

    def _append(self) -> None:
        number = self._promised.lines
        line = format_line(self._promised.worker, number)
        try:
            with self._call("append"):
                written = os.write(self._shared_fd, line)
                if written != len(line):
                    raise OSError(f"wrote {written} of {len(line)} bytes")
        except OSError:
            self._promised.failed_lines.append(number)
        self._promised.lines += 1
        if time.monotonic() - self._reported >= REPORT_EVERY:
            self._send()

    @contextlib.contextmanager
    def _call(self, name: str) -> Iterator[None]:
        self._tally.calls += 1
        began = time.monotonic()
        try:
            try:
                yield
            finally:
                self._tally.time(name, time.monotonic() - began)
        except OSError as error:
            self._tally.note(Harm.ERROR, f"{name}: {error}")
            time.sleep(PAUSE_AFTER_ERROR)
            raise

    def _send(self) -> None:
        self._report(WorkProgress(self._tally, self._promised, self._round_began))
        self._tally = HarmTally()
        self._promised.failed_lines = []
        self._reported = time.monotonic()
