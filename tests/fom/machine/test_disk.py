"""The real disk and the simulated one keep the same promises."""

import os
import sqlite3
import subprocess
import threading
from random import Random

import pytest

from fom.machine.disk import TableDamaged
from fom.machine.real_disk import RealDisk
from fom.machine.real_table import _translate
from tools.simulator.disk import SimDisk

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
def test_trouble_with_the_host_is_not_taken_for_damage(code, meaning):
    error = sqlite3.OperationalError()
    error.sqlite_errorcode = code
    assert isinstance(_translate(error), meaning)
