"""An open file outlives its names, whichever mount removes them."""

import errno
import os
from collections.abc import Callable, Iterator
from pathlib import Path

from tools.lib.posix_tests.case import Mounts, case, case_for
from tools.lib.posix_tests.checks import check, equal, fails, optional
from tools.lib.posix_tests.files import MIB, contents, listing, noise, open_rw
from tools.lib.posix_tests.processes import Actor


def rename_over(path: Path) -> None:
    path.with_name("new").write_bytes(b"another file")
    path.with_name("new").rename(path)


REMOVALS: dict[str, Callable[[Path], None]] = {"unlink": os.unlink, "rename_over": rename_over}


@case_for(REMOVALS)
def every_call_works_on_the_nameless_file(m: Mounts, remove: Callable[[Path], None]) -> None:
    data = noise(MIB)
    a, b = m.file(data=data)
    fd = open_rw(b)
    inode = os.fstat(fd).st_ino
    remove(a)
    m.fault()
    check(contents(fd) == data, "the data differs")
    os.pwrite(fd, b"new", 0)
    os.ftruncate(fd, 5)
    os.fchmod(fd, 0o600)
    os.utime(fd, (1, 2))
    os.setxattr(fd, "user.key", b"value")
    os.fsync(fd)
    seen = os.fstat(fd)
    equal((seen.st_ino, seen.st_nlink, seen.st_mode & 0o777, seen.st_mtime), (inode, 0, 0o600, 2))
    equal(contents(fd), b"new" + data[3:5])
    os.close(fd)


@case
def it_leaves_no_name_and_does_not_hold_its_folder(m: Mounts) -> None:
    folder, seen_folder = m.folder()
    a, b = m.file("folder/file", b"data")
    fds = [open_rw(a), open_rw(b)]
    a.unlink()
    equal((listing(folder), listing(seen_folder)), ([], []))
    folder.rmdir()
    equal([contents(fd) for fd in fds], [b"data", b"data"])


@case
def both_mounts_share_it_until_the_last_close(m: Mounts) -> None:
    a, b = m.file(data=b"old")
    first, last = open_rw(a), open_rw(b)
    equal(contents(last), b"old")
    a.unlink()
    os.pwrite(first, b"new", 0)
    os.close(first)
    m.fault()
    equal(contents(last), b"new")


@case
def it_outlives_another_holders_death(m: Mounts) -> None:
    a, b = m.file(data=b"data")

    def hold() -> Iterator[int]:
        yield open_rw(b)

    holder = Actor(hold)
    holder.step()
    fd = open_rw(b)
    a.unlink()
    holder.kill()
    equal(contents(fd), b"data")


@case
def a_new_file_of_the_same_name_is_another_file(m: Mounts) -> None:
    fd = os.open(m.b / "file", os.O_RDWR | os.O_CREAT | os.O_EXCL)
    (m.a / "file").unlink()
    a, b = m.file(data=b"new")
    os.write(fd, b"the old one")
    equal((a.read_bytes(), b.read_bytes(), contents(fd)), (b"new", b"new", b"the old one"))


@case
def it_can_be_reopened_but_not_linked_again(m: Mounts) -> None:
    a, b = m.file(data=b"data")
    fd = open_rw(b)
    a.unlink()
    equal(Path(f"/proc/self/fd/{fd}").read_bytes(), b"data")
    with fails(errno.ENOENT):
        os.link(str(fd), m.b / "back", src_dir_fd=os.open("/proc/self/fd", os.O_RDONLY))


@case
def a_file_may_start_without_a_name(m: Mounts) -> None:
    with optional("O_TMPFILE"):
        fd = os.open(m.a, os.O_RDWR | os.O_TMPFILE)
    os.write(fd, b"data")
    equal(listing(m.b), [])
    os.link(str(fd), m.a / "named", src_dir_fd=os.open("/proc/self/fd", os.O_RDONLY))
    equal((m.b / "named").read_bytes(), b"data")
