"""A simulated cluster whose store lives and dies with its voters' disks, as their etcd does."""

import dataclasses
import inspect
import stat

import msgspec
import pytest
import trio

from fom.api import Message, MirroredKind
from fom.base.errors import UserError, first_error
from fom.base.identity import Identity, Role
from fom.base.timings import Timings
from fom.client.admin import Admin
from fom.client.binding import Binding
from fom.client.calls import Unavailable
from fom.client.locator import ServiceLocator
from fom.config import Config, Member
from fom.config.rules import MIN_LIMITS
from fom.machine.network import Address
from fom.mirrored import _Stored
from fom.node.node import run_node
from fom.rpc.dialer import Dialer
from goldrush.om.kind import VolumeKind
from goldrush.protocol.rows import ROOT
from tools.lib.simulator.scenario.cluster import SimCluster
from tools.lib.simulator.world.store import SimStore
from tools.lib.simulator.world.world import simulate

FEW_BEATS = Timings(heartbeat=0.2)


class Total(msgspec.Struct):
    value: int = 0


class Add(Message[int]):
    amount: int


def add(total, message):
    total.value += message.amount
    return total.value


TOTALS = MirroredKind("total", Total, [Add], add)


class Declined(UserError):
    pass


def decline(warning, word):
    raise Declined(warning)


class Agree(list):
    def __call__(self, warning, word):
        self.append(warning)


@dataclasses.dataclass(eq=False)
class Etcd:
    store: SimStore
    voters: set


class NodeStore:
    """What one node sees of whichever etcd cluster it has the data of."""

    def __init__(self, cluster, name):
        self.cluster, self.name = cluster, name

    def __getattr__(self, call):
        etcd = self.cluster.etcd_of(self.name)
        store = etcd.store if etcd else self.cluster.store
        return getattr(store.client(lambda: self.cluster.has_quorum(self.name, etcd)), call)

    async def remember(self, changes):
        pass

    async def refound(self, generation, changes):
        voters = {member.name for member in changes.added if member.voter}
        founded = self.cluster.founded.setdefault(generation, self.cluster.new_etcd(voters))
        self.cluster.data[self.name] = founded


