import pytest
import trio

from fom.base.errors import UserError
from fom.base.identity import Identity, Role
from fom.machine.network import Address
from fom.rpc.dialer import Dialer
from fom.rpc.message import ConnectionLost
from fom.rpc.server import RpcServer
from tests.fom.rpc.echo import ECHO, Accepted, Echo, Echoer, Note
from tools.lib.simulator.world.frames import Reply
from tools.lib.simulator.world.processes import ProcessDied
from tools.lib.simulator.world.world import simulate

ADDRESS = Address("n1", 7000)


async def start_server(world):
    process = world.process("n1", Identity("n1", Role.NODE))
    server, accepted = RpcServer(process.machine), Accepted()
    server.route(ECHO, accepted)
    await process.start(server.serve, ADDRESS)
    return process, accepted


async def dial(world, host="a", handler=None):
    machine = world.machine(host, Identity(host, Role.MOUNT))
    return await Dialer(machine, world.nursery).dial(ADDRESS, ECHO, handler)


async def is_silent(connection):
    with trio.move_on_after(5) as scope:
        await connection.call(Echo())
    return scope.cancelled_caught


def scenario(test):
    return lambda: simulate(test)


def test_a_seed_replays_exactly_and_another_does_not():
    async def race(world):
        await start_server(world)

        async def chatter(host):
            connection = await dial(world, host)
            for number in range(20):
                await connection.call(Echo(f"{host}{number}"))
                await trio.sleep_until(int(trio.current_time()) + 1)

        async with trio.open_nursery() as nursery:
            for host in "abcd":
                nursery.start_soon(chatter, host)
        return world.trace.render()

    assert simulate(race, 1) == simulate(race, 1) != simulate(race, 2)


@scenario
async def test_more_data_than_the_window_arrives_whole(world):
    _, accepted = await start_server(world)
    connection = await dial(world)
    pieces = [bytes([number]) * (1 << 20) for number in range(10)]
    for number, piece in enumerate(pieces):
        connection.send(Note(number), piece)
    assert connection.backlog > 0
    await connection.call(Echo())
    assert accepted[0].notes == list(enumerate(pieces))


@scenario
async def test_a_crash_resets_connections_and_runs_no_cleanup(world):
    server, accepted = await start_server(world)
    connection = await dial(world)
    server.crash()
    with pytest.raises(ConnectionLost) as lost:
        await connection.call(Echo())
    with pytest.raises(ConnectionLost) as refused:
        await dial(world)
    await trio.sleep(60)
    assert lost.value.refused and refused.value.refused
    assert accepted[0].ends == []


@scenario
async def test_a_power_cut_is_silent_until_the_host_boots_again(world):
    before, _ = await start_server(world)
    handler = Echoer()
    connection = await dial(world, handler=handler)
    world.host("n1").power_cut()
    assert await is_silent(connection)
    after, _ = await start_server(world)
    await handler.ended.wait()
    assert handler.ends[0].refused
    assert after.machine.boot_id != before.machine.boot_id
    assert await (await dial(world)).call(Echo("back")) == "back"


@scenario
async def test_a_frozen_process_does_nothing_and_then_catches_up(world):
    server, accepted = await start_server(world)
    connection = await dial(world)
    ticks = []

    async def tick():
        while True:
            ticks.append(trio.current_time())
            await trio.sleep(1)

    server.freeze()
    server.start_soon(tick)
    connection.send(Note(1))
    assert await is_silent(connection)
    assert ticks == accepted[0].notes == []
    server.thaw()
    await connection.call(Echo())
    assert len(ticks) == len(accepted[0].notes) == 1


@scenario
async def test_what_a_cut_cable_kept_back_arrives_once_it_is_plugged(world):
    _, accepted = await start_server(world)
    connection = await dial(world)
    world.network.cut("n1")
    connection.send(Note(1))
    assert await is_silent(connection)
    assert accepted[0].notes == []
    world.network.plug("n1")
    await connection.call(Echo())
    assert accepted[0].notes == [(1, b"")]


