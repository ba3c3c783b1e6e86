"""The rows of everyday file work. Each checks its result, outside the time that it reports."""

import fcntl
import os
import random
import shutil
import sqlite3
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")

PAGE = 4096
MIB = 1 << 20
THREADS = 8


class Wrong(Exception):
    """The work did not give the right result, so its speed means nothing."""


class Bench:
    """One empty folder, seen through two mounts, and the stopwatch of the row that works in it."""

    def __init__(self, a: Path, b: Path, scale: float) -> None:
        self.a, self.b, self._scale = a, b, scale
        self.rate = 0.0

    def amount(self, usual: int) -> int:
        return max(THREADS, round(usual * self._scale))

    def time(self, step: Callable[[T], object], items: Iterable[T]) -> None:
        work = list(items)
        with self.timing(len(work)):
            for item in work:
                step(item)

    @contextmanager
    def timing(self, amount: int) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self.rate = amount / (time.perf_counter() - began)


@dataclass(frozen=True)
class Row:
    unit: str
    work: Callable[[Bench], None]


ROWS: dict[str, Row] = {}


def row(unit: str) -> Callable[[Callable[[Bench], None]], None]:
    def register(work: Callable[[Bench], None]) -> None:
        ROWS[work.__name__.replace("_", "-")] = Row(unit, work)

    return register


def _require(right: bool, complaint: str) -> None:
    if not right:
        raise Wrong(complaint)


