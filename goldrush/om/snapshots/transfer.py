"""Moves a stream's frames from a primary or to one. Both go on where they were after a failover."""

from collections import deque
from collections.abc import Callable
from contextlib import suppress

import trio

from fom.base.errors import UserError
from fom.rpc.connection import Connection
from fom.rpc.message import ConnectionLost, Refused
from goldrush.om.snapshots.client import SnapshotClient
from goldrush.om.snapshots.stream import StreamReader, StreamWriter
from goldrush.protocol.snapshots import snapshot_calls as calls
from goldrush.protocol.snapshots.snapshot_calls import Received, SentFrame
from goldrush.protocol.snapshots.snapshot_rows import Snapshot, StreamHeader

IN_FLIGHT = 4  # frames, which bounds the memory on both sides
ABORT_SECONDS = 5.0


class _Pipeline:
    """Lets a task wait for the answers to several calls on one connection."""

    def __init__(self, client: SnapshotClient, connection: Connection) -> None:
        self._news = client.news
        self._connection = connection
        self._refusal = ""

    def refused(self, text: str) -> None:
        self._refusal = self._refusal or text
        self._news.notify()

    async def until(self, condition: Callable[[], object]) -> None:
        while not self._refusal and not condition():
            if not self._connection.is_open:
                raise ConnectionLost("the connection has ended")
            await self._news.wait()
        if self._refusal:
            raise Refused(self._refusal)


async def send(
    client: SnapshotClient, snapshot: Snapshot, base: Snapshot | None, writer: StreamWriter
) -> None:
    position = b""

    async def work(connection: Connection) -> None:
        nonlocal position
        begin = calls.BeginSend(snapshot.id, base.id if base else b"", position)
        header = await connection.call(begin)
        if not writer.bytes:
            await writer.header(header)
        pipeline = _Pipeline(client, connection)
        arrived: deque[tuple[SentFrame, bytes]] = deque()

        def take(frame: SentFrame, data: memoryview) -> None:
            arrived.append((frame, bytes(data)))
            client.news.notify()

        for _ in range(IN_FLIGHT - 1):
            connection.start(calls.NextFrame(), take, on_refused=pipeline.refused)
        while True:
            connection.start(calls.NextFrame(), take, on_refused=pipeline.refused)
            await pipeline.until(lambda: arrived)
            frame, data = arrived.popleft()
            if not frame.body:
                return
            await writer.changes(frame.body, data)
            position = frame.position

    await client.on_primary(work)
    await writer.end()


async def receive(
    client: SnapshotClient, header: StreamHeader, reader: StreamReader, *, force: bool
) -> Received:
    """If this raises before the whole stream is verified, the volume is as it was."""
    upload = _Upload(client, calls.BeginReceive(client.new_id(), header, force), reader)
    token = upload.begin.token
    try:
        await client.on_primary(upload.run)
        return await client.call(calls.FinishReceive(token, header.id, upload.staged, force))
    except BaseException:
        # If this fails too, the primary drops the frames by itself a little later.
        with trio.move_on_after(ABORT_SECONDS) as scope, suppress(UserError):
            scope.shield = True
            await client.call(calls.AbortReceive(token))
        raise


class _Upload:
    """A frame is kept until the primary has committed it, since the input cannot be read twice."""

    def __init__(self, client: SnapshotClient, begin: calls.BeginReceive, reader: StreamReader):
        self.begin = begin
        self.staged = 0
        self._client = client
        self._reader = reader
        self._unanswered: deque[tuple[bytes, bytes]] = deque()

    async def run(self, connection: Connection) -> None:
        unanswered, pipeline = self._unanswered, _Pipeline(self._client, connection)
        staged = await connection.call(self.begin)
        if not self.staged <= staged <= self.staged + len(unanswered):
            raise Refused("the frames that were staged are gone; send the stream again")
        while self.staged < staged:
            self._answered()

        def start(index: int) -> None:
            body, data = unanswered[index]
            message = calls.StageFrame(self.staged + index, body)
            connection.start(message, self._answered, data, on_refused=pipeline.refused)

        for index in range(len(unanswered)):
            start(index)
        while not self._reader.is_verified:
            await pipeline.until(lambda: len(unanswered) < IN_FLIGHT and connection.is_open)
            if (frame := await self._reader.changes()) is not None:
                unanswered.append(frame)
                start(len(unanswered) - 1)
        await pipeline.until(lambda: not unanswered)

    def _answered(self, *_: object) -> None:
        self._unanswered.popleft()
        self.staged += 1
        self._client.news.notify()
