"""Hosts that are sick rather than dead, and the promises about what becomes of them.

The faults here are mixed with all others, where only the usual promises about data hold. The
trials run on a cluster that is otherwise well, so they can also check who is evicted, and when.
"""

from collections.abc import Callable, Iterable
from random import Random

import trio

from fom.model.events import EventKind
from tools.lib.simulator.scenario.broken import BrokenPromise
from tools.lib.simulator.scenario.cluster import SimCluster
from tools.lib.simulator.scenario.injection.faults import Fault, FaultContext, FaultSteps, Target
from tools.lib.simulator.world.cables import PACKET, Lane
from tools.lib.simulator.world.world import World

EVICTED_WITHIN = 10.0
STAYS_OUT_FOR = 40.0  # This is longer than the first probation.
CALM_FOR = 15.0

# Each makes a host sick for some seconds, and is a generator like the faults.
Illness = Callable[[World, str, float, Random], FaultSteps]


def packet_loss(world: World, host: str, seconds: float, random: Random) -> FaultSteps:
    return _harm_cable(world, host, seconds, random, "loss", 0.15)


def wrong_mtu(world: World, host: str, seconds: float, random: Random) -> FaultSteps:
    return _harm_cable(world, host, seconds, random, "mtu", PACKET - 60)


def wrong_outgoing_mtu(world: World, host: str, seconds: float, random: Random) -> FaultSteps:
    return _harm_cable(world, host, seconds, random, "mtu", PACKET - 60, only="outgoing")


def high_delay(world: World, host: str, seconds: float, random: Random) -> FaultSteps:
    return _harm_cable(world, host, seconds, random, "delay", random.choice((0.05, 0.1, 0.2)))


def low_rate(world: World, host: str, seconds: float, random: Random) -> FaultSteps:
    return _harm_cable(world, host, seconds, random, "rate", random.choice((1e6, 3e6)) / 8)


def starved(world: World, host: str, seconds: float, random: Random) -> FaultSteps:
    """The host runs for 30 ms of every 330."""
    for _ in range(round(seconds / 0.33)):
        world.host(host).freeze()
        try:
            yield 0.3
        finally:
            world.host(host).thaw()
        yield 0.03


def slow_disk(world: World, host: str, seconds: float, random: Random) -> FaultSteps:
    disk = world.host(host).disk
    world.trace.note(f"the disk of {host} is slow")
    disk.latency = 1.0
    try:
        yield seconds
    finally:
        disk.latency = 0.002


def hung_disk(world: World, host: str, seconds: float, random: Random) -> FaultSteps:
    disk = world.host(host).disk
    world.trace.note(f"the disk of {host} hangs")
    disk.hanging = True
    try:
        yield seconds
    finally:
        disk.hanging = False


ILLNESSES: list[Illness] = [
    *[packet_loss, wrong_mtu, high_delay, low_rate],
    *[starved, slow_disk, hung_disk],
]


def sick_host(context: FaultContext, target: Target) -> FaultSteps:
    """One illness, often for long enough to be found."""
    random, exemptions = context.random, context.exemptions
    seconds = target.seconds + random.choice((0.0, 3.0, 5.0))
    exemptions.out_of_touch([target.host], seconds + 3, from_all=True)
    exemptions.syncs_hindered()
    yield from random.choice(ILLNESSES)(context.cluster.world, target.host, seconds, random)
    exemptions.syncs_unhindered()


SICKNESS_FAULTS: list[Fault] = [sick_host] * 4


async def try_one_sick_host(context: FaultContext) -> None:
    cluster, random = context.cluster, context.random
    victim = random.choice([*cluster.service().in_sync, cluster.primary_of(), cluster.master()])
    await _try_illness(context, victim, random.choice(ILLNESSES))


