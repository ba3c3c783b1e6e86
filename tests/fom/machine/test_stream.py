import random
import socket

import pytest
import trio

from fom.base.identity import Role
from fom.machine.linux.network import RealNetwork
from fom.machine.linux.stream import BATCH, RECORD
from fom.machine.network import Address, after
from tests.fom.rpc.conftest import Office


@pytest.fixture
async def ends(tmp_path):
    network = RealNetwork(Office(tmp_path / "cluster").issue("n1", Role.NODE), encrypt=True)
    listener = network.listen(Address("127.0.0.1", 0))
    near = await network.connect(listener.address)
    far = await listener.accept()
    listener.close()
    async with trio.open_nursery() as nursery:
        nursery.start_soon(lambda: near.secure(server_side=False))
        nursery.start_soon(lambda: far.secure(server_side=True))
    yield near, far
    near.close()
    far.close()


async def read(stream, size, step):
    content, space = bytearray(), memoryview(bytearray(step))
    while len(content) < size:
        count = stream.receive(space[: size - len(content)])
        assert count != 0
        if count is None:
            await stream.wait_readable()
        else:
            content += space[:count]
    return content


@pytest.mark.parametrize("size", [100, RECORD, RECORD + 1, BATCH, BATCH + 1, 3 * BATCH + 5])
async def test_what_a_full_socket_held_up_is_sent_once(ends, size):
    near, far = ends
    near.socket.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 1 << 16)
    whole = random.Random(size).randbytes(1 << 20)
    stalls = 0

    async def write():
        nonlocal stalls
        for start in range(0, len(whole), size):
            parts = [whole[start : start + 14], whole[start + 14 : start + size]]
            while parts := after(parts, near.send(parts)):
                stalls += 1
                await near.wait_writable()

    async with trio.open_nursery() as nursery:
        nursery.start_soon(write)
        assert await read(far, len(whole), 5000) == whole
    assert stalls
    assert far.receive(memoryview(bytearray(1))) is None


async def test_clear_bytes_that_came_with_the_last_record_are_kept(ends):
    near, far = ends
    near.send([b"sealed"])
    near.stop_encrypting()
    near.send([b"in the clear"])
    assert await read(far, 6, 6) == b"sealed"
    far.stop_encrypting()
    assert await read(far, 12, 5) == b"in the clear"


async def test_every_record_of_one_read_is_delivered_with_no_more_traffic(ends):
    near, far = ends
    for word in (b"one", b"two", b"six"):
        near.send([word])
    heard, space = bytearray(), memoryview(bytearray(2))

    def readable():
        heard.extend(space[: far.receive(space) or 0])
        if len(heard) == 9:
            far.close()

    await far.while_open(readable)
    assert heard == b"onetwosix"


async def test_a_changed_record_is_an_error(ends):
    near, far = ends
    near.socket.send(b"\x17\x03\x03\x00\x20" + bytes(32))
    with pytest.raises(OSError, match="TLS failed"):
        await read(far, 1, 1)


async def test_neither_end_is_paced(ends):
    with socket.socket() as probe:
        try:
            probe.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"cubic")
        except OSError:
            pytest.skip("this system allows only its default congestion control")
    for end in ends:
        assert b"bbr" not in end.socket.getsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, 16)
