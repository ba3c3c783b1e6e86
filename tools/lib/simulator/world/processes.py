"""Simulated hosts, and the processes on them."""

import contextvars
import random
from collections.abc import Awaitable, Callable
from typing import Any, Protocol, TypeVar

import outcome
import trio

from fom.base.identity import Identity, Role
from fom.machine import Machine
from tools.lib.simulator.world.clock import SimClock
from tools.lib.simulator.world.disk import SimDisk
from tools.lib.simulator.world.scheduler import OWNER, TaskSuspender
from tools.lib.simulator.world.trace import Trace

T = TypeVar("T")


class Sockets(Protocol):
    """What the network must be told when a process ends, or a host loses or regains power."""

    def close_all(self, process: "SimProcess") -> None: ...

    def forget(self, host: "SimHost") -> None: ...

    def retransmit(self) -> None: ...


class Environment(Protocol):
    """What hosts and processes need of the `World` that holds them."""

    nursery: trio.Nursery
    random: random.Random
    trace: Trace
    suspender: TaskSuspender

    @property
    def network(self) -> Sockets: ...


class ProcessDied(Exception):
    """The process crashed before the work that a test gave it had finished."""


class SimProcess:
    """A group of tasks that freeze and die together. An exception in one fails the world."""

    machine: Machine

    def __init__(self, world: Environment, host: "SimHost", identity: Identity, name: str) -> None:
        self.host = host
        self.identity = identity
        self.name = name
        self.alive = True
        self.frozen = False
        self._world = world
        self._awaited: dict[trio.Event, None] = {}

    def start_soon(self, work: Callable[..., Awaitable[object]], *args: object) -> None:
        context = contextvars.copy_context()
        context.run(OWNER.set, self)
        context.run(lambda: self._world.nursery.start_soon(self._live, work, args, name=self.name))

    async def start(self, work: Callable[..., Awaitable[object]], *args: object) -> Any:
        """Like `nursery.start`: returns what `work` passes to `task_status.started`."""
        started: list[object] = []
        done = trio.Event()

        async def supervise() -> None:
            async with trio.open_nursery() as nursery:
                started.append(await nursery.start(work, *args))
                done.set()

        self.start_soon(supervise)
        await self._wait(done, started)
        return started[0]

    async def run(self, work: Callable[..., Awaitable[T]], *args: object) -> T:
        """Do `work` inside this process, and give its result or exception to the caller."""
        results: list[outcome.Outcome[T]] = []
        done, scope = trio.Event(), trio.CancelScope()

        async def capture() -> None:
            with scope:
                try:
                    results.append(outcome.Value(await work(*args)))
                except Exception as error:
                    results.append(outcome.Error(error))
                done.set()

        self.start_soon(capture)
        try:
            await self._wait(done, results)
        finally:
            scope.cancel()
        return results[0].unwrap()

    def crash(self) -> None:
        """As kill -9: no task takes another step, and the kernel closes its sockets and files."""
        if self.alive:
            self._world.trace.note(f"{self.name} crashes")
            self.end()

    def end(self) -> None:
        """`crash` with no note, for a process that has finished."""
        if not self.alive:
            return
        self.alive = False
        self.host.processes.remove(self)
        self._world.suspender.stop(self)
        self._world.network.close_all(self)
        if self.identity.role is Role.NODE:  # only nodes open folders
            for disk in self.host.disks:
                disk.crash()
        for event in self._awaited:
            event.set()

    def freeze(self) -> None:
        """As SIGSTOP: its kernel still accepts connections and bytes."""
        if self.alive and not self.frozen:
            self._world.trace.note(f"{self.name} freezes")
            self.frozen = True
            self._world.suspender.stop(self)

    def thaw(self) -> None:
        if self.alive and self.frozen:
            self._world.trace.note(f"{self.name} thaws")
            self.frozen = False
            self._world.suspender.release(self)

    async def _wait(self, done: trio.Event, results: list[Any]) -> None:
        self._awaited[done] = None
        try:
            if self.alive:
                await done.wait()
        finally:
            del self._awaited[done]
        if not results:
            raise ProcessDied(self.name)

    async def _live(self, work: Callable[..., Awaitable[object]], args: tuple[object, ...]) -> None:
        try:
            await work(*args)
        except BaseException:
            # A dead process unwinds only when the world ends, with its sockets and files gone.
            if self.alive:
                raise


class SimHost:
    def __init__(self, world: Environment, name: str) -> None:
        self.name = name
        self.powered = True
        self.boots = 1
        self.first_release = False  # if so, its handshakes announce no capability
        self.clock = SimClock(uptime=world.random.uniform(10, 100_000))
        self.disk = SimDisk(random.Random(world.random.getrandbits(64)))
        self.more_disks: dict[str, SimDisk] = {}  # by mount point; fill it before a node starts
        self.processes: list[SimProcess] = []
        self.kernel = SimProcess(world, self, Identity(name, Role.NODE), name)  # it refuses callers
        self._world = world

    @property
    def disks(self) -> list[SimDisk]:
        return [self.disk, *self.more_disks.values()]

    def crash(self) -> None:
        for process in list(self.processes):
            process.crash()

    def freeze(self) -> None:
        for process in self.processes:
            process.freeze()

    def thaw(self) -> None:
        for process in self.processes:
            process.thaw()

    def power_cut(self) -> None:
        """Fall silent and lose unsynced writes. The next process started here boots it again."""
        if not self.powered:
            return
        self._world.trace.note(f"{self.name} loses power")
        self.powered = False
        self._world.network.forget(self)
        for process in list(self.processes):
            process.end()
        for disk in self.disks:
            disk.power_cut()

    def power_on(self) -> None:
        if not self.powered:
            self._world.trace.note(f"{self.name} boots")
            self.powered = True
            self.boots += 1
            self.clock.reboot()
            self._world.network.retransmit()
