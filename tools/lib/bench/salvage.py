"""Whether salvage and the rebuild in place grow in step with the number of files."""

import multiprocessing
import os
import re
import shutil
import stat
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass
from pathlib import Path
from random import Random
from typing import NamedTuple, cast

import trio

from fom.base.errors import UserError
from fom.base.wakeup import called_back
from fom.machine import Machine
from fom.machine.clock import SystemClock
from fom.machine.linux.disk import RealDisk
from fom.machine.linux.file import sync_file_system
from fom.machine.network import Network
from goldrush.fs import changes, tree
from goldrush.fs.edit import Edit
from goldrush.protocol import calls, rows
from goldrush.protocol.calls import Once
from goldrush.protocol.records import Position
from goldrush.protocol.rows import ROOT
from goldrush.protocol.settings import Settings
from goldrush.protocol.view import CacheMiss
from goldrush.volume.ondisk.layout import OBJECTS
from goldrush.volume.plex import Plex, PlexId, PlexLimits, open_plex
from goldrush.volume.repair.fsck import problems_in
from goldrush.volume.repair.salvage import salvage
from tools.lib.bench import page_cache

GROWTH = 10  # from the first size to the second
PER_FOLDER = 20
DELETED_PER_FOLDER = 2
DISK_TIMEOUT = 120.0
ODD_NAMES = (b"\xff\xfe", b"new\nline", b" ", b"-rf", b"...", "\u00e9\u4e16".encode(), b"n" * 240)
FILE, FOLDER = stat.S_IFREG | 0o640, stat.S_IFDIR | 0o750

Listings = dict[int, dict[bytes, int]]  # of each folder: the inode that each name leads to


@dataclass
class SalvageCost:
    step: str
    files: int
    seconds: float
    user_seconds: float
    system_seconds: float
    peak_mib: float
    wrong: str = ""  # the first way in which the tree that came back differs


class Place(NamedTuple):
    plex: Path
    out: Path


def costs(parent: Path | None, files: int) -> Iterator[SalvageCost]:
    """At `files` and at ten times that. Nothing is deleted until both are measured."""
    try:
        top = Path(tempfile.mkdtemp(prefix="goldrush-salvage-", dir=parent))
    except OSError as error:
        raise UserError(f"cannot write in {parent}: {error.strerror}; choose another") from None
    try:
        for count in (files, GROWTH * files):
            place = Place(top / f"plex-{count}", top / f"out-{count}")
            listings = build(place.plex, count)
            for step, check in ((_salvage, check_salvaged), (_rebuild, check_rebuilt)):
                _settle(top)
                page_cache.evict(place.plex.rglob("*"))  # the larger may not stay in it
                with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                    cost = process.submit(_measure, step, place, count).result()
                cost.wrong = cost.wrong or check(place, listings)
                yield cost
    finally:
        shutil.rmtree(top)


def build(path: Path, files: int) -> Listings:
    """Leave the objects of a plex that has this many files, and say what tree they hold."""

    async def fill() -> Listings:
        async with _opened(path) as plex:
            await plex.format()
            return await _Builder(plex).build(files)

    listings = trio.run(fill)
    for name in set(os.listdir(path)) - {OBJECTS}:
        (path / name).unlink()
    return listings


class _Builder:
    """It puts many calls in one record, which is cheaper and leaves the same pages."""

    def __init__(self, plex: Plex) -> None:
        self._plex = plex
        self._listings: Listings = {ROOT: {}}
        self._owner = os.getuid(), os.getgid()
        self._last_ino = ROOT
        self._edit = Edit(plex, time.time_ns())

    async def build(self, files: int) -> Listings:
        random, listings, folders = Random(files), self._listings, [ROOT]
        changes.make_root(self._edit, Settings(owner=self._owner))
        await self._append()
        for first in range(0, files, PER_FOLDER):
            folders.append(self._create(ROOT, b"new%d" % len(folders), FOLDER))
            for number in range(min(PER_FOLDER, files - first) + DELETED_PER_FOLDER):
                ino = self._create(folders[-1], b"%d" % number + random.choice(ODD_NAMES), FILE)
                self._call(calls.Write(Once(), ino, 0), _contents(ino))
            await self._append()
        await self._plex.checkpoint()  # so that what follows has to change pages that exist
        for index, folder in enumerate(folders[1:], 1):
            above, other = folders[random.randrange(index)], random.choice(folders)
            self._call(calls.Rename(Once(), ROOT, b"new%d" % index, above, b"moved%d" % index))
            listings[above][b"moved%d" % index] = listings[ROOT].pop(b"new%d" % index)
            *doomed, (_, kept) = list(listings[folder].items())[: DELETED_PER_FOLDER + 1]
            self._call(calls.Link(Once(), other, b"link%d" % index, kept))
            listings[other][b"link%d" % index] = kept
            for name, _ in doomed:
                self._call(calls.Unlink(Once(), folder, name))
                del listings[folder][name]
            await self._append()
            for _, ino in doomed[1:]:  # the first stays, as if it were still open
                changes.free_orphan(self._edit, ino)
            await self._append()
        return listings

    def _create(self, folder: int, name: bytes, mode: int) -> int:
        ino = self._last_ino = self._listings[folder][name] = self._last_ino + 1
        self._call(calls.Create(Once(), folder, name, mode, *self._owner))
        if mode == FOLDER:
            self._listings[ino] = {}
        return ino

    def _call(self, call: calls.Change, data: bytes = b"") -> None:
        changes.plan(self._edit, call, data, self._last_ino)

    async def _append(self) -> None:
        plex, (record, data) = self._plex, self._edit.record()
        await called_back(plex.when_room)
        number = plex.position.number + 1
        plex.append(Position(1, number), record, rows.encode(record), data)
        plex.allow_checkpoint(number)
        self._edit = Edit(plex, time.time_ns())


