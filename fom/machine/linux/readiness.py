"""Calls back while a descriptor is readable, without a turn of trio's scheduler.

Waking a task for each message costs about a quarter of a small call. So we replace the epoll object
of trio's I/O manager with a `_Poller`. That has an epoll of its own, which holds the watched
descriptors and also trio's epoll. When trio polls, the `_Poller` runs our callbacks in a loop, and
returns only when trio has I/O, a runnable task or a nearer deadline.

This needs trio's private `GLOBAL_RUN_CONTEXT.runner`, and its `runq`, `deadlines` and
`io_manager._epoll`. No other module of `fom` uses trio's private parts. They are the reason why
trio's version is pinned; run `tests/fom/machine/test_readiness.py` before raising it.
"""

import select
from collections.abc import Callable
from time import monotonic
from typing import Any

import trio
from trio.lowlevel import Abort

from fom.machine.linux.busy_poll import BusyPoll


class ReadinessWatch:
    """Runs `ready` outside any task, for as long as `run` does. It must not block."""

    def __init__(self, fd: int, ready: Callable[[], None]) -> None:
        self.ready = ready
        self.error: BaseException | None = None
        self._fd = fd
        self._waiting: tuple[_Poller, trio.lowlevel.Task] | None = None

    async def run(self) -> None:
        """Return after `stop`, or raise what `ready` raised."""
        poller = _this_poller()
        poller.add(self._fd, self)
        self._waiting = poller, trio.lowlevel.current_task()

        def abort(_: object) -> Abort:
            self._waiting = None
            poller.remove(self._fd)
            return Abort.SUCCEEDED

        try:
            await trio.lowlevel.wait_task_rescheduled(abort)
        finally:
            if self.error is not None:  # even if it cancelled this task first
                raise self.error

    def stop(self) -> None:
        """Stop watching. This must be called before the descriptor is closed."""
        if self._waiting is not None:
            (poller, task), self._waiting = self._waiting, None
            poller.remove(self._fd)
            trio.lowlevel.reschedule(task)


class _Poller:
    """Takes the place of trio's epoll object, and has the methods that trio calls on it."""

    def __init__(self, runner: Any) -> None:
        if runner.is_guest:  # which polls in another thread, where no callback may run
            raise RuntimeError("fom cannot run in trio's guest mode; start it with trio.run")
        self._runnable = runner.runq
        self._next_deadline = runner.deadlines.next_deadline
        self._inner: select.epoll = runner.io_manager._epoll
        self._inner_fd = self._inner.fileno()
        self._epoll = select.epoll()
        self._epoll.register(self._inner_fd, select.EPOLLIN)
        self._wait = BusyPoll(self._epoll).wait
        self._watches: dict[int, ReadinessWatch] = {}
        self.register, self.modify = self._inner.register, self._inner.modify
        self.unregister = self._inner.unregister

    def add(self, fd: int, watch: ReadinessWatch) -> None:
        self._epoll.register(fd, select.EPOLLIN)
        self._watches[fd] = watch

    def remove(self, fd: int) -> None:
        del self._watches[fd]
        self._epoll.unregister(fd)

    def poll(self, timeout: float, most: int) -> list[tuple[int, int]]:
        deadline, end = self._next_deadline(), monotonic() + timeout
        while True:
            for_trio = False
            for fd, _ in self._wait(timeout):
                if fd == self._inner_fd:
                    for_trio = True
                elif (watch := self._watches.get(fd)) is not None:
                    try:
                        watch.ready()
                    except BaseException as error:
                        watch.error = error
                        watch.stop()
            if for_trio:
                return self._inner.poll(0, most)
            if self._runnable or self._next_deadline() < deadline:
                return []
            if (timeout := end - monotonic()) <= 0:
                return []

    def close(self) -> None:
        self._epoll.close()
        self._inner.close()


def _this_poller() -> _Poller:
    runner: Any = trio._core._run.GLOBAL_RUN_CONTEXT.runner
    poller = runner.io_manager._epoll
    if not isinstance(poller, _Poller):
        poller = runner.io_manager._epoll = _Poller(runner)
    return poller
