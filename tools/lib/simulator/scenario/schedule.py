"""When each fault strikes, and whom: mostly at one chosen step of a call or of a recovery."""

import contextvars
import errno
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import trio

from tools.lib.simulator.scenario import faults
from tools.lib.simulator.scenario.faults import Blow, Fault, Scene
from tools.lib.simulator.world.frames import SimFrame

Strike = Callable[[str, str], None]

CHANGES = ("Create", "Link", "Unlink", "Rmdir", "Rename", "Append", "Write", "SetAttr", "SetXattr")
# Here a mount cannot tell whether its call has happened.
IN_DOUBT = [("Offer reply",), tuple(f"{name} reply" for name in CHANGES)]
STEPS_OF_CALLS = [
    *IN_DOUBT * 2,
    *[CHANGES] * 3,
    ("Offer",),
    ("Ack",),
    ("Recall", "Recall reply", "Orphaned"),
    ("SetLock", "SetLock reply", "LowerLock", "LowerLock reply", "Sync", "Sync reply"),
]
STEPS_OF_RECOVERY = [
    ("Greet", "Greet reply"),
    ("Resume", "Resume reply", "BeginCopy", "BeginCopy reply"),
    ("Compare", "Contrast", "Patch", "FinishCopy", "FinishCopy reply"),
    ("Trust", "Trust reply"),
    ("Attach", "Attach reply"),
    ("Submit", "Submit reply", "Found"),
]


class Schedule:
    def __init__(self, scene: Scene) -> None:
        self._scene = scene
        self._random = random = scene.random
        self._world = scene.cluster.world
        # Few kinds in one seed, so that the same two meet again and again.
        self._kinds = random.sample(faults.FAULTS, random.choice((1, 2, 3, 4, 8)))
        self._damages = random.random() < 0.15

    async def run(self) -> bool:
        """Returns once every fault is over: whether stored data was damaged."""
        random, scene = self._random, self._scene
        await trio.sleep(random.choice((0.0, 0.05, 0.4)))
        async with trio.open_nursery() as nursery:
            for number in range(random.randint(2, 7)):
                kind = random.choice(self._kinds)
                if number and random.random() < 0.3:
                    await self._strike(nursery, kind, random.choice(STEPS_OF_RECOVERY), within=1.5)
                    continue
                await trio.sleep(random.choice((0.0, 0.1, 0.4, 1.0)) * random.random())
                if random.random() < 0.7:
                    await _outlast(0, faults.flowing(scene))
                if random.random() < 0.25:
                    # Nobody caches what is being changed, so the quiet has faults of its own.
                    await scene.workload.warm_caches()
                    await self._strike(nursery, kind, (), within=0)
                    scene.workload.rush(random.randint(8, 20))
                    continue
                scene.workload.rush(random.randint(8, 30))
                steps = IN_DOUBT if kind is faults.failovers_while_away else STEPS_OF_CALLS
                await self._strike(nursery, kind, random.choice(steps), within=0.03)
        if self._damages:
            await self._strike_last()
        return self._damages

    async def _strike_last(self) -> None:
        scene, random = self._scene, self._random
        await scene.cluster.wait_healthy()
        await trio.sleep(1)  # a past fault's timeouts may yet run out, which no status foresees
        await scene.cluster.wait_healthy()
        victim = random.choice(scene.cluster.service().in_sync)
        scene.workload.rush(random.randint(5, 25))
        await trio.sleep(0.01 * random.random())
        await _outlast(0, random.choice(faults.LAST_FAULTS)(scene, Blow(victim, victim, 0.1)))

    async def _strike(
        self, nursery: trio.Nursery, kind: Fault, steps: tuple[str, ...], within: float
    ) -> None:
        random, struck = self._random, trio.Event()

        # Hooks run inside a simulated process, and a task started there would die with it.
        outside = contextvars.copy_context()

        def begin(blow: Blow) -> None:
            if self._damages:
                faults.rot_a_page(self._scene)
            lasting = kind(self._scene, blow)
            if (seconds := next(lasting, None)) is not None:
                nursery.start_soon(_outlast, trio.current_time() + seconds, lasting)

        def strike(host: str, other: str) -> None:
            if not struck.is_set():
                struck.set()
                outside.run(begin, self._aim(kind, host, other))

        waiting = self._on_disk_step(strike) if random.random() < 0.15 else None
        with waiting or self._on_frame(steps, strike), trio.move_on_after(within):
            await struck.wait()
        strike(*random.sample(self._scene.hosts(), 2))

    def _aim(self, kind: Fault, host: str, other: str) -> Blow:
        cluster, random = self._scene.cluster, self._random
        victim = random.choice(
            [host] * 4
            + [other] * 2
            + [cluster.primary_of()] * 4
            + [*cluster.mirrors_of(), cluster.master()]
        )
        if victim != host:
            other = host
        if victim == other:
            other = random.choice([each for each in self._scene.hosts() if each != victim])
        seconds = random.choice((0.03, 0.3, 0.3, 1.0, 1.5, 2.5)) * random.uniform(0.5, 1)
        if kind in (faults.cut, faults.freeze, faults.island) and random.random() < 0.12:
            seconds = cluster.config.timings.session * random.uniform(0.9, 1.4)
        return Blow(victim, other, seconds)

    @contextmanager
    def _on_frame(self, names: tuple[str, ...], strike: Strike) -> Iterator[None]:
        skip = self._random.choice((0, 0, 1, 2, 4))

        def watch(frame: SimFrame) -> None:
            nonlocal skip
            if frame.name in names and "admin" not in (frame.sender.name, frame.receiver.name):
                skip -= 1
                if skip < 0:
                    strike(frame.sender.host.name, frame.receiver.host.name)

        network = self._world.network
        remove = self._random.choice((network.on_send, network.on_arrival))(watch)
        try:
            yield
        finally:
            remove()

    @contextmanager
    def _on_disk_step(self, strike: Strike) -> Iterator[None]:
        skip = self._random.randrange(15)
        name = self._random.choice(self._scene.cluster.service().plexes)
        host = self._world.host(name)

        def watch() -> None:
            nonlocal skip
            skip -= 1
            if skip < 0:
                node = self._scene.cluster.nodes[name]
                strike(name, name)
                if not node.alive:
                    raise OSError(errno.EIO, "the process has ended")

        host.disk.on_step = watch
        try:
            yield
        finally:
            host.disk.on_step = None


async def _outlast(until: float, lasting: faults.Lasting) -> None:
    await trio.sleep_until(until)
    for seconds in lasting:
        await trio.sleep(seconds)
