"""When each fault begins, and where: mostly at one chosen step of a call or of a recovery."""

import contextvars
import errno
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import trio

from fom.protocol.messages import Found, Submit
from goldrush.protocol import calls, mirroring, sessions
from tools.lib.simulator.scenario.injection import (
    disk_moves,
    faults,
    mount_links,
    queue_faults,
    restarts,
    sickness,
)
from tools.lib.simulator.scenario.injection.faults import Fault, FaultContext, Target
from tools.lib.simulator.world.frames import FrameKind, MessageClass, Reply, SimFrame

Inject = Callable[[str, str], None]
# One step of a protocol: a fault is aimed at the next frame of any of these kinds.
Step = tuple[FrameKind, ...]


def _with_replies(*asked: MessageClass) -> Step:
    return (*asked, *map(Reply, asked))


CHANGES: tuple[MessageClass, ...] = (
    *(calls.Create, calls.Link, calls.Unlink, calls.Rmdir, calls.Rename),
    *(calls.Append, calls.Write, calls.SetAttr, calls.SetXattr),
)
CHANGE_SENT: Step = (*CHANGES, mirroring.AppendRecord)
# Here a mount cannot tell whether its call has happened.
IN_DOUBT: list[Step] = [(Reply(sessions.Offer),), tuple(map(Reply, CHANGES))]
STEPS_OF_CALLS: list[Step] = [
    *IN_DOUBT * 2,
    *[CHANGE_SENT] * 3,
    (sessions.Offer,),
    (mirroring.Ack,),
    (*_with_replies(sessions.Recall), sessions.Orphaned),
    _with_replies(calls.SetLock, calls.LowerLock, calls.Sync, mirroring.SyncJournal),
]
STEPS_OF_RECOVERY: list[Step] = [
    _with_replies(mirroring.MirrorHello),
    _with_replies(mirroring.Resume, mirroring.BeginCopy),
    (mirroring.Compare, mirroring.Contrast, mirroring.Patch, *_with_replies(mirroring.FinishCopy)),
    _with_replies(mirroring.Trust),
    _with_replies(sessions.Attach),
    (*_with_replies(Submit), Found),
]

_LOSE_ANSWERS: list[Fault] = [faults.reset, faults.reset, faults.crash]
_MOUNT_AWAY = (faults.failovers_while_away, *restarts.RESTART_FAULTS)

TRIAL_SHARE = 0.13  # These seeds have one sickness and no other fault, and check who is evicted.
WAY_ROUND_SHARE = 0.04  # and of those that cut one mount off from the primary, and do no more
LOST_ANSWERS = 6  # faults that are aimed at the answers to renames, if those leave whiteouts


