"""Which calls move which times, and how exactly times are kept."""

import contextlib
import os
import time
from collections.abc import Callable
from pathlib import Path

from tools.lib.posix_tests.case import Mounts, case, case_for
from tools.lib.posix_tests.checks import check, equal
from tools.lib.posix_tests.files import open_rw

SECOND = 10**9
LONG_AGO = 1_000_000_000 * SECOND + 123_456_789
# More than the kernel's coarsest clock tick.
TICK = 0.012
CLOCK_SKEW = 60 * SECOND

Change = Callable[[Path], object]


def moved_by(change: Callable[[], object], changed: Path, seen: Path) -> set[str]:
    os.utime(changed, ns=(LONG_AGO, LONG_AGO))
    fd = os.open(seen, os.O_RDONLY)
    before = os.fstat(fd)
    time.sleep(TICK)
    change()
    after = os.fstat(fd)
    check(after.st_ctime_ns >= before.st_ctime_ns, "ctime went back")
    moved = {
        "mtime": after.st_mtime_ns != before.st_mtime_ns,
        "ctime": after.st_ctime_ns != before.st_ctime_ns,
    }
    return {name for name, did in moved.items() if did}


DATA_CHANGES: dict[str, Change] = {
    "overwrite": lambda path: os.write(open_rw(path), b"x"),
    "append": lambda path: os.write(os.open(path, os.O_WRONLY | os.O_APPEND), b"x"),
    "shrink": lambda path: os.truncate(path, 1),
    "grow": lambda path: os.ftruncate(open_rw(path), 100),
    "open_trunc": lambda path: os.open(path, os.O_WRONLY | os.O_TRUNC),
    "touch": os.utime,
}
ATTRIBUTE_CHANGES: dict[str, Change] = {
    "chmod": lambda path: path.chmod(0o600),
    "chown": lambda path: os.chown(path, os.geteuid(), os.getegid()),
    "link": lambda path: os.link(path, path.with_name("new")),
    "unlink_other_name": lambda path: path.with_name("other").unlink(),
    "rename": lambda path: path.rename(path.with_name("new")),
    "setxattr": lambda path: os.setxattr(path, "user.key", b"value"),
}
NAME_CHANGES: dict[str, Change] = {
    "create": lambda folder: (folder / "new").touch(),
    "mkdir": lambda folder: (folder / "new").mkdir(),
    "symlink": lambda folder: (folder / "new").symlink_to("target"),
    "link": lambda folder: os.link(folder / "file", folder / "new"),
    "unlink": lambda folder: (folder / "file").unlink(),
    "rmdir": lambda folder: (folder / "empty").rmdir(),
    "rename_out": lambda folder: (folder / "file").rename(folder / "folder/file"),
    "rename_in": lambda folder: (folder / "folder/inner").rename(folder / "new"),
}


@case_for(DATA_CHANGES)
def changing_data_moves_mtime_and_ctime(m: Mounts, change: Change) -> None:
    a, b = m.file(data=b"data")
    equal(moved_by(lambda: change(a), a, b), {"mtime", "ctime"})


@case_for(ATTRIBUTE_CHANGES)
def changing_attributes_moves_only_ctime(m: Mounts, change: Change) -> None:
    a, b = m.file()
    os.link(a, m.a / "other")
    equal(moved_by(lambda: change(a), a, b), {"ctime"})


@case_for(NAME_CHANGES)
def changing_a_name_moves_the_folders_times(m: Mounts, change: Change) -> None:
    m.file()
    m.folder()
    m.folder("empty")
    m.file("folder/inner")
    equal(moved_by(lambda: change(m.a), m.a, m.b), {"mtime", "ctime"})


@case
def reading_syncing_and_empty_writes_move_nothing(m: Mounts) -> None:
    a, b = m.file(data=b"data")

    def look() -> None:
        fd = os.open(a, os.O_RDWR | os.O_CREAT)
        os.read(fd, 4)
        os.write(fd, b"")
        os.fsync(fd)
        os.close(fd)

    equal(moved_by(look, a, b), set())


@case
def failed_calls_and_writes_to_a_file_leave_its_folder_alone(m: Mounts) -> None:
    file, _ = m.file()
    folder, _ = m.folder()
    m.folder("empty")
    m.file("folder/inner")

    def fumble() -> None:
        file.write_bytes(b"data")
        for call in (file.mkdir, folder.rmdir, (m.a / "missing").unlink):
            with contextlib.suppress(OSError):
                call()

    equal(moved_by(fumble, m.a, m.b), set())


@case
def times_keep_their_nanoseconds_before_1970_and_after_2038(m: Mounts) -> None:
    os.symlink("file", m.a / "link")
    for a, b in (m.file(), m.folder(), (m.a / "link", m.b / "link")):
        for ns in (0, LONG_AGO, 2**32 * SECOND + 999_999_998, -86_400 * SECOND + 1):
            os.utime(a, ns=(ns + 1, ns), follow_symlinks=False)
            equal((b.lstat().st_atime_ns, b.lstat().st_mtime_ns), (ns + 1, ns))


@case
def a_time_set_after_a_write_outlasts_the_close(m: Mounts) -> None:
    a, b = m.file()
    fd = open_rw(a)
    os.write(fd, b"data")
    os.utime(fd, ns=(LONG_AGO, LONG_AGO))
    os.close(fd)
    equal(b.stat().st_mtime_ns, LONG_AGO)


@case
def new_files_get_the_present_and_keep_it(m: Mounts) -> None:
    def times(path: Path) -> tuple[int, int, int]:
        seen = path.stat()
        return seen.st_atime_ns, seen.st_mtime_ns, seen.st_ctime_ns

    a, b = m.file(data=b"data")
    before = times(a)
    check(all(abs(ns - time.time_ns()) < CLOCK_SKEW for ns in before), f"{before} is not now")
    m.fault()
    equal((times(a), times(b)), (before, before))
