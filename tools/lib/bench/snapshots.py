"""What snapshots cost: taking them, having many, comparing and sending them."""

import os
import random
import statistics
import subprocess
import time
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import AsyncExitStack, ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import trio

from fom.base.buffer import Buffer
from fom.base.errors import UserError
from goldrush.lab import processes
from goldrush.lab.layout import VOLUME, Lab
from goldrush.om.snapshots import transfer
from goldrush.om.snapshots.stream import StreamWriter
from goldrush.protocol.rows import ROOT
from tools.lib.bench.compare import ComparedSystem, compare
from tools.lib.bench.labs import start_lab
from tools.lib.bench.snapshot_volumes import FIRST_FILE, BenchVolume, fill, opened
from tools.lib.bench.work import MIB, PAGE, ROWS
from tools.lib.common.releases import WORKING_TREE

PARTS = ("sizes", "live", "send", "delete", "many")
CHANGED_FILES = 100
ROUNDS = 5
READ_MEBIBYTES = 32
FILE = 0o100644


@dataclass
class SnapshotCost:
    name: str
    unit: str
    value: float


@dataclass
class Sizes:
    files: int  # of the larger volume; the other has a tenth
    snapshots: int  # beside live work
    many: int
    deleted_mebibytes: int
    sent_mebibytes: int
    scale: float  # of the rows of `tools/bench files`
    runs: int


def snapshot_costs(
    parent: Path | None, sizes: Sizes, parts: Sequence[str]
) -> Iterator[SnapshotCost]:
    for part in parts:  # Each has new labs, so that none works beside another's checkpoints.
        with ExitStack() as stack:
            lab = start_lab(stack, parent)
            if part == "sizes":
                yield from trio.run(_at_two_sizes, lab, sizes.files)
            elif part == "live":
                yield from _live_work(lab, start_lab(stack, parent), sizes)
            elif part == "send":
                yield from _full_send(lab, sizes.sent_mebibytes)
            elif part == "delete":
                yield from trio.run(_delete_held_file, lab, sizes.deleted_mebibytes)
            else:
                yield from trio.run(_many, lab, sizes.many)


async def _timed(work: Callable[[], Awaitable[object]]) -> float:
    began = time.perf_counter()
    await work()
    return 1e3 * (time.perf_counter() - began)


def _command(lab: Lab, *words: str) -> list[str]:
    start = [str(WORKING_TREE.python), "-m", "goldrush", "snapshot"]
    return [*start, *words, "--config", str(lab.config_path)]


