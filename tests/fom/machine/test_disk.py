"""The real disk and the simulated one keep the same promises."""

import contextlib
import errno
import os
import sqlite3
import subprocess
import sys
import threading
from random import Random

import pytest

from fom.machine.disk import TableDamaged
from fom.machine.linux.disk import RealDisk
from fom.machine.linux.table import RealTable, _translate
from tools.lib.simulator.world.disk import SimDisk

PAGE = 4096


@pytest.fixture(params=[RealDisk, lambda: SimDisk(Random(0))], ids=["real", "simulated"])
def disk(request):
    return request.param()


async def test_small_files_are_replaced_listed_and_removed(disk, tmp_path):
    path = tmp_path / "a" / "b"
    assert (await disk.read_file(path), await disk.list_folder(path.parent)) == (None, [])
    for content in (b"long at first", b"short"):
        await disk.replace_file(path, content)
    assert (await disk.read_file(path), await disk.list_folder(path.parent)) == (b"short", ["b"])
    total, free = await disk.space(tmp_path / "not" / "yet")
    assert 0 < free <= total
    for _ in range(2):
        await disk.remove_tree(path.parent)
    assert await disk.list_folder(tmp_path) == []


async def test_files_are_sparse(disk, tmp_path):
    folder = await disk.open_folder(tmp_path / "new", 10)
    with pytest.raises(FileNotFoundError):
        folder.open("x/y/file")
    file = folder.open("x/y/file", create=True)
    file.write(PAGE, b"a" * PAGE, b"b" * PAGE, b"c" * PAGE)
    file.punch(2 * PAGE, PAGE)
    folder.sync(["x/y/file", "absent"])
    assert file.extents() == [(PAGE, 2 * PAGE), (3 * PAGE, 4 * PAGE)]
    assert file.read(3 * PAGE - 1, 2 * PAGE) == b"\0" + b"c" * PAGE
    assert (folder.names("."), folder.names("x/y"), file.size()) == (["x"], ["file"], 4 * PAGE)
    folder.close()


async def test_a_table_shows_changes_to_others_only_from_the_commit_on(disk, tmp_path):
    folder = await disk.open_folder(tmp_path, 10)
    writer = folder.open_table("db", create=True)
    reader = folder.open_table("db")
    writer.put(b"b", b"1")
    assert (writer.floor(b"c"), reader.floor(b"c")) == ((b"b", b"1"), None)
    writer.commit()
    writer.delete(b"b")
    writer.close()
    assert (reader.floor(b"b"), reader.floor(b"a")) == ((b"b", b"1"), None)
    assert (reader.above(b""), reader.above(b"b")) == (b"b", None)
    folder.close()


async def test_a_real_folder_stays_locked_until_hanging_work_has_ended(tmp_path):
    folder, release = await RealDisk().open_folder(tmp_path, 10), threading.Event()
    with pytest.raises(TimeoutError):
        await folder.run(release.wait, 0.01)
    folder.close()
    with pytest.raises(BlockingIOError):
        await RealDisk().open_folder(tmp_path, 10)
    release.set()
    (await RealDisk().open_folder(tmp_path, 10)).close()


async def test_a_simulated_power_cut_tears_and_reorders_only_what_is_not_synced(tmp_path):
    disk = SimDisk(Random(0))
    folder = await disk.open_folder(tmp_path, 10)
    file = folder.open("file", create=True)
    file.write(0, b"o" * 3 * PAGE)
    folder.sync(["file"])
    file.write(PAGE, b"1" * PAGE)
    file.write(2 * PAGE, b"2" * PAGE)
    folder.open("unsynced", create=True)
    afters = [disk.after_power_cut(Random(seed)) for seed in range(200)]
    contents = [after.files[f"{tmp_path}/file"].read(0, 3 * PAGE) for after in afters]
    assert all(content[:PAGE] == b"o" * PAGE for content in contents)
    assert b"o" * 2 * PAGE + b"2" * PAGE in contents
    assert any(set(content[PAGE : 2 * PAGE]) == set(b"o1") for content in contents)
    assert {len(after.files) for after in afters} == {1, 2}
    disk.power_cut()
    with pytest.raises(OSError, match="Bad file descriptor"):
        file.write(0, b"late")


