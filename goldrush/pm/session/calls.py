"""What a mount does as each kind of call is sent and answered."""

import errno
from collections.abc import Awaitable
from typing import Any

from fom.base.buffer import Buffer
from fom.client.binding import KeepAlive
from fom.client.calls import LEAST_WEIGHT, Call, Unavailable
from fom.rpc.message import Message, Refused
from goldrush.pm.restart.log import REQUEST
from goldrush.pm.restart.notes import Sent
from goldrush.pm.session.session import MountSession
from goldrush.pm.session.stream import ChangeStream
from goldrush.protocol import calls
from goldrush.protocol.calls import Answer, CallError, Change
from goldrush.protocol.feed import FeedPage, ReadFeed
from goldrush.protocol.rows import Inode


async def ask(session: MountSession, call: Call[Any]) -> Answer:
    """Make a call and wait for its answer. Raises the answer's error, or EIO if none can be had."""
    session.lease.note_use()
    session.counts[type(call.message).__name__] += 1
    if (stream := session.stream) is not None and call.weight and not stream.is_settled:
        await _wait_behind(stream, session, call)
    try:
        answer: Answer = await session.binding.calls.make(call)
    except (Unavailable, Refused) as error:
        raise CallError(errno.EIO) from error
    if answer.error:
        raise CallError(answer.error)
    if stream is not None and stream.held:
        answer.inodes = [_newest(session, stream, inode) for inode in answer.inodes]
    return answer


async def _wait_behind(stream: ChangeStream, session: MountSession, call: Call[Any]) -> None:
    """A call goes to the primary only once that has the changes which returned before it."""
    expiries = session.expiries
    try:
        await stream.drain()
        # It may rest on a lock or on a change that has been lost meanwhile.
        if session.expiries != expiries and isinstance(call.message, Change | calls.Read):
            raise CallError(errno.EIO)
    except BaseException:
        call.on_end()
        raise


def _newest(session: MountSession, stream: ChangeStream, inode: Inode) -> Inode:
    """The mount may have changed a held inode while the call was on its way."""
    cached = session.cache.get(inode.ino) if inode.ino in stream.held else None
    return cached.inode if cached and cached.inode.counter > inode.counter else inode


class QueryCall(Call[Answer]):
    """A call whose answer goes into the cache as it arrives, before its caller runs again."""

    def __init__(self, session: MountSession, message: Message[Answer], data: Buffer = b"") -> None:
        super().__init__(message, data)
        self.session = session

    def on_reply(self, result: Answer, data: memoryview) -> Answer:
        self.session.apply_answer(result)
        return result


class LookupCall(QueryCall):
    def on_reply(self, result: Answer, data: memoryview) -> Answer:
        if data:
            self.session.chunks.put(result.inodes[1], 0, bytes(data))
        return super().on_reply(result, data)


class ReadCall(QueryCall):
    def __init__(self, session: MountSession, message: calls.Read) -> None:
        super().__init__(session, message)
        self.weight = max(message.length, LEAST_WEIGHT)
        self.contents = b""

    def on_reply(self, result: Answer, data: memoryview) -> Answer:
        self.contents = bytes(data)
        return super().on_reply(result, data)


