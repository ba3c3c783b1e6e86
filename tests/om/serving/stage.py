"""A simulated cluster with one volume and two mounts, and ways to interfere with their frames."""

import functools
import stat
from dataclasses import dataclass

import pytest
import trio

from fom.client.binding import KeepAlive
from goldrush.protocol.calls import CallError
from goldrush.protocol.mirroring import RenewLease
from goldrush.protocol.rows import ROOT
from goldrush.protocol.sessions import Renew
from tools.lib.simulator.scenario.cluster import SimCluster, SimMount, start_cluster
from tools.lib.simulator.world.world import World, simulate

FILE, FOLDER = stat.S_IFREG | 0o644, stat.S_IFDIR | 0o755


@dataclass
class Stage:
    world: World
    cluster: SimCluster
    mount_a: SimMount
    mount_b: SimMount

    @property
    def a(self):
        return self.mount_a.pm

    @property
    def b(self):
        return self.mount_b.pm

    @property
    def network(self):
        return self.world.network

    def crash_primary(self):
        name = self.cluster.primary_of()
        self.cluster.nodes[name].crash()
        return name

    async def fail_over(self):
        """Crash the primary, and wait until it is back and in sync."""
        await self.recover(self.crash_primary())

    async def recover(self, node):
        await self.cluster.until(lambda: self.cluster.primary_of() != node)
        await self.cluster.start_node(node)
        await self.cluster.wait_healthy()

    def at(self, kind, action, *, host=None, arrival=False):
        """Act once, on the next such frame to or from `host`. Returns an event that is then set."""
        done = trio.Event()

        def hook(frame):
            hosts = frame.sender.host.name, frame.receiver.host.name
            wanted = frame.kind == kind and host in (None, *hosts)
            if wanted and not done.is_set():
                done.set()
                action(frame)

        (self.network.on_arrival if arrival else self.network.on_send)(hook)
        return done

    def frames(self, endpoint="files"):
        """A list that grows by the kind of each frame sent from now on, renewals apart."""
        kinds = []

        def note(frame):
            if frame.endpoint == endpoint and getattr(frame.kind, "call", frame.kind) not in IDLE:
                kinds.append(frame.kind)

        self.network.on_send(note)
        return kinds

    def start(self, work, *args):
        return Job(self.world.nursery, functools.partial(work, *args))


IDLE = (Renew, RenewLease, KeepAlive)


class Job:
    """A call that runs beside the test."""

    def __init__(self, nursery, work):
        self.done, self.scope = trio.Event(), trio.CancelScope()
        self.value = self.errno = None
        nursery.start_soon(self._run, work)

    async def _run(self, work):
        with self.scope:
            try:
                self.value = await work()
            except CallError as error:
                self.errno = error.errno
        self.done.set()

    async def result(self):
        await self.done.wait()
        assert self.errno is None, CallError(self.errno)
        return self.value


def play(scenario, *, nodes=3, copies=2, settings=None, seed=0, **options):
    """Run `await scenario(stage)`. The options are those of mount a."""

    async def main(world):
        cluster = await start_cluster(world, nodes)
        await cluster.create_volume("shared", settings, copies=copies)
        mounts = await cluster.mount(host="a", **options), await cluster.mount(host="b")
        await scenario(Stage(world, cluster, *mounts))

    simulate(main, seed)


def staged(**how):
    """Makes a test of `async def test(stage)`."""

    def decorate(scenario):
        def test():
            play(scenario, **how)

        return test

    return decorate


async def make(pm, name, data=b"", folder=ROOT, mode=FILE):
    ino = (await pm.create(folder, name, mode, 0, 0)).ino
    if data:
        await pm.write(ino, 0, data)
    return ino


async def names_in(pm, folder=ROOT):
    found, cookie = {}, 0
    while page := await pm.listing(folder, cookie):
        found.update((listed.name, listed.inode.ino) for listed in page)
        cookie = page[-1].cookie
    return found


async def errno_of(call):
    with pytest.raises(CallError) as raised:
        await call
    return raised.value.errno
