"""The faults. Each is a generator: it begins at once, and yields for as long as it lasts."""

from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from random import Random
from typing import NamedTuple

import trio

from fom.base.errors import UserError
from fom.base.timings import MAX_DRIFT
from fom.model import orders
from goldrush.volume.ondisk.layout import LABEL, OBJECTS
from tools.lib.simulator.scenario.cluster import SimCluster
from tools.lib.simulator.scenario.exemptions import Exemptions
from tools.lib.simulator.scenario.workload import SimWorkload
from tools.lib.simulator.world.file_content import PAGE, Content
from tools.lib.simulator.world.processes import ProcessDied

FaultSteps = Generator[float, None, None]
FLOWS_WITHIN = 1.2


@dataclass(frozen=True)
class FaultContext:
    cluster: SimCluster
    workload: SimWorkload
    exemptions: Exemptions
    random: Random

    def hosts(self) -> list[str]:
        return sorted({*self.cluster.nodes, *(mount.host for mount in self.workload.mounts)})


class Target(NamedTuple):
    """A host, another that it was talking to, and how long the fault is to last."""

    host: str
    other: str
    seconds: float


Fault = Callable[[FaultContext, Target], FaultSteps]


def flowing(context: FaultContext) -> FaultSteps:
    """Wait a while for a change to be answered: a fault in an outage meets no calls."""
    answered, deadline = context.workload.changes, trio.current_time() + FLOWS_WITHIN
    context.workload.burst(4)
    while context.workload.changes == answered and trio.current_time() < deadline:
        yield 0.03


def crash(context: FaultContext, target: Target) -> FaultSteps:
    with _down(context, [target.host]):
        context.cluster.world.host(target.host).crash()
        yield from _replace_dead_mounts(context, target.seconds)


def power_cut(context: FaultContext, target: Target) -> FaultSteps:
    yield from _cut_power(context, [target.host], target.seconds)


def blackout(context: FaultContext, target: Target) -> FaultSteps:
    yield from _cut_power(context, list(context.cluster.service().plexes), target.seconds)


def stop(context: FaultContext, target: Target) -> FaultSteps:
    """As for an upgrade. A node that is slow to stop is killed."""
    node = context.cluster.nodes.get(target.host)
    if node is not None and node.alive:
        with _down(context, [target.host]):
            context.cluster.tell_to_stop(target.host)
            yield target.seconds
            node.crash()


def crash_ahead_of_mirrors(context: FaultContext, target: Target) -> FaultSteps:
    """The primary dies with records, and intents that rest on them, which no mirror has."""
    cluster, network = context.cluster, context.cluster.world.network
    primary, mirrors = cluster.primary_of(), cluster.mirrors_of()
    behind = mirrors[: context.random.choice((1, len(mirrors)))]
    for mirror in behind:
        network.block(primary, mirror)
    context.workload.burst(context.random.randint(3, 10))
    yield context.random.choice((0.005, 0.15))
    with _down(context, [primary]):
        cluster.world.host(primary).crash()
        for mirror in behind:
            network.reset(primary, mirror)
            network.unblock(primary, mirror)
        yield from _replace_dead_mounts(context, target.seconds)


def lose_mirrors_then_power(context: FaultContext, target: Target) -> FaultSteps:
    """The power goes just after the primary has answered calls alone."""
    primary, mirrors = context.cluster.primary_of(), context.cluster.mirrors_of()
    with _down(context, mirrors):
        for mirror in mirrors:
            context.cluster.world.host(mirror).crash()
        for _ in _replace_dead_mounts(context, 0):
            yield from flowing(context)
            context.workload.burst(context.random.randint(5, 15))
            yield context.random.choice((0.01, 0.05))
            yield from _cut_power(context, [primary], target.seconds)


def failovers_while_away(context: FaultContext, target: Target) -> FaultSteps:
    """A mount misses whole epochs, in which others change what its unanswered calls were about."""
    hosts = [host for host in context.hosts() if host not in context.cluster.nodes]
    if not hosts:
        return
    away = next(host for host in (target.host, target.other, hosts[0]) if host in hosts)
    network, count = context.cluster.world.network, context.random.choice((1, 2, 2))
    context.exemptions.out_of_touch([away], count * (FLOWS_WITHIN + 0.1), from_all=False)
    host, frozen = context.cluster.world.host(away), context.random.random() < 0.4
    host.freeze() if frozen else network.cut(away)
    for _ in range(count):
        primary = context.cluster.primary_of()
        yield from crash(context, Target(primary, primary, 0.03))
        yield from flowing(context)
        context.workload.burst(context.random.randint(5, 15))
        yield 0.05
    host.thaw() if frozen else network.plug(away)


def freeze(context: FaultContext, target: Target) -> FaultSteps:
    host = context.cluster.world.host(target.host)
    context.exemptions.out_of_touch([target.host], target.seconds, from_all=False)
    with _hindering_syncs(context):
        host.freeze()
        yield target.seconds
        host.thaw()


