"""The snapshots of one epoch: its background work, and the answers to an operator's commands."""

from collections.abc import Awaitable, Callable
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple

import trio

from fom.base.buffer import Buffer
from fom.base.wakeup import called_back
from fom.rpc.connection import Connection, Request
from fom.rpc.message import ConnectionLost, Refused
from goldrush.fs import tree
from goldrush.fs.snapshots.delta import Delta
from goldrush.fs.snapshots.diff import diff_page
from goldrush.fs.snapshots.frames import next_frame
from goldrush.fs.snapshots.history import EMPTY, PRESENT
from goldrush.fs.snapshots.reclaiming import own_blocks
from goldrush.om.serving.snapshots.catalog import Catalog
from goldrush.om.serving.snapshots.receiving import Receiver
from goldrush.om.serving.snapshots.schedule import SnapshotSchedule
from goldrush.om.serving.snapshots.transitions import Transitions
from goldrush.om.serving.state import EpochState
from goldrush.protocol import rows
from goldrush.protocol.features import SUBTREES, features_of
from goldrush.protocol.records import BLOCK
from goldrush.protocol.snapshots import snapshot_calls as calls
from goldrush.protocol.snapshots.snapshot_calls import MAX_PIPELINED, ListedSnapshot, SentFrame
from goldrush.protocol.snapshots.snapshot_rows import StreamHeader
from goldrush.protocol.view import Unreadable


class SnapshotService:
    def __init__(
        self, state: EpochState, nursery: trio.Nursery, resume_calls: Callable[[], None]
    ) -> None:
        """Make it only once no earlier primary's cache lease can be left."""
        self.catalog = Catalog(state)
        self.transitions = Transitions(self.catalog, resume_calls)
        self.receiver = Receiver(self.catalog, self.transitions)
        self.schedule = SnapshotSchedule(self.catalog)
        self.nursery = nursery
        nursery.start_soon(self.catalog.reclaim)
        nursery.start_soon(self.transitions.run)
        nursery.start_soon(self.receiver.drop_abandoned)
        nursery.start_soon(self.schedule.run)


class _Queued(NamedTuple):
    request: Request[Any]
    data: bytes


class SnapshotCaller:
    """One operator's connection. Its calls are carried out one at a time, in order."""

    def __init__(self, service: SnapshotService | None, connection: Connection) -> None:
        self._connection = connection
        self._queue, queued = trio.open_memory_channel[_Queued](MAX_PIPELINED)
        self._scope = trio.CancelScope()
        self._is_served = service is not None
        if service is not None:
            service.nursery.start_soon(self._run, _Commands(service, connection), queued)

    def handle(self, request: Request[Any]) -> None:
        if not self._is_served:
            self._connection.close("this copy is not the serving primary")
        elif self._queue.statistics().current_buffer_used == MAX_PIPELINED:
            self._connection.close("too many calls at once")
        else:
            self._queue.send_nowait(_Queued(request, bytes(request.data)))

    def closed(self, why: ConnectionLost) -> None:
        self._scope.cancel()

    async def _run(self, commands: "_Commands", queued: trio.MemoryReceiveChannel[_Queued]) -> None:
        try:
            with self._scope, commands.resources:
                async for request, data in queued:
                    await commands.answer(request, data)
        finally:
            self._connection.close("the primary has changed")