@pytest.fixture
def thin_disk(tmp_path):
    """An ext4 that claims 64 MiB, on a device whose writes fail after the first few."""
    if os.geteuid() != 0:
        pytest.skip("needs root")
    below, above = tmp_path / "below", tmp_path / "above"
    script = """mkdir below above; mount -t tmpfs -o size=8M none below; truncate -s 64M below/image
        mkfs.ext4 -q -O ^has_journal below/image; mount -o loop below/image above"""
    try:
        subprocess.run(["sh", "-ec", script], cwd=tmp_path, check=True, timeout=60)
        yield above
    finally:
        subprocess.run(["umount", "-l", above, below], timeout=60)


async def test_a_sync_that_the_device_fails_is_reported(thin_disk):
    folder = await RealDisk().open_folder(thin_disk / "plex", 10)
    try:
        file = folder.open("file", create=True)
        file.write(0, b"fits")
        await folder.sync_file(file, 30)
        file.write(0, b"x" * (16 << 20))
        with pytest.raises(OSError, match=r"Input/output error|No space left"):
            await folder.sync_file(file, 30)
    finally:
        folder.close()


@pytest.mark.parametrize(
    ("code", "meaning"),
    [
        (sqlite3.SQLITE_CORRUPT, TableDamaged),
        (sqlite3.SQLITE_READONLY, TableDamaged),
        (sqlite3.SQLITE_READONLY_DIRECTORY, OSError),
        (sqlite3.SQLITE_PROTOCOL, OSError),
        (sqlite3.SQLITE_IOERR_FSYNC, OSError),
    ],
)
def test_trouble_with_the_host_is_not_taken_for_damage(code, meaning, tmp_path):
    error = sqlite3.OperationalError()
    error.sqlite_errorcode = code
    assert isinstance(_translate(error, tmp_path / "db"), meaning)


def table_at(path, create=False):
    return contextlib.closing(RealTable(path, create, lambda table: None))


def fill(table, kib):
    for number in range(kib // 4):
        table.put(b"%08d" % number, bytes(4000))


def make_table(path):
    with table_at(path, create=True) as table:
        table.put(b"k", b"v")
        table.commit()


def leave_free(folder, size):
    usage = os.statvfs(folder)
    with open(folder / "filler", "wb") as filler:
        os.posix_fallocate(filler.fileno(), 0, usage.f_bavail * usage.f_frsize - size)


@contextlib.contextmanager
def fails_with(number):
    with pytest.raises(OSError, match=rf"\[Errno {number}\]"):
        yield


@contextlib.contextmanager
def mounted(*arguments):
    if os.geteuid() != 0:
        pytest.skip("needs root")
    subprocess.run(["mount", *arguments], check=True, timeout=60)
    try:
        yield arguments[-1]
    finally:
        subprocess.run(["umount", "-l", arguments[-1]], timeout=60)


@pytest.fixture
def small_disk(tmp_path):
    with mounted("-t", "tmpfs", "-o", "size=8M,nr_inodes=16", "none", tmp_path):
        yield tmp_path


def test_a_table_that_the_host_will_not_let_us_write_is_not_damaged(tmp_path):
    path = tmp_path / "db"
    make_table(path)
    with mounted("-o", "bind,ro", path, path), table_at(path) as table, fails_with(errno.EROFS):
        table.put(b"k", b"w")


def test_a_table_is_not_damaged_because_sqlite_is_too_old(tmp_path, monkeypatch):
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 22, 0))
    with fails_with(errno.ENOTSUP):
        make_table(tmp_path / "db")


