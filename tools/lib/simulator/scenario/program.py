"""One program on a mount: which calls it makes, on the few files that all programs fight over."""

import itertools
from collections.abc import Awaitable, Callable, Iterator
from dataclasses import dataclass, field, replace
from random import Random

import trio

from tools.lib.simulator.checker import ops
from tools.lib.simulator.checker.history import RecordedCall
from tools.lib.simulator.checker.ops import ROOT, FileId, LockKind
from tools.lib.simulator.scenario.mounts import RecordedMount

NAMES = (b"f", b"g", b"h")
LAST_LOCKED = 3  # byte
WHOLE_FILE = 1 << 20
MAX_OPEN = 3
OVERLAYS_SHARE = 0.8  # The `overlay_share` of `CallMix.of_an_overlay`.
# Around the edges of blocks, and far enough in for long writes to bypass the journal.
_PLACES = (0, 0, 0, 3, 10, 4090, 4096, 8192, 12_288)
_TOPICS = ("names", "folders", "appends", "writes", "attributes", "looks", "locks", "syncs")
_MAIN_TOPICS = ("names", "names", "appends", "appends", "writes", "writes", "locks")


@dataclass
class CallMix:
    """What the programs of one seed do. Leaving most things out makes the rest collide."""

    weights: list[int]
    names: tuple[bytes, ...]
    places: list[int]
    long_share: float
    impatience: float
    overlay_share: float  # of the calls on names: O_TMPFILE, and renames that leave a whiteout
    move_share: float = 0  # of the other calls on names: more renames than the usual few
    may_create: bool = True
    may_punch: bool = True
    tags: Iterator[int] = field(default_factory=lambda: itertools.count(1))

    @classmethod
    def draw(cls, random: Random) -> "CallMix":
        weights = [random.choice((0, 0, 1, 4)) for _ in _TOPICS]
        weights[_TOPICS.index(random.choice(_MAIN_TOPICS))] += 5
        weights[_TOPICS.index("looks")] += 1
        mix = cls(
            weights,
            NAMES[: random.choice((1, 2, 2, 3))],
            places=random.sample(_PLACES, random.choice((1, 2, 4, 9))),
            long_share=random.choice((0, 0, 0.1, 0.5)),
            impatience=random.choice((0, 0, 0, 0.04)),
            overlay_share=random.choice((0, 0, 0.2, 0.6)),
        )
        return random.choice([mix] * 8 + [mix.of_an_overlay(), mix.of_moving_folders()])

    def of_an_overlay(self) -> "CallMix":
        """Nearly every call leaves a whiteout or makes an O_TMPFILE, so that faults meet them."""
        return replace(
            self, weights=_only(names=8, looks=1), names=NAMES[:2], overlay_share=OVERLAYS_SHARE
        )

    def of_moving_folders(self) -> "CallMix":
        """Folders move while what is in them changes, which the change feed has to follow."""
        weights = _only(folders=6, names=1, attributes=2)
        return replace(self, weights=weights, names=NAMES, overlay_share=0, move_share=0.4)

    def turn_to_long_writes(self) -> None:
        self.weights, self.long_share = _only(writes=1), 1

    def mostly_queued(self) -> "CallMix":
        """With few of the changes that `-o writeback` leaves strict, since each ends a term."""
        rare = ("folders", "attributes")
        weights = [
            min(weight, 1) if topic in rare else 3 * weight + (topic == "syncs")
            for topic, weight in zip(_TOPICS, self.weights, strict=True)
        ]
        return replace(self, weights=weights, places=[0, 3, 10], overlay_share=0, may_punch=False)

    def without_changes(self) -> "CallMix":
        return replace(self, weights=_only(looks=1), may_create=False)


def _only(**weights: int) -> list[int]:
    return [weights.get(topic, 0) for topic in _TOPICS]


