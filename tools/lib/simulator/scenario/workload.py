"""The mounts and programs of one seed, and their pace: slow, but for a burst around each fault."""

import math
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import trio

from fom.base.wakeup import Wakeup
from goldrush.om.serving.leases import QUIET_SECONDS
from goldrush.pm.session.dead_sessions import SessionSecret
from tools.lib.simulator.checker import ops
from tools.lib.simulator.checker.history import History, RecordedCall, Span
from tools.lib.simulator.checker.ops import ROOT, FileId
from tools.lib.simulator.scenario.cluster import SimCluster
from tools.lib.simulator.scenario.mounts import RecordedMount
from tools.lib.simulator.scenario.program import (
    LAST_LOCKED,
    OVERLAYS_SHARE,
    WHOLE_FILE,
    CallMix,
    Program,
)
from tools.lib.simulator.scenario.watchers import Watchers
from tools.lib.simulator.world.processes import ProcessDied

# The longest thought between two calls, in seconds.
SLOW, FAST = 1.2, 0.002
TURN_SECONDS, INTRUSION_SHARE = 3.0, 0.12


class SimWorkload:
    def __init__(self, cluster: SimCluster, history: History, *, writeback: bool = False) -> None:
        """With `writeback` most mounts have that option, and they take turns to be the busy one."""
        self.writeback = self.takes_turns = writeback
        self._alone: tuple[RecordedMount | None, float] = None, 0.0  # a mount, and until when
        self.mounts: list[RecordedMount] = []  # the live ones
        self.outages: dict[str, list[Span]] = {}  # by host, for the mounts there now or later
        self.changes = 0  # that have been answered
        self.watchers: Watchers | None = None  # set before the first mount, if there are to be any
        self.on_tmpfile: Callable[[int], None] = lambda tag: None  # told of each that is made
        self._cluster = cluster
        self._history = history
        self._random = cluster.world.fork_random()
        self._mix = CallMix.draw(self._random)
        if writeback and self._random.random() < 0.75:
            self._mix = self._mix.mostly_queued()
        self._started: Counter[str] = Counter()
        self._running: Counter[str] = Counter()
        self._secrets: dict[str, list[SessionSecret]] = {}  # by host, those of its dead mounts
        self._rush = 0
        self._quiet_until = 0.0
        self._stopping = False
        self._wakeup = Wakeup()

    @property
    def is_an_overlays(self) -> bool:
        return self._mix.overlay_share == OVERLAYS_SHARE

    @property
    def has_met_a_restore(self) -> bool:
        return any(isinstance(call.op, ops.RestoreOp) for call in self._history.calls)

    @property
    def moves_folders(self) -> bool:
        return self._mix.move_share > 0

    async def add_mount(self, host: str, *, reads_only: bool = False) -> None:
        """A mount that changes nothing keeps its cache, and its programs go on when cut off."""
        random = self._random
        mount = await self._mount(
            host,
            timeout=random.choice([None] * 9 + [1.0]),
            cache_inodes=random.choice([1000] * 4 + [2]),
        )
        if self.watchers is not None:
            await self.watchers.add(mount)
        for _ in range(random.choice((1, 2, 2, 3))):
            program = Program(
                mount,
                self._mix.without_changes() if reads_only else self._mix,
                self._cluster.world.fork_random(),
                partial(self._on_change, mount),
            )
            self._running[mount.name] += 1
            mount.process.start_soon(self._run, mount, program)

    def leave_alone(self, mount: RecordedMount, seconds: float) -> None:
        """For this long only this mount's programs begin calls."""
        self._alone = mount, trio.current_time() + seconds

    def burst(self, calls: int) -> None:
        self._rush = calls
        self._wakeup.notify()

    def turn_to_long_writes(self) -> None:
        """From now on, the programs' records fill whole packets."""
        self._mix.turn_to_long_writes()

    async def next_burst(self, within: float) -> bool:
        """Wait for one, and so mostly for a fault. Returns False once the programs stop."""
        if not self._stopping:
            with trio.move_on_after(within):
                await self._wakeup.wait()
        return not self._stopping

    async def warm_caches(self) -> None:
        """Keep the programs quiet until all may be cached, and then have every mount look."""
        self._quiet_until = trio.current_time() + QUIET_SECONDS + 0.05
        await trio.sleep(QUIET_SECONDS + 0.02)
        for mount in self.mounts:
            for name in self._mix.names:
                mount.process.start_soon(mount.call, ops.LookupOp(ROOT, name))
            mount.process.start_soon(mount.call, ops.Stat(ROOT))
        await trio.sleep(0.02)

    def remove_dead(self) -> list[RecordedMount]:
        dead = [mount for mount in self.mounts if not mount.process.alive]
        for mount in dead:
            self.mounts.remove(mount)
            self._history.deaths[mount.name] = self._history.now()
            if (secret := mount.pm.secret) and self._random.random() < 0.7:
                self._secrets.setdefault(mount.host, []).append(secret)
        return dead

    def stop(self) -> None:
        """Programs finish their calls, unlock and close. Their mounts stay."""
        self._stopping = True
        self._wakeup.notify()

    def is_over(self) -> bool:
        return not any(self._running[mount.name] for mount in self.mounts)

    async def audit(self) -> None:
        """From a new mount read all that there is, and take every lock that was ever asked for."""
        mount = await self._mount("audit")
        asked = [call.op for call in self._history.calls if isinstance(call.op, ops.SetLockOp)]
        files: list[FileId] = [ROOT]
        for file in files:
            await mount.call(ops.GetXattr(file))
            if file.is_folder:
                listing = await mount.call(ops.ListOp(file))
                files += dict.fromkeys(seen.file for seen in listing.seen if seen.file not in files)
            elif not file.is_whiteout:
                await mount.call(ops.ReadOp(file, 0, WHOLE_FILE))
            for flock in sorted({op.flock for op in asked if op.file == file}):
                for mode in (ops.LockKind.EXCLUSIVE, ops.LockKind.NONE):
                    await mount.call(
                        ops.SetLockOp(file, 0, mode, 0, LAST_LOCKED, flock, bool(mode))
                    )
        await mount.call(ops.Stat(ROOT))

    async def _mount(
        self, host: str, timeout: float | None = None, cache_inodes: int = 1000
    ) -> RecordedMount:
        while True:
            self._started[host] += 1
            name = f"{host}.{self._started[host]}"
            mount = RecordedMount(self._cluster, self._history, name, host)
            with suppress(ProcessDied):
                dead = self._secrets.pop(host, [])
                writeback = self.writeback and self._random.random() < 0.8
                await mount.start(
                    timeout=timeout, cache_inodes=cache_inodes, dead=dead, writeback=writeback
                )
                if mount.process.alive:
                    self._history.outages[name] = self.outages.setdefault(host, [])
                    self.mounts.append(mount)
                    return mount

    async def _run(self, mount: RecordedMount, program: Program) -> None:
        await program.run(partial(self._next_turn_of, mount))
        self._running[mount.name] -= 1

    async def _next_turn_of(self, mount: RecordedMount) -> bool:
        """Mounts that all change the same files all the time would never get exclusive leases."""
        while self.takes_turns and not self._stopping and not self._has_turn(mount):
            with trio.move_on_after(self._random.random() * SLOW):
                await self._wakeup.wait()
            await trio.sleep(self._random.random() * 10 * FAST)
        return await self._next_turn()

    def _has_turn(self, mount: RecordedMount) -> bool:
        if trio.current_time() < self._alone[1]:
            return mount is self._alone[0]
        turn = int(trio.current_time() / TURN_SECONDS)
        is_busy = bool(self.mounts) and self.mounts[turn % len(self.mounts)] is mount
        return is_busy or self._random.random() < INTRUSION_SHARE

    async def _next_turn(self) -> bool:
        thought = self._random.random()
        if self._rush <= 0 and not self._stopping:
            with trio.move_on_after(thought * SLOW):
                await self._wakeup.wait()
        self._rush -= 1
        if trio.current_time() < self._quiet_until:
            await trio.sleep_until(self._quiet_until)
        await trio.sleep(math.fmod(thought * 1000, 1) * FAST)
        return not self._stopping

    def _on_change(self, changer: RecordedMount, call: RecordedCall) -> None:
        """The moment that a change is answered is the hardest one for the other mounts' caches."""
        self.changes += 1
        if isinstance(call.op, ops.TmpfileOp):
            self.on_tmpfile(call.op.new.tag)
        for mount in self.mounts:
            if mount is not changer:
                for file in ops.files_of(call.op):
                    mount.peek(file)
