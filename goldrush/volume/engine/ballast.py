"""Holds disk space for the blocks that `fallocate` has reserved, so that nothing else takes it.

A reserved block is a hole in its object. The space for all of them is in one file of the plex, the
ballast, which holds no data. It shrinks just before the plex would run out of space.
"""

import contextlib
import errno
from collections.abc import Callable

import trio

from fom.base.wakeup import Wakeup
from goldrush.protocol.rows import decode_totals
from goldrush.volume.engine.recovery import Recovered
from goldrush.volume.ondisk.disk_io import DiskIo
from goldrush.volume.ondisk.layout import BALLAST
from goldrush.volume.ondisk.limits import MIB

_STEP_BYTES = 64 * MIB  # it grows on the event loop, so by no more than this at a time


class Ballast:
    """Invariant: it never makes the plex run out of space, since the plex counts it as free."""

    def __init__(
        self, io: DiskIo, found: Recovered, overhead: Callable[[int], int], spare: Callable[[], int]
    ) -> None:
        """`overhead` is what else it takes to write so many bytes, and `spare` the unused space."""
        self.reserved_bytes = _reserved_bytes(found.totals)
        self.size = found.ballast_bytes
        self._io = io
        self._overhead = overhead
        self._spare = spare
        self._wakeup = Wakeup()
        self._supported = True

    def follow(self, totals: bytes | None) -> None:
        """Take note of the volume's totals row, and begin to grow at once if it asks for more."""
        before = self.reserved_bytes
        self.reserved_bytes = _reserved_bytes(totals)
        if self.reserved_bytes > before and self._grow():
            self._wakeup.schedule()

    def give(self, needed: int) -> None:
        """Shrink until the disk has this many bytes free, or the ballast is gone."""
        try:
            lacking = needed - self._io.folder.space()[1]
        except OSError as error:
            raise self._io.fail(error) from error
        if lacking > 0:
            self._resize(max(self.size - lacking, 0))

    def settle(self) -> None:
        """After a start or a checkpoint, shrink or grow to what the remaining reservations need."""
        if self.size > self._wanted():
            self._resize(self._wanted())
        elif self.size < self._wanted():
            self._wakeup.schedule()

    async def run(self) -> None:
        self.settle()
        while True:
            await self._wakeup.wait_scheduled()
            while self._grow():
                await trio.lowlevel.checkpoint()

    def _wanted(self) -> int:
        return self.reserved_bytes and self.reserved_bytes + self._overhead(self.reserved_bytes)

    def _grow(self) -> bool:
        """Take one step, and return whether to take another."""
        step = min(self._wanted() - self.size, self._spare(), _STEP_BYTES)
        return (
            self._supported and step > 0 and self._resize(self.size + step) and step == _STEP_BYTES
        )

    def _resize(self, size: int) -> bool:
        try:
            with contextlib.closing(self._io.folder.open(BALLAST, create=True)) as file:
                file.allocate(size)
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EOPNOTSUPP):
                raise self._io.fail(error) from error
            self._supported = error.errno != errno.EOPNOTSUPP
            return False
        self.size = size
        return True


def _reserved_bytes(totals: bytes | None) -> int:
    return decode_totals(totals).reserved_bytes if totals else 0