def cut(context: FaultContext, target: Target) -> FaultSteps:
    network = context.cluster.world.network
    context.exemptions.out_of_touch([target.host], target.seconds, from_all=True)
    network.cut(target.host)
    yield target.seconds
    network.plug(target.host)


def one_way(context: FaultContext, target: Target) -> FaultSteps:
    yield from _block(context, [(target.host, target.other)], target.seconds)


def partial_partition(context: FaultContext, target: Target) -> FaultSteps:
    yield from _block(
        context, [(target.host, target.other), (target.other, target.host)], target.seconds
    )


def island(context: FaultContext, target: Target) -> FaultSteps:
    """The primary is cut off together with a mount, which goes on asking it."""
    mounts = [mount.host for mount in context.workload.mounts]
    inside = sorted({context.cluster.primary_of(), context.random.choice(mounts or [target.host])})
    pairs = [(a, b) for a in inside for b in context.hosts() if b not in inside]
    yield from _block(context, pairs + [(b, a) for a, b in pairs], target.seconds + 1)


def delay(context: FaultContext, target: Target) -> FaultSteps:
    network, late = context.cluster.world.network, context.random.choice((0.01, 0.2, 0.5, 1.0))
    context.exemptions.out_of_touch(
        [target.host, target.other], target.seconds + late, from_all=False
    )
    network.delay(target.host, target.other, late)
    yield target.seconds
    network.delay(target.host, target.other, 0)


def reset(context: FaultContext, target: Target) -> FaultSteps:
    context.cluster.world.network.reset(target.host, context.random.choice((target.other, None)))
    yield 0


def move(context: FaultContext, target: Target) -> FaultSteps:
    cluster = context.cluster
    node = context.random.choice([*cluster.mirrors_of() * 3, *cluster.nodes])

    async def order() -> None:
        with suppress(UserError):
            await cluster.new_admin().execute(orders.Move(cluster.service().name, node))

    cluster.world.trace.note(f"an operator moves the primary to {node}")
    cluster.world.nursery.start_soon(order)
    yield 0.05


def wrong_clock(context: FaultContext, target: Target) -> FaultSteps:
    clock = context.cluster.world.host(target.host).clock
    share, jump = context.random.choice((-1, 1)) * MAX_DRIFT / 2, context.random.uniform(-1e5, 1e5)
    context.cluster.world.trace.note(
        f"{target.host}'s clock jumps {jump:.0f} s, drifts {share:+.0%}"
    )
    clock.drift(share)
    clock.jump(jump)
    yield 0


def store_down(context: FaultContext, target: Target) -> FaultSteps:
    yield from _set(
        context, "the store", context.cluster.store, "down", True, False, target.seconds
    )


def store_in_doubt(context: FaultContext, target: Target) -> FaultSteps:
    yield from _set(
        context, "the store", context.cluster.store, "doubt", 0.5, 0.0, target.seconds + 1
    )


def disk_full(context: FaultContext, target: Target) -> FaultSteps:
    disk = context.cluster.world.host(target.host).disk
    capacity = disk.used + context.random.choice((0, 10_000, 100_000))
    context.exemptions.disk_full(target.seconds)
    yield from _harm_disk(context, target, "capacity", capacity, 1 << 36)


def disk_hangs(context: FaultContext, target: Target) -> FaultSteps:
    yield from _harm_disk(context, target, "hanging", True, False)


def disk_slow(context: FaultContext, target: Target) -> FaultSteps:
    yield from _harm_disk(context, target, "latency", 0.1, 0.002)


def disk_fails(context: FaultContext, target: Target) -> FaultSteps:
    """A sync that fails loses what it was to write, as a power cut does."""
    if target.host in context.cluster.nodes:
        with _hindering_syncs(context):
            how = context.random.choice(("failing", "failing_syncs"))
            for seconds in _harm_disk(context, target, how, True, False):
                context.exemptions.tails_lost([target.host])
                yield seconds
                if context.random.random() < 0.5:
                    context.cluster.world.trace.note(f"{target.host}'s page cache is evicted")
                    context.cluster.world.host(target.host).disk.evict()
                context.exemptions.tails_lost([target.host])


def rot(context: FaultContext, target: Target) -> FaultSteps:
    """Only for a healthy volume, with no fault to follow: no promise covers the last good copy."""
    cluster, random = context.cluster, context.random
    disk = cluster.world.host(target.host).disk
    folder = _plex_folder(context, target.host)
    for _ in range(random.choice((1, 1, 5))):
        cluster.world.trace.note(f"a byte rots on {target.host} in {disk.rot(folder)}")
    yield from random.choice((crash, power_cut, stop))(context, target)


def rot_in_use(context: FaultContext, target: Target) -> FaultSteps:
    """As `rot`, but in blocks of every copy, under running calls. Each block keeps a good copy."""
    cluster, random = context.cluster, context.random
    nodes = cluster.service().in_sync
    stored = {node: _objects(context, node) for node in nodes}
    blocks = {
        (name, n) for node in nodes for name, file in stored[node].items() for n in file.pages
    }
    for name, number in sorted(blocks):
        holders = [n for n in nodes if name in stored[n] and number in stored[n][name].pages]
        if number and len(holders) == len(nodes) and random.random() < 0.6:
            for node in random.sample(nodes, random.randrange(1, len(nodes))):
                cluster.world.trace.note(f"block {number - 1} of {name} rots on {node}")
                stored[node][name].flip(number * PAGE + random.randrange(PAGE))
    context.workload.burst(random.randint(5, 25))
    yield target.seconds


