"""Faults of a mount's own link, and the promise that a mount finds a way round them."""

import trio

from tools.lib.simulator.scenario.broken import BrokenPromise
from tools.lib.simulator.scenario.injection.faults import Fault, FaultContext, FaultSteps, Target

SLOWEST_RATE = 256_000 / 8
RELAYED_WITHIN = 4.0
DIRECT_WITHIN = 12.0
PROMISE = "a mount goes round a bad link"


def cut_from_primary(context: FaultContext, target: Target) -> FaultSteps:
    """For long enough that the mount goes through a relay, which other faults then meet."""
    seconds = target.seconds + context.random.choice((2.0, 5.0))
    context.exemptions.out_of_touch(context.hosts(), seconds, from_all=False)
    pairs = _part_a_mount_from_the_primary(context)
    yield seconds
    for pair in pairs:
        context.cluster.world.network.unblock(*pair)


def slow_mount_link(context: FaultContext, target: Target) -> FaultSteps:
    """Long data then travels in pieces, and other messages overtake it."""
    world, host = context.cluster.world, context.random.choice("ab")
    world.trace.note(f"the cable of {host} is slow")
    cable = world.network.cable(host)
    cable.outgoing.rate = cable.incoming.rate = SLOWEST_RATE
    context.workload.burst(20)
    yield target.seconds + 1
    world.network.mend(host)


MOUNT_LINK_FAULTS: list[Fault] = [cut_from_primary, slow_mount_link] * 2


async def try_way_round(context: FaultContext) -> None:
    """With no other fault, nothing is exempt: the mount keeps its session, and nothing moves."""
    cluster, service = context.cluster, context.cluster.service()
    pairs = _part_a_mount_from_the_primary(context)
    relayed = [host for host in pairs[0] if host != service.primary]
    await _expect_relayed(context, relayed, RELAYED_WITHIN)
    for _ in range(context.random.choice((2, 10))):
        await trio.sleep(1)
        # A restore closes every mount's connection, and so the way round is found anew.
        await _expect_relayed(context, relayed, RELAYED_WITHIN * context.workload.has_met_a_restore)
    for pair in pairs:
        cluster.world.network.unblock(*pair)
    await _expect_relayed(context, [], DIRECT_WITHIN)
    if cluster.service() != service:
        raise BrokenPromise(PROMISE, f"one mount's trouble made it {cluster.service()}")


async def _expect_relayed(context: FaultContext, hosts: list[str], within: float) -> None:
    deadline = trio.current_time() + within
    while True:
        context.workload.burst(6)
        found = [relay.client for relay in (await context.cluster.admin.status()).relays]
        if found == hosts:
            return
        if trio.current_time() > deadline:
            raise BrokenPromise(PROMISE, f"the relayed mounts are {found}, and should be {hosts}")
        await trio.sleep(0.25)


def _part_a_mount_from_the_primary(context: FaultContext) -> list[tuple[str, str]]:
    """Block one direction or both, and return them."""
    up = context.random.choice("ab"), context.cluster.primary_of()
    pairs = context.random.choice([[up], [up[::-1]], [up, up[::-1]]])
    for pair in pairs:
        context.cluster.world.network.block(*pair)
    return pairs
