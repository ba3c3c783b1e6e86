"""What overlayfs needs of its upper layer: O_TMPFILE with `linkat`, and RENAME_WHITEOUT."""

import errno
import os
import stat
import subprocess
import tempfile
from pathlib import Path

from tools.lib.posix_tests import linux
from tools.lib.posix_tests.case import Mounts, case, need_root
from tools.lib.posix_tests.checks import Skipped, check, equal, fails, optional
from tools.lib.posix_tests.files import contents, listing, mode_of
from tools.lib.posix_tests.processes import across


def tmpfile(folder: Path, flags: int = 0) -> int:
    with optional("O_TMPFILE"):
        return os.open(folder, os.O_TMPFILE | os.O_RDWR | flags, 0o666)


def is_whiteout(path: Path) -> bool:
    seen = path.lstat()
    return (seen.st_mode, seen.st_rdev, seen.st_nlink) == (stat.S_IFCHR, 0, 1)


@case
def a_tmpfile_is_unseen_until_it_is_linked(m: Mounts) -> None:
    before = m.b.stat()
    fd = tmpfile(m.a)
    os.write(fd, b"data")
    m.fault()
    equal((listing(m.b), os.fstat(fd).st_nlink), ([], 0))
    equal(
        (m.b.stat().st_mtime_ns, m.b.stat().st_ctime_ns), (before.st_mtime_ns, before.st_ctime_ns)
    )
    m.file("taken")
    with fails(errno.EEXIST):
        linux.link_descriptor(fd, m.a / "taken")
    linux.link_descriptor(fd, m.a / "file")
    equal(os.fstat(fd).st_nlink, 1)
    os.close(fd)
    equal(((m.b / "file").read_bytes(), mode_of(m.b / "file")), (b"data", "0644"))


@case
def a_linked_tmpfile_is_an_ordinary_file(m: Mounts) -> None:
    fd = tmpfile(m.a)
    os.write(fd, b"data")
    linux.link_descriptor(fd, m.a / "file")
    theirs = os.open(m.b / "file", os.O_RDONLY)
    (m.b / "file").unlink()
    with fails(errno.ENOENT):
        linux.link_descriptor(fd, m.a / "again")
    os.close(fd)
    m.fault()
    equal(contents(theirs), b"data")


@case
def an_exclusive_tmpfile_cannot_be_linked(m: Mounts) -> None:
    fd = tmpfile(m.a, os.O_EXCL)
    with fails(errno.ENOENT):
        linux.link_descriptor(fd, m.a / "file")
    equal(listing(m.b), [])


@case
def a_rename_can_leave_a_whiteout(m: Mounts) -> None:
    need_root()
    m.file(data=b"data")
    m.file("taken")
    m.folder()
    with fails(errno.EEXIST):
        linux.renameat2(m.a / "file", m.a / "taken", linux.RENAME_WHITEOUT | linux.RENAME_NOREPLACE)
    linux.renameat2(m.a / "file", m.a / "taken", linux.RENAME_WHITEOUT)
    linux.renameat2(m.a / "folder", m.a / "moved", linux.RENAME_WHITEOUT)
    for mount in (m.a, m.b):
        check(is_whiteout(mount / "file") and is_whiteout(mount / "folder"), "it is no whiteout")
        equal(((mount / "taken").read_bytes(), mount.stat().st_nlink), (b"data", 3))


@case
def tmpfiles_and_whiteouts_happen_once_through_a_fault(m: Mounts) -> None:
    need_root()
    os.close(tmpfile(m.a))

    def publish(folder: Path, number: int) -> None:
        fd = tmpfile(folder)
        os.write(fd, b"%d" % number)
        linux.link_descriptor(fd, folder / f"old{number}")
        os.close(fd)
        linux.renameat2(folder / f"old{number}", folder / f"new{number}", linux.RENAME_WHITEOUT)

    a, b = m.folder("from-a")[0], m.folder("from-b")[1]
    counts = across([lambda n: publish(a, n), lambda n: publish(b, n)], m.fault)
    for folder, count in zip((m.b / "from-a", m.a / "from-b"), counts, strict=True):
        equal(len(listing(folder)), 2 * count)
        for number in range(count):
            check(is_whiteout(folder / f"old{number}"), f"old{number} is no whiteout")
            equal((folder / f"new{number}").read_bytes(), b"%d" % number)


@case
def a_directory_can_be_an_overlays_upper_layer(m: Mounts) -> None:
    need_root()
    upper, work = m.folder("upper")[0], m.folder("work")[0]
    with tempfile.TemporaryDirectory() as scratch:
        lower, merged = Path(scratch, "lower"), Path(scratch, "merged")
        for folder in (lower / "folder", merged):
            folder.mkdir(parents=True)
        for name in ("moved", "changed", "folder/removed"):
            (lower / name).write_text(name)
        if not linux.enter_own_mount_namespace():
            raise Skipped("needs the right to mount")
        options = f"lowerdir={lower},upperdir={upper},workdir={work}"
        command = ["mount", "-t", "overlay", "overlay", "-o", options, str(merged)]
        said = subprocess.run(command, capture_output=True, text=True, check=False).stderr
        if "unknown filesystem type" in said:
            raise Skipped("needs overlayfs")
        equal(said, "")
        try:
            (merged / "moved").rename(merged / "here")
            m.fault()
            with open(merged / "changed", "a") as file:
                file.write("!")
            (merged / "folder/removed").unlink()
            (merged / "folder").rmdir()
            equal(listing(merged), ["changed", "here"])
        finally:
            subprocess.run(["umount", merged], check=True)
    equal((m.b / "upper/changed").read_text(), "changed!")
    equal(stat.S_IFMT((m.b / "upper/moved").lstat().st_mode), stat.S_IFCHR)
