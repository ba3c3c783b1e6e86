"""A seeded world of hosts and processes, which replays exactly.

async def scenario(world):
    server = world.process("n1", Identity("n1", Role.NODE))
    await server.start(RpcServer(server.machine).serve, Address("n1", 7000))
    world.network.cut("n1")
    server.crash()

simulate(scenario, seed=7)
"""

import random
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import ExitStack, asynccontextmanager
from typing import TypeVar

import trio
from trio.testing import MockClock

from fom.base.errors import first_error
from fom.base.identity import Identity
from fom.machine import Machine
from tools.lib.simulator.world.clock import EventQueue
from tools.lib.simulator.world.mounted_disks import MountedDisks
from tools.lib.simulator.world.network import Fabric, SimNetwork
from tools.lib.simulator.world.processes import SimHost, SimProcess
from tools.lib.simulator.world.scheduler import TaskSuspender, seeded_scheduling, when_idle
from tools.lib.simulator.world.trace import Trace, logs_into

T = TypeVar("T")


class World:
    def __init__(self, seed: int, nursery: trio.Nursery, clock: MockClock) -> None:
        self.seed = seed
        self.nursery = nursery  # its tasks are cancelled when the world ends
        self.random = random.Random(seed)
        self.trace = Trace()
        self.suspender = TaskSuspender()
        self.events = EventQueue(clock, self.fail)
        self.hosts: dict[str, SimHost] = {}
        self.network = Fabric(self.fork_random(), self.events, self.trace, self.host)

    def fail(self, error: BaseException) -> None:
        """End the world with this error, from anywhere."""
        self.nursery.start_soon(_throw, error)

    def fork_random(self) -> random.Random:
        """A generator of its own, so that one part's draws do not shift another's."""
        return random.Random(self.random.getrandbits(64))

    def host(self, name: str) -> SimHost:
        if name not in self.hosts:
            self.hosts[name] = SimHost(self, name)
        return self.hosts[name]

    def process(self, host: str, identity: Identity, name: str | None = None) -> SimProcess:
        """A new process with no tasks yet. It is named after its identity, unless told."""
        place = self.host(host)
        place.power_on()
        process = SimProcess(self, place, identity, name or identity.name)
        process.machine = Machine(
            clock=place.clock,
            network=SimNetwork(self.network, process),
            disk=MountedDisks(place.disk, place.more_disks) if place.more_disks else place.disk,
            random=self.fork_random(),
            boot_id=f"{host}-{place.boots}",
        )
        place.processes.append(process)
        return process

    def machine(self, host: str, identity: Identity) -> Machine:
        """A machine for the test's own tasks, which no crash or freeze stops."""
        return self.process(host, identity).machine


async def _throw(error: BaseException) -> None:
    raise error


@asynccontextmanager
async def open_world(seed: int = 0) -> AsyncIterator[World]:
    """A world in a trio run that has an autojumping MockClock. Only `simulate` replays exactly.

    An exception leaves with the trace as a note, and without the groups around a lone one.
    """
    clock = trio.lowlevel.current_clock()
    assert isinstance(clock, MockClock), "use the autojump_clock fixture"
    try:
        with ExitStack() as until_all_have_unwound:
            async with trio.open_nursery() as nursery:
                world = World(seed, nursery, clock)
                until_all_have_unwound.enter_context(logs_into(world.trace))
                until_all_have_unwound.enter_context(when_idle(clock, world.events.advance))
                try:
                    yield world
                finally:
                    world.network.send_hooks = world.network.arrival_hooks = ()
                    nursery.cancel_scope.cancel()
                    world.suspender.close()
    except BaseExceptionGroup as group:
        error = first_error(group, if_alone=True)
        error.add_note(f"seed {seed}:\n{world.trace.render()}")
        raise error from error.__cause__


def simulate(scenario: Callable[[World], Awaitable[T]], seed: int = 0, limit: float = 600) -> T:
    """Run a scenario in a new world, and fail it after `limit` seconds of that world's time."""

    async def main() -> T:
        async with open_world(seed) as world:
            with trio.fail_after(limit):
                return await scenario(world)

    with seeded_scheduling(seed):
        return trio.run(main, clock=MockClock(autojump_threshold=0))