class Cluster(SimCluster):
    def __init__(self, world, members, timings):
        super().__init__(world, Config("simulated", members, timings, limits=MIN_LIMITS))
        first = Etcd(self.store, {member.name for member in members if member.voter})
        self.data = {member.name: first for member in members}  # whose etcd data each node has
        self.founded = {}
        self.last_words = {}
        self.kinds = [TOTALS, VolumeKind(self.config.limits)]

    def new_etcd(self, voters):
        return Etcd(SimStore(self.world.fork_random()), voters)

    def reached(self, name):
        passes, here = self.world.network.passes, self.world.host(name)
        alive = (other for other, process in self.nodes.items() if process.alive)
        return [
            n for n in alive if passes(here, there := self.world.host(n)) and passes(there, here)
        ]

    def has_quorum(self, name, etcd):
        present = [n for n in self.reached(name) if etcd and self.data.get(n) is etcd]
        return bool(etcd) and 2 * len(etcd.voters.intersection(present)) > len(etcd.voters)

    def etcd_of(self, name):
        """A node with no data joins a quorum, or founds one if most voters have none either."""
        if name not in self.data:
            others = [self.data[other] for other in self.reached(name) if other in self.data]
            voters = {member.name for member in self.config.members if member.voter}
            if working := [etcd for etcd in others if self.has_quorum(name, etcd)]:
                self.data[name] = working[0]
                working[0].voters.add(name)
            elif not others and 2 * len(self.reached(name)) > len(voters):
                self.data |= dict.fromkeys(self.reached(name), self.new_etcd(voters))
        return self.data.get(name)

    def kill(self, *names):
        for name in names:
            if self.nodes[name].alive:
                self.nodes[name].crash()

    async def start(self, *names):
        for name in names:
            await self.start_node(name)
        for name in names:
            self.etcd_of(name)

    def wipe(self, *names):
        self.kill(*names)
        for name in names:
            disk = self.world.host(name).disk
            disk.files, disk.used = {}, 0
            self.data.pop(name, None)

    def admin_as(self, identity, host="admin"):
        machine = self.world.machine(host, identity)
        return Admin(machine, self.config, Dialer(machine, self.world.nursery))

    async def record(self, name):
        return (await self.admin.service(name)).service

    async def add(self, name, amount, identity=None, seconds=10, linger=0):
        """Call a service as a new client, and return None if it gets no answer."""
        machine = self.world.machine("client", identity or Identity("client", Role.MOUNT))
        async with trio.open_nursery() as nursery:
            dialer = Dialer(machine, nursery)
            locator = ServiceLocator(machine, self.config, dialer, name)
            binding = Binding(locator, dialer, TOTALS.endpoint, self.config.timings, None, seconds)
            nursery.start_soon(locator.run)
            nursery.start_soon(binding.run)
            try:
                total = await binding.call(Add(amount))
                await trio.sleep(linger)
                return total
            except Unavailable:
                return None
            finally:
                nursery.cancel_scope.cancel()

    async def total_on_disk(self, node, service):
        """The highest on any of its disks, whether or not that can be read just now."""
        totals = [0]
        for disk in self.world.host(node).disks:
            for name, file in disk.files.items():
                if name.endswith(f"/{node}/plexes/{service.id}/state"):
                    state = msgspec.msgpack.decode(file.read(0, file.size), type=_Stored).state
                    totals.append(msgspec.msgpack.decode(state, type=Total).value)
        return max(totals)

    def has_copy(self, node, service):
        return bool(
            self.world.host(node).disk.under(f"{self.config.data}/{node}/plexes/{service.id}")
        )

    async def _run_node(self, process, stop, task_status):
        name, store = process.name, NodeStore(self, process.name)
        try:
            await run_node(
                process.machine,
                self.config,
                name,
                store,
                self.kinds,
                stop=stop,
                task_status=task_status,
            )
        except* UserError as group:
            self.last_words[name] = str(first_error(group))
        process.end()


def member(name, **options):
    return Member(name, Address(name, 7440), **options)


async def started(world, members=3, timings=FEW_BEATS):
    if isinstance(members, int):
        members = [member(f"n{n + 1}") for n in range(members)]
    cluster = Cluster(world, tuple(members), timings)
    await cluster.start(*(each.name for each in members))
    await cluster.wait_healthy()
    return cluster


def scenario(members=3, seeds=1):
    """Make a test of `async def test(cluster, ...)`."""

    def decorate(function):
        def test(seed, **parameters):
            async def main(world):
                await function(await started(world, members), **parameters)

            simulate(main, seed)

        cluster, *others = inspect.signature(function).parameters.values()
        test.__signature__ = inspect.Signature([cluster.replace(name="seed"), *others])
        return pytest.mark.parametrize("seed", range(seeds))(test)

    return decorate


async def write(cluster, data):
    """Replace the one file of the volume "shared", through a new mount."""
    with trio.fail_after(60):
        mount = await cluster.mount(host="writer")
        if await mount.pm.lookup(ROOT, b"file") is None:
            await mount.pm.create(ROOT, b"file", stat.S_IFREG | 0o644, 0, 0)
        inode = await mount.pm.lookup(ROOT, b"file")
        await mount.pm.setattr(inode.ino, size=0)
        await mount.pm.write(inode.ino, 0, data, sync=True)
        await mount.unmount()
    return inode.ino


async def read(cluster, volume="shared"):
    with trio.fail_after(60):
        mount = await cluster.mount(volume, host="reader")
        data = await mount.pm.read((await mount.pm.lookup(ROOT, b"file")).ino, 0, 100)
        await mount.unmount()
    return bytes(data)
