import socket

import pytest
import trio

from fom.base.errors import UserError
from fom.config import Config, Member
from fom.machine.network import Address
from goldrush import web
from goldrush.metrics import serving_metrics

GET = b"GET /page?x HTTP/1.1\r\nHost: [::1]:80\r\nConnection: close\r\n\r\n"


@pytest.fixture
async def address(nursery):
    async def echo(request):
        return web.WebPage(f"{request.host} {request.path}".encode())

    listeners = await web.listen(Address("127.0.0.1", 0), "a test")
    nursery.start_soon(web.serve, echo, listeners)
    return Address(*listeners[0].socket.getsockname())


async def ask(address, request):
    async with await trio.open_tcp_stream(*address) as stream:
        await stream.send_all(request)
        return await stream.receive_some()


@pytest.mark.parametrize(
    ("request_bytes", "status"),
    [
        (b"\x16\x03\x01 nonsense\r\n\r\n", b"400"),
        (b"GET / HTTP/1.1\r\n\r\n", b"400"),
        (b"HEAD / HTTP/1.1\r\nHost: a\r\nContent-Length: 5\r\n\r\nhello", b"400"),
        (b"GET / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\nzz\r\n", b"400"),
        (b"CONNECT a:1 HTTP/1.1\r\nHost: a\r\n\r\n", b"405"),
        (b"GET / HTTP/1.1\r\nHost: a\r\nUpgrade: h2c\r\n\r\n", b"200"),
        (b"HEAD / HTTP/1.0\r\n\r\n", b"200"),
        (b"GET /" + b"x" * web.MAX_REQUEST_BYTES, b"431"),
    ],
    ids=range(8),
)
async def test_an_odd_request_gets_its_status_and_harms_no_other(address, request_bytes, status):
    assert (await ask(address, request_bytes)).split()[1] == status
    assert (await ask(address, GET)).endswith(b"\r\n\r\n::1 /page")


async def test_idle_connections_lock_nobody_out(address):
    idle = [await trio.open_tcp_stream(*address) for _ in range(web.MAX_CONNECTIONS + 5)]
    assert b"200" in await ask(address, GET)
    assert await idle[0].receive_some() == b""
    for stream in idle:
        await stream.aclose()


async def test_a_busy_port_is_named(address):
    with pytest.raises(UserError, match=f"cannot serve metrics on {address}: Address already"):
        await web.listen(address, "metrics")


async def test_a_node_that_is_known_by_name_serves_metrics_on_every_address():
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    config = Config("c", (Member("n1", Address("alpha", 7440), metrics_port=port),))
    async with serving_metrics(config, "n1", None):
        await (await trio.open_tcp_stream("127.9.9.9", port)).aclose()
