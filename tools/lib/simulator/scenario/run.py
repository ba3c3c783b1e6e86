"""One seed from start to verdict: a cluster, programs, faults, a quiet end, and the checks."""

import copy
import traceback
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from random import Random

import trio

from fom.base.identity import Identity, Role
from fom.base.timings import MAX_DRIFT, Timings
from fom.rpc.dialer import Dialer
from goldrush.om.scrub.client import scrub_volume
from goldrush.protocol.scrub import DEFAULT_RATE
from goldrush.protocol.settings import Durability, Settings
from goldrush.protocol.view import PlexFailure
from goldrush.volume.live.reader import DamagedBlocks
from goldrush.volume.ondisk.limits import TINY, PlexLimits
from goldrush.volume.plex import Plex
from goldrush.volume.repair.fsck import problems_in
from tools.lib.simulator.checker import check
from tools.lib.simulator.checker.history import NEVER, History, Violation
from tools.lib.simulator.scenario import plexes
from tools.lib.simulator.scenario.broken import BrokenPromise
from tools.lib.simulator.scenario.cluster import SimCluster, start_cluster
from tools.lib.simulator.scenario.exemptions import Exemptions
from tools.lib.simulator.scenario.injection.faults import FaultContext
from tools.lib.simulator.scenario.injection.schedule import Schedule
from tools.lib.simulator.scenario.snapshotter import Instants, Snapshotter, long_transitions
from tools.lib.simulator.scenario.tenants import TenantRun
from tools.lib.simulator.scenario.watchers import Watchers
from tools.lib.simulator.scenario.workload import SimWorkload
from tools.lib.simulator.world.trace import Trace
from tools.lib.simulator.world.world import World, simulate

# Idle time costs heartbeats, so these are slower than the defaults and the long waits shorter.
TIMINGS = Timings(heartbeat=0.2, session=5.0, disk=2.0)
# A mount speaks five times in a session's timeout, so it may have been silent before a fault.
SHORTEST_EXPIRY = 0.7 * TIMINGS.session
SNAPSHOT_SHARE = 0.6  # of the seeds
TENANT_SEEDS = 16  # One seed in so many is about quotas.
WRITEBACK_SEEDS = 5  # And in one of so many, mounts have `-o writeback`.
SETTLE_SECONDS = 150.0  # A host that was evicted twice is kept out for 60 s.


@dataclass(frozen=True)
class Outcome:
    seed: int
    violations: list[Violation]
    history: History
    trace: Trace
    seconds: float


def run_seed(seed: int) -> Outcome:
    run = _Run(
        Random(f"plan {seed}"),
        has_tenants=seed % TENANT_SEEDS == TENANT_SEEDS - 1,
        writeback=seed % WRITEBACK_SEEDS == WRITEBACK_SEEDS - 1,
    )
    violations = run.violations
    try:
        with run.plexes.watching(), run.instants.noting(), long_transitions():
            simulate(run.scenario, seed)
    except BrokenPromise as broken:
        violations.append(broken.violation)
    except Exception as error:
        error.__notes__ = []
        text = "".join(traceback.format_exception(error, limit=-8))
        violations.append(Violation("no crash", text, NEVER))
    violations = sorted([*violations, *check(run.history)], key=lambda violation: violation.at)
    return Outcome(seed, violations, run.history, run.trace, run.seconds)