def rot_a_page(context: FaultContext) -> None:
    """At any time, and on any copy: only the loss of all metadata makes attributes pages count."""
    node = context.random.choice(context.cluster.service().plexes)
    if found := [each for each in _objects(context, node).items() if 0 in each[1].pages]:
        name, file = context.random.choice(found)
        context.cluster.world.trace.note(f"the attributes page of {name} rots on {node}")
        file.flip(context.random.randrange(64))


def new_disk(context: FaultContext, target: Target) -> FaultSteps:
    """Under the same conditions as `rot`."""
    for seconds in crash(context, target):
        context.cluster.world.trace.note(f"{target.host} gets an empty disk")
        disk = context.cluster.world.host(target.host).disk
        for name in disk.under("/"):
            disk.name(name, None)
        yield seconds


# A fault is listed as often as it should be likely.
FAULTS: list[Fault] = [
    *[crash, crash_ahead_of_mirrors, power_cut] * 3,
    *[freeze, cut, island, reset, move, lose_mirrors_then_power, failovers_while_away] * 2,
    *[blackout, stop, one_way, partial_partition, delay, wrong_clock],
    *[store_down, store_in_doubt, disk_full, disk_hangs, disk_slow, disk_fails],
]
LAST_FAULTS: list[Fault] = [rot, rot, rot_in_use, rot_in_use, new_disk]


def _plex_folder(context: FaultContext, node: str) -> Path:
    within = f"/{node}/plexes/{context.cluster.service().id}"
    tops = (name.partition(within) for name in context.cluster.world.host(node).disk.files)
    return Path(next((top for top, found, _ in tops if found), "") + within)


def _objects(context: FaultContext, node: str) -> dict[str, Content]:
    """By their names in the plex."""
    disk, folder = context.cluster.world.host(node).disk, f"{_plex_folder(context, node)}/"
    found = {name.removeprefix(folder): disk.files[name] for name in disk.under(folder + OBJECTS)}
    return {name: file for name, file in found.items() if name != LABEL and "." not in name}


@contextmanager
def _hindering_syncs(context: FaultContext) -> Iterator[None]:
    context.exemptions.syncs_hindered()
    yield
    context.exemptions.syncs_unhindered()


@contextmanager
def _down(context: FaultContext, hosts: list[str]) -> Iterator[None]:
    """The nodes that were running on these hosts start again after the block."""
    nodes = context.cluster.nodes
    running = [nodes[host] for host in hosts if host in nodes and nodes[host].alive]
    with _hindering_syncs(context):
        yield
    for node in running:
        if nodes[node.name] is node:
            context.cluster.world.nursery.start_soon(_start_node, context.cluster, node.name)


async def _start_node(cluster: SimCluster, name: str) -> None:
    """A node refuses to start on a disk that fails, and its service manager tries again."""
    while not cluster.nodes[name].alive:
        try:
            await cluster.start_node(name)
            return
        except ProcessDied:
            await trio.sleep(1)


def _replace_dead_mounts(context: FaultContext, seconds: float) -> FaultSteps:
    dead = context.workload.remove_dead()
    yield seconds
    for mount in dead:
        context.cluster.world.nursery.start_soon(context.workload.add_mount, mount.host)


def _cut_power(context: FaultContext, hosts: list[str], seconds: float) -> FaultSteps:
    with _down(context, hosts):
        for host in hosts:
            context.cluster.world.host(host).power_cut()
        context.exemptions.tails_lost([host for host in hosts if host in context.cluster.nodes])
        yield from _replace_dead_mounts(context, seconds)


def _block(context: FaultContext, pairs: list[tuple[str, str]], seconds: float) -> FaultSteps:
    network = context.cluster.world.network
    hosts = {host for pair in pairs for host in pair}
    context.exemptions.out_of_touch(hosts, seconds, from_all=False)
    for pair in pairs:
        network.block(*pair)
    yield seconds
    for pair in pairs:
        network.unblock(*pair)


def _harm_disk(
    context: FaultContext, target: Target, field: str, bad: object, good: object
) -> FaultSteps:
    disk = context.cluster.world.host(target.host).disk
    with _hindering_syncs(context):
        yield from _set(context, f"{target.host}'s disk", disk, field, bad, good, target.seconds)


def _set(
    context: FaultContext,
    name: str,
    thing: object,
    field: str,
    bad: object,
    good: object,
    seconds: float,
) -> FaultSteps:
    context.cluster.world.trace.note(f"{name}: {field} = {bad}")
    setattr(thing, field, bad)
    yield seconds
    context.cluster.world.trace.note(f"{name}: {field} = {good}")
    setattr(thing, field, good)
