"""Real failover managers in the simulator, with counters as their services."""

import dataclasses
import functools
import inspect

import pytest
import trio

from fom.base.identity import Identity, Role
from fom.base.timings import Timings
from fom.client.admin import Admin
from fom.client.locator import ServiceLocator
from fom.config import Config, Member
from fom.machine.network import Address
from fom.node.node import run_node
from fom.operations.rebuild import rebuild
from fom.rpc.dialer import Dialer
from tests.fom.node.counter import CounterKind
from tools.lib.simulator.world.store import SimStore
from tools.lib.simulator.world.world import simulate


def member(name, **options):
    return Member(name, Address(name, 7440), **options)


class Rig:
    def __init__(self, world, members, **timings):
        self.world = world
        self.network = world.network
        self.config = Config("test", tuple(members), Timings(**timings))
        self.store = SimStore(world.fork_random())
        self.kind = CounterKind()
        self.processes = {}
        self._stops = {}
        self.admin = self.admin_as(Identity("admin", Role.ADMIN))

    def admin_as(self, identity):
        machine = self.world.machine("desk", identity)
        return Admin(machine, self.config, Dialer(machine, self.world.nursery))

    def _reaches_store(self, name):
        """As with etcd on the voters: through a majority of them."""
        voters = [each.name for each in self.config.members if each.voter]
        here, passes = self.world.host(name), self.network.passes
        there = [self.world.host(voter) for voter in voters]
        alive = [host for host in there if any(not p.frozen for p in host.processes)]
        return 2 * sum(passes(here, host) and passes(host, here) for host in alive) > len(voters)

    async def start(self, *names):
        for name in names:
            process = self.processes[name] = self.world.process(name, Identity(name, Role.NODE))
            stop, stopped = self._stops[name] = trio.Event(), trio.Event()

            async def live(name=name, process=process, stop=stop, stopped=stopped, *, task_status):
                store = self.store.client(lambda: self._reaches_store(name))
                machine, kinds = process.machine, [self.kind]
                await run_node(
                    machine, self.config, name, store, kinds, stop=stop, task_status=task_status
                )
                stopped.set()

            await process.start(live)

    def kill(self, *names):
        for name in names:
            self.processes[name].crash()

    async def stop(self, name):
        stop, stopped = self._stops[name]
        stop.set()
        await stopped.wait()
        self.processes[name].end()

    def set_members(self, *members):
        self.config = dataclasses.replace(self.config, members=members)

    async def create(self, name="v", **options):
        await self.admin.create(name, self.kind.name, b"", **options)
        await self.healthy()
        return await self.service(name)

    async def rebuild(self):
        return await rebuild(self.admin, pytest.fail, revoked=())

    async def service(self, name="v"):
        return (await self.admin.service(name)).service

    async def healthy(self, within=10):
        status = await self.admin.wait_until_healthy(within)
        assert status.healthy, (status.master, [each.reason for each in status.services])
        return status

    async def events(self, *kinds):
        return [event for event in await self.admin.events(limit=5000) if event.kind in kinds]

    async def has_folder(self, node, service):
        disk = self.processes[node].machine.disk
        return service.id in await disk.list_folder(self.config.data_dir(node) / "plexes")

    def directory(self, name="v", identity=None):
        machine = self.world.machine("client", identity or Identity("client", Role.MOUNT))
        directory = ServiceLocator(machine, self.config, Dialer(machine, self.world.nursery), name)
        self.world.nursery.start_soon(directory.run)
        return directory


def run(scenario, nodes=3, seed=0, **timings):
    """Run `scenario(rig)` on a started cluster. No acknowledged write may be lost in it."""

    async def main(world):
        names = [f"n{n}" for n in range(1, nodes + 1)] if isinstance(nodes, int) else None
        members = [member(name, voter=name in names[:5]) for name in names] if names else nodes
        rig = Rig(world, members, **timings)
        await rig.start(*(each.name for each in members))
        await rig.healthy()
        result = await scenario(rig)
        assert not rig.kind.faults
        return result

    return simulate(main, seed)


def simulated(nodes=3, seeds=1, **timings):
    """Make a test of `async def test(rig, ...)`."""

    def decorate(scenario):
        def test(seed, **parameters):
            run(functools.partial(scenario, **parameters), nodes, seed, **timings)

        rig, *others = inspect.signature(scenario).parameters.values()
        test.__signature__ = inspect.Signature([rig.replace(name="seed"), *others])
        return pytest.mark.parametrize("seed", range(seeds))(test)

    return decorate


async def until(condition, within=5):
    with trio.fail_after(within):
        while not condition():
            await trio.sleep(0.01)
