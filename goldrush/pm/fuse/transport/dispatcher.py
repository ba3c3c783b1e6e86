"""Reads requests and runs their handlers, and switches tasks only to wait for a server.

Waking a task costs more than most handlers do. So a loop that has just answered reads the next
request itself, and an idle loop is woken only when a request is waiting.
"""

import errno
from collections.abc import Awaitable, Callable, Mapping
from typing import Any, NamedTuple, Protocol

import trio
from trio.lowlevel import Abort, Task, current_task

from fom.machine.linux.readiness import ReadinessWatch
from goldrush.pm.fuse.transport._shim import read_request
from goldrush.pm.fuse.transport.channel import Channel
from goldrush.pm.fuse.transport.requests import FuseRequest
from goldrush.pm.fuse.transport.slots import Slot, Slots
from goldrush.pm.fuse.transport.wire import Opcode
from goldrush.pm.restart.log import REQUEST
from goldrush.protocol.calls import CallError

MAX_IDLE_LOOPS = 32
MAX_REQUESTS_IN_A_ROW = 16  # then other tasks get their turn


class Handler(NamedTuple):
    """How the requests of one opcode are parsed and handled.

    `work` returns the body of the reply, or raises CallError. No await may come between its noting
    what the reply will tell the kernel, and its return.
    """

    kind: type[FuseRequest]
    work: Callable[[Any], Awaitable[bytes | None]]
    waits: bool = True  # whether it starts only after the late writes
    replies: bool = True  # False if no reply is owed, or `work` sends it


class Hooks(Protocol):
    """What the dispatcher asks the handlers' side about any request."""

    @property
    def late(self) -> Mapping[Any, int]:
        """The late writes. It is always the same object."""

    async def wait_for_late(self) -> None: ...

    def errno_of(self, error: Exception, /) -> int: ...

    def resumed(self, slot: Slot) -> None:
        """An earlier process's request is being handled again."""

    def resumed_request_ended(self, unique: int) -> None: ...


async def _unknown(request: FuseRequest) -> None:
    raise CallError(errno.ENOSYS)


_FORGETS = (Opcode.FORGET, Opcode.BATCH_FORGET)
_UNKNOWN = Handler(FuseRequest, _unknown, waits=False)


class Dispatcher:
    """Runs one loop for each request that is being handled, and keeps some idle ones.

    Its invariant is that a waiting request is always read, however many handlers are blocked. An
    unlock or an interrupt therefore always gets in.
    """

    _nursery: trio.Nursery
    _handlers: Mapping[int, Handler]
    _hooks: Hooks

    def __init__(self, channel: Channel, slots: Slots) -> None:
        self.running: dict[int, Slot] = {}  # the requests that are being handled, by number
        self.was_woken = False  # whether a request has come since this was last cleared
        self._channel = channel
        self._slots = slots
        self._idle: list[Task] = []
        self._in_a_row = 0
        self._inherited: list[Slot] = []

    def inherit(self) -> set[int]:
        """Take the requests that an earlier process read and did not finish. Return their numbers.

        It may have died just after a reply, so the kernel is asked which ones it still waits for.
        """
        for slot in self._slots.inherited(self._channel.number):
            if slot.opcode in _FORGETS or self._channel.awaits_reply(slot.unique):
                self._inherited.append(slot)
            else:
                self._slots.release(slot)
        return {slot.unique for slot in self._inherited}

    def release_all(self) -> None:
        """The mount is over, so no process will handle the unfinished requests again."""
        for slot in (*self._inherited, *self.running.values()):
            self._slots.release(slot)

    async def run(self, handlers: Mapping[int, Handler], hooks: Hooks) -> None:
        """Handle requests until the volume is unmounted."""
        self._handlers, self._hooks = handlers, hooks
        async with trio.open_nursery() as self._nursery:
            while self._inherited:
                await self._nursery.start(self._resume)
            await ReadinessWatch(self._channel.fd, self._readable).run()

    async def _resume(self, task_status: trio.TaskStatus[None]) -> None:
        """Handle the oldest inherited request. The next starts once this one waits."""
        slot = self._inherited.pop(0)
        unique = slot.unique
        task_status.started()
        with trio.CancelScope() as scope:
            slot.scope, self.running[unique] = scope, slot
            self._hooks.resumed(slot)
            await self._handle(slot, slot.opcode, scope)
            self._hooks.resumed_request_ended(unique)

    def _readable(self) -> None:
        self._in_a_row, self.was_woken = 0, True
        if self._idle:
            trio.lowlevel.reschedule(self._idle.pop())
        else:
            self._nursery.start_soon(self._run_loop)

    async def _run_loop(self) -> None:
        """Handle one request after another.

        Cancelling the loop's scope gives up its present request, and ends the loop once it has
        answered. A new scope for each request would cost more than most requests do.
        """
        channel, slots = self._channel, self._slots
        with trio.CancelScope() as scope:
            while not scope.cancel_called:
                opcode = 0
                if self._in_a_row < MAX_REQUESTS_IN_A_ROW:
                    self._in_a_row += 1
                    slot = slots.take(channel.number)
                    is_alone = slots.in_use == 1
                    opcode = read_request(
                        channel.fd, slot.request, is_alone, channel.wants_flush, channel.has_acls
                    )
                    if opcode > 0:
                        await self._handle(slot, opcode, scope)
                        continue
                    slots.release(slot)
                if opcode < 0:
                    self._nursery.cancel_scope.cancel()
                if opcode < 0 or len(self._idle) >= MAX_IDLE_LOOPS:
                    return
                await self._sleep()

    async def _handle(self, slot: Slot, opcode: int, scope: trio.CancelScope) -> None:
        kind, work, waits, replies = self._handlers.get(opcode, _UNKNOWN)
        request = kind.parse(slot.request)
        unique, body, code = request.unique, None, 0
        slot.scope, self.running[unique] = scope, slot
        REQUEST.set(unique)
        try:
            if self._hooks.late and waits and not request.is_write_back:
                await self._hooks.wait_for_late()
            body = await work(request)
        except trio.Cancelled:
            if not scope.cancel_called:
                raise  # and the request stays in its slot, in case another process follows
            code = errno.EINTR
        except Exception as error:
            code = self._hooks.errno_of(error)
        del self.running[unique]
        if replies:
            self._channel.reply(unique, body or b"", code)
        else:
            self._channel.log.finish(unique)
        self._slots.release(slot)

    async def _sleep(self) -> None:
        task = current_task()

        def abort(_: object) -> Abort:
            self._idle.remove(task)
            return Abort.SUCCEEDED

        self._idle.append(task)
        await trio.lowlevel.wait_task_rescheduled(abort)
