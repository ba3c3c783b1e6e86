"""Lets tasks wait for a change, a condition or a callback."""

import math
from collections.abc import Callable

import trio


class Wakeup:
    """Wakes every task that is waiting for something to change.

    It does not remember a `notify` that came while nobody waited. So check your condition and then
    wait, with no await between the two, or let `until` do both.

    It is built on trio's public `ParkingLot`, because a `trio.Event` cannot be used twice.

    A single background task that has no condition to check uses `schedule` and `wait_scheduled`
    instead. Those do remember a request that is made while the task is busy.
    """

    def __init__(self) -> None:
        self._lot = trio.lowlevel.ParkingLot()
        self._due = math.inf
        self._timer: trio.CancelScope | None = None

    async def wait(self) -> None:
        await self._lot.park()

    async def until(self, condition: Callable[[], object]) -> None:
        while not condition():
            await self._lot.park()

    def notify(self) -> None:
        if self._lot:
            self._lot.unpark_all()

    def schedule(self, delay: float = 0.0) -> None:
        """End the current or the next `wait_scheduled`, now or after `delay` seconds.

        A delay is ignored while an earlier request is pending, so it cannot put that one off.
        """
        if not delay:
            if not self._lot.unpark():  # which is much cheaper than a cancellation
                self._due = -math.inf
        elif self._due == math.inf:
            self._due = trio.current_time() + delay
            if self._timer is not None:
                self._timer.deadline = self._due

    async def wait_scheduled(self) -> None:
        with trio.CancelScope(deadline=self._due) as self._timer:
            await self._lot.park()
        self._due, self._timer = math.inf, None


async def called_back(when: Callable[[Callable[[], None]], None]) -> None:
    """Wait for the callback of one of the `when_...` methods."""
    event = trio.Event()
    when(event.set)
    await event.wait()
