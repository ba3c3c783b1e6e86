"""The faults. Each is a generator: it strikes at once, and yields for as long as it lasts."""

from collections.abc import Callable, Iterator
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
from tools.lib.simulator.scenario.excuses import Excuses
from tools.lib.simulator.scenario.workload import SimWorkload
from tools.lib.simulator.world.platter import PAGE, Content
from tools.lib.simulator.world.processes import ProcessDied

Lasting = Iterator[float]
FLOWS_WITHIN = 1.2


@dataclass(frozen=True)
class Scene:
    cluster: SimCluster
    workload: SimWorkload
    excuses: Excuses
    random: Random

    def hosts(self) -> list[str]:
        return sorted({*self.cluster.nodes, *(mount.host for mount in self.workload.mounts)})


class Blow(NamedTuple):
    """A host, another that it was talking to, and how long the fault is to last."""

    host: str
    other: str
    seconds: float


Fault = Callable[[Scene, Blow], Lasting]


def flowing(scene: Scene) -> Lasting:
    """Wait a while for a change to be answered: a fault in an outage meets no calls."""
    answered, deadline = scene.workload.changes, trio.current_time() + FLOWS_WITHIN
    scene.workload.rush(4)
    while scene.workload.changes == answered and trio.current_time() < deadline:
        yield 0.03


def crash(scene: Scene, blow: Blow) -> Lasting:
    with _down(scene, [blow.host]):
        scene.cluster.world.host(blow.host).crash()
        yield from _bury(scene, blow.seconds)


def power_cut(scene: Scene, blow: Blow) -> Lasting:
    yield from _cut_power(scene, [blow.host], blow.seconds)


def blackout(scene: Scene, blow: Blow) -> Lasting:
    yield from _cut_power(scene, list(scene.cluster.service().plexes), blow.seconds)


def stop(scene: Scene, blow: Blow) -> Lasting:
    """As for an upgrade. A node that is slow to stop is killed."""
    node = scene.cluster.nodes.get(blow.host)
    if node is not None and node.alive:
        with _down(scene, [blow.host]):
            scene.cluster.tell_to_stop(blow.host)
            yield blow.seconds
            node.crash()


def crash_ahead_of_mirrors(scene: Scene, blow: Blow) -> Lasting:
    """The primary dies with records, and intents that rest on them, which no mirror has."""
    cluster, network = scene.cluster, scene.cluster.world.network
    primary, mirrors = cluster.primary_of(), cluster.mirrors_of()
    behind = mirrors[: scene.random.choice((1, len(mirrors)))]
    for mirror in behind:
        network.block(primary, mirror)
    scene.workload.rush(scene.random.randint(3, 10))
    yield scene.random.choice((0.005, 0.15))
    with _down(scene, [primary]):
        cluster.world.host(primary).crash()
        for mirror in behind:
            network.reset(primary, mirror)
            network.unblock(primary, mirror)
        yield from _bury(scene, blow.seconds)


def lose_mirrors_then_power(scene: Scene, blow: Blow) -> Lasting:
    """The power goes just after the primary has answered calls alone."""
    primary, mirrors = scene.cluster.primary_of(), scene.cluster.mirrors_of()
    with _down(scene, mirrors):
        for mirror in mirrors:
            scene.cluster.world.host(mirror).crash()
        for _ in _bury(scene, 0):
            yield from flowing(scene)
            scene.workload.rush(scene.random.randint(5, 15))
            yield scene.random.choice((0.01, 0.05))
            yield from _cut_power(scene, [primary], blow.seconds)


def failovers_while_away(scene: Scene, blow: Blow) -> Lasting:
    """A mount misses whole epochs, in which others change what its unanswered calls were about."""
    hosts = [host for host in scene.hosts() if host not in scene.cluster.nodes]
    if not hosts:
        return
    away = next(host for host in (blow.host, blow.other, hosts[0]) if host in hosts)
    network, count = scene.cluster.world.network, scene.random.choice((1, 2, 2))
    scene.excuses.out_of_touch([away], count * (FLOWS_WITHIN + 0.1), from_all=False)
    host, frozen = scene.cluster.world.host(away), scene.random.random() < 0.4
    host.freeze() if frozen else network.cut(away)
    for _ in range(count):
        primary = scene.cluster.primary_of()
        yield from crash(scene, Blow(primary, primary, 0.03))
        yield from flowing(scene)
        scene.workload.rush(scene.random.randint(5, 15))
        yield 0.05
    host.thaw() if frozen else network.plug(away)


def freeze(scene: Scene, blow: Blow) -> Lasting:
    host = scene.cluster.world.host(blow.host)
    scene.excuses.out_of_touch([blow.host], blow.seconds, from_all=False)
    with _hindering_syncs(scene):
        host.freeze()
        yield blow.seconds
        host.thaw()