class Program:
    def __init__(
        self,
        mount: RecordedMount,
        mix: CallMix,
        random: Random,
        on_change: Callable[[RecordedCall], None],
    ) -> None:
        self._mount = mount
        self._mix = mix
        self._random = random
        self._on_change = on_change
        self._files: list[FileId] = []
        self._lock: ops.SetLockOp | None = None
        mount.descriptors.append(self._files)
        self._owner = len(mount.descriptors)

    async def run(self, next_turn: Callable[[], Awaitable[bool]]) -> None:
        while await next_turn():
            op = self._choose()
            await self._call(op)
            # A change that is overwritten before anyone has looked can hide any mistake.
            if (
                isinstance(op, ops.WriteOp | ops.Truncate | ops.Punch)
                and op.file in self._files
                and self._random.random() < 0.5
            ):
                await self._call(ops.ReadOp(op.file, 0, WHOLE_FILE))
            if isinstance(op, ops.RenameOp) and op.new is not None:
                await self._call(ops.ListOp(op.new_folder))
            spare = [f for f in self._files if self._lock is None or f != self._lock.file]
            if len(self._files) > MAX_OPEN or (spare and self._random.random() < 0.08):
                self._mount.close(self._files, spare[0])
        if self._lock is not None:
            await self._call(self._unlock(self._lock))
        while self._files:
            self._mount.close(self._files, self._files[0])

    async def _call(self, op: ops.Op) -> None:
        call = None
        with trio.move_on_after(self._call_timeout(op)):
            call = await self._mount.call(op)
        if isinstance(op, ops.SetLockOp):
            holds = self._mount.pm.holds_locks(op.file.ino, op.owner, op.flock)
            self._lock = op if holds and op != self._unlock(op) else None
        if call is not None:
            found = call.result
            if isinstance(found, FileId) and found not in self._files and not found.is_whiteout:
                self._mount.open(self._files, found)
            if isinstance(op, ops.ChangeOp) and call.succeeded:
                self._on_change(call)

    def _call_timeout(self, op: ops.Op) -> float:
        """After how long a signal interrupts the call."""
        random = self._random
        if isinstance(op, ops.SetLockOp) and op.wait and random.random() < 0.3:
            return random.choice((0.0005, 0.01, 0.5)) * random.random()
        if random.random() < self._mix.impatience:
            return random.choice((0.001, 1.0)) * random.random()
        return float("inf")

    def _choose(self) -> ops.Op:
        random = self._random
        if self._lock is not None and random.random() < 0.25:
            return self._next_for_lock(self._lock)
        [topic] = random.choices(_TOPICS, self._mix.weights)
        plain = [file for file in self._files if not file.is_folder]
        file = random.choice(plain) if plain else None
        if topic in ("names", "folders"):
            return self._on_names(file, folders=topic == "folders")
        if file is None:
            lookup = ops.LookupOp(self._folder(), self._name())
            return self._create(False) if self._mix.may_create and random.random() < 0.3 else lookup
        if topic == "locks":
            return self._take_lock(file) if self._lock is None else ops.Stat(file)
        return self._on_file(topic, file)

    def _on_names(self, file: FileId | None, *, folders: bool) -> ops.Op:
        folder, name = self._folder(), self._name()
        how = self._random.choice((ops.RenameMode.REPLACE, *ops.RenameMode))
        if self._random.random() < self._mix.overlay_share:
            tag = next(self._mix.tags)
            if how is ops.RenameMode.EXCHANGE or tag % 3 == 0:
                return ops.TmpfileOp(folder, b"", FileId(0, tag, False))
            whiteout = FileId(0, ops.WHITEOUT_TAGS + tag, False)
            return ops.RenameOp(folder, name, self._folder(), self._name(), how, whiteout)
        if self._random.random() < self._mix.move_share:
            return ops.RenameOp(folder, name, self._folder(), self._name(), how)
        return self._random.choice(
            [
                self._create(folders),
                self._create(folders),
                ops.RmdirOp(folder, name) if folders else ops.UnlinkOp(folder, name),
                ops.RmdirOp(folder, name) if folders else ops.UnlinkOp(folder, name),
                ops.RenameOp(folder, name, self._folder(), self._name(), how),
                ops.LinkOp(folder, name, file) if file else ops.ListOp(folder),
                ops.LookupOp(folder, name),
            ]
        )

    def _on_file(self, topic: str, file: FileId) -> ops.Op:
        random = self._random
        place, anything = random.choice(self._mix.places), random.choice([ROOT, *self._files])
        choices: list[ops.Op]
        if topic == "appends":
            choices = [ops.AppendOp(file, self._data())]
        elif topic == "writes":
            choices = [ops.WriteOp(file, place, self._data())] * 4
            choices += [ops.Truncate(file, place), ops.Punch(file, place, random.choice((2, 4096)))]
            if not self._mix.may_punch:
                choices.pop()
        elif topic == "syncs":
            choices = [
                ops.Fsync(file),
                ops.Fsync(file),
                ops.AppendOp(file, self._data(), sync=True),
            ]
            choices += [ops.WriteOp(file, place, self._data(), sync=True)]
        elif topic == "attributes":
            tag = next(self._mix.tags)
            choices = [ops.SetXattrOp(anything, b"%d" % tag, how) for how in ops.XattrMode]
            choices += [ops.RemoveXattr(anything), ops.GetXattr(anything)]
            choices += [ops.Chmod(anything, tag % 0o1000)] * 2
        else:
            choices = [ops.ReadOp(file, 0, WHOLE_FILE, direct) for direct in (False, False, True)]
            choices += [ops.ReadOp(file, place, 4100), ops.Stat(file), ops.Stat(anything)]
            choices += [ops.ListOp(self._folder()), ops.LookupOp(self._folder(), self._name())]
        return random.choice(choices)

    def _take_lock(self, file: FileId) -> ops.SetLockOp:
        random = self._random
        flock = random.random() < 0.2
        start, end = (0, LAST_LOCKED) if flock else self._range()
        mode = random.choice((LockKind.SHARED, LockKind.EXCLUSIVE, LockKind.EXCLUSIVE))
        return ops.SetLockOp(file, self._owner, mode, start, end, flock, random.random() < 0.5)

    def _next_for_lock(self, held: ops.SetLockOp) -> ops.SetLockOp:
        """A program that holds a lock waits for no other, so programs cannot deadlock."""
        if self._random.random() < 0.7:
            return self._unlock(held)
        start, end = (held.start, held.end) if held.flock else self._range()
        return replace(
            held, mode=self._random.choice(list(LockKind)), start=start, end=end, wait=False
        )

    def _unlock(self, held: ops.SetLockOp) -> ops.SetLockOp:
        return replace(held, mode=LockKind.NONE, start=0, end=LAST_LOCKED, wait=False)

    def _range(self) -> tuple[int, int]:
        start = self._random.randint(0, LAST_LOCKED - 1)
        return start, self._random.randint(start, LAST_LOCKED)

    def _create(self, is_folder: bool) -> ops.CreateOp:
        return ops.CreateOp(
            self._folder(), self._name(), FileId(0, next(self._mix.tags), is_folder)
        )

    def _folder(self) -> FileId:
        return self._random.choice([ROOT, ROOT, *(file for file in self._files if file.is_folder)])

    def _name(self) -> bytes:
        return self._random.choice(self._mix.names)

    def _data(self) -> bytes:
        """Never the same twice, so that any read tells which writes it saw."""
        tag = next(self._mix.tags)
        is_long = self._random.random() < self._mix.long_share
        length = self._random.choice((4096, 8192, 9000)) if is_long else 0
        return (b"<%d>" % tag).ljust(length, bytes([ord("a") + tag % 26]))
