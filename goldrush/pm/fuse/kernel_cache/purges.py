"""Drops a file's pages from the kernel's cache, which is called a purge, and sets its size."""

from collections.abc import Callable
from time import monotonic
from typing import NamedTuple

import trio

from goldrush.pm.fuse.kernel_cache.nodes import Node
from goldrush.pm.fuse.transport.callers import is_runnable
from goldrush.pm.fuse.transport.channel import Channel

PURGE_WAIT_SECONDS = 0.05  # how long another mount's change waits for a purge here
READER_WAIT_SECONDS = 0.02  # how long a thread may take to copy out a page that it was given
_POLL_SECONDS = 0.001


class NewEnd(NamedTuple):
    """The end of a file that has grown."""

    size: int
    last_byte: bytes
    counter: int  # the inode's counter when it had this size


class Purges:
    """Runs purges in threads, since they wait for page locks.

    Its invariant is that the kernel never has a file's new size together with the old last page,
    whose tail it has filled with zeros. It would pass those zeros off as the new bytes.
    """

    def __init__(self, channel: Channel, nursery: trio.Nursery) -> None:
        self.running: dict[Node, trio.Event] = {}  # each node's latest purge, while it runs
        self._channel = channel
        self._nursery = nursery
        self._threads = trio.CapacityLimiter(64)

    def start(self, node: Node, end: NewEnd | None = None) -> trio.Event:
        """Purge a whole file, after any earlier purge of it, and extend it to `end` if given."""
        node.has_pages = node.pages_stale = False
        node.attrs_valid_until = 0.0
        earlier = self.running.get(node)
        finished = self.running[node] = trio.Event()

        async def purge() -> None:
            if earlier is not None:
                await earlier.wait()
            # A purge would make the kernel take a short read for zeros, not for the file's end.
            with trio.move_on_after(PURGE_WAIT_SECONDS):
                while node.reads:
                    await trio.sleep(_POLL_SECONDS)
            if end is not None:
                await self._extend(node, end)
            else:
                await self.in_thread(lambda: self._channel.drop_pages(node.ino))
            finished.set()
            if self.running[node] is finished:
                del self.running[node]

        self._nursery.start_soon(purge)
        return finished

    async def drop_range(self, node: Node, offset: int, length: int) -> None:
        """Purge the pages of a range. The kernel first writes back any that a mapping changed."""
        await self.in_thread(lambda: self._channel.drop_pages(node.ino, offset, length))

    async def wait_for_readers(self, node: Node, size: int) -> None:
        """Let the threads that were just given a last page use it, before the file gets this size.

        The kernel looks at the size only after a thread has its page. That thread was woken by our
        reply, so it has used the page if it is asleep again, or if it has made another request.
        """
        for pid, (end, at) in list(node.short_reads.items()):
            while end < size and pid in node.short_reads:
                if monotonic() > at + READER_WAIT_SECONDS or not is_runnable(pid):
                    break
                await trio.sleep(_POLL_SECONDS)

    async def in_thread(self, work: Callable[[], None]) -> None:
        await trio.to_thread.run_sync(work, abandon_on_cancel=True, limiter=self._threads)

    async def _extend(self, node: Node, end: NewEnd) -> None:
        """Storing a file's last byte sets its size for certain, while a reply may be discarded."""
        await self.wait_for_readers(node, end.size)
        known = node.kernel_attrs
        has_shrunk = known.counter > end.counter and known.size < end.size

        def work() -> None:
            self._channel.drop_pages(node.ino)
            if not has_shrunk:
                self._channel.store(node.ino, end.size - 1, end.last_byte)
                self._channel.drop_pages(node.ino, end.size - 1, 1)

        await self.in_thread(work)
        if not has_shrunk and node.kernel_attrs.counter <= max(known.counter, end.counter):
            node.min_size = max(node.min_size, end.size)
