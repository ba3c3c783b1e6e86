"""A small read-only HTTP server, for the console and for a node's metrics."""

import contextlib
import http
from collections.abc import Awaitable, Callable
from functools import partial
from typing import NamedTuple

import h11
import trio

from fom.base.errors import UserError
from fom.machine.network import Address

MAX_CONNECTIONS = 128
MAX_REQUEST_BYTES = 32 << 10
# For a whole request to arrive, and again for its answer to leave.
TRANSFER_SECONDS = 20.0

_HEADERS = [
    ("Cache-Control", "no-store"),
    ("X-Content-Type-Options", "nosniff"),
    (
        "Content-Security-Policy",
        "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    ),
]


class Get(NamedTuple):
    path: str
    host: str  # the name that the client used for this server, with no port


class WebPage(NamedTuple):
    body: bytes
    type: str = "text/plain; charset=utf-8"
    status: int = 200


Site = Callable[[Get], Awaitable[WebPage]]


async def listen(address: Address, purpose: str) -> list[trio.SocketListener]:
    """Listen where the host resolves to. The host 0.0.0.0 stands for IPv6's interfaces too."""
    try:
        host = None if address.host == "0.0.0.0" else address.host
        return await trio.open_tcp_listeners(address.port, host=host)
    except OSError as error:
        raise UserError(
            f"cannot serve {purpose} on {address}: {error.strerror}; choose another address or port"
        ) from None


async def serve(site: Site, listeners: list[trio.SocketListener]) -> None:
    # Oldest first. When there are too many the oldest goes, so idle ones cannot lock others out.
    open_now: dict[trio.CancelScope, None] = {}

    async def welcome(stream: trio.SocketStream) -> None:
        if len(open_now) >= MAX_CONNECTIONS:
            oldest = next(iter(open_now))
            del open_now[oldest]
            oldest.cancel()
        with trio.CancelScope() as scope:
            open_now[scope] = None
            with contextlib.suppress(trio.BrokenResourceError, trio.TooSlowError):
                await _converse(site, stream)
        open_now.pop(scope, None)

    await trio.serve_listeners(welcome, listeners)


async def _converse(site: Site, stream: trio.SocketStream) -> None:
    peer = h11.Connection(h11.SERVER, max_incomplete_event_size=MAX_REQUEST_BYTES)
    send = partial(_send, peer, stream)
    while True:
        try:
            with trio.fail_after(TRANSFER_SECONDS):
                while (request := peer.next_event()) is h11.NEED_DATA:
                    peer.receive_data(await stream.receive_some(4096))
            if not isinstance(request, h11.Request):
                return None
            if request.method not in (b"GET", b"HEAD"):
                return await send(WebPage(b"This server only reads; use GET.\n", status=405))
            if not isinstance(peer.next_event(), h11.EndOfMessage):
                return await send(WebPage(b"A request here has no body.\n", status=400))
        except h11.RemoteProtocolError as error:
            return await send(WebPage(b"That is not HTTP.\n", status=error.error_status_hint))
        host = dict(request.headers).get(b"host", b"").decode("latin-1").lower()
        host = host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]
        page = await site(Get(request.target.decode("latin-1").partition("?")[0], host))
        await send(page, head=request.method == b"HEAD")
        if peer.our_state is not h11.DONE:
            return None
        peer.start_next_cycle()


async def _send(
    peer: h11.Connection, stream: trio.SocketStream, page: WebPage, *, head: bool = False
) -> None:
    headers = [*_HEADERS, ("Content-Type", page.type), ("Content-Length", str(len(page.body)))]
    if page.status == 405:
        headers.append(("Allow", "GET, HEAD"))
    reason = http.HTTPStatus(page.status).phrase
    data = peer.send(h11.Response(status_code=page.status, headers=headers, reason=reason))
    # h11 knows whether this answers HEAD, also for a request that was refused half read.
    with contextlib.suppress(h11.LocalProtocolError):
        data += peer.send(h11.Data(b"" if head else page.body)) + peer.send(h11.EndOfMessage())
    with trio.fail_after(TRANSFER_SECONDS):
        await stream.send_all(data)
