"""The simulator's only reach into trio's insides: its scheduler's order, idling and steps."""

import contextvars
from collections.abc import Callable, Iterator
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


@contextmanager
def when_idle(clock: trio.abc.Clock, advance: Callable[[float], bool]) -> Iterator[None]:
    """Where trio would sleep until a deadline, call `advance`, which says whether it moved on."""
    runner = _run.GLOBAL_RUN_CONTEXT.runner
    usual = clock.deadline_to_sleep_time

    def sleep_time(deadline: float) -> float:
        # `wait_all_tasks_blocked` must return before any time passes.
        return 0.0 if not runner.waiting_for_idle and advance(deadline) else usual(deadline)

    vars(clock)["deadline_to_sleep_time"] = sleep_time
    try:
        yield
    finally:
        del vars(clock)["deadline_to_sleep_time"]


class TaskSuspender(trio.abc.Instrument):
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