class ChangeCall(QueryCall):
    """A change. It is numbered when first sent, and it hides the cached inodes that it touches.

    Its invariant is that until its request is answered, the restart log has all that another
    process would need to retry it, or says that it must not be retried.
    """

    _is_answered = False

    def __init__(
        self, session: MountSession, message: Change, data: Buffer = b"", request: int = 0
    ) -> None:
        """`request` is the number of the kernel's request that the change is made for."""
        super().__init__(session, message, data)
        self._sent = Sent(request, message, len(data))
        self._change = message
        inos, names = [message.ino], []
        if isinstance(message, calls.Unlink | calls.Rmdir):
            names = [(message.ino, message.name)]
        elif isinstance(message, calls.Rename):
            inos.append(message.new_directory)
            names = [(message.ino, message.name), (message.new_directory, message.new_name)]
        elif isinstance(message, calls.Link):
            inos.append(message.source)
        self._hidden = session.cache.begin_change(inos, names)

    def inherit(self, sent: Sent) -> None:
        """An earlier process has numbered and sent this change."""
        self._sent, self.was_sent = sent, True

    def may_send(self) -> bool:
        return self.was_sent or self.session.intents.has_room()

    def before_send(self) -> None:
        if not self.was_sent:
            self.session.intents.enter(self._change)
            self.session.log.note_sent(self._sent)
        self._change.once.floor = self.session.intents.floor()

    def on_reply(self, result: Answer, data: memoryview) -> Answer:
        self._is_answered = True
        if result.error:
            self.session.log.note_declined(self._sent)
        self.session.apply_answer(result)
        return result

    def on_end(self) -> None:
        self.session.cache.end_change(*self._hidden)
        if self.was_sent:
            if not self._is_answered:
                self.session.log.note_in_doubt(self._sent)
            self.session.intents.leave(self._change)


def change(
    session: MountSession, message: Change, data: Buffer = b"", kind: type[ChangeCall] = ChangeCall
) -> Awaitable[Answer]:
    """Make a change for the present request of the kernel."""
    request = REQUEST.get()
    if request in session.inherited.unclaimed:
        return _change_again(session, message, data, kind)
    return ask(session, kind(session, message, data, request))


async def _change_again(
    session: MountSession, message: Change, data: Buffer, kind: type[ChangeCall]
) -> Answer:
    """An earlier process has made a change for this request. If it is this step, retry that one."""
    sent = session.inherited.claim(REQUEST.get(), message, len(data))
    if sent is None:  # An earlier step, which is harmless to repeat, must not take its place.
        return await ask(session, kind(session, message, data))
    if sent.in_doubt:
        session.intents.leave(sent.change)
        raise CallError(errno.EIO)
    call = kind(session, sent.change, data)
    call.inherit(sent)
    try:
        return await ask(session, call)
    except CallError as error:
        if error.errno != calls.ASK_AGAIN:
            raise
    return await change(session, message, data, kind)


class LinkCall(ChangeCall):
    def on_reply(self, result: Answer, data: memoryview) -> Answer:
        assert isinstance(self.message, calls.Link)
        # A retry may find that the file has lost its names since, and the notice of that
        # must then stand. So must one that overtakes the answer to a second link.
        inode = result.inode(self.message.source)
        if inode is not None and (inode.nlink == 1 if result.changed else inode.nlink):
            self.session.inode_refs.linked(self.message.source)
        return super().on_reply(result, data)


class NewerChangeCall(ChangeCall):
    """A change that the first release lacks. A primary that does not know it gives EOPNOTSUPP."""

    def before_send(self) -> None:
        super().before_send()
        self.message = _known_or_harmless(self.session, self._change)

    def on_reply(self, result: Answer | None, data: memoryview) -> Answer:
        return super().on_reply(result, data) if result else Answer(error=errno.EOPNOTSUPP)


class FeedCall(Call[FeedPage]):
    """A read of the change feed. It may wait for long, so it takes no room from other calls."""

    may_block = always_resend = True

    def __init__(self, session: MountSession, message: ReadFeed) -> None:
        super().__init__(message)
        self.weight = 0
        self._session, self._read = session, message

    def before_send(self) -> None:
        self.message = _known_or_harmless(self._session, self._read)

    async def page(self) -> FeedPage:
        self._session.counts["ReadFeed"] += 1
        try:
            page: FeedPage | None = await self._session.binding.calls.make(self)
        except (Unavailable, Refused) as error:
            raise CallError(errno.EIO) from error
        if page is None or page.error:
            raise CallError(page.error if page else errno.EOPNOTSUPP)
        return page


def _known_or_harmless(session: MountSession, message: Message[Any]) -> Message[Any]:
    """The message, or else one whose reply is None. Each retry may go to an older primary."""
    connection = session.binding.calls.connection
    return message if connection and connection.knows(type(message)) else KeepAlive()
