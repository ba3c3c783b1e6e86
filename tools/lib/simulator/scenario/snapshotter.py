"""An operator who takes, reads, deletes, restores, sends and receives snapshots amid the faults."""

import errno
import io
import itertools
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any
from unittest import mock

import trio

from fom.base.buffer import Buffer
from fom.base.errors import UserError
from goldrush.fs.snapshots import frames
from goldrush.om.serving.snapshots import transitions
from goldrush.om.serving.snapshots.catalog import Catalog
from goldrush.om.snapshots import transfer
from goldrush.om.snapshots.client import SnapshotClient
from goldrush.om.snapshots.stream import StreamReader, StreamWriter
from goldrush.protocol.calls import CallError
from goldrush.protocol.rows import ROOT
from goldrush.protocol.snapshots.snapshot_rows import FIRST_SNAPSHOT_INO, Snapshot
from tools.lib.simulator.checker import ops
from tools.lib.simulator.checker.history import History, RecordedCall, TakenSnapshot
from tools.lib.simulator.checker.snapshots import PROMISE, restoring
from tools.lib.simulator.scenario.broken import BrokenPromise
from tools.lib.simulator.scenario.cluster import SimCluster, SimMount
from tools.lib.simulator.scenario.mounts import attributes_of, perform
from tools.lib.simulator.scenario.program import WHOLE_FILE
from tools.lib.simulator.scenario.workload import SimWorkload

MAX_SNAPSHOTS = 5
MAX_COMMANDS = 20
STEP_SECONDS = 0.04
PATIENCE_SECONDS = 1000.0


class Instants:
    """Notes when a primary makes a snapshot's row. After a failover it may make it again."""

    def __init__(self, now: Callable[[], float]) -> None:
        self._now = now
        self._noted: dict[tuple[bytes, int], float] = {}

    def of(self, snapshot: Snapshot) -> float:
        return self._noted[snapshot.id, snapshot.taken]

    @contextmanager
    def noting(self) -> Iterator[None]:
        make = Catalog.of_the_present

        def of_the_present(*arguments: Any) -> Snapshot:
            snapshot = make(*arguments)
            self._noted[snapshot.id, snapshot.taken] = self._now()
            return snapshot

        with mock.patch.object(Catalog, "of_the_present", of_the_present):
            yield


@contextmanager
def long_transitions() -> Iterator[None]:
    """With so few files a restore would take no time, and so meet no call and no fault."""
    apply = transitions.Transitions._apply

    async def slowly(*arguments: Any, **options: Any) -> None:
        await trio.sleep(STEP_SECONDS)
        await apply(*arguments, **options)

    with (
        mock.patch.object(transitions, "BATCH", 2),
        mock.patch.object(frames, "FULL_BODY", 100),
        mock.patch.object(transitions.Transitions, "_apply", slowly),
    ):
        yield


@dataclass
class _Known:
    snapshot: Snapshot
    instant: float  # whose state it holds
    looks: list[RecordedCall] | None = None  # the first complete reading of it