@scenario
async def test_a_one_way_partition_stops_one_direction_of_one_pair(world):
    _, accepted = await start_server(world)
    a, b = await dial(world, "a"), await dial(world, "b")
    world.network.block("n1", "a")
    a.send(Note(1))
    assert await is_silent(a)
    assert not await is_silent(b)
    assert accepted[0].notes == [(1, b"")]


@scenario
async def test_a_delay_keeps_the_order(world):
    _, accepted = await start_server(world)
    connection = await dial(world)
    world.network.delay("a", "n1", 2)
    connection.send(Note(1))
    world.network.heal()
    connection.send(Note(2))
    await connection.call(Echo())
    assert trio.current_time() > 2
    assert [number for number, _ in accepted[0].notes] == [1, 2]


@scenario
async def test_a_reset_ends_both_sides(world):
    _, accepted = await start_server(world)
    handler = Echoer()
    await dial(world, handler=handler)
    world.network.reset("a", "n1")
    await handler.ended.wait()
    await accepted[0].ended.wait()
    assert handler.ends[0].refused and accepted[0].ends[0].refused


@pytest.mark.parametrize(("point", "answered"), [("on_send", False), ("on_arrival", True)])
def test_a_hook_crashes_the_sender_before_or_after_its_frame_left(point, answered):
    async def crash_at_reply(world):
        await start_server(world)
        connection = await dial(world)

        def hook(frame):
            if frame.kind == Reply(Echo):
                frame.sender.crash()

        getattr(world.network, point)(hook)
        try:
            return await connection.call(Echo("x")) == "x"
        except ConnectionLost:
            return False

    assert simulate(crash_at_reply) is answered


@pytest.mark.parametrize("point", ["on_send", "on_arrival"])
def test_a_hook_holds_a_frame_and_those_behind_it(point):
    async def hold_second_note(world):
        _, accepted = await start_server(world)
        connection = await dial(world)
        releases = []

        def hook(frame):
            if frame.kind == Note and frame.decode(Note).number == 1:
                releases.append(frame.hold())

        getattr(world.network, point)(hook)
        for number in range(3):
            connection.send(Note(number))
        await trio.sleep(5)
        assert len(accepted[0].notes) == len(releases) == 1
        releases[0]()
        await connection.call(Echo())
        assert [number for number, _ in accepted[0].notes] == [0, 1, 2]

    simulate(hold_second_note)


@scenario
async def test_clocks_drift_and_only_the_time_of_day_jumps(world):
    clock = world.host("n1").clock
    now, wall = clock.now(), clock.wall_ns()
    clock.drift(0.02)
    clock.jump(-500)
    await trio.sleep(100)
    assert clock.now() - now == pytest.approx(102)
    assert (clock.wall_ns() - wall) / 1e9 == pytest.approx(-398)


@scenario
async def test_work_given_to_a_process_ends_with_it(world):
    process, _ = await start_server(world)
    with pytest.raises(UserError, match="address already in use"):
        await process.run(RpcServer(process.machine).serve, ADDRESS)
    world.events.at(1, process.crash)
    with pytest.raises(ProcessDied):
        await process.run(trio.sleep, 2)


def test_a_bug_in_a_process_fails_the_world_with_a_trace():
    async def bug():
        raise ZeroDivisionError

    async def fail(world):
        process, _ = await start_server(world)
        await (await dial(world)).call(Echo("hello"))
        world.network.cut("a")
        process.start_soon(bug)
        await trio.sleep(1)

    with pytest.raises(ZeroDivisionError) as caught:
        simulate(fail, seed=5)
    (trace,) = caught.value.__notes__
    for expected in ("seed 5", "a > n1 echo: Echo #1 ['hello']", "Echo reply", "cable of a is cut"):
        assert expected in trace


def test_a_failed_check_in_a_hook_fails_the_world():
    async def check_frames(world):
        await start_server(world)
        world.network.on_arrival(lambda frame: pytest.fail(str(frame)))
        await (await dial(world)).call(Echo())

    with pytest.raises(pytest.fail.Exception, match="Echo"):
        simulate(check_frames)
