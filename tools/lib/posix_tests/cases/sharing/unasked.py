"""What a kernel uses without asking the file system: paths, sizes, mapped pages and programs."""

import ctypes
import errno
import mmap
import os
import shutil
import sqlite3
import subprocess
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from tools.lib.posix_tests.case import Mounts, case, case_for
from tools.lib.posix_tests.checks import check, equal, fails
from tools.lib.posix_tests.files import KIB, MIB, open_rw
from tools.lib.posix_tests.linux import RENAME_EXCHANGE, fallocate, renameat2
from tools.lib.posix_tests.processes import Actor, across


def _move_and_replace(top: Path) -> str:
    (top / "one/here").rename(top / "one/old")
    (top / "one/here").mkdir()
    return "one/old"


def _move_elsewhere(top: Path) -> str:
    (top / "one/here").rename(top / "two/here")
    return "two/here"


def _move_parent(top: Path) -> str:
    (top / "one").rename(top / "two/-x y\n$HOME")
    return "two/-x y\n$HOME/here"


def _exchange(top: Path) -> str:
    renameat2(top / "one/here", top / "two", RENAME_EXCHANGE)
    return "two"


def _turn_upside_down(top: Path) -> str:
    (top / "one/here").rename(top / "here")
    (top / "one").rename(top / "here/one")
    return "here"


MOVES = (_move_and_replace, _move_elsewhere, _move_parent, _exchange, _turn_upside_down)


@case_for({move.__name__[1:]: move for move in MOVES})
def a_working_directory_follows_a_rename(m: Mounts, move: Callable[[Path], str]) -> None:
    (m.a / "one/here").mkdir(parents=True)
    (m.a / "two").mkdir()
    os.chdir(m.b / "one/here")
    fd = os.open(".", os.O_RDONLY)
    m.fault()
    os.statvfs(".")  # B has reconnected
    path = move(m.a)
    equal(os.getcwd(), str(m.b.resolve() / path))
    equal(os.stat("..", dir_fd=fd).st_ino, (m.a / path).parent.stat().st_ino)
    for name in os.listdir("."):
        os.listdir(name)


def _sendfile(fd: int, offset: int, spare: Path) -> bytes:
    reader, writer = os.pipe()
    return os.read(reader, count) if (count := os.sendfile(writer, fd, offset, 8 * KIB)) else b""


def _splice(fd: int, offset: int, spare: Path) -> bytes:
    reader, writer = os.pipe()
    count = os.splice(fd, writer, 8 * KIB, offset_src=offset)
    return os.read(reader, count) if count else b""


def _copy_file_range(fd: int, offset: int, spare: Path) -> bytes:
    with open(spare, "w+b") as copy:
        return copy.read(os.copy_file_range(fd, copy.fileno(), 8 * KIB, offset, 0))


@case_for({way.__name__[1:]: way for way in (_sendfile, _splice, _copy_file_range)})
def an_append_shows_through(m: Mounts, way: Callable[[int, int, Path], bytes]) -> None:
    a, b = m.file()
    writer, reader, size = os.open(a, os.O_WRONLY | os.O_APPEND), os.open(b, os.O_RDONLY), 0
    for turn in range(1, 9):
        if turn == 4:
            m.fault()
            os.statvfs(m.b)  # B has reconnected
        data = bytes([turn]) * (3 if turn % 2 else 5 * KIB)
        os.write(writer, data)
        equal(_soon(partial(way, reader, size, m.b / "copy")), data)
        size += len(data)


def _soon(read: Callable[[], bytes]) -> bytes:
    """An append waits only briefly for other mounts, which a busy machine can outlast."""
    deadline = time.monotonic() + 5
    while not (data := read()) and time.monotonic() < deadline:
        time.sleep(0.01)
    return data


@case
def a_mapping_made_beforehand_shows_an_append(m: Mounts) -> None:
    a, b = m.file(data=b"a" * mmap.PAGESIZE)
    libc = ctypes.CDLL(None)
    libc.mmap.restype = ctypes.c_void_p
    fd = os.open(b, os.O_RDONLY)
    at = libc.mmap(None, ctypes.c_size_t(MIB), mmap.PROT_READ, mmap.MAP_SHARED, fd, ctypes.c_long())
    os.close(fd)
    equal(ctypes.string_at(at, 1), b"a")
    m.fault()
    with open(a, "ab") as file:
        file.write(b"b" * mmap.PAGESIZE)
    reader, writer = os.pipe()

    def copy_from_mapping() -> bytes:
        """The kernel makes the copy, so a page past the end gives EFAULT and not SIGBUS."""
        copied = libc.write(writer, ctypes.c_void_p(at + mmap.PAGESIZE), ctypes.c_size_t(1))
        return os.read(reader, 1) if copied == 1 else b""

    equal(_soon(copy_from_mapping), b"b")