class _Commands:
    def __init__(self, service: SnapshotService, connection: Connection) -> None:
        self.resources = ExitStack()
        self._service = service
        self._catalog = service.catalog
        self._connection = connection
        self._next_frame: Callable[[], Awaitable[tuple[SentFrame, Buffer]]] | None = None

    async def answer(self, request: Request[Any], data: bytes) -> None:
        """An answer shows the volume's state, so it waits as a mount's read does."""
        log = self._catalog.state.log
        try:
            if isinstance(request.message, calls.NextFrame) and self._next_frame is not None:
                frame, blocks = await self._next_frame()
                await self._connection.drain()
                request.reply(frame, blocks)
            else:
                result = await self._result(request.message, data)
                log.when_readable(partial(request.reply, result))
        except Refused as refusal:
            log.when_readable(partial(request.refuse, str(refusal)))
        except Unreadable as damage:
            request.refuse(f"{damage}; `goldrush scrub {self._catalog.volume}` lists the damage")
        except ConnectionLost:
            pass
        if not isinstance(request.message, calls.NextFrame | calls.StageFrame):
            await called_back(log.when_readable)  # which bounds the answers that wait

    async def _result(self, message: object, data: bytes) -> object:
        catalog, receiver = self._catalog, self._service.receiver
        match message:
            case calls.ListSnapshots(with_sizes):
                return await self._list(with_sizes)
            case calls.CreateSnapshot(id, name) if id:
                return await catalog.create(id, name)
            case calls.DeleteSnapshot(id):
                await catalog.delete(id)
            case calls.RestoreSnapshot(id, undo_id) if undo_id:
                return await self._service.transitions.restore(id, undo_id)
            case calls.DiffSnapshots(base_id, target_id, after):
                return await self._diff(base_id, target_id, after)
            case calls.BeginSend():
                return self._begin_send(message)
            case calls.BeginReceive(token) if token:
                return await receiver.begin(message, self._connection)
            case calls.StageFrame(index, body):
                await receiver.stage(index, body, data, self._connection)
            case calls.FinishReceive(token) if token:
                received = await receiver.finish(message)
                await self._service.schedule.thin_out()
                return received
            case calls.AbortReceive(token):
                await receiver.abort(token)
            case _:
                raise Refused("that call makes no sense here")
        return None

    async def _list(self, with_sizes: bool) -> list[ListedSnapshot]:
        history, sizes = self._catalog.history, {}
        for snapshot in history.snapshots if with_sizes else ():
            sizes[snapshot.number] = await self._catalog.run_steps(own_blocks(history, snapshot))
        return [
            ListedSnapshot(each, sizes.get(each.number, 0) * BLOCK) for each in history.snapshots
        ]

    async def _diff(self, base_id: bytes, target_id: bytes, after: int) -> calls.DiffPage:
        catalog = self._catalog
        if target_id:
            base, target = catalog.find(base_id), catalog.find(target_id)
            page = diff_page(Delta(catalog.history, base, target), after)
            return await catalog.run_steps(page, base, target)
        async with catalog.turn():  # The present is no sound tree during a restore.
            base = catalog.find(base_id)
            return await catalog.run_steps(diff_page(Delta(catalog.history, base, PRESENT), after))

    def _begin_send(self, message: calls.BeginSend) -> StreamHeader:
        catalog = self._catalog
        target = catalog.find(message.id)
        base = catalog.find(message.base_id) if message.base_id else EMPTY
        if base.number >= target.number:
            raise Refused(f"--since needs a snapshot from before {target.name}, not {base.name}")
        self.resources.close()
        self.resources.enter_context(catalog.reading(base, target))
        delta = Delta(catalog.history, base, target)
        changes = delta.changes(message.after)

        async def read_frame() -> tuple[SentFrame, Buffer]:
            frame = await catalog.run_steps(next_frame(delta, changes), base, target)
            body = rows.encode(frame.items) if frame.position else b""
            data = frame.data[0] if len(frame.data) == 1 else b"".join(frame.data)
            return SentFrame(body, frame.position), data

        self._next_frame = read_frame
        is_raw = catalog.state.settings.raw_size is not None
        features = features_of(catalog.state.log.view)
        return StreamHeader(
            volume=catalog.volume,
            name=target.name,
            id=target.id,
            taken=target.taken,
            base_name=base.name if message.base_id else "",
            base_id=base.id,
            scheduled=target.scheduled,
            raw_size=tree.inode_at(delta.target, rows.RAW_DISK).size if is_raw else None,
            next_ino=target.next_ino,
            blocks=target.blocks,
            features=tuple(name for name in features if name != SUBTREES.name),  # Quotas stay here.
        )
