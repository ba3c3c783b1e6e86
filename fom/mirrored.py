"""A ready-made kind of service for a small state, which is sent in full to every plex."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Generic, TypeVar

import msgspec
import trio

from fom.base.formats import decode_stored
from fom.base.identity import Role
from fom.client.binding import KeepAlive
from fom.machine import Machine
from fom.model.host import Host
from fom.model.memory import CopyOnDisk
from fom.model.service import AdmitPlex, Condition, DropPlex, Formatted, NewEpoch, PlexStatus
from fom.rpc.connection import Connection, Request
from fom.rpc.message import ConnectionLost, Endpoint, Message, Refused

S = TypeVar("S")

FORMAT = 1
MAX_STATE = 4 << 20  # bytes, encoded
MAX_WAITING = 4096  # calls


class _Stored(msgspec.Struct, frozen=True, array_like=True):
    format: int
    epoch: int
    number: int
    state: bytes


class _Push(Message[None]):
    stored: _Stored


_PUSHES = Endpoint("mirrored", frozenset({Role.NODE}), (_Push,))


class MirroredKind(Generic[S]):
    """A kind of service whose state is one value that msgspec can encode.

    `state()` makes a new service's state. `apply(state, message)` changes it in place and returns
    the reply, or raises Refused, which undoes the call. The reply is sent once the new state is on
    every in-sync disk. After a failover `apply` may meet a message again whose reply was lost.
    """

    def __init__(
        self,
        name: str,
        state: type[S],
        messages: Sequence[type[Message[Any]]],
        apply: Callable[[S, Any], object],
    ) -> None:
        self.name = name
        self.endpoint = Endpoint(name, frozenset({Role.MOUNT, Role.ADMIN}), (KeepAlive, *messages))
        self._state = state
        self._apply = apply

    async def run(self, host: Host) -> None:
        await _Plex(host, self).run()

    async def examine(self, machine: Machine, path: Path, timeout: float) -> CopyOnDisk | None:
        if (content := await machine.disk.read_file(path / "state")) is None:
            return None
        try:
            stored = msgspec.msgpack.decode(content, type=_Stored)
        except msgspec.DecodeError:
            return CopyOnDisk(usable=False)
        return CopyOnDisk(usable=True, position=(stored.epoch, stored.number))

    def _first_state(self) -> bytes:
        return msgspec.msgpack.encode(self._state())

    def _after(self, encoded: bytes, message: Message[Any]) -> tuple[bytes, object]:
        state = msgspec.msgpack.decode(encoded, type=self._state)
        reply = self._apply(state, message)
        encoded = msgspec.msgpack.encode(state)
        if len(encoded) > MAX_STATE:
            raise Refused(f"the state of a {self.name} service may take {MAX_STATE >> 20} MiB")
        return encoded, reply


class _Plex:
    """One plex. A single task does all its work in turn, so it never follows and leads at once."""

    def __init__(self, host: Host, kind: MirroredKind[Any]) -> None:
        self._host = host
        self._kind = kind
        self._file = host.path / "state"
        self._stored: _Stored | None = None
        self._leads = 0  # the epoch, once this run has taken it up
        self._pushes: list[Request[Any]] = []
        self._calls: list[Request[Any]] = []
        self._links: dict[str, Connection] = {}
        self._work_due = trio.Event()

    def handle(self, request: Request[Any]) -> None:
        queue = self._pushes if isinstance(request.message, _Push) else self._calls
        if isinstance(request.message, KeepAlive):
            request.reply(None)
        elif request.connection.peer.read_only:
            request.refuse("this credential may only read, and every call here is a change")
        elif len(queue) >= MAX_WAITING:
            request.connection.close("too many calls are waiting")
        else:
            queue.append(request)
            self._work_due.set()

    def closed(self, why: ConnectionLost) -> None:
        self._work_due.set()

    async def run(self) -> None:
        host = self._host
        if (content := await host.machine.disk.read_file(self._file)) is not None:
            self._stored = decode_stored(content, _Stored, FORMAT, str(self._file))
        host.listen(_PUSHES, lambda _: self)
        host.listen(self._kind.endpoint, lambda _: self)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._work)
            while not host.stopping:
                await host.changed()
                self._work_due.set()
            nursery.cancel_scope.cancel()

    async def _work(self) -> None:
        host = self._host
        while True:
            self._work_due = trio.Event()
            while self._pushes:
                await self._follow(self._pushes.pop(0))
            service = host.service
            if self._stored is None and not service.blank:
                host.publish(PlexStatus(Condition.UNUSABLE, detail="its folder is empty"))
            elif service.primary != host.node:
                host.publish(PlexStatus(Condition.FOLLOWING, service.epoch))
                while self._calls:
                    self._calls.pop().connection.close("this node is not the primary")
            elif not host.paused:
                await self._lead(service.epoch)
            caught_up = service.primary != host.node or set(service.in_sync) == set(service.plexes)
            with trio.move_on_after(host.timings.remirror if caught_up else host.timings.failure):
                await self._work_due.wait()

    async def _follow(self, request: Request[Any]) -> None:
        assert isinstance(request.message, _Push)
        new, old = request.message.stored, self._stored
        if old is not None and (new.epoch, new.number) <= (old.epoch, old.number):
            request.refuse("a later state is here")
        else:
            await self._store(new)
            request.reply(None)

    async def _lead(self, epoch: int) -> None:
        host, began = self._host, self._host.machine.clock.now()
        calls, self._calls = self._calls, []
        try:
            if self._leads != epoch and self._stored is not None and self._stored.epoch >= epoch:
                await host.ask(NewEpoch(epoch, "it has restarted"))
                raise Refused("the epoch was used already")
            state = self._stored.state if self._stored else self._kind._first_state()
            replies = []
            for call in calls:
                try:
                    state, reply = self._kind._after(state, call.message)
                except Refused as refusal:
                    reply = refusal
                replies.append(reply)
            is_new, self._leads = self._leads != epoch, epoch
            await self._commit(epoch, state)
        except Refused:
            for call in calls:
                call.connection.close("this epoch is over")
            return
        if is_new:
            host.publish(PlexStatus(Condition.SERVING, epoch))
            host.record_resumed(epoch, {"levelling": host.machine.clock.now() - began})
        for call, reply in zip(calls, replies, strict=True):
            if isinstance(reply, Refused):
                call.refuse(str(reply))
            else:
                call.reply(reply)

    async def _commit(self, epoch: int, state: bytes) -> None:
        """Returns once every in-sync plex has the state. Raises Refused if the epoch is over."""
        host = self._host
        stored = _Stored(FORMAT, epoch, self._stored.number + 1 if self._stored else 1, state)
        await self._store(stored)
        if host.service.blank:
            await host.ask(Formatted(epoch))
        service = host.service
        for node in dict.fromkeys((*service.in_sync, *service.plexes)):
            if node == host.node:
                continue
            has_it = node in service.plexes and await self._push(node, stored)
            if node in service.in_sync and not has_it:
                await host.ask(DropPlex(epoch, node, "it does not answer, or is not wanted"))
            elif node not in service.in_sync and has_it:
                # The record has changed, so the next round will try again.
                with suppress(Refused):
                    await host.ask(AdmitPlex(epoch, node, host.service.version))
        if service.epoch != epoch:
            raise Refused("the epoch is over")

    async def _push(self, node: str, stored: _Stored) -> bool:
        host = self._host
        if not host.is_down(node):
            with trio.move_on_after(host.timings.failure), suppress(ConnectionLost, Refused):
                if node not in self._links or not self._links[node].is_open:
                    self._links[node] = await host.dial(node, _PUSHES, self)
                await self._links[node].call(_Push(stored))
                return True
        if link := self._links.pop(node, None):
            link.close("no answer")
        return False

    async def _store(self, stored: _Stored) -> None:
        await self._host.machine.disk.replace_file(self._file, msgspec.msgpack.encode(stored))
        self._stored = stored