class _Run:
    def __init__(
        self, random: Random, *, has_tenants: bool = False, writeback: bool = False
    ) -> None:
        self._writeback = writeback
        self._has_tenants = has_tenants
        self.history = History(trio.current_time, TIMINGS.lease * 1.1, SHORTEST_EXPIRY)
        self.plexes = plexes.PlexInspector(random.choice((TINY, TINY, PlexLimits())))
        self.violations: list[Violation] = []  # those that the scenario sees for itself
        self.instants = Instants(self.history.now)
        self.trace = Trace()
        self.seconds = 0.0
        self._random = random

    async def scenario(self, world: World) -> None:
        self.trace = world.trace
        try:
            live = TenantRun(self._random, self.plexes).live if self._has_tenants else self._live
            await live(world)
        finally:
            self.seconds = trio.current_time()
            # Dead processes run again to unwind. What they do then is not part of the history.
            self.history = copy.deepcopy(self.history)

    async def _live(self, world: World) -> None:
        random = self._random
        copies = random.choice((2, 2, 2, 3))
        durability = random.choice([Durability.MIRRORED] * 5 + [Durability.DISK])
        world.network.latency = random.choice([(0.0001, 0.0004), (0.00005, 0.002)])
        for host in ("a", "n2"):  # Some peers take no data in pieces, and know no new message.
            world.host(host).first_release = random.random() < 0.1
        cluster = await start_cluster(world, random.choice([3] * 9 + [4]), timings=TIMINGS)
        await cluster.create_volume(settings=Settings(durability), copies=copies)
        world.trace.note(f"{copies} copies, {durability.value}, {cluster.primary_of()} is primary")
        workload = SimWorkload(cluster, self.history, writeback=self._writeback)
        workload.on_tmpfile = partial(self._note_tmpfile, cluster)
        is_watched = random.random() < 0.5 or workload.moves_folders
        if is_watched and not world.host("n2").first_release:
            workload.watchers = Watchers(self.history)
        await workload.add_mount("a")
        await workload.add_mount("b", reads_only=random.random() < 0.2)
        if third := random.choice([None, "c", "c", cluster.primary_of()]):
            await workload.add_mount(third, reads_only=random.random() < 0.5)
        snapshotter = None
        if random.random() < SNAPSHOT_SHARE and not world.host("n2").first_release:
            snapshotter = Snapshotter(cluster, self.history, workload, self.instants)
            await snapshotter.start()
        for place in world.hosts.values():
            place.clock.drift(random.uniform(-MAX_DRIFT, MAX_DRIFT) / 2)
        workload.burst(15)
        await trio.sleep(0.05)
        exemptions = Exemptions(cluster, self.history, workload, self.plexes)
        damaged = await Schedule(FaultContext(cluster, workload, exemptions, random)).run()
        world.trace.note("the faults are over")
        workload.burst(15)
        await trio.sleep(0.05)
        await self._finish(cluster, workload, snapshotter)
        if damaged or random.random() < 0.1:
            await _scrub(cluster, damaged)
        if snapshotter is not None:
            await self._check_snapshots(cluster, snapshotter)
        await self._check_copies(cluster, len(workload.mounts))

    def _note_tmpfile(self, cluster: SimCluster, tag: int) -> None:
        """No program can see that a file with no name was made twice, so look at the plexes."""
        for node in cluster.service().in_sync:
            plex = self.plexes.of(cluster.nodes[node])
            with suppress(PlexFailure):
                if plex is not None and len(inos := plexes.orphans_owned_by(plex, tag)) > 1:
                    text = f"one O_TMPFILE made the inodes {inos} on {node}"
                    self.violations.append(Violation("exactly once", text, trio.current_time()))

    async def _finish(
        self, cluster: SimCluster, workload: SimWorkload, snapshotter: Snapshotter | None
    ) -> None:
        def unanswered() -> list[str]:
            live = [mount.name for mount in workload.mounts]
            calls = [c for c in self.history.calls if c.end == NEVER and c.mount in live]
            return [call.question() for call in calls[-8:]]

        workload.stop()
        await _eventually("everything finishes", lambda: [] if workload.is_over() else unanswered())
        if snapshotter is not None:
            await _eventually("everything finishes", lambda: ["a command"] * snapshotter.is_busy)
        status = await cluster.admin.wait_until_healthy(SETTLE_SECONDS)
        if not status.healthy:
            reasons = [f"{each.state.value}: {each.reason}" for each in status.services]
            raise BrokenPromise("everything finishes", f"master {status.master}; {reasons}")
        with trio.move_on_after(SETTLE_SECONDS) as auditing:
            await workload.audit()
        if auditing.cancelled_caught:
            raise BrokenPromise("everything finishes", f"the last look hangs in {unanswered()[-1]}")
        if workload.watchers is not None:
            await _eventually("everything finishes", workload.watchers.unfinished)

    def _copies(self, cluster: SimCluster) -> list[Plex]:
        found = (self.plexes.of(cluster.nodes[node]) for node in cluster.service().in_sync)
        return [plex for plex in found if plex is not None]

    def _lagging(self, cluster: SimCluster) -> list[str]:
        positions = [plex.position for plex in self._copies(cluster)]
        level = len(set(positions)) == 1 and len(positions) >= cluster.service().copies
        return [] if level else [f"the copies in sync are at {positions}"]

    async def _check_snapshots(self, cluster: SimCluster, snapshotter: Snapshotter) -> None:
        """Every copy holds them whole. Then all are deleted, for `_check_copies` to find leaks."""
        with trio.move_on_after(SETTLE_SECONDS):
            await snapshotter.look_at_all()
            await _eventually("identical copies", partial(self._lagging, cluster))
            copies = self._copies(cluster)
            if problems := [problem.text for plex in copies for problem in problems_in(plex)]:
                raise BrokenPromise("snapshots", "; ".join(problems))
            if differences := plexes.differences([plexes.rows_of(plex) for plex in copies]):
                raise BrokenPromise("identical copies", f"they differ in {', '.join(differences)}")
            return await snapshotter.delete_all()
        raise BrokenPromise("everything finishes", "reading or deleting the snapshots hangs")

    async def _check_copies(self, cluster: SimCluster, mounts: int) -> None:
        copies, lagging = partial(self._copies, cluster), partial(self._lagging, cluster)
        await _eventually("no leaks", lambda: lagging() or plexes.leftovers(copies()[0], mounts))
        if strays := plexes.strays(copies()[0]):
            raise BrokenPromise("no leaks", "; ".join(strays))
        try:
            contents = [await plexes.contents_of(plex) for plex in copies()]
        except DamagedBlocks as damage:
            raise BrokenPromise("identical copies", repr(damage)) from None
        if differences := plexes.differences(contents):
            raise BrokenPromise("identical copies", f"they differ in {', '.join(differences)}")