def cut(scene: Scene, blow: Blow) -> Lasting:
    network = scene.cluster.world.network
    scene.excuses.out_of_touch([blow.host], blow.seconds, from_all=True)
    network.cut(blow.host)
    yield blow.seconds
    network.plug(blow.host)


def one_way(scene: Scene, blow: Blow) -> Lasting:
    yield from _block(scene, [(blow.host, blow.other)], blow.seconds)


def partial_partition(scene: Scene, blow: Blow) -> Lasting:
    yield from _block(scene, [(blow.host, blow.other), (blow.other, blow.host)], blow.seconds)


def island(scene: Scene, blow: Blow) -> Lasting:
    """The primary is cut off together with a mount, which goes on asking it."""
    mounts = [mount.host for mount in scene.workload.mounts]
    inside = sorted({scene.cluster.primary_of(), scene.random.choice(mounts or [blow.host])})
    pairs = [(a, b) for a in inside for b in scene.hosts() if b not in inside]
    yield from _block(scene, pairs + [(b, a) for a, b in pairs], blow.seconds + 1)


def delay(scene: Scene, blow: Blow) -> Lasting:
    network, late = scene.cluster.world.network, scene.random.choice((0.01, 0.2, 0.5, 1.0))
    scene.excuses.out_of_touch([blow.host, blow.other], blow.seconds + late, from_all=False)
    network.delay(blow.host, blow.other, late)
    yield blow.seconds
    network.delay(blow.host, blow.other, 0)


def reset(scene: Scene, blow: Blow) -> Lasting:
    scene.cluster.world.network.reset(blow.host, scene.random.choice((blow.other, None)))
    yield 0


def move(scene: Scene, blow: Blow) -> Lasting:
    cluster = scene.cluster
    node = scene.random.choice([*cluster.mirrors_of() * 3, *cluster.nodes])

    async def order() -> None:
        with suppress(UserError):
            await cluster.new_admin().execute(orders.Move(cluster.service().name, node))

    cluster.world.trace.note(f"an operator moves the primary to {node}")
    cluster.world.nursery.start_soon(order)
    yield 0.05


def wrong_clock(scene: Scene, blow: Blow) -> Lasting:
    clock = scene.cluster.world.host(blow.host).clock
    share, jump = scene.random.choice((-1, 1)) * MAX_DRIFT / 2, scene.random.uniform(-1e5, 1e5)
    scene.cluster.world.trace.note(f"{blow.host}'s clock jumps {jump:.0f} s, drifts {share:+.0%}")
    clock.drift(share)
    clock.jump(jump)
    yield 0


def store_down(scene: Scene, blow: Blow) -> Lasting:
    yield from _set(scene, "the store", scene.cluster.store, "down", True, False, blow.seconds)


def store_in_doubt(scene: Scene, blow: Blow) -> Lasting:
    yield from _set(scene, "the store", scene.cluster.store, "doubt", 0.5, 0.0, blow.seconds + 1)


def disk_full(scene: Scene, blow: Blow) -> Lasting:
    disk = scene.cluster.world.host(blow.host).disk
    capacity = disk.used + scene.random.choice((0, 10_000, 100_000))
    scene.excuses.disk_full(blow.seconds)
    yield from _harm_disk(scene, blow, "capacity", capacity, 1 << 36)


def disk_hangs(scene: Scene, blow: Blow) -> Lasting:
    yield from _harm_disk(scene, blow, "hanging", True, False)


def disk_slow(scene: Scene, blow: Blow) -> Lasting:
    yield from _harm_disk(scene, blow, "latency", 0.1, 0.002)


def disk_fails(scene: Scene, blow: Blow) -> Lasting:
    """A sync that fails loses what it was to write, as a power cut does."""
    if blow.host in scene.cluster.nodes:
        with _hindering_syncs(scene):
            how = scene.random.choice(("failing", "failing_syncs"))
            for seconds in _harm_disk(scene, blow, how, True, False):
                scene.excuses.tails_lost([blow.host])
                yield seconds
                if scene.random.random() < 0.5:
                    scene.cluster.world.trace.note(f"{blow.host}'s page cache is evicted")
                    scene.cluster.world.host(blow.host).disk.evict()
                scene.excuses.tails_lost([blow.host])


def rot(scene: Scene, blow: Blow) -> Lasting:
    """Only for a healthy volume, with no fault to follow: no promise covers the last good copy."""
    cluster, random = scene.cluster, scene.random
    disk = cluster.world.host(blow.host).disk
    folder = _plex_folder(scene, blow.host)
    for _ in range(random.choice((1, 1, 5))):
        cluster.world.trace.note(f"a byte rots on {blow.host} in {disk.rot(folder)}")
    yield from random.choice((crash, power_cut, stop))(scene, blow)


