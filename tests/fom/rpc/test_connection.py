import os

import pytest
import trio
import trio.testing

from fom.rpc.connection import SMALL_BACKLOG
from fom.rpc.frames import MAX_BODY, MAX_DATA
from fom.rpc.message import ConnectionLost, Refused
from tests.fom.rpc.echo import ECHO, Blob, Decline, Echo, Echoer, Keep, Note, Pull


@pytest.fixture(params=[True, False], ids=["tls", "clear"])
async def connection(request, site):
    await site.start(encrypt=request.param)
    return await site.dial(Echoer(), encrypt=request.param)


async def test_data_of_every_size_comes_back_whole(connection):
    for size in (0, 1, 16383, 16384, 16385, 32 << 10, 100_000, 1 << 20, MAX_DATA):
        data = os.urandom(size)
        assert await connection.fetch(Echo("é"), data[:7], memoryview(data)[7:]) == ("é", data)
    assert await connection.call(Blob(bytes(MAX_BODY - 20))) == MAX_BODY - 20


async def test_data_may_come_in_more_parts_than_one_system_call_takes(connection):
    parts = [os.urandom(100) for _ in range(3000)]
    assert await connection.fetch(Echo(), *parts) == ("", b"".join(parts))


async def test_replies_find_their_callers_in_any_order(site, connection):
    answers = {}

    async def ask(number):
        answers[number] = await connection.call(Keep(), b"")

    async with trio.open_nursery() as nursery:
        for number in range(20):
            nursery.start_soon(ask, number)
            await trio.testing.wait_all_tasks_blocked()
        await connection.call(Echo())
        for number, request in reversed(list(enumerate(site.accepted[0].kept))):
            request.reply(number)
    assert answers == {number: number for number in range(20)}


async def test_a_backlog_keeps_the_order_and_the_data_as_it_was_sent(site, connection):
    reused = bytearray(1 << 20)
    for number in range(30):
        reused[:] = bytes([number]) * len(reused)
        connection.send(Note(number), reused)
    assert connection.backlog > SMALL_BACKLOG
    await connection.drain()
    assert connection.backlog <= SMALL_BACKLOG
    await connection.call(Echo())
    assert site.accepted[0].notes == [(n, bytes([n]) * len(reused)) for n in range(30)]


async def test_the_server_calls_the_client(site, connection):
    assert await site.accepted[0].connection.call(Echo("up")) == "up"


async def test_what_accept_sends_follows_the_handshake(site):
    def accept(connection):
        connection.send(Note(1), b"first")
        return Echoer()

    await site.start(encrypt=False)
    site.server.route(ECHO, accept, "eager")
    handler = Echoer()
    connection = await site.dialer(encrypt=False).dial(site.address, ECHO, handler, target="eager")
    await connection.call(Echo())
    assert handler.notes == [(1, b"first")]


async def test_callbacks_get_replies_and_refusals_in_order(connection):
    heard = []
    connection.start(Echo("one"), lambda text, data: heard.append((text, bytes(data))), b"data")
    connection.start(Decline(), heard.append, on_refused=heard.append)
    with pytest.raises(Refused, match="not today"):
        await connection.call(Decline())
    assert heard == [("one", b"data"), "not today"]


async def test_a_refusal_that_nobody_expects_closes_the_connection(connection):
    connection.start(Decline(), print)
    with pytest.raises(ConnectionLost, match="not today"):
        await connection.call(Echo())


async def test_the_reply_to_a_cancelled_call_is_dropped(site, connection):
    async with trio.open_nursery() as nursery:
        nursery.start_soon(connection.call, Keep())
        await trio.testing.wait_all_tasks_blocked()
        await connection.call(Echo())
        nursery.cancel_scope.cancel()
    site.accepted[0].kept[0].reply(1)
    assert await connection.call(Echo("next")) == "next"


async def test_closing_fails_the_calls_and_tells_each_handler_once(site):
    await site.start()
    mine = Echoer()
    connection = await site.dial(mine)
    theirs = site.accepted[0]
    theirs.connection.close("enough")
    theirs.connection.close("again")
    assert theirs.ends == []
    for _ in range(2):
        with pytest.raises(ConnectionLost) as lost:
            await connection.call(Keep())
        assert lost.value.refused
    with pytest.raises(ConnectionLost):
        await connection.drain()
    await mine.ended.wait()
    await theirs.ended.wait()
    assert [(str(why), why.refused) for why in theirs.ends] == [("enough", False)]
    assert len(mine.ends) == 1


async def test_nothing_is_delivered_after_close_even_if_already_read(connection):
    heard = []

    def close_at_first(text, data):
        heard.append(text)
        connection.close("enough")

    for text in "abc":
        connection.start(Echo(text), close_at_first)
    with pytest.raises(ConnectionLost, match="enough"):
        await connection.call(Echo())
    assert heard == ["a"]


async def test_cancelling_the_owner_closes_the_connection(site):
    await site.start()
    handler = Echoer()
    async with trio.open_nursery() as site.nursery:
        connection = await site.dial(handler)
        site.nursery.cancel_scope.cancel()
    assert not connection.is_open and len(handler.ends) == 1
    await site.accepted[0].ended.wait()


async def test_a_frame_too_large_to_send_ends_the_connection(site, connection):
    with pytest.raises(ConnectionLost):
        await connection.call(Pull(MAX_DATA + 1))
    await site.accepted[0].ended.wait()
    assert "too large" in str(site.accepted[0].ends[0])


async def test_arriving_bytes_move_heard_at(connection):
    before = connection.heard_at
    await connection.call(Echo())
    assert connection.heard_at > before
