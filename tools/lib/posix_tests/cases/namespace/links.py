"""Hard links, link counts and inode numbers."""

import os

from tools.lib.posix_tests.case import Mounts, case
from tools.lib.posix_tests.checks import equal
from tools.lib.posix_tests.files import mode_of, open_rw


@case
def the_count_follows_each_link_and_unlink(m: Mounts) -> None:
    a, b = m.file()
    folder, _ = m.folder()
    fd = open_rw(b)
    for count in range(2, 12):
        os.link(a, folder / str(count))
        equal((os.fstat(fd).st_nlink, b.stat().st_nlink), (count, count))
    m.fault()
    for count in reversed(range(2, 12)):
        (folder / str(count)).unlink()
        equal((os.fstat(fd).st_nlink, b.stat().st_nlink), (count - 1, count - 1))


@case
def links_share_data_and_attributes_and_outlive_the_first_name(m: Mounts) -> None:
    a, b = m.file(data=b"old")
    link = m.b / "link"
    os.link(b, link)
    equal(link.read_bytes(), b"old")
    a.write_bytes(b"new")
    a.chmod(0o600)
    inode = a.stat().st_ino
    a.unlink()
    equal((link.read_bytes(), mode_of(link), link.stat().st_ino), (b"new", "0600", inode))


@case
def a_file_takes_hundreds_of_links_with_long_names(m: Mounts) -> None:
    a, b = m.file()
    for number in range(300):
        os.link(a, m.a / f"{number:0200}")
    equal(b.stat().st_nlink, 301)
    equal({entry.inode() for entry in os.scandir(m.b)}, {a.stat().st_ino})


@case
def symlinks_and_fifos_can_be_linked(m: Mounts) -> None:
    os.symlink("target", m.a / "symlink")
    os.mkfifo(m.a / "fifo")
    for name in ("symlink", "fifo"):
        os.link(m.a / name, m.a / f"{name}-2", follow_symlinks=False)
        equal(os.lstat(m.b / name).st_nlink, 2)
    equal(os.readlink(m.b / "symlink-2"), "target")


@case
def a_folder_counts_its_subfolders(m: Mounts) -> None:
    one, seen_one = m.folder("one")
    two, seen_two = m.folder("two")

    def counts() -> tuple[int, int]:
        return seen_one.stat().st_nlink, seen_two.stat().st_nlink

    (one / "file").touch()
    equal(counts(), (2, 2))
    (one / "x").mkdir()
    (one / "y").mkdir()
    equal(counts(), (4, 2))
    (one / "x").rename(two / "x")
    equal(counts(), (3, 3))
    (one / "y").rename(two / "x")
    equal(counts(), (2, 3))
    (two / "x").rmdir()
    equal(counts(), (2, 2))


@case
def inode_numbers_are_distinct_and_last(m: Mounts) -> None:
    names = [str(number) for number in range(20)]
    for number, name in enumerate(names):
        ((m.a, m.b)[number % 2] / name).touch()
    inodes = [(m.a / name).stat().st_ino for name in names]
    m.fault()
    (m.b / "later").touch()
    equal([(m.b / name).stat().st_ino for name in names], inodes)
    equal(len({*inodes, (m.a / "later").stat().st_ino}), len(names) + 1)
