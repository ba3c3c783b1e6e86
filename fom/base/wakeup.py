"""Lets tasks wait for a change, a condition or a callback."""

from collections.abc import Callable

import trio


class Wakeup:
    """Wakes every task that is waiting for something to change.

    It does not remember a `notify` that came while nobody waited. So check your condition and then
    wait, with no await between the two, or let `until` do both.

    It is built on trio's public `ParkingLot`, because a `trio.Event` cannot be used twice.
    """

    def __init__(self) -> None:
        self._lot = trio.lowlevel.ParkingLot()

    async def wait(self) -> None:
        await self._lot.park()

    async def until(self, condition: Callable[[], object]) -> None:
        while not condition():
            await self._lot.park()

    def notify(self) -> None:
        if self._lot:
            self._lot.unpark_all()


async def called_back(when: Callable[[Callable[[], None]], None]) -> None:
    """Wait for the callback of one of the `when_...` methods."""
    event = trio.Event()
    when(event.set)
    await event.wait()