def rot_in_use(scene: Scene, blow: Blow) -> Lasting:
    """As `rot`, but in blocks of every copy, under running calls. Each block keeps a good copy."""
    cluster, random = scene.cluster, scene.random
    nodes = cluster.service().in_sync
    stored = {node: _objects(scene, node) for node in nodes}
    blocks = {
        (name, n) for node in nodes for name, file in stored[node].items() for n in file.pages
    }
    for name, number in sorted(blocks):
        holders = [n for n in nodes if name in stored[n] and number in stored[n][name].pages]
        if number and len(holders) == len(nodes) and random.random() < 0.6:
            for node in random.sample(nodes, random.randrange(1, len(nodes))):
                cluster.world.trace.note(f"block {number - 1} of {name} rots on {node}")
                stored[node][name].flip(number * PAGE + random.randrange(PAGE))
    scene.workload.rush(random.randint(5, 25))
    yield blow.seconds


def rot_a_page(scene: Scene) -> None:
    """At any time, and on any copy: only the loss of all metadata makes attributes pages count."""
    node = scene.random.choice(scene.cluster.service().plexes)
    if found := [each for each in _objects(scene, node).items() if 0 in each[1].pages]:
        name, file = scene.random.choice(found)
        scene.cluster.world.trace.note(f"the attributes page of {name} rots on {node}")
        file.flip(scene.random.randrange(64))


def new_disk(scene: Scene, blow: Blow) -> Lasting:
    """Under the same conditions as `rot`."""
    for seconds in crash(scene, blow):
        scene.cluster.world.trace.note(f"{blow.host} gets an empty disk")
        disk = scene.cluster.world.host(blow.host).disk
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


def _plex_folder(scene: Scene, node: str) -> Path:
    return scene.cluster.config.data_dir(node) / "plexes" / scene.cluster.service().id


def _objects(scene: Scene, node: str) -> dict[str, Content]:
    """By their names in the plex."""
    disk, folder = scene.cluster.world.host(node).disk, f"{_plex_folder(scene, node)}/"
    found = {name.removeprefix(folder): disk.files[name] for name in disk.under(folder + OBJECTS)}
    return {name: file for name, file in found.items() if name != LABEL and "." not in name}


@contextmanager
def _hindering_syncs(scene: Scene) -> Iterator[None]:
    scene.excuses.syncs_hindered()
    yield
    scene.excuses.syncs_unhindered()


@contextmanager
def _down(scene: Scene, hosts: list[str]) -> Iterator[None]:
    """The nodes that were running on these hosts start again after the block."""
    nodes = scene.cluster.nodes
    running = [nodes[host] for host in hosts if host in nodes and nodes[host].alive]
    with _hindering_syncs(scene):
        yield
    for node in running:
        if nodes[node.name] is node:
            scene.cluster.world.nursery.start_soon(_start_node, scene.cluster, node.name)


async def _start_node(cluster: SimCluster, name: str) -> None:
    """A node refuses to start on a disk that fails, and its service manager tries again."""
    while not cluster.nodes[name].alive:
        try:
            await cluster.start_node(name)
            return
        except ProcessDied:
            await trio.sleep(1)


def _bury(scene: Scene, seconds: float) -> Lasting:
    dead = scene.workload.bury_dead()
    yield seconds
    for mount in dead:
        scene.cluster.world.nursery.start_soon(scene.workload.add_mount, mount.host)


def _cut_power(scene: Scene, hosts: list[str], seconds: float) -> Lasting:
    with _down(scene, hosts):
        for host in hosts:
            scene.cluster.world.host(host).power_cut()
        scene.excuses.tails_lost([host for host in hosts if host in scene.cluster.nodes])
        yield from _bury(scene, seconds)


def _block(scene: Scene, pairs: list[tuple[str, str]], seconds: float) -> Lasting:
    network = scene.cluster.world.network
    hosts = {host for pair in pairs for host in pair}
    scene.excuses.out_of_touch(hosts, seconds, from_all=False)
    for pair in pairs:
        network.block(*pair)
    yield seconds
    for pair in pairs:
        network.unblock(*pair)


def _harm_disk(scene: Scene, blow: Blow, field: str, bad: object, good: object) -> Lasting:
    disk = scene.cluster.world.host(blow.host).disk
    with _hindering_syncs(scene):
        yield from _set(scene, f"{blow.host}'s disk", disk, field, bad, good, blow.seconds)


def _set(
    scene: Scene, name: str, thing: object, field: str, bad: object, good: object, seconds: float
) -> Lasting:
    scene.cluster.world.trace.note(f"{name}: {field} = {bad}")
    setattr(thing, field, bad)
    yield seconds
    scene.cluster.world.trace.note(f"{name}: {field} = {good}")
    setattr(thing, field, good)
