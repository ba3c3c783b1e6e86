"""Real nodes, an administrator and real process managers in one World.

    async def scenario(world):
        cluster = await start_cluster(world)
        await cluster.create_volume("shared")
        a = await cluster.mount("shared", "a")
        await a.pm.create(ROOT, b"file", stat.S_IFREG | 0o644, 0, 0)
        cluster.nodes[cluster.primary_of("shared")].crash()

Calls on `a.pm` from the test's own task go on while that mount is frozen or dead. To have them
stop with it, make them inside `a.process.run` or `a.process.start_soon`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import msgspec
import trio

from fom.base.errors import UserError
from fom.base.identity import Identity, Role
from fom.base.timings import Timings
from fom.client.admin import Admin
from fom.config import Config, Limits, Member
from fom.config.model import DEFAULT_PORT
from fom.config.rules import MIN_LIMITS
from fom.machine.network import Address
from fom.master.record_store import MASTER_KEY, SERVICES, MasterKey
from fom.model.host import Host, Kind, capabilities_of, examiner_of
from fom.model.records import ServiceEntry
from fom.model.service import Service
from fom.node.node import run_node
from fom.rpc.dialer import Dialer
from goldrush.om.kind import VolumeKind
from goldrush.pm.kernel import Kernel
from goldrush.pm.manager import Options, ProcessManager, open_manager
from goldrush.pm.restart.log import RestartLog
from goldrush.pm.session.dead_sessions import SessionSecret
from goldrush.protocol.settings import KIND, Settings
from goldrush.protocol.view import PlexFailure
from tools.lib.simulator.scenario.kernel import SimKernel
from tools.lib.simulator.world.processes import SimProcess
from tools.lib.simulator.world.store import SimStore
from tools.lib.simulator.world.world import World


@dataclass(frozen=True)
class SimMount:
    pm: ProcessManager
    process: SimProcess
    kernel: Any
    _leave: trio.Event
    _left: trio.Event

    async def unmount(self) -> None:
        self._leave.set()
        await self._left.wait()
        self.process.end()


class SimCluster:
    """A node runs on the host of its own name."""

    def __init__(self, world: World, config: Config) -> None:
        self.world = world
        self.config = config
        self.store = SimStore(world.fork_random())
        # As with their own etcd members, nodes have the store only with most of the voters.
        self.store_needs_quorum = True
        self.nodes: dict[str, SimProcess] = {}  # each node's latest process
        self.admin = self.new_admin()
        self._stops: dict[str, Callable[[], None]] = {}

    def new_admin(self) -> Admin:
        machine = self.world.machine("admin", self._identity("admin", Role.ADMIN))
        return Admin(machine, self.config, Dialer(machine, self.world.nursery))

    async def start_node(self, name: str) -> SimProcess:
        """Start a node, or start it again after a crash, a power cut or a stop."""
        assert name not in self.nodes or not self.nodes[name].alive, f"{name} is running"
        self.world.trace.note(f"{name} starts")
        process = self.nodes[name] = self.world.process(name, self._identity(name, Role.NODE))
        stop = trio.Event()
        self._stops[name] = stop.set
        await process.start(self._run_node, process, stop)
        return process

    def tell_to_stop(self, name: str) -> None:
        """As SIGTERM: the node hands its work over first."""
        self.world.trace.note(f"{name} is told to stop")
        self._stops[name]()

    async def stop_node(self, name: str) -> None:
        self.tell_to_stop(name)
        await self.until(lambda: not self.nodes[name].alive)

    async def create_volume(
        self,
        name: str = "shared",
        settings: Settings | None = None,
        *,
        copies: int = 2,
        critical: bool = False,
    ) -> Service:
        """Returns once the cluster is healthy."""
        encoded = (settings or Settings()).encode()
        await self.admin.create(name, KIND, encoded, copies=copies, critical=critical)
        await self.wait_healthy()
        return self.service(name)

    async def mount(
        self,
        volume: str = "shared",
        host: str = "a",
        *,
        kernel: Kernel | None = None,
        identity: Identity | None = None,
        ready: bool = True,
        log: RestartLog | None = None,
        dead: Sequence[SessionSecret] = (),
        **options: Any,
    ) -> SimMount:
        """A process manager in a process of its own. `options` are those of `Options`."""
        name = f"{host}-mount" if host in self.nodes else host
        process = self.world.process(host, identity or self._identity(name, Role.MOUNT), name)
        cache, leave, left = kernel or SimKernel(), trio.Event(), trio.Event()

        async def run(task_status: trio.TaskStatus[ProcessManager]) -> None:
            chosen = Options(host=host, **options)
            async with open_manager(
                process.machine, self.config, volume, cache, chosen, log=log, dead=dead
            ) as pm:
                task_status.started(pm)
                await leave.wait()
            left.set()

        mount = SimMount(await process.start(run), process, cache, leave, left)
        if ready:
            await process.run(mount.pm.ready)
        return mount

    def service(self, volume: str = "shared") -> Service:
        """The record that is in the store now."""
        for key, stored in self.store.records.items():
            if key.startswith(SERVICES):
                entry = msgspec.msgpack.decode(stored.value, type=ServiceEntry)
                if entry.service.name == volume and not entry.deleted:
                    return entry.service
        raise LookupError(volume)

    def primary_of(self, volume: str = "shared") -> str:
        return self.service(volume).primary

    def mirrors_of(self, volume: str = "shared") -> list[str]:
        service = self.service(volume)
        return [node for node in service.plexes if node != service.primary]

    def master(self) -> str:
        return msgspec.msgpack.decode(self.store.records[MASTER_KEY].value, type=MasterKey).node

    async def wait_healthy(self, seconds: float = 60) -> None:
        status = await self.admin.wait_until_healthy(seconds)
        told = [
            f"{each.service.name}: {each.state.value} {each.reason}" for each in status.services
        ]
        assert status.healthy, f"not healthy after {seconds} s: master {status.master}; {told}"

    async def until(self, condition: Callable[[], object], seconds: float = 60) -> None:
        with trio.fail_after(seconds):
            while not condition():
                await trio.sleep(0.02)

    def _identity(self, name: str, role: Role) -> Identity:
        return Identity(name, role, serial=self.world.random.getrandbits(62))

    async def _run_node(
        self, process: SimProcess, stop: trio.Event, task_status: trio.TaskStatus[Any]
    ) -> None:
        store = self.store.client(partial(self._has_quorum, process))
        kinds = [_FailOnBug(VolumeKind(self.config.limits), self.world, process)]
        machine, name = process.machine, process.name
        try:
            await run_node(
                machine, self.config, name, store, kinds, stop=stop, task_status=task_status
            )
        except UserError as error:  # `start_node` raises ProcessDied
            self.world.trace.note(f"{name} refuses to start: {error}")
        process.end()

    def _has_quorum(self, asking: SimProcess) -> bool:
        passes = self.world.network.passes
        voters = [self.nodes.get(member.name) for member in self.config.members if member.voter]
        reached = sum(
            passes(asking.host, voter.host) and passes(voter.host, asking.host)
            for voter in voters
            if voter is not None and voter.alive and not voter.frozen
        )
        return not self.store_needs_quorum or 2 * reached > len(voters)


class _FailOnBug:
    """A node outlives a bug in a plex, by starting it again. Here the bug must fail the run."""

    def __init__(self, kind: Kind, world: World, process: SimProcess) -> None:
        self._world = world
        self.name = kind.name
        self.capabilities = () if process.host.first_release else capabilities_of(kind)
        self.examine = examiner_of(kind)
        self._kind = kind
        self._process = process

    async def run(self, host: Host) -> None:
        if self._process.host.first_release:  # That release could never turn a feature on.
            vars(host)["nodes_lacking"] = lambda capability: [host.node]
        try:
            await self._kind.run(host)
        except Exception as error:
            _, bugs = ExceptionGroup("in a plex", [error]).split((OSError, PlexFailure))
            if bugs and self._process.alive:
                self._world.fail(bugs)
            raise


async def start_cluster(
    world: World,
    nodes: int | Sequence[Member] = 3,
    *,
    timings: Timings | None = None,
    limits: Limits = MIN_LIMITS,
) -> SimCluster:
    """Nodes n1, n2 and so on, or the members given. Returns once they all listen."""
    if isinstance(nodes, int):
        names = [f"n{number + 1}" for number in range(nodes)]
        nodes = [Member(name, Address(name, DEFAULT_PORT)) for name in names]
    cluster = SimCluster(
        world, Config("simulated", tuple(nodes), timings or Timings(), limits=limits)
    )
    for member in nodes:
        await cluster.start_node(member.name)
    return cluster
