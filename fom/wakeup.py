"""Lets any number of tasks wait for the next change of something."""

import trio


class Wakeup:
    """It remembers nothing: check your condition, then wait, with no await between the two."""

    def __init__(self) -> None:
        self._lot = trio.lowlevel.ParkingLot()

    async def wait(self) -> None:
        await self._lot.park()

    def notify(self) -> None:
        if self._lot:
            self._lot.unpark_all()
