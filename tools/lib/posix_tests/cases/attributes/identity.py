"""What names an inode for good: its birth time, and its file handle."""

import errno
import os
from pathlib import Path

from tools.lib.posix_tests import linux
from tools.lib.posix_tests.case import Mounts, case, need_root
from tools.lib.posix_tests.checks import Skipped, check, equal, fails
from tools.lib.posix_tests.files import contents, listing

FUSE_HAS_STATX = (6, 6)


def opened(mount: Path, handle: bytes, flags: int = os.O_RDONLY) -> int:
    return linux.open_by_handle(os.open(mount, os.O_RDONLY), handle, flags)


@case
def the_birth_time_never_changes(m: Mounts) -> None:
    if linux.kernel_version() < FUSE_HAS_STATX:
        raise Skipped("FUSE passes birth times on from Linux 6.6")
    (m.a / "file").touch()
    born = (m.a / "file").stat().st_ctime_ns
    equal(linux.statx(m.b / "file").birth, born)
    (m.a / "file").write_bytes(b"12345")
    os.utime(m.a / "file", ns=(5, -7))
    m.fault()
    (m.a / "file").rename(m.a / "moved")
    equal(linux.statx(m.b / "moved"), (born, 5, -7, (0, 0)))


@case
def statx_shows_other_mounts_changes_as_stat_does(m: Mounts) -> None:
    a, b = m.file()
    fd = os.open(b, os.O_RDONLY)
    for size in range(1, 6):
        a.write_bytes(b"%d" % size * size)
        equal((linux.statx(b).size, contents(fd)), (size, b"%d" % size * size))
    need_root()
    os.mknod(m.a / "device", 0o020600, os.makedev(259, 70_000))
    equal(linux.statx(m.b / "device").device, (259, 70_000))


@case
def a_handle_opens_a_file_that_the_mount_has_never_seen(m: Mounts) -> None:
    need_root()
    m.folder()
    a, _ = m.file("folder/file", b"data")
    handle = linux.handle_of(a)
    m.fault()
    a.rename(m.a / "folder/moved")
    fd = opened(m.b, handle, os.O_RDWR)
    equal((contents(fd), os.fstat(fd).st_ino), (b"data", (m.a / "folder/moved").stat().st_ino))
    os.pwrite(fd, b"D", 0)
    equal((m.a / "folder/moved").read_bytes(), b"Data")
    equal(linux.handle_of(m.b / "folder/moved"), handle)


@case
def a_handle_finds_a_directory_and_its_path(m: Mounts) -> None:
    need_root()
    (m.a / "one/two/three").mkdir(parents=True)
    m.file("one/two/three/file")
    handle = linux.handle_of(m.a / "one/two/three")
    m.fault()
    os.fchdir(opened(m.b, handle))
    equal((listing("."), listing(".."), Path.cwd()), (["file"], ["three"], m.b / "one/two/three"))


@case
def a_handle_outlasts_the_kernels_cache(m: Mounts) -> None:
    need_root()
    handle = linux.handle_of(m.file(data=b"data")[1])
    try:
        Path("/proc/sys/vm/drop_caches").write_text("2")
    except OSError:
        raise Skipped("needs a writable /proc/sys") from None
    equal(contents(opened(m.b, handle)), b"data")


@case
def a_removed_files_handle_is_stale_and_never_fits_a_new_file(m: Mounts) -> None:
    need_root()
    a, _ = m.file()
    handle = linux.handle_of(a)
    a.unlink()
    m.fault()
    check(linux.handle_of(m.file()[0]) != handle, "a new file has the old file's handle")
    with fails(errno.ESTALE):
        opened(m.b, handle)
