"""A mount that cannot use its link to the primary goes through another node, and only then."""

import pytest
import trio

from fom.base.identity import Identity, Role
from fom.model.status import Relay
from fom.node import relay
from fom.protocol.messages import ADMIN, DIRECTORY, Ping
from fom.rpc.dialer import Dialer
from fom.rpc.message import ConnectionLost, Refused
from fom.rpc.relay import RelayRequest, Via
from goldrush.protocol.records import MAX_IO
from tests.om.serving.stage import make, staged

DATA = bytes(range(256)) * (MAX_IO // 256)


async def relays(stage):
    return (await stage.cluster.admin.status()).relays


async def go_round(stage):
    stage.network.partition(["a"], [stage.cluster.primary_of()])
    with trio.fail_after(2):
        file = await make(stage.a, b"%f" % trio.current_time(), DATA)
    assert await stage.b.read(file, 0, MAX_IO) == DATA
    [found] = await relays(stage)
    return found


@staged()
async def test_a_mount_goes_round_and_back_and_the_events_say_so(stage):
    service = stage.cluster.service()
    found = await go_round(stage)
    assert found == Relay("a", "shared", found.via, service.primary) and found.via != found.primary
    await trio.sleep(60)
    assert stage.a.counters()["attaches"] == 2
    stage.network.heal()
    await trio.sleep(8)
    assert await relays(stage) == ()
    await make(stage.a, b"direct")
    assert stage.cluster.service() == service and "expiries" not in stage.a.counters()
    texts = [event.text for event in await stage.cluster.admin.events() if "through" in event.text]
    way = f"the primary {found.primary} through {found.via}"
    assert [text.partition(":")[0] for text in texts] == [
        f"the mount on a reaches {way}",
        f"the mount on a no longer reaches {way}",
    ]


@staged(nodes=4)
async def test_a_relay_that_fails_is_replaced_by_another(stage):
    first = await go_round(stage)
    stage.network.partition(["a"], [first.via])
    with trio.fail_after(15):
        await make(stage.a, b"later")
    assert {each.via for each in await relays(stage)} - {first.via}
    assert "expiries" not in stage.a.counters()


@staged()
async def test_a_new_primary_is_tried_directly(stage):
    await go_round(stage)
    await stage.fail_over()
    with trio.fail_after(1):
        await make(stage.a, b"later")
    assert await relays(stage) == ()


@staged()
async def test_a_link_that_keeps_failing_is_trusted_later_each_time(stage):
    waits = []
    for _ in range(3):
        await go_round(stage)
        stage.network.heal()
        began = trio.current_time()
        while await relays(stage):
            await trio.sleep(0.2)
        waits.append(trio.current_time() - began)
    assert 1.5 * waits[0] < waits[1] < waits[2] / 1.5


@staged()
async def test_a_mount_whose_whole_link_is_slow_uses_no_relay(stage):
    stage.network.cable("a").outgoing.delay = 0.35
    for number in range(20):
        await make(stage.a, b"%d" % number)
    assert stage.a.counters()["attaches"] == 1


async def dial_through(stage, identity, endpoint=DIRECTORY, **request):
    service, config = stage.cluster.service(), stage.cluster.config
    [mirror] = stage.cluster.mirrors_of()
    fields = {"node": service.primary, "service_id": service.id} | request
    via = Via(mirror, config.member(mirror).address, RelayRequest(**fields))
    dialer = Dialer(stage.world.machine("c", identity), stage.world.nursery)
    return await dialer.dial(via.address, endpoint, node=service.primary, via=via)


@staged()
async def test_a_relay_reaches_only_members_and_grants_nothing(stage):
    mount = Identity("c", Role.MOUNT)
    assert await (await dial_through(stage, mount)).call(Ping())
    for node in ("b", stage.cluster.mirrors_of()[0]):
        with pytest.raises(ConnectionLost, match="only to the other nodes of its cluster"):
            await dial_through(stage, mount, node=node)
    with pytest.raises(ConnectionLost, match="no such service"):
        await dial_through(stage, mount, service_id="other")
    with pytest.raises(ConnectionLost, match="not for that service"):
        await dial_through(stage, Identity("c", Role.MOUNT, services=("other",)))
    with pytest.raises(Refused, match=r"the mount credential of c may not use fom\.admin"):
        await dial_through(stage, mount, ADMIN)


@staged()
async def test_a_clients_text_is_cut_short_and_made_printable(stage):
    await dial_through(stage, Identity("c", Role.MOUNT), client="\x1b[2J\n" + "x" * 900, reason="r")
    [found] = await relays(stage)
    assert found.client == "?[2J?" + "x" * 195


@staged()
async def test_relays_past_the_limit_are_refused(stage):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(relay, "MAX_RELAYS", 1)
        first = await dial_through(stage, Identity("c", Role.MOUNT))
        with pytest.raises(ConnectionLost, match="which is the limit"):
            await dial_through(stage, Identity("c", Role.MOUNT))
        first.close("done")
        await trio.sleep(1)
        await dial_through(stage, Identity("c", Role.MOUNT))
