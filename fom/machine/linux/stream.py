"""A stream on a non-blocking socket, with or without TLS."""

import socket
import ssl
import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import cast

import trio

from fom.base.buffer import Buffer
from fom.base.credential import identity_of
from fom.base.identity import Identity
from fom.machine.linux.readiness import ReadinessWatch
from fom.machine.linux.tls import Contexts
from fom.machine.network import Untrusted, after

RECORD = 16384  # the most that one TLS record holds
BATCH = 4 * RECORD  # for one system call; a busy connection keeps as much for each direction
MAX_PARTS = 1024  # IOV_MAX
_LAST = int(socket.MSG_NOSIGNAL)
_MORE = int(socket.MSG_NOSIGNAL | socket.MSG_MORE)
# Given a buffer it returns a count, whatever its stub says.
_decrypt = cast(Callable[[ssl.SSLObject, int, memoryview], int], ssl.SSLObject.read)


class SocketPipe:
    """A pipe on a non-blocking socket. It needs no credential, so it also suits a socket pair."""

    def __init__(self, sock: socket.socket) -> None:
        sock.setblocking(False)
        self.socket = sock
        self._watch: ReadinessWatch | None = None

    def send(self, parts: Sequence[Buffer]) -> int:
        try:
            if len(parts) == 1:
                return self.socket.send(parts[0], socket.MSG_NOSIGNAL)
            return self.socket.sendmsg(parts[:MAX_PARTS], (), socket.MSG_NOSIGNAL)
        except BlockingIOError:
            return 0

    def receive(self, into: memoryview) -> int | None:
        try:
            return self.socket.recv_into(into)
        except BlockingIOError:
            return None

    async def wait_readable(self) -> None:
        try:
            if (fd := self.socket.fileno()) >= 0:
                await trio.lowlevel.wait_readable(fd)
        except trio.ClosedResourceError:
            pass

    async def while_open(self, readable: Callable[[], None]) -> None:
        if (fd := self.socket.fileno()) >= 0:
            self._watch = ReadinessWatch(fd, readable)
            await self._watch.run()

    async def wait_writable(self) -> None:
        try:
            if (fd := self.socket.fileno()) >= 0:
                await trio.lowlevel.wait_writable(fd)
        except trio.ClosedResourceError:
            pass

    def close(self) -> None:
        if self._watch is not None:
            self._watch.stop()
            self._watch = None
        if self.socket.fileno() >= 0:
            trio.lowlevel.notify_closing(self.socket)
            self.socket.close()

    def abort(self) -> None:
        with suppress(OSError):
            self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self.close()


