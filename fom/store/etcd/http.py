"""JSON over HTTP with mutual TLS, to one address at a time."""

import os
import ssl
from collections import defaultdict
from typing import TypeVar

import h11
import msgspec
import trio

from fom.base.credential import Credential
from fom.base.errors import UserError
from fom.machine.network import Address
from fom.store.etcd.messages import ErrorReply

R = TypeVar("R")

MAX_REPLY = 64 << 20
MAX_QUOTED = 200
MAX_IDLE = 4  # connections kept for each address


class NoAnswer(Exception):
    """This member could not answer. Another may, or this one soon."""


class Rejected(Exception):
    """etcd understood the request and said no. Every member would."""


class _HttpConnection:
    def __init__(self, stream: trio.SSLStream[trio.SocketStream]) -> None:
        self._stream = stream
        self._http = h11.Connection(h11.CLIENT)

    async def exchange(self, request: h11.Request, body: bytes) -> tuple[int, bytearray]:
        events = (request, h11.Data(data=body), h11.EndOfMessage())
        await self._stream.send_all(b"".join(self._http.send(event) or b"" for event in events))
        status, reply = 0, bytearray()
        while not isinstance(event := self._http.next_event(), h11.EndOfMessage):
            if event is h11.NEED_DATA:
                self._http.receive_data(bytes(await self._stream.receive_some()))
            elif isinstance(event, h11.Response):
                status = event.status_code
            elif isinstance(event, h11.Data):
                reply += event.data
                if len(reply) > MAX_REPLY:
                    raise NoAnswer(f"its reply is over {MAX_REPLY >> 20} MiB")
        return status, reply

    def recycle(self) -> bool:
        if self._http.our_state is not h11.DONE or self._http.their_state is not h11.DONE:
            return False
        self._http.start_next_cycle()
        return True

    def close(self) -> None:
        self._stream.transport_stream.socket.close()


class Http:
    """An HTTP client that keeps connections open. It sets no timeout, so the caller must."""

    def __init__(self, credential: Credential) -> None:
        self._credential = credential
        self._loaded: tuple[int, int] | None = None
        self._idle: defaultdict[Address, list[_HttpConnection]] = defaultdict(list)
        try:
            self._reload()
        except OSError as error:
            raise UserError(
                f"cannot use {credential.certificate} and {credential.ca} for etcd: "
                f"{error.strerror}; check that they are whole PEM files, and the key too"
            ) from None

    async def call(self, address: Address, path: str, request: object, reply: type[R]) -> R:
        """POST the request, or GET if it is None."""
        body = b"" if request is None else msgspec.json.encode(request)
        headers = [
            ("Host", str(address)),
            ("Content-Length", str(len(body))),
            # Without this, a member that has no leader sits on a request for seconds.
            ("Grpc-Metadata-Hasleader", "true"),
        ]
        head = h11.Request(method="POST" if body else "GET", target=path, headers=headers)
        try:
            status, answer = await self._exchange(address, head, body)
            if status == 200:
                return msgspec.json.decode(answer, type=reply, strict=False)
            message = msgspec.json.decode(answer, type=ErrorReply).message
        except (OSError, trio.BrokenResourceError, h11.RemoteProtocolError) as error:
            raise NoAnswer(str(error.__cause__ or error)) from None
        except msgspec.DecodeError:
            # What stands before the gateway refuses in plain text.
            text = answer[:MAX_QUOTED].decode(errors="replace").strip()
            raise NoAnswer(f"HTTP {status}, not from etcd's JSON gateway: {text!r}") from None
        if status in (400, 404, 412) and "learner" not in message:
            raise Rejected(message)
        raise NoAnswer(message)

    def close(self) -> None:
        for links in self._idle.values():
            while links:
                links.pop().close()

    async def _exchange(
        self, address: Address, head: h11.Request, body: bytes
    ) -> tuple[int, bytearray]:
        idle = self._idle[address]
        link = idle.pop() if idle else await self._connect(address)
        try:
            return await link.exchange(head, body)
        finally:
            if len(idle) < MAX_IDLE and link.recycle():
                idle.append(link)
            else:
                link.close()

    async def _connect(self, address: Address) -> _HttpConnection:
        self._reload()
        stream = await trio.open_ssl_over_tcp_stream(
            address.host, address.port, https_compatible=True, ssl_context=self._context
        )
        return _HttpConnection(stream)

    def _reload(self) -> None:
        """Take up a renewed certificate."""
        found = os.stat(self._credential.certificate)
        if self._loaded != (found.st_ino, found.st_mtime_ns):
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
            context.load_verify_locations(self._credential.ca)
            context.load_cert_chain(self._credential.certificate, self._credential.key, "")
            self._context, self._loaded = context, (found.st_ino, found.st_mtime_ns)
