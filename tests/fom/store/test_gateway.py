import trio

from fom.machine.network import Address
from fom.store.etcd.gateway import RESEND_SECONDS, Gateway


class SlowMember:
    """Loses what it is sent until an election ends, and is slow to answer afterwards."""

    async def call(self, address, path, request, reply):
        if trio.current_time() < 0.5:
            await trio.sleep_forever()
        await trio.sleep(3 * RESEND_SECONDS)
        return "answer"


async def test_a_slow_member_is_heard_after_an_election(autojump_clock):
    gateway = Gateway(SlowMember(), [Address("n1", 1)], failure=0.6)
    assert await gateway.call("/", None, str) == "answer"