def _page(number: int) -> bytes:
    return b"%015d\n" % number * (PAGE // 16)


@contextmanager
def _opened(path: Path, flags: int) -> Iterator[int]:
    fd = os.open(path, flags, 0o644)
    try:
        yield fd
    finally:
        os.close(fd)


def _put(folder: Path, number: int) -> None:
    with _opened(folder / str(number), os.O_WRONLY | os.O_CREAT | os.O_EXCL) as fd:
        os.write(fd, _page(number))


def _get(folder: Path, number: int) -> None:
    with _opened(folder / str(number), os.O_RDONLY) as fd:
        _require(os.read(fd, 2 * PAGE) == _page(number), f"file {number} has other contents")


def _populate(bench: Bench) -> range:
    numbers = range(bench.amount(1000))
    for number in numbers:
        _put(bench.a, number)
    return numbers


def _holds(folder: Path, names: Iterable[object]) -> None:
    _require(set(os.listdir(folder)) == set(map(str, names)), "the folder lists other names")


@row("files/s")
def create(bench: Bench) -> None:
    numbers = range(bench.amount(1000))
    bench.time(lambda number: _put(bench.a, number), numbers)
    _holds(bench.b, numbers)


@row("files/s")
def create_in_threads(bench: Bench) -> None:
    numbers = range(bench.amount(2000))
    folders = [bench.a / str(index) for index in range(THREADS)]
    for folder in folders:
        folder.mkdir()

    def fill(index: int) -> None:
        for number in numbers[index::THREADS]:
            _put(folders[index], number)

    with ThreadPoolExecutor(THREADS) as pool, bench.timing(len(numbers)):
        list(pool.map(fill, range(THREADS)))
    for index in range(THREADS):
        _holds(bench.b / str(index), numbers[index::THREADS])


@row("folders/s")
def mkdir(bench: Bench) -> None:
    numbers = range(bench.amount(1000))
    bench.time(lambda number: os.mkdir(bench.a / str(number)), numbers)
    _holds(bench.b, numbers)


@row("files/s")
def list_cold(bench: Bench) -> None:
    numbers = _populate(bench)
    with bench.timing(len(numbers)), os.scandir(bench.b) as entries:
        sizes = [entry.stat().st_size for entry in entries]
    _require(sizes == [PAGE] * len(numbers), "the listing has other files or sizes")


@row("files/s")
def read_cold(bench: Bench) -> None:
    bench.time(lambda number: _get(bench.b, number), _populate(bench))


@row("files/s")
def read_again(bench: Bench) -> None:
    numbers = _populate(bench)
    for number in numbers:
        _get(bench.b, number)
    bench.time(lambda number: _get(bench.b, number), numbers)


@row("files/s")
def rename(bench: Bench) -> None:
    numbers = _populate(bench)
    bench.time(lambda number: os.rename(bench.a / str(number), bench.a / f"{number}.new"), numbers)
    _holds(bench.b, (f"{number}.new" for number in numbers))


@row("files/s")
def unlink(bench: Bench) -> None:
    bench.time(lambda number: os.unlink(bench.a / str(number)), _populate(bench))
    _holds(bench.b, ())


def _append(bench: Bench, count: int, *, sync: bool) -> None:
    with _opened(bench.a / "log", os.O_WRONLY | os.O_CREAT | os.O_APPEND) as fd:

        def add(number: int) -> None:
            os.write(fd, _page(number))
            if sync:
                os.fsync(fd)

        bench.time(add, range(count))
    expected = b"".join(map(_page, range(count)))
    _require((bench.b / "log").read_bytes() == expected, "appends were lost or doubled")


@row("calls/s")
def append(bench: Bench) -> None:
    _append(bench, bench.amount(2000), sync=False)


@row("calls/s")
def append_and_fsync(bench: Bench) -> None:
    _append(bench, bench.amount(500), sync=True)


_CHUNK = random.Random(0).randbytes(MIB)


def _write_large(path: Path, mebibytes: int) -> None:
    with _opened(path, os.O_WRONLY | os.O_CREAT) as fd:
        for _ in range(mebibytes):
            _require(os.write(fd, _CHUNK) == MIB, "a write was cut short")
        os.fsync(fd)


def _read_large(path: Path, mebibytes: int) -> None:
    with _opened(path, os.O_RDONLY) as fd:
        for _ in range(mebibytes):
            _require(os.read(fd, MIB) == _CHUNK, "the large file has other contents")


@row("MiB/s")
def write_large(bench: Bench) -> None:
    size = bench.amount(256)
    with bench.timing(size):
        _write_large(bench.a / "large", size)
    _read_large(bench.b / "large", size)


@row("MiB/s")
def read_large_cold(bench: Bench) -> None:
    size = bench.amount(256)
    _write_large(bench.a / "large", size)
    with bench.timing(size):
        _read_large(bench.b / "large", size)


def _scattered_offsets(bench: Bench) -> list[int]:
    size = bench.amount(64)
    _write_large(bench.a / "large", size)
    return random.Random(1).sample(range(0, size * MIB, PAGE), bench.amount(2000))


@row("calls/s")
def write_scattered(bench: Bench) -> None:
    offsets = _scattered_offsets(bench)
    with _opened(bench.a / "large", os.O_WRONLY) as fd, bench.timing(len(offsets)):
        for offset in offsets:
            os.pwrite(fd, _page(offset), offset)
        os.fsync(fd)
    with _opened(bench.b / "large", os.O_RDONLY) as fd:
        _require(all(os.pread(fd, PAGE, at) == _page(at) for at in offsets), "a write was lost")


@row("calls/s")
def read_scattered_cold(bench: Bench) -> None:
    offsets = _scattered_offsets(bench)
    with _opened(bench.b / "large", os.O_RDONLY) as fd, bench.timing(len(offsets)):
        pages = [os.pread(fd, PAGE, offset) for offset in offsets]
    expected = [_CHUNK[offset % MIB :][:PAGE] for offset in offsets]
    _require(pages == expected, "the large file has other contents")


@row("pairs/s")
def lock_and_unlock(bench: Bench) -> None:
    with _opened(bench.a / "lock", os.O_RDWR | os.O_CREAT) as fd:

        def cycle(_: int) -> None:
            fcntl.lockf(fd, fcntl.LOCK_EX)
            fcntl.lockf(fd, fcntl.LOCK_UN)

        bench.time(cycle, range(bench.amount(1000)))


@row("commits/s")
def sqlite(bench: Bench) -> None:
    numbers = range(bench.amount(200))
    with closing(sqlite3.connect(bench.a / "db", isolation_level=None)) as database:
        database.execute("CREATE TABLE numbers (number)")
        bench.time(lambda n: database.execute("INSERT INTO numbers VALUES (?)", (n,)), numbers)
    with closing(sqlite3.connect(bench.b / "db")) as database:
        found = [number for (number,) in database.execute("SELECT number FROM numbers")]
    _require(found == list(numbers), "the table has other rows")


@row("files/s")
def copy_and_remove_tree(bench: Bench) -> None:
    count, per_folder = bench.amount(500), 20
    for number in range(count):
        folder = bench.a / "tree" / str(number // per_folder)
        folder.mkdir(parents=True, exist_ok=True)
        _put(folder, number)
    with bench.timing(count):
        shutil.copytree(bench.a / "tree", bench.a / "copy")
        shutil.rmtree(bench.a / "tree")
    for number in range(count):
        _get(bench.b / "copy" / str(number // per_folder), number)