async def _at_two_sizes(lab: Lab, most: int) -> list[SnapshotCost]:
    """The two volumes take turns. Times are medians, and the pause is the longest of all."""
    times: dict[tuple[str, int], list[float]] = {}
    async with AsyncExitStack() as stack:
        volumes = {}
        for files in (most // 10, most):
            volumes[files] = await stack.enter_async_context(opened(lab, f"v{files}", new_copies=2))
            await fill(volumes[files], files)
        await _until_idle(lab)
        for number in range(ROUNDS):
            for files, volume in volumes.items():
                for name, value in (await _one_round(lab, volume, files, number)).items():
                    times.setdefault((name, files), []).append(value)
    return [
        SnapshotCost(f"{name}, {files:,} files", "ms", pick(values))
        for (name, files), values in sorted(times.items())
        for pick in [max if name.startswith("longest") else statistics.median]
    ]


async def _one_round(lab: Lab, volume: BenchVolume, files: int, number: int) -> dict[str, float]:
    client, pm, calls = volume.client, volume.pm, []
    base = await client.create()
    for ino in random.Random(number).sample(range(FIRST_FILE, FIRST_FILE + files), CHANGED_FILES):
        await pm.write(ino, 0, os.urandom(PAGE))
    target, found = await client.create(), {}

    async def diff() -> None:
        if len([each async for each in client.diff(base, target)]) != CHANGED_FILES:
            raise UserError("the diff does not list the files that were changed")

    async def discard(_: Sequence[Buffer]) -> None:
        pass

    async def keep_calling() -> None:
        while True:
            calls.append(await _timed(partial(pm.write, FIRST_FILE, 0, b"busy")))

    found[f"diff of {CHANGED_FILES} files"] = await _timed(diff)
    send = partial(transfer.send, client, target, base, StreamWriter(discard))
    found[f"send of {CHANGED_FILES} files"] = await _timed(send)
    command = partial(trio.run_process, _command(lab, "create", client.volume), capture_stdout=True)
    found["create, the whole command"] = await _timed(command)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(keep_calling)
        await trio.sleep(0.02)
        found["create under writes, the request"] = await _timed(client.create)
        await trio.sleep(0.02)
        nursery.cancel_scope.cancel()
    return found | {"longest write during a create": max(calls, default=float("inf"))}


def _live_work(with_them: Lab, without: Lab, sizes: Sizes) -> Iterator[SnapshotCost]:
    """Both labs get the same writes, and one takes a snapshot after each."""

    async def change(lab: Lab) -> None:
        async with opened(lab, VOLUME) as volume:
            ino, choices = (await volume.pm.create(ROOT, b"read", FILE, 0, 0)).ino, random.Random(0)
            for index in range(READ_MEBIBYTES):
                await volume.pm.write(ino, index * MIB, os.urandom(MIB))
            for _ in range(sizes.snapshots):
                if lab is with_them:
                    await volume.client.create()
                await volume.pm.write(ino, choices.randrange(READ_MEBIBYTES) * MIB, b"x" * PAGE)

    def reading(lab: Lab, length: int) -> float:
        fd = os.open(lab.folder / "b/read", os.O_RDONLY | os.O_DIRECT)
        try:
            places = random.sample(
                range(0, READ_MEBIBYTES * MIB, length), 200 if length < MIB else 8
            )
            began = time.perf_counter()
            for offset in places:
                os.pread(fd, length, offset)
            return time.perf_counter() - began
        finally:
            os.close(fd)

    labs = with_them, without
    for lab in labs:
        trio.run(change, lab)
    trio.run(_until_idle, with_them)
    name = f"with {sizes.snapshots} snapshots ÷ with none"
    for length in (PAGE, MIB):
        ratios = []
        for number in range(60):
            spent = {lab: reading(lab, length) for lab in (labs if number % 2 else labs[::-1])}
            ratios.append(spent[without] / spent[with_them])
        yield SnapshotCost(
            f"live reads of {length >> 10} KiB, {name}", "", statistics.median(ratios)
        )
    systems = [ComparedSystem(lab.id, lab.folder / "a", lab.folder / "b") for lab in labs]
    report = compare(systems, list(ROWS), sizes.runs, sizes.scale)
    if wrong := [f.wrong for row in report.rows for f in row.figures.values() if f.wrong]:
        raise UserError(wrong[0])
    yield SnapshotCost(f"mean of the file work, {name}", "", report.mean_ratios[without.id])


def _full_send(lab: Lab, mebibytes: int) -> Iterator[SnapshotCost]:
    """Both read from the servers' page cache. The command's time includes its start."""
    data = os.urandom(MIB)
    for name in ("one", "two"):
        with open(lab.folder / "a" / name, "wb", buffering=0) as file:
            for _ in range(mebibytes // 2):
                file.write(data)
    subprocess.run(_command(lab, "create", VOLUME, "large"), check=True, capture_output=True)
    trio.run(_until_idle, lab)
    began = time.perf_counter()
    for name in ("one", "two"):
        with open(lab.folder / "b" / name, "rb", buffering=0) as source:
            while source.read(MIB):
                pass
    yield SnapshotCost("reading large files", "MiB/s", mebibytes / (time.perf_counter() - began))
    pids = _node_pids(lab)
    began, own, nodes = time.perf_counter(), 0.0, 0.0
    before = _total(pids, "status", "VmRSS:")
    sender = subprocess.Popen(_command(lab, "send", VOLUME, "large"), stdout=subprocess.DEVNULL)
    while sender.poll() is None:
        own = max(own, _total([sender.pid], "status", "VmHWM:"))
        nodes = max(nodes, _total(pids, "status", "VmRSS:") - before)
        time.sleep(0.02)
    if sender.returncode:
        raise UserError("the send failed")
    yield SnapshotCost("a full send of them", "MiB/s", mebibytes / (time.perf_counter() - began))
    yield SnapshotCost("the command's peak memory", "MiB", own / 1024)
    yield SnapshotCost("the growth of the nodes' memory", "MiB", nodes / 1024)


async def _delete_held_file(lab: Lab, mebibytes: int) -> list[SnapshotCost]:
    async with opened(lab, "large", new_copies=1) as volume:
        pm, data = volume.pm, os.urandom(MIB)
        ino = (await pm.create(ROOT, b"large", FILE, 0, 0)).ino
        for index in range(mebibytes):
            await pm.write(ino, index * MIB, data)
        await volume.client.create()
        await _until_idle(lab)
        before = _total(_node_pids(lab), "io", "write_bytes:")
        spent = await _timed(partial(pm.unlink, ROOT, b"large"))
        await _until_idle(lab)
        written = _total(_node_pids(lab), "io", "write_bytes:") - before
        (listed,) = await volume.client.list(with_sizes=True)
        if listed.own_bytes != mebibytes * MIB:
            raise UserError(f"the snapshot holds {listed.own_bytes} bytes of the deleted file")
    name = f"deleting a held file of {mebibytes:,} MiB"
    return [
        SnapshotCost(name, "ms", spent),
        SnapshotCost("what the nodes write to disk for it", "MiB", written / MIB),
    ]


async def _many(lab: Lab, count: int) -> list[SnapshotCost]:
    async with opened(lab, VOLUME) as volume:
        client, pm, creates = volume.client, volume.pm, []
        ino = (await pm.create(ROOT, b"file", FILE, 0, 0)).ino
        for number in range(count):
            await pm.write(ino, 0, b"%8d" % number)
            creates.append(await _timed(partial(client.create, f"s{number}")))
        for number in (0, count // 2, count - 1):
            if int((lab.folder / f"b/.snapshots/s{number}/file").read_bytes()) != number:
                raise UserError(f"snapshot {number} has other contents")
        listing = await _timed(partial(client.list, with_sizes=True))
        deleting = await _timed(partial(client.delete, await client.find(f"s{count // 2}")))
    return [
        SnapshotCost(f"create, the last of {count:,}", "ms", statistics.median(creates[-9:])),
        SnapshotCost(f"list {count:,} with their sizes", "ms", listing),
        SnapshotCost(f"delete one of {count:,}", "ms", deleting),
    ]


async def _until_idle(lab: Lab) -> None:
    """Wait until the nodes have written next to nothing for longer than a checkpoint's delay."""
    pids, quiet = _node_pids(lab), 0
    written = _total(pids, "io", "wchar:")
    while quiet < 8:
        await trio.sleep(0.5)
        before, written = written, _total(pids, "io", "wchar:")
        quiet = quiet + 1 if written - before < MIB // 4 else 0


def _node_pids(lab: Lab) -> list[int]:
    return [process.pid for process in processes.find(lab, lab.nodes)]


def _total(pids: Sequence[int], file: str, field: str) -> float:
    """The sum of a field in the processes' files under /proc. One that has ended counts as 0."""
    found = (Path(f"/proc/{pid}/{file}") for pid in pids)
    lists = [path.read_text().split() for path in found if path.exists()]
    return sum(int(words[words.index(field) + 1]) for words in lists if field in words)
