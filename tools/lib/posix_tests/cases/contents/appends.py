"""Appends land at the true end, whole, once and in order."""

import fcntl
import os
import struct
import time
from collections.abc import Callable
from pathlib import Path

from tools.lib.posix_tests.case import Mounts, case, case_for
from tools.lib.posix_tests.checks import check, equal
from tools.lib.posix_tests.files import KIB, open_rw
from tools.lib.posix_tests.processes import across

STAMP = struct.Struct("II")
# Caps each writer's rate, so that a slow fault command does not fill the disk.
BYTES_PER_SECOND = 10_000 * KIB


def open_for_append(path: Path) -> int:
    return os.open(path, os.O_WRONLY | os.O_APPEND)


def add_append_later(path: Path) -> int:
    fd = open_rw(path)
    fcntl.fcntl(fd, fcntl.F_SETFL, os.O_APPEND)
    return fd


OPENERS = {"open": open_for_append, "setfl": add_append_later}


def contend(m: Mounts, opener: Callable[[Path], int], size: int) -> None:
    """Two writers on each mount append records that are one stamp over and over."""
    a, b = m.file()

    def writer(number: int, path: Path) -> Callable[[int], None]:
        fds: list[int] = []

        def append(count: int) -> None:
            if not fds:
                fds.append(opener(path))
            equal(os.write(fds[0], STAMP.pack(number, count) * (size // STAMP.size)), size)
            time.sleep(size / BYTES_PER_SECOND if count > 10 else 0)

        return append

    written = across([writer(number, path) for number, path in enumerate((a, b, a, b))], m.fault)
    found = [0] * len(written)
    with b.open("rb") as file:
        while record := file.read(size):
            whole = record == record[: STAMP.size] * (size // STAMP.size)
            check(whole, f"the record before offset {file.tell()} is torn")
            number, count = STAMP.unpack_from(record)
            equal((number, count), (number, found[number]))
            found[number] += 1
    equal(found, written)


@case_for({"24": 24, "4104": 4104, "128k": 128 * KIB + 8, "512k": 512 * KIB})
def contended_appends_stay_whole(m: Mounts, size: int) -> None:
    contend(m, open_for_append, size)


@case
def contended_appends_after_setfl_are_not_lost(m: Mounts) -> None:
    # The size divides a page: without `O_APPEND` at open, the kernel may split a write there.
    contend(m, add_append_later, 32)


@case_for(OPENERS)
def taking_turns_overwrites_nothing(m: Mounts, opener: Callable[[Path], int]) -> None:
    a, b = m.file(data=b"start\n")
    fds, expected = (opener(a), opener(b)), b"start\n"
    for turn in range(20):
        line = b"%d\n" % 7**turn
        os.lseek(fds[turn % 2], 0, os.SEEK_SET)
        os.write(fds[turn % 2], line)
        expected += line
    equal((a.read_bytes(), b.read_bytes()), (expected, expected))


@case_for(OPENERS)
def an_append_follows_the_other_mounts_truncate(m: Mounts, opener: Callable[[Path], int]) -> None:
    a, b = m.file()
    fd = opener(b)
    os.write(fd, b"rotated away")
    os.truncate(a, 0)
    os.write(fd, b"new")
    equal((a.read_bytes(), b.read_bytes()), (b"new", b"new"))


@case
def setfl_can_turn_appending_off(m: Mounts) -> None:
    a, b = m.file(data=b"data")
    fd = open_for_append(a)
    fcntl.fcntl(fd, fcntl.F_SETFL, 0)
    os.pwrite(fd, b"DA", 0)
    equal(b.read_bytes(), b"DAta")


@case
def an_uncontended_append_leaves_the_offset_at_the_end(m: Mounts) -> None:
    a, _ = m.file(data=b"data")
    reader, fd = open_rw(a), open_for_append(a)
    equal(os.read(reader, 10), b"data")
    os.write(fd, b"more")
    equal((os.lseek(fd, 0, os.SEEK_CUR), os.read(reader, 10)), (8, b"more"))