@case_for({"write_only": os.O_WRONLY, "append": os.O_WRONLY | os.O_APPEND})
def a_write_shows_in_this_mounts_mapping_and_keeps_its_changes(m: Mounts, flags: int) -> None:
    a, b = m.file(data=b"-" * 8)
    writer = os.open(a, flags)
    with mmap.mmap(open_rw(a), 0) as mapped:
        for turn in range(10):
            mapped[7] = 48 + turn
            os.pwrite(writer, b"%d" % turn, 0)
            equal(mapped[:1], b"-" if flags & os.O_APPEND else b"%d" % turn)
        m.fault()
    equal(b.read_bytes(), b"-------90123456789" if flags & os.O_APPEND else b"9------9")


@case
def two_mappings_that_change_one_page_keep_each_others_bytes(m: Mounts) -> None:
    a, b = m.file(data=b"-" * 2 * KIB)

    def counter(path: Path, offset: int) -> Callable[[int], None]:
        mappings: list[mmap.mmap] = []

        def count(number: int) -> None:
            if not mappings:
                mappings.append(mmap.mmap(open_rw(path), 0))
            else:
                equal(mappings[0][offset : offset + 8], b"%08d" % (number - 1))
            mappings[0][offset : offset + 8] = b"%08d" % number
            mappings[0].flush()

        return count

    counts = across([counter(a, 0), counter(b, 8)], m.fault)
    equal(a.read_bytes()[:17], b"%08d%08d-" % (counts[0] - 1, counts[1] - 1))


@case
def a_changed_mapping_does_not_undo_a_write_to_the_same_page(m: Mounts) -> None:
    a, b = m.file(data=b"--------")
    b.read_bytes()
    with mmap.mmap(open_rw(b), 0) as mapped:
        mapped[:3] = b"map"
        m.fault()
        os.pwrite(open_rw(a), b"call", 4)
        mapped.flush()
    equal(a.read_bytes(), b"map-call")


@case
def a_running_program_cannot_be_overwritten(m: Mounts) -> None:
    a = Path(shutil.copy("/bin/sh", m.a / "sh"))
    command = [str(m.b / "sh"), "-c", "echo up; read word; echo $word"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        assert process.stdout is not None
        equal(process.stdout.readline(), b"up\n")
        m.fault()
        for flags in (os.O_WRONLY | os.O_TRUNC, os.O_RDWR):
            with fails(errno.ETXTBSY):
                os.open(a, flags)
        a.chmod(0o700)
        subprocess.run(["flock", "--nonblock", a, "true"], check=True)
        equal(process.communicate(b"alive\n")[0], b"alive\n")
    fd = os.open(a, os.O_WRONLY | os.O_TRUNC)
    fallocate(fd, 0, 0, 1)


@case
def sqlite_in_wal_mode_keeps_every_commit_of_two_mounts(m: Mounts) -> None:
    def connect(directory: Path) -> sqlite3.Connection:
        return sqlite3.connect(directory / "db", timeout=60, isolation_level=None)

    def insert(db: sqlite3.Connection, count: int) -> None:
        while count:
            try:
                db.execute("insert into t values (?)", ("x" * 300,))
                count -= 1
            except sqlite3.OperationalError as error:
                check("locking protocol" in str(error), str(error))

    def first() -> Iterator[None]:
        db = connect(m.a)
        db.executescript("pragma journal_mode=wal; create table t (x)")
        yield None
        insert(db, 20)
        yield None
        db.close()
        yield None

    def second() -> Iterator[None]:
        db = connect(m.b)
        insert(db, 20)
        db.close()
        yield None

    one, two = Actor(first), Actor(second)
    one.step()
    two.begin()
    m.fault()
    one.step()
    one.step()
    two.result()
    equal(connect(m.a).execute("select count(*) from t").fetchone(), (40,))
