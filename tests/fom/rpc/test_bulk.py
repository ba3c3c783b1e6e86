"""Data in pieces arrives whole and in its message's place, and a receiver bounds what it keeps."""

import pytest
import trio

from fom.rpc import bulk, frames
from fom.rpc.bulk import BulkReceiver
from fom.rpc.frames import MAX_DATA, BadFrame
from fom.rpc.pacing import MIN_WINDOW, Pacer
from tests.fom.rpc.echo import Echo, Note

DATA = bytes(range(256)) * 4096


async def test_messages_keep_their_order_while_their_data_is_cut(site):
    await site.start()
    connection = await site.dial()
    sent = [(number, DATA[number:size]) for number, size in enumerate((1 << 20, 9, 70_000, 2000))]
    for number, data in sent:
        connection.send(Note(number), data[:5], bytearray(data[5:]))
    assert connection.backlog > 1 << 20
    await connection.call(Echo())
    assert site.accepted[0].notes == sent and connection.backlog == 0


async def test_a_preload_is_overtaken_and_then_used_once(site):
    await site.start()
    connection, arrived = await site.dial(), trio.Event()
    assert not connection.has_room_for(DATA)
    connection.preload(DATA, arrived.set)
    await connection.call(Echo())
    assert not arrived.is_set()
    await arrived.wait()
    connection.send(Note(1), memoryview(bytearray(DATA)))
    assert connection.backlog == 0
    connection.send(Note(2), DATA)
    await connection.call(Echo())
    assert site.accepted[0].notes == [(1, DATA), (2, DATA)]


async def test_preloads_that_are_never_used_are_forgotten(site):
    await site.start()
    connection, arrived = await site.dial(), trio.Semaphore(0)
    count = bulk.MAX_HELD_BYTES // len(DATA) + 2
    for number in range(count):
        connection.preload(DATA[number:], arrived.release)
    for _ in range(count):
        await arrived.acquire()
    assert await connection.fetch(Echo("x"), DATA) == ("x", DATA)


@pytest.mark.parametrize(
    "sent",
    [
        [(frames.CALL | frames.PRELOADED, 0, bytes(4))],
        [(frames.PIECE, 0, b"x"), (frames.CALL | frames.PRELOADED, 0, b"")],
        [(frames.FORGET, 7, b"")],
        [(frames.PIECE, 0, bytes(MAX_DATA)), (frames.PIECE, 0, b"x")],
        [(frames.PIECE, number, DATA) for number in range(30)],
        [(frames.PIECE, number, b"") for number in range(2000)],
    ],
)
def test_a_receiver_refuses_pieces_past_its_limits_and_unknown_data(sent):
    receiver = BulkReceiver(lambda *_: None)
    with pytest.raises(BadFrame):
        for kind, number, data in sent:
            receiver.take(kind, number, memoryview(data))


def test_a_trickle_of_small_writes_does_not_open_the_window():
    pacer = Pacer()
    for step in range(1000):
        now = step * 0.2
        assert pacer.allowance(4096, now) == 4096
        if pacer.note_sent(4096, now):
            pacer.note_ack(now + 0.0001)
    assert pacer.allowance(1 << 20, now) <= 4 * MIN_WINDOW
