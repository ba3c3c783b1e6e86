"""Two ways to wait: for a condition, and for a callback."""

from collections.abc import Callable

import trio

from fom.wakeup import Wakeup


class Bell(Wakeup):
    async def until(self, condition: Callable[[], object]) -> None:
        while not condition():
            await self.wait()


async def called_back(when: Callable[[Callable[[], None]], None]) -> None:
    """Wait for one of the `when_...` methods."""
    event = trio.Event()
    when(event.set)
    await event.wait()
