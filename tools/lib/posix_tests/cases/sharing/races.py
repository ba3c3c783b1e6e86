"""Both mounts go for the same names at the same time."""

import contextlib
import os
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from tools.lib.posix_tests.case import Mounts, case, case_for
from tools.lib.posix_tests.checks import check, equal
from tools.lib.posix_tests.files import listing, open_rw
from tools.lib.posix_tests.linux import RENAME_EXCHANGE, RENAME_NOREPLACE, renameat2
from tools.lib.posix_tests.processes import Actor, across

HEATS = 40

Move = Callable[[Path], object]


def race(m: Mounts, move: Move, losers_get: type[OSError] | tuple[()] = ()) -> list[int]:
    """Two processes on each mount start each heat together. Gives each heat's successes."""

    def script(folder: Path) -> Iterator[bool]:
        for heat in range(HEATS):
            try:
                move(folder / str(heat))
            except losers_get:
                yield False
            else:
                yield True

    actors = [Actor(partial(script, folder)) for folder in (m.a, m.b, m.a, m.b)]
    winners = []
    for _ in range(HEATS):
        for actor in actors:
            actor.begin()
        winners.append(sum(actor.result() for actor in actors))
        actors.reverse()
    return winners


def own_file(beside: Path) -> Path:
    path = beside.with_name(f"{beside.name}-{os.getpid()}")
    path.touch()
    return path


CLAIMS: dict[str, Move] = {
    "create": lambda path: os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL),
    "mkdir": os.mkdir,
    "symlink": lambda path: os.symlink("target", path),
    "link": lambda path: os.link(own_file(path), path),
    "rename_noreplace": lambda path: renameat2(own_file(path), path, RENAME_NOREPLACE),
}
TAKINGS: dict[str, Move] = {
    "unlink": os.unlink,
    "rename": lambda path: path.rename(f"{path}-{os.getpid()}"),
}


@case_for(CLAIMS)
def exactly_one_makes_a_name(m: Mounts, claim: Move) -> None:
    equal(race(m, claim, FileExistsError), [1] * HEATS)


@case_for(TAKINGS)
def exactly_one_takes_a_name(m: Mounts, take: Move) -> None:
    for heat in range(HEATS):
        m.file(str(heat))
    equal(race(m, take, FileNotFoundError), [1] * HEATS)


@case
def creat_without_excl_gives_everyone_the_same_file(m: Mounts) -> None:
    race(m, lambda path: os.write(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_APPEND), b"x"))
    equal([(m.b / str(heat)).read_bytes() for heat in range(HEATS)], [b"xxxx"] * HEATS)


def briefly_with_fault(m: Mounts) -> None:
    time.sleep(0.1)
    m.fault()


@case
def creat_never_fails_while_the_name_comes_and_goes(m: Mounts) -> None:
    def create(folder: Path, count: int) -> None:
        os.close(os.open(folder / "file", os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o644))
        with contextlib.suppress(FileNotFoundError):
            os.unlink(folder / "file")

    across([partial(create, m.a), partial(create, m.b)], partial(briefly_with_fault, m))
    equal(listing(m.a), [])


@case
def a_replaced_file_is_always_there_whole_and_never_older(m: Mounts) -> None:
    a, b = m.file(data=b"%08d" % 0 * 1000)
    latest = 0

    def replace(count: int) -> None:
        a.with_name("new").write_bytes(b"%08d" % count * 1000)
        a.with_name("new").rename(a)

    def read(count: int) -> None:
        nonlocal latest
        equal(b.stat().st_size, 8000)
        data = b.read_bytes()
        equal(data, data[:8] * 1000)
        check(int(data[:8]) >= latest, f"version {int(data[:8])} came after {latest}")
        latest = int(data[:8])

    replaced, *_ = across([replace, read, read], partial(briefly_with_fault, m))
    equal(int(b.read_bytes()[:8]), replaced - 1)


@case
def every_exchange_happens_once(m: Mounts) -> None:
    one, _ = m.file("one", b"even")
    m.file("two", b"odd")

    def swap(folder: Path, count: int) -> None:
        renameat2(folder / "one", folder / "two", RENAME_EXCHANGE)

    counts = across([partial(swap, m.a), partial(swap, m.b)], partial(briefly_with_fault, m))
    equal(one.read_bytes(), b"odd" if sum(counts) % 2 else b"even")


@case
def crossing_renames_and_writes_do_not_deadlock(m: Mounts) -> None:
    m.folder("left")
    m.folder("right")
    m.file("shared", bytes(8192))
    m.file("left/0")
    m.file("right/1")

    def shuttle(folder: Path, number: int, count: int) -> None:
        here, there = ("left", "right") if (count + number) % 2 == 0 else ("right", "left")
        os.rename(folder / here / str(number), folder / there / str(number))
        check(str(number) in listing(folder / there), "a renamed file is not listed")
        fd = open_rw(folder / "shared")
        os.pwrite(fd, b"%08d" % count, 4092 + 8 * number)
        equal(os.pread(fd, 8, 4092 + 8 * number), b"%08d" % count)
        os.close(fd)

    across([partial(shuttle, m.a, 0), partial(shuttle, m.b, 1)], partial(briefly_with_fault, m))
    equal(sorted(listing(m.b / "left") + listing(m.b / "right")), ["0", "1"])
