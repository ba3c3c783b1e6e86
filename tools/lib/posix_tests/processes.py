"""Other processes: for the runner to hold a case in, and for cases to contend with."""

import gc
import multiprocessing
import os
import signal
import traceback
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, TypeVar

from tools.lib.posix_tests.checks import Failure, check

T = TypeVar("T")

# Long enough for a call that wrongly does not block to return.
BLOCKED_AFTER = 0.1


def explain(error: BaseException) -> str:
    """One line, with the place in the case."""
    text = str(error) if isinstance(error, Failure) else f"{type(error).__name__}: {error}"
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        path = Path(frame.filename)
        if path.parent.parent.name == "cases":
            return f"{path.name}:{frame.lineno}: {text}"
    return text


def fork(body: Callable[[Connection], None], keep: Sequence[int] = ()) -> tuple[int, Connection]:
    """Run `body` in a child that has a line to us, and of our descriptors only those in `keep`.

    An inherited descriptor would keep its lock, or its unlinked file, alive.
    """
    ours, theirs = multiprocessing.Pipe()
    pid = os.fork()
    if pid == 0:
        try:
            # Inherited objects must not be collected: their descriptors' numbers get reused.
            gc.freeze()
            null = os.open(os.devnull, os.O_RDWR)
            for stream in range(3):
                os.dup2(null, stream)
            low = 3
            for kept in [*sorted([theirs.fileno(), *keep]), os.sysconf("SC_OPEN_MAX")]:
                os.closerange(low, kept)
                low = kept + 1
            body(theirs)
        finally:
            os._exit(0)
    theirs.close()
    return pid, ours


@dataclass(frozen=True)
class _Raised:
    explanation: str


class Actor:
    """A process that runs a generator, one step at a time: up to its next `yield`."""

    def __init__(self, script: Callable[[], Iterator[object]], keep: Sequence[int] = ()) -> None:
        def serve(line: Connection) -> None:
            steps = script()
            while line.recv():
                try:
                    line.send(next(steps))
                except Exception as error:
                    line.send(_Raised(explain(error)))

        self._pid, self._line = fork(serve, keep)

    def begin(self) -> None:
        self._line.send(True)

    def result(self) -> Any:
        value = self._line.recv()
        if isinstance(value, _Raised):
            raise Failure(f"in another process: {value.explanation}")
        return value

    def step(self) -> Any:
        self.begin()
        return self.result()

    def must_be_blocked(self) -> None:
        if self._line.poll(BLOCKED_AFTER):
            self.result()
            raise Failure("a call that must wait has returned")

    def signal(self, number: int) -> None:
        os.kill(self._pid, number)

    def kill(self) -> None:
        self.signal(signal.SIGKILL)
        _, status = os.waitpid(self._pid, 0)
        check(os.WIFSIGNALED(status), "the process had ended before it was killed")


def together(
    jobs: Sequence[Callable[[], T]], meanwhile: Callable[[], None] | None = None
) -> list[T]:
    """Run each job in a process of its own, all at once, and give their results."""

    def script(job: Callable[[], T]) -> Iterator[T]:
        yield job()

    actors = [Actor(partial(script, job)) for job in jobs]
    for actor in actors:
        actor.begin()
    if meanwhile is not None:
        meanwhile()
    results = [actor.result() for actor in actors]
    for actor in actors:
        actor.kill()
    return results


def elsewhere(job: Callable[[], T]) -> T:
    return together([job])[0]


def across(jobs: Sequence[Callable[[int], object]], moment: Callable[[], None]) -> list[int]:
    """Repeat each job, given 0, 1, 2..., from before `moment` until after it. Give the counts."""
    stop_reader, stop_writer = multiprocessing.Pipe(duplex=False)
    least = 10

    def script(job: Callable[[int], object]) -> Iterator[int]:
        job(0)
        yield 1
        count = 1
        while not stop_reader.poll():
            job(count)
            count += 1
        for number in range(count, count + least):
            job(number)
        yield count + least

    actors = [Actor(partial(script, job), keep=[stop_reader.fileno()]) for job in jobs]
    for actor in actors:
        actor.step()
    for actor in actors:
        actor.begin()
    moment()
    stop_writer.close()
    counts = [actor.result() for actor in actors]
    for actor in actors:
        actor.kill()
    return counts