def test_a_table_is_not_damaged_when_memory_runs_out(tmp_path):
    make_table(tmp_path / "db")
    script = """
import pathlib, sqlite3, sys
from fom.machine.linux.table import RealTable
table = RealTable(pathlib.Path(sys.argv[1]), False, print)
sqlite3.connect(":memory:").execute("PRAGMA hard_heap_limit = 1000000")
table.put(b"k", bytes(2000000))
"""
    command = [sys.executable, "-c", script, tmp_path / "db"]
    said = subprocess.run(command, capture_output=True, text=True, timeout=60).stderr
    assert said.splitlines()[-1].startswith(f"OSError: [Errno {errno.ENOMEM}]")


@pytest.mark.parametrize("lacking", ["blocks", "inodes"])
def test_a_table_that_cannot_be_opened_on_a_full_disk_says_so(small_disk, lacking):
    make_table(small_disk / "db")
    if lacking == "blocks":
        leave_free(small_disk, 2 * PAGE)
    else:
        for number in range(os.statvfs(small_disk).f_favail):
            (small_disk / str(number)).touch()
    with fails_with(errno.ENOSPC), table_at(small_disk / "db") as table:
        table.floor(b"k")


def test_the_rest_of_a_transaction_that_a_full_disk_undid_is_not_committed(small_disk):
    make_table(small_disk / "db")
    with table_at(small_disk / "db") as table:
        with fails_with(errno.ENOSPC):
            fill(table, 16 << 10)
        for go_on in (lambda: table.put(b"k", b"w"), table.commit):
            with fails_with(errno.EIO):
                go_on()
        assert (table.above(b""), table.floor(b"k")) == (b"k", (b"k", b"v"))


def test_a_new_table_that_is_left_in_its_log_does_not_pass_as_ready_to_rename(small_disk):
    with table_at(small_disk / "db", create=True) as table:
        fill(table, 5 << 10)
        with fails_with(errno.ENOSPC):
            table.commit()


def test_a_commit_stands_when_only_its_log_has_room(small_disk):
    make_table(small_disk / "db")
    with table_at(small_disk / "db") as table:
        fill(table, 5 << 10)
        table.commit()
    with table_at(small_disk / "db") as table:
        assert table.floor(b"9") == (b"00001279", bytes(4000))


def test_the_log_stays_short_beside_an_open_reader(tmp_path):
    make_table(tmp_path / "db")
    with table_at(tmp_path / "db") as reader:
        for round_ in range(12):
            with table_at(tmp_path / "db") as table:
                table.put(b"k", bytes([round_]) * (1 << 20))
                table.commit()
            assert reader.floor(b"k")[1][0] == round_
            assert (tmp_path / "db-wal").stat().st_size < 6 << 20


def test_a_sync_that_fails_as_the_log_is_moved_into_the_table_is_reported(thin_disk):
    make_table(thin_disk / "db")
    with table_at(thin_disk / "db") as table:
        # The device has room for that once. A loop device may not report a write that half fits.
        fill(table, 6 << 10)
        with fails_with(errno.EIO):
            table.commit()
        assert table.above(b"") == b"00000000"


def test_a_commit_that_a_crash_left_unsynced_survives_a_power_cut_once_it_is_seen(
    thin_disk, tmp_path
):
    make_table(thin_disk / "db")
    script = """
import os, sqlite3, sys
db = sqlite3.connect(sys.argv[1], isolation_level=None)
db.execute("PRAGMA synchronous = NORMAL")
db.execute("UPDATE items SET value = x'77'")
os._exit(0)
"""
    subprocess.run([sys.executable, "-c", script, thin_disk / "db"], check=True, timeout=60)
    with table_at(thin_disk / "db") as table:
        assert table.floor(b"k") == (b"k", b"w")
        subprocess.run(["cp", tmp_path / "below/image", tmp_path / "cut"], check=True, timeout=60)
    (tmp_path / "after").mkdir()
    subprocess.run(["e2fsck", "-fy", tmp_path / "cut"], capture_output=True, timeout=60)
    with (
        mounted("-o", "loop", tmp_path / "cut", tmp_path / "after") as after,
        table_at(after / "db") as table,
    ):
        assert table.floor(b"k") == (b"k", b"w")
