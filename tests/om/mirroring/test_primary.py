import pytest
import trio

from fom.base.wakeup import called_back
from fom.model import orders
from fom.model.service import Condition
from fom.protocol.messages import Update
from goldrush.protocol import rows
from goldrush.protocol.mirroring import AppendRecord, MirrorHello
from goldrush.protocol.records import Record
from goldrush.protocol.settings import Durability, Settings
from tests.om.mirroring.rig import NAME, Flag, key, run
from tools.lib.simulator.world.frames import Reply


def start_of(log):
    return rows.decode_epoch(log.view.get(rows.key_of(rows.EPOCHS, log.epoch)))


async def condition_of(rig, node):
    copies = (await rig.cluster.admin.service(NAME)).copies
    return next(copy.condition for copy in copies if copy.node == node)


@pytest.mark.parametrize(("fault", "pause"), [("kill", 0.3), ("cut", 1.0), ("freeze", 1.0)])
def test_a_mirror_takes_over_with_all_that_was_committed(fault, pause):
    async def scenario(rig):
        await rig.put(1)
        old, node = await rig.log(), rig.primary
        rig.cluster.store_needs_quorum = True
        began, last = trio.current_time(), old.position
        if fault == "cut":
            rig.network.cut(node)
        else:
            getattr(rig.cluster.nodes[node], "crash" if fault == "kill" else "freeze")()
        log = await rig.log(after=old.epoch)
        assert rig.served[-1][2] - began < pause
        assert await rig.get(1) == b"value"
        assert start_of(log) == rows.EpochStart(log.epoch, last, after_loss=False)

    run(scenario)


def test_a_planned_move_keeps_the_old_primary_in_sync():
    async def scenario(rig):
        await rig.put(1)
        old, target, began = await rig.log(), rig.mirror, trio.current_time()
        await rig.cluster.admin.execute(orders.Move(NAME, target))
        await rig.log(after=old.epoch)
        assert rig.served[-1][0] == target and rig.served[-1][2] - began < 0.3
        assert not any("goes on without" in text for text in await rig.events())
        await rig.assert_alike()

    run(scenario)


def test_a_thawed_primary_commits_and_answers_nothing():
    async def scenario(rig):
        old, node = await rig.log(), rig.primary
        await rig.get(1)
        rig.cluster.nodes[node].freeze()
        await rig.log(after=old.epoch)
        await trio.sleep(rig.cluster.config.timings.lease)  # as the front would
        await rig.put(1, b"new")
        read = Flag(old.when_readable)
        old.append(Record({key(1): b"stale"}))
        reply = Flag(old.when_committed)
        rig.cluster.nodes[node].thaw()
        await rig.assert_alike()
        assert not read.ran and not reply.ran and old.lease_left() == 0
        assert await rig.get(1) == b"new"

    run(scenario)


def test_a_mirror_refuses_a_primary_that_has_not_heard_of_its_successor():
    async def scenario(rig):
        if rig.primary == rig.cluster.master():
            await rig.cluster.admin.execute(orders.Move(NAME, rig.mirror))
            await rig.log(after=1)
            await rig.cluster.wait_healthy()
        old, node, target = await rig.log(), rig.primary, rig.mirror
        deaf = rig.network.on_send(
            lambda f: f.hold() if f.receiver.name == node and f.kind == Update else None
        )
        rig.hold(MirrorHello, node)
        frames = rig.record_frames()
        await rig.cluster.admin.execute(orders.Move(NAME, target))
        await rig.until(lambda: rig.plexes[target].promised > old.epoch)
        old.append(Record({key(1): b"stale"}))
        reply = Flag(old.when_committed)
        await trio.sleep(0.4)
        deaf()
        assert any(f.kind == Reply(MirrorHello) and f.receiver.name == node for f in frames)
        assert not reply.ran and rig.plexes[target].get(key(1)) is None

    run(scenario)


def test_a_new_primary_knows_when_the_old_lease_is_over():
    async def scenario(rig):
        old, node, target = await rig.log(), rig.primary, rig.mirror
        await trio.sleep(1)
        await rig.get(1)
        held_until = trio.current_time() + old.lease_left()
        rig.crash(node)
        log = await rig.log(after=old.epoch)
        left = log.old_leases_end - rig.world.host(target).clock.now()
        assert trio.current_time() < held_until <= trio.current_time() + left < held_until + 0.1

    run(scenario)


