"""A stream on a non-blocking socket, with TLS on the socket itself."""

import socket
import ssl
from collections.abc import Callable, Iterator, Sequence

import trio

from fom.identity import Identity
from fom.machine.network import Buffer, Untrusted
from fom.machine.readiness import Watch
from fom.machine.tls import Contexts
from fom.pki.credential import identity_of

RECORD = 16384  # the most that one TLS record holds
MAX_PARTS = 1024  # IOV_MAX


class SocketPipe:
    """Needs no credential, and so also suits a socket pair."""

    def __init__(self, sock: socket.socket) -> None:
        sock.setblocking(False)
        self.socket = sock
        self._watch: Watch | None = None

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
            self._watch = Watch(fd, readable)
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


class SocketStream(SocketPipe):
    def __init__(self, sock: socket.socket, contexts: Contexts) -> None:
        super().__init__(sock)
        self._contexts = contexts
        self._tls: ssl.SSLSocket | None = None

    def send(self, parts: Sequence[Buffer]) -> int:
        tls = self._tls
        if tls is None:
            return super().send(parts)
        sent = 0
        bulk = sum(map(len, parts)) > RECORD
        if bulk:  # or each record would leave as a packet of its own, and wake the peer
            tls.setsockopt(socket.IPPROTO_TCP, socket.TCP_CORK, 1)
        try:
            for record in _records(parts) if bulk else (b"".join(parts),):
                count = tls.write(record)
                sent += count
                if count < len(record):  # the peer may have asked for smaller records
                    break
        except (ssl.SSLWantWriteError, ssl.SSLWantReadError):
            pass
        except ssl.SSLError as error:
            raise _explain(error) from error
        if bulk:
            tls.setsockopt(socket.IPPROTO_TCP, socket.TCP_CORK, 0)
        return sent

    def receive(self, into: memoryview) -> int | None:
        tls = self._tls
        if tls is None:
            return super().receive(into)
        total, room = 0, len(into)
        try:
            while True:
                count = tls.recv_into(into[total:])
                total += count
                if count < RECORD or total == room:  # only a full record promises another
                    return total
        except (ssl.SSLWantReadError, ssl.SSLWantWriteError):
            return total or None
        except ssl.SSLError as error:
            raise _explain(error) from error

    async def wait_readable(self) -> None:
        if self._tls is None or not self._tls.pending():
            await super().wait_readable()

    async def while_open(self, readable: Callable[[], None]) -> None:
        def take_decrypted() -> None:  # the socket does not show what OpenSSL has read already
            while self._tls is not None and self._tls.pending():
                readable()

        def take_all() -> None:
            readable()
            take_decrypted()

        take_decrypted()
        await super().while_open(readable if self._tls is None else take_all)

    async def secure(self, *, server_side: bool) -> Identity:
        self.socket.getpeername()  # wrapping a socket that was reset would leak its descriptor
        context = self._contexts.current(server_side=server_side)
        tls = context.wrap_socket(self.socket, server_side, do_handshake_on_connect=False)
        self.socket = self._tls = tls
        while True:
            try:
                tls.do_handshake()
                return identity_of(tls.getpeercert() or {})
            except ssl.SSLWantReadError:
                await self.wait_readable()
            except ssl.SSLWantWriteError:
                await self.wait_writable()
            except ssl.SSLError as error:
                raise _explain(error) from error
            except ValueError as error:
                raise Untrusted(f"its certificate names no role here ({error})") from error

    def stop_encrypting(self) -> None:
        # OpenSSL reads no further than the record it returns, so no clear byte is lost with it.
        self.socket = socket.socket(fileno=self.socket.detach())
        self.socket.setblocking(False)
        self._tls = None

    def close(self) -> None:
        super().close()
        self._tls = None


def _records(parts: Sequence[Buffer]) -> Iterator[Buffer]:
    """Cut into whole records. OpenSSL wants a stalled record offered again just as it was."""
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