class Schedule:
    def __init__(self, context: FaultContext) -> None:
        self._context = context
        self._random = random = context.random
        self._world = context.cluster.world
        # Few kinds in one seed, so that the same two meet again and again.
        self._kinds = random.sample(
            [
                *faults.FAULTS,
                *sickness.SICKNESS_FAULTS,
                *mount_links.MOUNT_LINK_FAULTS,
                *restarts.RESTART_FAULTS,
                *disk_moves.DISK_MOVE_FAULTS,
            ],
            random.choice((1, 2, 3, 4, 8)),
        )
        if context.workload.writeback:
            self._kinds += random.choices(queue_faults.QUEUE_FAULTS, k=len(self._kinds))
        self._damages = random.random() < 0.15

    async def run(self) -> bool:
        """Returns once every fault is over: whether stored data was damaged."""
        random, context = self._random, self._context
        await trio.sleep(random.choice((0.0, 0.05, 0.4)))
        if random.random() < TRIAL_SHARE:
            await random.choice(sickness.TRIALS)(context)
            return False
        if random.random() < WAY_ROUND_SHARE:
            context.workload.takes_turns = False  # A mount that makes no calls needs no relay.
            await mount_links.try_way_round(context)
            return False
        async with trio.open_nursery() as nursery:
            for _ in range(LOST_ANSWERS if context.workload.is_an_overlays else 0):
                context.workload.burst(10)
                kind = random.choice(_LOSE_ANSWERS)
                await self._inject(nursery, kind, (Reply(calls.Rename),), within=0.03)
                await _run_fault_from(0, faults.flowing(context))
            for number in range(random.randint(2, 7)):
                kind = random.choice(self._kinds)
                if number and random.random() < 0.3:
                    await self._inject(nursery, kind, random.choice(STEPS_OF_RECOVERY), within=1.5)
                    continue
                await trio.sleep(random.choice((0.0, 0.1, 0.4, 1.0)) * random.random())
                if random.random() < 0.7:
                    await _run_fault_from(0, faults.flowing(context))
                if random.random() < 0.25:
                    # Nobody caches what is being changed, so the quiet has faults of its own.
                    await context.workload.warm_caches()
                    await self._inject(nursery, kind, (), within=0)
                    context.workload.burst(random.randint(8, 20))
                    continue
                context.workload.burst(random.randint(8, 30))
                steps = IN_DOUBT if kind in _MOUNT_AWAY else STEPS_OF_CALLS
                await self._inject(nursery, kind, random.choice(steps), within=0.03)
        if self._damages:
            await self._inject_last()
        return self._damages

    async def _inject_last(self) -> None:
        context, random = self._context, self._random
        await context.cluster.wait_healthy(150)
        await trio.sleep(1)  # a past fault's timeouts may yet run out, which no status foresees
        await context.cluster.wait_healthy(150)
        victim = random.choice(context.cluster.service().in_sync)
        context.workload.burst(random.randint(5, 25))
        await trio.sleep(0.01 * random.random())
        await _run_fault_from(
            0, random.choice(faults.LAST_FAULTS)(context, Target(victim, victim, 0.1))
        )

    async def _inject(self, nursery: trio.Nursery, kind: Fault, steps: Step, within: float) -> None:
        random, injected = self._random, trio.Event()

        # Hooks run inside a simulated process, and a task started there would die with it.
        outside = contextvars.copy_context()

        def begin(target: Target) -> None:
            if self._damages:
                faults.rot_a_page(self._context)
            fault_steps = kind(self._context, target)
            if (seconds := next(fault_steps, None)) is not None:
                nursery.start_soon(_run_fault_from, trio.current_time() + seconds, fault_steps)

        def inject(host: str, other: str) -> None:
            if not injected.is_set():
                injected.set()
                outside.run(begin, self._aim(kind, host, other))

        waiting = self._on_disk_step(inject) if random.random() < 0.15 else None
        with waiting or self._on_frame(steps, inject), trio.move_on_after(within):
            await injected.wait()
        inject(*random.sample(self._context.hosts(), 2))

    def _aim(self, kind: Fault, host: str, other: str) -> Target:
        cluster, random = self._context.cluster, self._random
        victim = random.choice(
            [host] * 4
            + [other] * 2
            + [cluster.primary_of()] * 4
            + [*cluster.mirrors_of(), cluster.master()]
        )
        if victim != host:
            other = host
        if victim == other:
            other = random.choice([each for each in self._context.hosts() if each != victim])
        seconds = random.choice((0.03, 0.3, 0.3, 1.0, 1.5, 2.5)) * random.uniform(0.5, 1)
        if kind in (faults.cut, faults.freeze, faults.island) and random.random() < 0.12:
            seconds = cluster.config.timings.session * random.uniform(0.9, 1.4)
        return Target(victim, other, seconds)

    @contextmanager
    def _on_frame(self, kinds: Step, inject: Inject) -> Iterator[None]:
        skip = self._random.choice((0, 0, 1, 2, 4))

        def watch(frame: SimFrame) -> None:
            nonlocal skip
            if frame.kind in kinds and "admin" not in (frame.sender.name, frame.receiver.name):
                skip -= 1
                if skip < 0:
                    inject(frame.sender.host.name, frame.receiver.host.name)

        network = self._world.network
        remove = self._random.choice((network.on_send, network.on_arrival))(watch)
        try:
            yield
        finally:
            remove()

    @contextmanager
    def _on_disk_step(self, inject: Inject) -> Iterator[None]:
        skip = self._random.randrange(15)
        name = self._random.choice(self._context.cluster.service().plexes)
        host = self._world.host(name)

        def watch() -> None:
            nonlocal skip
            skip -= 1
            if skip < 0:
                node = self._context.cluster.nodes[name]
                inject(name, name)
                if not node.alive:
                    raise OSError(errno.EIO, "the process has ended")

        host.disk.on_step = watch
        try:
            yield
        finally:
            host.disk.on_step = None


async def _run_fault_from(until: float, fault_steps: faults.FaultSteps) -> None:
    await trio.sleep_until(until)
    for seconds in fault_steps:
        await trio.sleep(seconds)
