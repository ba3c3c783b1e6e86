"""Copying a plex's directory between real disks."""

import os

import pytest
import trio

from fom.machine.linux import tree_copy
from fom.machine.linux.disk import RealDisk


def contents(top):
    return {p.relative_to(top): p.is_dir() or p.read_bytes() for p in top.rglob("*")}


def copy(source, target):
    return trio.run(RealDisk().copy_tree, source, target)


@pytest.fixture
def source(tmp_path):
    top = tmp_path / "source"
    (top / "objects" / "0").mkdir(parents=True)
    for name in ("journal", "objects/0/1", "objects/0/2"):
        (top / name).write_bytes(os.urandom(5000))
    return top


def test_a_later_pass_copies_only_what_has_changed(source, tmp_path, monkeypatch):
    monkeypatch.setattr(tree_copy, "SETTLED_NS", -(10**9))
    assert copy(source, tmp_path / "target") == 15000
    before = (source / "journal").stat()
    while (source / "journal").stat().st_ctime_ns == before.st_ctime_ns:
        (source / "journal").write_bytes(os.urandom(5000))
    os.utime(source / "journal", ns=(before.st_atime_ns, before.st_mtime_ns))
    (source / "objects/0/1").unlink()
    assert copy(source, tmp_path / "target") == 5000
    assert contents(tmp_path / "target") == contents(source)


def test_a_file_that_had_just_changed_is_copied_again(source, tmp_path, monkeypatch):
    monkeypatch.setattr(tree_copy, "SETTLED_NS", 10**12)
    assert [copy(source, tmp_path / "target") for _ in range(2)] == [15000, 15000]


def test_holes_stay_holes_and_reserved_space_stays_reserved(source, tmp_path):
    with (source / "sparse").open("wb") as file:
        os.pwrite(file.fileno(), b"middle", 4 << 20)
        file.truncate(8 << 20)
    with (source / "ballast").open("wb") as file:
        os.posix_fallocate(file.fileno(), 0, 1 << 20)
    copy(source, target := tmp_path / "target")
    assert contents(target) == contents(source)
    assert 512 * (target / "sparse").stat().st_blocks < 1 << 20
    assert 512 * (target / "ballast").stat().st_blocks >= 1 << 20