async def _scrub(cluster: SimCluster, damaged: bool, *, may_miss: bool = True) -> None:
    name, admin = cluster.service().name, cluster.admin
    machine = cluster.world.machine("admin", Identity("admin", Role.ADMIN))
    dialer = Dialer(machine, cluster.world.nursery)
    report = await scrub_volume(admin, dialer, name, DEFAULT_RATE, lambda _: None)
    repaired = report.repaired_blocks or report.repaired_other or report.recopied
    # The last fault's silence may be noticed only now, and the scrub then says whom it missed.
    unclean = report.damage_count or (report.unchecked and not may_miss)
    # No fault explains a damaged tree: its repair would hide a bug.
    if unclean or report.repaired_tree or (repaired and not damaged):
        raise BrokenPromise("identical copies", str(report))
    if report.unchecked:
        await admin.wait_until_healthy(SETTLE_SECONDS)
        await _scrub(cluster, damaged, may_miss=False)
    elif report.repaired_other:  # nothing else looks at pages and old frames
        await _scrub(cluster, damaged=False, may_miss=may_miss)


async def _eventually(promise: str, complaints: Callable[[], list[str]]) -> None:
    deadline = trio.current_time() + SETTLE_SECONDS
    while found := complaints():
        if trio.current_time() > deadline:
            raise BrokenPromise(
                promise, "\n  ".join([f"{SETTLE_SECONDS:g} s after the last fault:", *found])
            )
        await trio.sleep(0.1)