def test_a_plex_that_restarts_assumes_it_has_just_given_a_lease():
    async def scenario(rig):
        old, node = await rig.log(), rig.primary
        await trio.sleep(1)
        rig.crash(node)
        restarted = rig.world.host(node).clock.now()
        await rig.start(node)
        log = await rig.log(after=old.epoch)
        assert log.old_leases_end > restarted + rig.cluster.config.timings.lease

    run(scenario, copies=1)


@pytest.mark.parametrize("behind", [0, 1])
def test_a_new_primary_levels_the_mirrors_before_it_serves(behind):
    async def scenario(rig):
        old, node, mirrors = await rig.log(), rig.primary, rig.mirrors
        rig.hold(AppendRecord, mirrors[behind])
        old.append(Record({key(1): b"on one mirror"}))
        await trio.sleep(0.05)
        rig.power_cut(node)
        log = await rig.log(after=old.epoch)
        assert set(rig.service.in_sync) == set(mirrors)
        assert [rig.plexes[each].position for each in mirrors] == [log.position] * 2
        assert await rig.contents(mirrors[0]) == await rig.contents(mirrors[1])

    run(scenario, copies=3)


def test_three_copies_survive_two_failures_at_once():
    async def scenario(rig):
        await rig.put(1)
        old, lost = await rig.log(), (rig.primary, rig.mirror)
        rig.power_cut(*lost)
        await rig.log(after=old.epoch)
        assert await rig.get(1) == b"value"
        await rig.start(*lost)
        await rig.assert_alike()

    run(scenario, copies=3, nodes=5)


def test_after_every_process_is_killed_all_that_was_acknowledged_is_there():
    async def scenario(rig):
        await rig.put(1)
        old = await rig.log()
        for node in rig.cluster.nodes:
            rig.crash(node)
        await rig.start(rig.primary)
        log = await rig.log(after=old.epoch)
        assert rig.plexes[rig.primary].synced >= start_of(log).previous.number
        assert await rig.get(1) == b"value" and not start_of(log).after_loss

    run(scenario)


def test_a_stale_mirror_is_never_served():
    async def scenario(rig):
        old, primary, mirror = await rig.log(), rig.primary, rig.mirror
        await rig.cluster.stop_node(mirror)
        await rig.put(1)
        rig.crash(primary)
        await rig.start(mirror)
        await trio.sleep(5)
        assert [node for node, _, _ in rig.served] == [primary]
        await rig.start(primary)
        await rig.log(after=old.epoch)
        assert await rig.get(1) == b"value"
        await rig.assert_alike()

    run(scenario)


@pytest.mark.parametrize("seed", range(3))
def test_a_plex_that_lost_power_yields_to_one_that_did_not(seed):
    async def scenario(rig):
        for number in range(20):
            await rig.put(number)
        old, primary, mirror = await rig.log(), rig.primary, rig.mirror
        rig.crash(mirror)
        rig.power_cut(primary)
        await rig.start(primary)
        await trio.sleep(3)
        assert len(rig.served) == 1 and len(rig.service.in_sync) == 2
        assert await condition_of(rig, primary) is Condition.WAITING
        await rig.start(mirror)
        log = await rig.log(after=old.epoch)
        assert rig.primary == mirror and not start_of(log).after_loss
        assert [await rig.get(number) for number in range(20)] == [b"value"] * 20
        await rig.assert_alike()
        assert not rig.plexes[primary].suspect

    run(scenario, seed=seed)


@pytest.mark.parametrize("longer", ["primary", "mirror"])
def test_when_all_lost_power_the_highest_position_wins_and_the_loss_is_told(longer):
    async def scenario(rig):
        old, winner = await rig.log(), getattr(rig, longer)
        nodes = (rig.primary, rig.mirror)
        for number in range(20):
            await rig.put(number)
        await rig.plexes[winner].sync()
        rig.power_cut(*nodes)
        await rig.start(*nodes)
        log = await rig.log(after=old.epoch)
        assert start_of(log).after_loss and await rig.get(19) == b"value"
        await rig.assert_alike()

    run(scenario)


