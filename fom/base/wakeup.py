"""Lets tasks wait for a change, a condition or a callback."""

from collections.abc import Callable

import trio


class Wakeup:
    """Wakes every task that waits for the next change of something.

    It keeps no memory of `notify`. So check your condition and then wait, with no await between
    the two, or let `until` do both.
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
