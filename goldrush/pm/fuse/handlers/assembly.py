"""Puts the handlers of one volume's mount together."""

import trio

from goldrush.pm.fuse.handlers.interrupts import Interrupts
from goldrush.pm.fuse.handlers.late_writes import LateWrites
from goldrush.pm.fuse.handlers.locking import Locking
from goldrush.pm.fuse.handlers.operations import Operations
from goldrush.pm.fuse.handlers.writes import Writes
from goldrush.pm.fuse.handlers.xattrs import Xattrs
from goldrush.pm.fuse.kernel_cache.cache import KernelCache
from goldrush.pm.fuse.transport.channel import Channel
from goldrush.pm.fuse.transport.dispatcher import Dispatcher, Handler
from goldrush.pm.fuse.transport.requests import InterruptRequest
from goldrush.pm.fuse.transport.slots import Slot
from goldrush.pm.fuse.transport.wire import Opcode


class Handlers:
    """The `table` of handlers by opcode, and the dispatcher's `Hooks`."""

    def __init__(
        self, channel: Channel, dispatcher: Dispatcher, cache: KernelCache, nursery: trio.Nursery
    ) -> None:
        """This also takes up the work that an earlier process left: late writes, then unlocks."""
        self._pm = cache.pm
        self.late_writes = LateWrites(channel, nursery)
        self._interrupts = Interrupts(dispatcher, nursery, self.late_writes, cache.change_in_doubt)
        self.late = self.late_writes.pending
        self.errno_of = self._interrupts.errno_of
        writes = Writes(channel, cache, self._interrupts)
        writes.resume()
        locking = Locking(channel, cache, self._interrupts)
        locking.resume()
        self.table: dict[int, Handler] = {
            Opcode.INTERRUPT: Handler(
                InterruptRequest, self._interrupts.interrupt, waits=False, replies=False
            ),
            **Operations(cache, writes).handlers(),
            **locking.handlers(),
            **Xattrs(channel, cache).handlers(),
        }

    async def wait_for_late(self) -> None:
        await self.late_writes.wait()

    def resumed(self, slot: Slot) -> None:
        if slot.is_interrupted:
            self._interrupts.signalled(slot.unique)

    def resumed_request_ended(self, unique: int) -> None:
        self._pm.release_inherited(unique)