@pytest.mark.parametrize(("copies", "durability"), [(1, Durability.MIRRORED), (2, Durability.DISK)])
def test_what_waited_for_the_disks_survives_a_power_cut_everywhere(copies, durability):
    async def scenario(rig):
        old, nodes = await rig.log(), rig.service.plexes
        for number in range(20):
            await rig.put(number)
        rig.power_cut(*nodes)
        await rig.start(*nodes)
        await rig.log(after=old.epoch)
        assert await rig.get(19) == b"value"

    run(scenario, copies=copies, settings=Settings(durability))


def test_a_clean_stop_checkpoints_everything_and_leaves_no_suspicion():
    async def scenario(rig):
        old, (primary, mirror) = await rig.log(), (rig.primary, rig.mirror)
        await rig.put(1)
        await rig.cluster.stop_node(mirror)
        assert rig.plexes[mirror].checkpointed == old.position.number
        await rig.put(2)
        await rig.cluster.stop_node(primary)
        assert rig.plexes[primary].checkpointed == rig.plexes[primary].position.number
        rig.power_cut(primary, mirror)
        await rig.start(mirror)
        await trio.sleep(1)
        assert not rig.plexes[mirror].suspect

    run(scenario)


@pytest.mark.parametrize("role", ["primary", "mirror"])
def test_a_node_that_returns_with_an_empty_disk_serves_nothing(role):
    async def scenario(rig):
        await rig.put(1)
        old, node = await rig.log(), getattr(rig, role)
        for each in rig.cluster.nodes:
            rig.crash(each)
        rig.remove(node)
        await rig.start(node)
        await trio.sleep(3)
        assert len(rig.served) == 1
        await rig.start(*(each for each in rig.cluster.nodes if each != node))
        await rig.log(after=old.epoch)
        assert await rig.get(1) == b"value"
        await rig.assert_alike()

    run(scenario)


def test_a_primary_put_back_from_an_old_image_yields():
    async def scenario(rig):
        primary, mirror = rig.primary, rig.mirror
        await rig.checkpointed()
        image = rig.disk(primary).after_power_cut(rig.world.fork_random())
        await rig.put(1)
        await rig.checkpointed()
        old = await rig.log()
        for node in rig.cluster.nodes:
            rig.crash(node)
        rig.world.host(primary).disk = image
        rig.cluster.store.down = True
        await rig.start(primary, mirror)
        rig.cluster.store.down = False
        await rig.log(after=old.epoch)
        assert await rig.get(1) == b"value"

    run(scenario)


def test_a_stale_copy_that_is_forced_to_lead_tells_of_the_loss_and_overwrites_the_other():
    async def scenario(rig):
        old, primary, mirror = await rig.log(), rig.primary, rig.mirror
        await rig.cluster.stop_node(mirror)
        await rig.put(1)
        await rig.checkpointed()
        rig.crash(primary)
        await rig.start(mirror)
        await trio.sleep(2)
        await rig.cluster.admin.execute(orders.ForcePromote(NAME, mirror, rig.service.epoch))
        assert start_of(await rig.log(after=old.epoch)).after_loss
        await rig.start(primary)
        await rig.assert_alike()
        assert await rig.get(1) is None

    run(scenario)


@pytest.mark.parametrize("role", ["primary", "mirror"])
@pytest.mark.parametrize("fault", ["failing", "failing_syncs", "hanging"])
def test_a_failing_disk_takes_out_its_plex_alone(role, fault):
    async def scenario(rig):
        await rig.put(1)
        log, node = await rig.log(), getattr(rig, role)
        setattr(rig.disk(node), fault, True)
        log.append(Record({key(2): b"value"}))
        synced = Flag(log.when_synced)
        await rig.until(lambda: node not in rig.service.in_sync)
        assert role == "mirror" or not synced.ran
        await called_back((await rig.log()).when_synced)
        assert await rig.get(1) == b"value" and rig.cluster.nodes[node].alive
        setattr(rig.disk(node), fault, False)
        await rig.assert_alike()

    run(scenario)
