"""One FUSE mount of the serving process, and the files that let it outlive that process."""

import mmap
import os
import select
from collections.abc import Awaitable, Callable, Mapping
from pathlib import Path

import trio

from fom.base.errors import UserError
from goldrush.pm.fuse.mount import mountpoint
from goldrush.pm.fuse.mount.daemon import as_word
from goldrush.pm.fuse.mount.server import ServingProcess
from goldrush.pm.fuse.transport import wire
from goldrush.pm.fuse.transport._shim import memory_file
from goldrush.pm.fuse.transport.channel import READ_AHEAD_BYTES, Channel
from goldrush.pm.fuse.transport.dispatcher import Dispatcher, Handler, Hooks
from goldrush.pm.fuse.transport.requests import FuseRequest, InitRequest
from goldrush.pm.fuse.transport.wire import Opcode
from goldrush.pm.restart.log import RestartLog
from goldrush.pm.restart.notes import Negotiated


class KernelConnection:
    """The supervisor holds its files as `mount NUMBER DEVICE VOLUME`.

    They are the descriptor of /dev/fuse, the restart log, and one more that its owner may add.
    """

    mounted: mountpoint.Mounted

    def __init__(self, process: ServingProcess, volume: str, path: Path, kept: str) -> None:
        """`kept` is that name, if an earlier process has made the mount."""
        self._process = process
        self._volume = volume
        self._name = kept
        self.is_inherited = bool(self._name)
        self._is_ended = False
        if self.is_inherited:
            fd, *self._files = process.supervision.files[self._name]
            _, number, device, _ = self._name.split()
            self.mounted = mountpoint.Mounted(path, device, volume, True)
        else:
            self._files = [memory_file("goldrush-restart-log")]
            os.ftruncate(self._files[0], mmap.PAGESIZE)
        self.log = RestartLog(mmap.mmap(self._files[0], 0))
        self.channel = Channel(self.log)
        self.log.sources.append(lambda: [self.channel.as_note()])
        self.dispatcher = Dispatcher(self.channel, process.slots)
        if self.is_inherited:
            self.channel.connect(fd, int(number))
            self.log.recover(self.dispatcher.inherit())
            for note in self.log.inherited:
                if isinstance(note, Negotiated):
                    self.channel.agree(note.minor, note.features)
                    self.channel.has_acls = note.has_acls

    @property
    def was_mounted(self) -> bool:
        return bool(self._name)

    @property
    def is_over(self) -> bool:
        """Whether no later process will serve it."""
        return self._is_ended or not self._name

    def extra_file(self, make: Callable[[], int]) -> int:
        if not self.is_inherited:
            self._files.append(make())
        return self._files[1]

    async def mount(self, mount: Callable[[], Awaitable[tuple[mountpoint.Mounted, int]]]) -> None:
        self.mounted, fd = await mount()
        self.channel.connect(fd, self._process.new_number())
        self._name = f"mount {self.channel.number} {self.mounted.device} {as_word(self._volume)}"
        self._process.supervision.keep(self._name, fd, *self._files)

    async def serve(
        self, handlers: Mapping[int, Handler], hooks: Hooks, mounted: Callable[[], Awaitable[None]]
    ) -> None:
        """Answer requests until it is unmounted. `mounted` runs once it is ready."""
        handlers = {
            Opcode.INIT: Handler(InitRequest, self.channel.negotiate, waits=False),
            Opcode.DESTROY: Handler(FuseRequest, _nothing),
            **handlers,
        }

        async def when_negotiated() -> None:
            await self.channel.negotiated.wait()
            if (minor := self.channel.minor) < wire.OLDEST_MINOR:
                raise UserError(
                    f"this kernel's FUSE is too old (7.{minor}); use Linux 5.11 or later"
                )
            mountpoint.widen_read_ahead(self.mounted, READ_AHEAD_BYTES)
            await mounted()

        await trio.lowlevel.checkpoint()  # The unlocks that the last process owed go first.
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self.ending_on_user_error, when_negotiated)
            await self.dispatcher.run(handlers, hooks)
            self.end()
            nursery.cancel_scope.cancel()

    async def ending_on_user_error(self, work: Callable[[], Awaitable[None]]) -> None:
        try:
            await work()
        except UserError:
            self.end()
            raise

    async def cancel_at_end(self, scope: trio.CancelScope) -> None:
        await self._process.ending.wait()
        self.end()
        scope.cancel()

    def end(self) -> None:
        """Take the mount away, if it is still there. Its waiting calls fail."""
        if not self._is_ended and self._name and not _is_disconnected(self.channel.fd):
            self._process.unmount(self.mounted)
        self._is_ended = True

    def close(self) -> None:
        self.channel.disconnect()
        self.dispatcher.release_all()
        self.log.memory.close()
        if self._name:
            self._process.supervision.drop(self._name)
        else:
            for fd in self._files:
                os.close(fd)


async def _nothing(_: FuseRequest) -> None:
    pass


def _is_disconnected(fd: int) -> bool:
    poll = select.poll()
    poll.register(fd, 0)
    return bool(poll.poll(0))
