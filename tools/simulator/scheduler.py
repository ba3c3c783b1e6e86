"""The simulator's only reach into trio's insides: seeding its scheduler, and stopping tasks."""

import contextvars
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import trio
from trio._core import _run
from trio._core._traps import WaitTaskRescheduled
from trio.lowlevel import Abort, Task

OWNER: contextvars.ContextVar[object] = contextvars.ContextVar("owner", default=None)
_SLEEP = WaitTaskRescheduled(lambda _: Abort.FAILED)


@contextmanager
def seeded_scheduling(seed: int) -> Iterator[None]:
    """Let the seed alone decide in which order tasks that are ready together run."""
    switches: dict[str, Any] = vars(_run)
    before = switches["_ALLOW_DETERMINISTIC_SCHEDULING"]
    switches["_ALLOW_DETERMINISTIC_SCHEDULING"] = True
    _run._r.seed(seed)
    try:
        yield
    finally:
        switches["_ALLOW_DETERMINISTIC_SCHEDULING"] = before


class Brake(trio.abc.Instrument):
    """Keeps the tasks of an OWNER from taking another step, even to clean up."""

    def __init__(self) -> None:
        self._stopped: dict[object, list[tuple[Task, Any]]] = {}
        self._closed = False

    def stop(self, owner: object) -> None:
        if self._closed:
            return
        if not self._stopped:
            trio.lowlevel.add_instrument(self)
        self._stopped.setdefault(owner, [])

    def release(self, owner: object) -> None:
        if owner in self._stopped:
            for task, wakening in self._stopped.pop(owner):
                trio.lowlevel.reschedule(task, wakening)
            if not self._stopped:
                trio.lowlevel.remove_instrument(self)

    def close(self) -> None:
        """Let every task go for good, so that it can unwind."""
        self._closed = True
        for owner in list(self._stopped):
            self.release(owner)

    def before_task_step(self, task: Task) -> None:
        waiting = self._stopped.get(task.context.get(OWNER))
        if waiting is not None:
            waiting.append((task, task._next_send))
            task._next_send_fn = lambda _: _SLEEP