async def try_primary_that_loses_records(context: FaultContext) -> None:
    """Its heartbeats arrive and its long records do not, so to it the mirrors seem at fault."""
    context.workload.turn_to_long_writes()
    context.workload.burst(10)
    await _try_illness(context, context.cluster.primary_of(), wrong_outgoing_mtu)


async def _try_illness(context: FaultContext, victim: str, illness: Illness) -> None:
    """The host loses all its duties in time, and stays out for as long as it stays sick."""
    cluster, random = context.cluster, context.random
    # Loss shows only by chance, and lost heartbeats interrupt the probes meanwhile.
    within = EVICTED_WITHIN * (4 if illness is packet_loss else 1)
    stays = STAYS_OUT_FOR if random.random() < 0.25 else 1.0
    context.exemptions.out_of_touch([victim], within + stays, from_all=True)
    steps = illness(cluster.world, victim, 10 * (within + stays), random)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(run_steps, steps)
        with trio.move_on_after(within):
            while duties_of(cluster, victim):
                context.workload.burst(2)
                await trio.sleep(0.25)
        if duties := duties_of(cluster, victim):
            text = f"{victim} is still {duties}, {within:g} s into {illness.__name__}"
            raise BrokenPromise("a sick host is evicted", text)
        await trio.sleep(stays)
        nursery.cancel_scope.cancel()
    told = await evictions(cluster)
    if len(told) > 1 or any(not text.startswith(f"{victim} is sick") for text in told):
        raise BrokenPromise("only a sick host is evicted, and once", "; ".join(told))


async def try_all_alike(context: FaultContext) -> None:
    """Nobody is evicted when all links are equally bad, or only one observer's path is."""
    cluster, random = context.cluster, context.random
    network, hosts = cluster.world.network, context.hosts()
    context.exemptions.out_of_touch(hosts, CALM_FOR + 5, from_all=True)
    spare = [node for node in cluster.nodes if node not in cluster.service().plexes]
    field, value = random.choice([("loss", 0.03), ("loss", 0.1), ("delay", 0.006), ("rate", 1e6)])
    if spare and random.random() < 0.3:
        network.delay(spare[0], cluster.primary_of(), 0.1)
    else:
        cluster.world.trace.note(f"on every cable, {field} = {value:g}")
        for host in hosts:
            setattr(network.cable(host).outgoing, field, value)
    with trio.move_on_after(CALM_FOR):
        while True:
            context.workload.burst(2)
            await trio.sleep(1)
    network.heal()
    if told := await evictions(cluster):
        raise BrokenPromise("nothing moves without cause", told[0])


TRIALS = [try_one_sick_host, try_one_sick_host, try_all_alike, try_primary_that_loses_records]


def duties_of(cluster: SimCluster, node: str) -> str:
    service = cluster.service()
    duties = {
        "the master": cluster.master() == node,
        "the primary": service.primary == node,
        "in sync": node in service.in_sync,
    }
    return " and ".join(duty for duty, has in duties.items() if has)


async def evictions(cluster: SimCluster) -> list[str]:
    """The texts of the events in which a host was evicted or let back in."""
    events = await cluster.admin.events(limit=500)
    return [event.text for event in events if event.kind is EventKind.MEMBERSHIP]


async def run_steps(steps: FaultSteps) -> None:
    """Cancelling this ends the illness."""
    try:
        for seconds in steps:
            await trio.sleep(seconds)
    finally:
        steps.close()


def _harm_cable(
    world: World,
    host: str,
    seconds: float,
    random: Random,
    field: str,
    value: float,
    only: str = "",
) -> FaultSteps:
    cable = world.network.cable(host)
    ways = [only] if only else random.choice([["outgoing"], ["incoming"], ["outgoing", "incoming"]])
    directions: Iterable[Lane] = [getattr(cable, way) for way in ways]
    world.trace.note(f"on the cable of {host}, {' and '.join(ways)}, {field} = {value:g}")
    for direction in directions:
        setattr(direction, field, value)
    try:
        yield seconds
    finally:
        world.network.mend(host)