def check_salvaged(place: Place, listings: Listings) -> str:
    """What is wrong with the files that salvage wrote, if anything is."""
    stack, host_inos = [(ROOT, os.fsencode(place.out))], dict[int, int]()
    while stack:
        ino, path = stack.pop()
        found = os.lstat(path)
        if ino != ROOT and found.st_mode != (FOLDER if ino in listings else FILE):
            return f"{path!r} has another mode"
        if ino in listings:
            if odd := listings[ino].keys() ^ os.listdir(path):
                return f"{path!r} lacks or should not have {min(odd)!r}"
            stack += [(child, path + b"/" + name) for name, child in listings[ino].items()]
        elif host_inos.setdefault(ino, found.st_ino) != found.st_ino:
            return f"{path!r} is no longer a hard link"
        elif Path(os.fsdecode(path)).read_bytes() != _contents(ino):
            return f"{path!r} has other contents"
    return ""


def check_rebuilt(place: Place, listings: Listings) -> str:
    """What is wrong with the plex, which must have the same inode numbers, if anything is."""

    async def check() -> str:
        async with _opened(place.plex) as plex:
            for folder, listing in listings.items():
                found = {each.name: each.ino for each in tree.names_after(plex, folder, 0, 1 << 30)}
                if odd := found.items() ^ listing.items():
                    return f"folder {folder} lacks or should not have {min(odd)[0]!r}"
                for ino in listing.values():
                    if ino not in listings and await _read(plex, ino) != _contents(ino):
                        return f"inode {ino} has other contents"
            return next((f"inode {ino}: {text}" for ino, text in problems_in(plex)), "")

    return trio.run(check)


async def _read(plex: Plex, ino: int) -> bytes:
    inode = tree.inode_at(plex, ino)
    while True:
        try:
            return bytes(tree.read(plex, inode, 0, inode.size))
        except CacheMiss as cold:
            await plex.load(cold.ino, cold.first, cold.count)


def _measure(step: Callable[[Place], str], place: Place, files: int) -> SalvageCost:
    began, before = time.perf_counter(), os.times()
    wrong = step(place)
    seconds, after = time.perf_counter() - began, os.times()
    cpu = after.user - before.user, after.system - before.system
    # Not getrusage, whose peak includes that of the process that started this one.
    [peak_kib] = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    return SalvageCost(step.__name__.lstrip("_"), files, seconds, *cpu, int(peak_kib) / 1024, wrong)


def _salvage(place: Place) -> str:
    return next(iter(salvage(place.plex, place.out).problems), "")


def _rebuild(place: Place) -> str:
    async def rebuild() -> None:
        async with _opened(place.plex) as plex:
            pages = await plex.pages()  # a primary holds these meanwhile, to serve reads
            await plex.rebuild()
            del pages

    trio.run(rebuild)
    return ""


def _opened(path: Path) -> AbstractAsyncContextManager[Plex]:
    no_network = cast(Network, None)
    machine = Machine(SystemClock(), no_network, RealDisk(), Random(), "bench")
    return open_plex(machine, path, PlexId("bench", "salvage"), PlexLimits(), DISK_TIMEOUT)


def _contents(ino: int) -> bytes:
    return b"%d\n" % ino * 9


def _settle(folder: Path) -> None:
    """Keep one step from paying for the writes of the last."""
    fd = os.open(folder, os.O_RDONLY)
    try:
        sync_file_system(fd)
    finally:
        os.close(fd)