class SocketStream(SocketPipe):
    """A stream with TLS. OpenSSL works on memory buffers, which saves system calls per record."""

    def __init__(self, sock: socket.socket, contexts: Contexts) -> None:
        super().__init__(sock)
        self._contexts = contexts
        self._tls: ssl.SSLObject | None = None
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._stalled: Buffer = b""  # what the socket has yet to take of the last batch
        self._batch = 0  # that batch's size before encryption; it counts as sent once it has left

    @property
    def remote_host(self) -> str:
        try:
            return str(self.socket.getpeername()[0]).removeprefix("::ffff:")
        except (OSError, IndexError):  # it has hung up already, or is one of a socket pair
            return ""

    def send(self, parts: Sequence[Buffer]) -> int:
        tls = self._tls
        if tls is None:
            return super().send(parts)
        sent = 0
        if self._stalled:
            if not self._push(self._stalled):
                return 0
            sent = self._batch
            parts = after(parts, sent)
        if not (left := sum(map(len, parts))):
            return sent
        batch = 0
        try:
            for record in _records(parts) if left > RECORD else (b"".join(parts),):
                count = tls.write(record)
                while count < len(record):  # the peer asked for smaller records
                    count += tls.write(record[count:])
                batch += count
                if batch >= BATCH or batch == left:
                    if not self._push(self._outgoing.read(), more=batch < left):
                        self._batch = batch
                        break
                    sent, left, batch = sent + batch, left - batch, 0
        except ssl.SSLError as error:
            raise _explain(error) from error
        return sent

    def _push(self, sealed: Buffer, *, more: bool = False) -> bool:
        try:
            count = self.socket.send(sealed, _MORE if more else _LAST)
        except BlockingIOError:
            count = 0
        self._stalled = memoryview(sealed)[count:] if count < len(sealed) else b""
        return count == len(sealed)

    def receive(self, into: memoryview) -> int | None:
        tls, incoming = self._tls, self._incoming
        if tls is None:
            if incoming.pending:  # clear bytes that came with the last record
                early = incoming.read(len(into))
                into[: len(early)] = early
                return len(early)
            return super().receive(into)
        # Reading the socket only when nothing is buffered bounds the work of one wake-up.
        if not (incoming.pending or tls.pending()) and not (count := self._pull()):
            return count
        total, room = 0, len(into)
        try:
            while True:
                count = _decrypt(tls, room - total, into[total:])
                total += count
                if not (count and total < room and incoming.pending):
                    return total
        except ssl.SSLWantReadError:
            return total or None
        except ssl.SSLError as error:
            raise _explain(error) from error

    def _pull(self, most: int = BATCH + RECORD) -> int | None:
        try:
            return self._incoming.write(self.socket.recv(most))
        except BlockingIOError:
            return None

    def _has_input(self) -> bool:
        """Whether bytes have been read that the socket no longer shows."""
        return bool(self._incoming.pending or (self._tls is not None and self._tls.pending()))

    async def wait_readable(self) -> None:
        if not self._has_input():
            await super().wait_readable()

    async def while_open(self, readable: Callable[[], None]) -> None:
        def take_all() -> None:
            readable()
            while self._has_input():
                readable()

        while self._has_input():
            readable()
        await super().while_open(readable if self._tls is None else take_all)

    async def secure(self, *, server_side: bool) -> Identity:
        context = self._contexts.current(server_side=server_side)
        tls = self._tls = context.wrap_bio(self._incoming, self._outgoing, server_side)
        while not await self._shake(tls):
            while (count := self._pull(RECORD)) is None:
                await super().wait_readable()
            if not count:
                raise ConnectionResetError("closed by the peer")
        try:
            return identity_of(tls.getpeercert() or {})
        except ValueError as error:
            raise Untrusted(f"its certificate names no role here ({error})") from error

    async def _shake(self, tls: ssl.SSLObject) -> bool:
        """Take the handshake as far as the bytes in hand allow, and say whether it is over."""
        try:
            tls.do_handshake()
            over = True
        except ssl.SSLWantReadError:
            over = False
        except ssl.SSLError as error:
            with suppress(OSError):
                self._push(self._outgoing.read())  # the alert that tells the peer why
            raise _explain(error) from error
        self._stalled = self._outgoing.read()
        while self._stalled and not self._push(self._stalled):
            await self.wait_writable()
        return over

    def stop_encrypting(self) -> None:
        # OpenSSL takes no more than the record it returns, so clear bytes stay in `_incoming`.
        self._tls = None

    def close(self) -> None:
        super().close()
        self._tls, self._stalled = None, b""
        self._incoming = self._outgoing = ssl.MemoryBIO()


def _records(parts: Sequence[Buffer]) -> Iterator[Buffer]:
    """Cut the parts into full TLS records, copying only where a record spans two parts."""
    rest = b""
    for part in parts:
        view = memoryview(part)
        start = 0
        if rest:
            start = RECORD - len(rest)
            rest += view[:start]
            if len(rest) < RECORD:
                continue
            yield rest
        while start + RECORD <= len(view):
            yield view[start : start + RECORD]
            start += RECORD
        rest = bytes(view[start:])
    if rest:
        yield rest


def _explain(error: ssl.SSLError) -> OSError:
    if isinstance(error, ssl.SSLCertVerificationError):
        return Untrusted(f"its certificate is not valid in this cluster ({error.verify_message})")
    reason = getattr(error, "reason", None) or ""
    if "ALERT" in reason:
        alert = reason.partition("ALERT_")[2].lower().replace("_", " ")
        return Untrusted(f"it does not accept this credential ({alert})")
    if isinstance(error, ssl.SSLEOFError | ssl.SSLZeroReturnError) or "EOF" in reason:
        return ConnectionResetError("closed by the peer")
    return OSError(f"TLS failed ({reason or error})")