class Snapshotter:
    def __init__(
        self, cluster: SimCluster, history: History, workload: SimWorkload, instants: Instants
    ) -> None:
        self.is_busy = True
        self._cluster = cluster
        self._history = history
        self._workload = workload
        self._instants = instants
        self._random = random = cluster.world.fork_random()
        self._client = SnapshotClient(
            cluster.new_admin(), "shared", random.randbytes, PATIENCE_SECONDS
        )
        self._known: list[_Known] = []
        self._names = (f"s{number}" for number in itertools.count(1))
        self._mount: SimMount | None = None
        self._commands = [self._look] * 2 + [self._delete] * 2
        self._commands += random.choice(
            [[], [self._restore] * 3, [self._restore, self._receive] * 2]
        )

    async def start(self) -> None:
        self._mount = await self._cluster.mount(host="admin", cache_inodes=0)
        await self._client.list()
        self._cluster.world.nursery.start_soon(self._run)

    async def look_at_all(self) -> None:
        listed = [each.snapshot.id for each in await self._client.list()]
        if listed != [known.snapshot.id for known in self._known]:
            names = [known.snapshot.name for known in self._known]
            raise BrokenPromise(PROMISE, f"there are {len(listed)}, and there should be {names}")
        for known in self._known:
            await self._look(known)

    async def delete_all(self) -> None:
        while self._known:
            await self._delete(self._random.choice(self._known))
        assert self._mount is not None
        await self._mount.unmount()

    async def _run(self) -> None:
        random = self._random
        for _ in range(MAX_COMMANDS):
            if not await self._workload.next_burst(within=2 * random.random()):
                break
            await trio.sleep(random.choice((0.003, 0.02)) * random.random())
            try:
                if len(self._known) < MAX_SNAPSHOTS and (not self._known or random.random() < 0.4):
                    await self._create()
                elif len(self._known) > MAX_SNAPSHOTS:
                    await self._delete(random.choice(self._known))
                else:
                    await random.choice(self._commands)(random.choice(self._known))
            except UserError as error:
                self._note(f"is refused: {error}")
                if not self._is_excused(str(error)):
                    self._cluster.world.fail(BrokenPromise(PROMISE, f"no fault excuses: {error}"))
            except BrokenPromise as broken:
                self._cluster.world.fail(broken)
        self.is_busy = False

    def _is_excused(self, refusal: str) -> bool:
        if "of space" in refusal or "is full" in refusal:
            return bool(self._history.full_disks)
        if "needs a newer release" in refusal:
            # A node that the primary's own has not heard since it restarted may be of any release.
            return not self._known and self._cluster.service().epoch > 1
        if "staged are gone" in refusal:
            return bool(self._history.blackouts)
        return "(which is down)" in refusal  # A node that was never heard may be too old.

    async def _create(self) -> None:
        name, begin = next(self._names), self._history.now()
        self._note(f"creates {name}")
        self._taken(await self._client.create(name), begin)

    async def _delete(self, known: _Known) -> None:
        self._note(f"deletes {known.snapshot.name}")
        await self._client.delete(known.snapshot)
        self._known.remove(known)

    async def _restore(self, known: _Known) -> None:
        changes = restoring(known.looks or await self._look(known))
        self._note(f"restores {known.snapshot.name}")
        self._workload.burst(8)
        begin = self._history.now()
        self._taken(
            await self._change(changes, partial(self._client.restore, known.snapshot)), begin
        )

    async def _receive(self, known: _Known) -> None:
        """A snapshot is sent, deleted, and received again into the same volume, by force."""
        base = self._random.choice([None, *self._known[: self._known.index(known)]])
        changes = restoring(base.looks or await self._look(base)) if base else {}
        changes |= restoring(known.looks or await self._look(known))
        stream = io.BytesIO()

        async def write(parts: Sequence[Buffer]) -> None:
            stream.writelines(parts)

        async def read(count: int) -> bytes:
            return stream.read(count)

        self._note(f"sends {known.snapshot.name} since {base and base.snapshot.name}")
        since = base.snapshot if base else None
        await transfer.send(self._client, known.snapshot, since, StreamWriter(write))
        await self._delete(known)
        stream.seek(0)
        header = await (reader := StreamReader(read)).header()
        await self._workload.next_burst(within=0.5)
        self._note(f"receives {header.name}")
        begin = self._history.now()
        received = await self._change(
            changes, partial(transfer.receive, self._client, header, reader, force=True)
        )
        if received.undo is not None:
            self._taken(received.undo, begin)
        self._known.append(replace(known, snapshot=received.snapshot))

    async def _change(
        self, changes: dict[ops.FileId | None, ops.Op], command: Callable[[], Awaitable[Any]]
    ) -> Any:
        """Until the command returns, its changes may or may not have happened."""
        calls = [self._history.begin("the operator", op) for op in changes.values()]
        try:
            return await command()
        except UserError:
            for call in calls:
                call.error = errno.ECANCELED
            raise
        finally:
            for call in calls:
                call.end = self._history.now()

    def _taken(self, snapshot: Snapshot, begin: float) -> None:
        instant = self._instants.of(snapshot)
        taken = TakenSnapshot(snapshot.name, begin, self._history.now(), instant)
        self._history.snapshots.append(taken)
        self._known.append(_Known(snapshot, instant))

    async def _look(self, known: _Known) -> list[RecordedCall]:
        while True:
            try:
                found = await self._read_all(known)
                break
            except CallError as error:
                if error.errno != errno.EIO or not self._history.blackouts:
                    raise BrokenPromise(PROMISE, f"{known.snapshot.name} gives {error}") from None
        for look in found:
            look.number = len(self._history.calls) + 1
            self._history.calls.append(look)
        known.looks = known.looks or found
        return found

    async def _read_all(self, known: _Known) -> list[RecordedCall]:
        assert self._mount is not None
        pm, name, looks = self._mount.pm, known.snapshot.name, []
        listing = await pm.newer.snapshots_of(ROOT)
        if listing is None or (top := await pm.lookup(listing.ino, name.encode())) is None:
            raise BrokenPromise(PROMISE, f"{name} is not in .snapshots")

        async def look(op: ops.Op) -> RecordedCall:
            call = RecordedCall(0, f"snapshot {name}", op, known.instant, known.instant)
            shown = op.file._replace(ino=op.file.ino + top.ino - ROOT)
            try:
                call.result, inodes = await perform(pm, replace(op, file=shown))
            except CallError as error:
                if error.errno != errno.ENODATA:
                    raise
                call.error, inodes = error.errno, []
            seen = map(attributes_of, inodes)
            call.seen = tuple(each._replace(file=_live(each.file)) for each in seen)
            if isinstance(call.result, list):
                call.result = [(entry, _live(file)) for entry, file in call.result]
            looks.append(call)
            return call

        await look(ops.Stat(ops.ROOT))
        files = [ops.ROOT]
        for file in files:
            await look(ops.GetXattr(file))
            if file.is_folder:
                listed = (await look(ops.ListOp(file))).seen
                files += dict.fromkeys(seen.file for seen in listed if seen.file not in files)
            elif not file.is_whiteout:
                await look(ops.ReadOp(file, 0, WHOLE_FILE, direct=True))
        return looks

    def _note(self, text: str) -> None:
        self._cluster.world.trace.note(f"the operator {text}")


def _live(file: ops.FileId) -> ops.FileId:
    return file._replace(ino=file.ino % FIRST_SNAPSHOT_INO)
