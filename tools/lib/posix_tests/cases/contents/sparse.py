"""Holes, `SEEK_DATA`, `SEEK_HOLE` and `fallocate`. A file system may round holes to its blocks."""

import errno
import os

from tools.lib.posix_tests.case import Mounts, case
from tools.lib.posix_tests.checks import check, equal, fails, optional
from tools.lib.posix_tests.files import GIB, KIB, MIB, contents, noise, open_rw
from tools.lib.posix_tests.linux import (
    FALLOC_KEEP_SIZE,
    FALLOC_PUNCH_HOLE,
    FALLOC_ZERO_RANGE,
    fallocate,
)

LARGEST_BLOCK = MIB
PUNCH = FALLOC_PUNCH_HOLE | FALLOC_KEEP_SIZE


def seeks_to(fd: int, start: int, whence: int, low: int, high: int) -> None:
    found = os.lseek(fd, start, whence)
    check(low <= found <= high, f"seeking from {start} gave {found}, not {low} to {high}")


@case
def a_huge_hole_reads_as_zeros_and_takes_no_room(m: Mounts) -> None:
    a, b = m.file()
    os.pwrite(open_rw(a), b"far", 5 * GIB)
    os.truncate(a, 1024 * GIB)
    m.fault()
    fd = open_rw(b)
    equal(os.fstat(fd).st_size, 1024 * GIB)
    equal(os.pread(fd, 7, 5 * GIB - 2), b"\0\0far\0\0")
    equal(os.pread(fd, 3, GIB), bytes(3))
    check(os.fstat(fd).st_blocks * 512 <= 2 * LARGEST_BLOCK, "the hole takes room")


@case
def data_takes_room(m: Mounts) -> None:
    _, b = m.file(data=noise(MIB))
    check(b.stat().st_blocks * 512 >= MIB, "with too few blocks, cp and tar take it for a hole")


@case
def seeks_find_data_and_holes(m: Mounts) -> None:
    a, b = m.file()
    writer, fd = open_rw(a), open_rw(b)
    os.ftruncate(writer, 32 * MIB)
    with fails(errno.ENXIO):
        os.lseek(fd, 0, os.SEEK_DATA)
    for offset in (8 * MIB, 16 * MIB):
        os.pwrite(writer, b"data", offset)
    equal(os.lseek(fd, 5, os.SEEK_HOLE), 5)
    seeks_to(fd, 0, os.SEEK_DATA, 8 * MIB - LARGEST_BLOCK, 8 * MIB)
    equal(os.lseek(fd, 8 * MIB + 1, os.SEEK_DATA), 8 * MIB + 1)
    seeks_to(fd, 8 * MIB, os.SEEK_HOLE, 8 * MIB + 4, 8 * MIB + LARGEST_BLOCK)
    seeks_to(fd, 10 * MIB, os.SEEK_DATA, 16 * MIB - LARGEST_BLOCK, 16 * MIB)
    with fails(errno.ENXIO):
        os.lseek(fd, 20 * MIB, os.SEEK_DATA)


@case
def the_end_is_a_hole_with_nothing_beyond(m: Mounts) -> None:
    fd = open_rw(m.file(data=noise(5000))[1])
    equal(os.lseek(fd, 0, os.SEEK_HOLE), 5000)
    for whence in (os.SEEK_DATA, os.SEEK_HOLE):
        with fails(errno.ENXIO):
            os.lseek(fd, 5000, whence)


@case
def fallocate_grows_a_file_and_keeps_its_data(m: Mounts) -> None:
    writer, fd = (open_rw(path) for path in m.file(data=b"data"))
    fallocate(writer, 0, 0, 2)
    fallocate(writer, FALLOC_KEEP_SIZE, 0, MIB)
    equal(contents(fd), b"data")
    fallocate(writer, 0, 2, 9998)
    equal(contents(fd), b"data".ljust(10_000, b"\0"))
    with fails(errno.EINVAL):
        fallocate(writer, 0, 0, 0)


@case
def a_punched_hole_is_zeros_to_the_byte_and_frees_room(m: Mounts) -> None:
    data = noise(4 * MIB)
    writer, fd = (open_rw(path) for path in m.file(data=data))
    check(contents(fd) == data, "the data differs")
    fallocate(writer, PUNCH, 100, 3 * MIB)
    fallocate(writer, PUNCH, len(data) - 10, MIB)
    m.fault()
    expected = data[:100] + bytes(3 * MIB) + data[3 * MIB + 100 : -10] + bytes(10)
    check(contents(fd) == expected, "the hole is not where it was punched")
    seeks_to(fd, 0, os.SEEK_HOLE, 100, LARGEST_BLOCK)
    check(os.fstat(fd).st_blocks * 512 <= 3 * MIB, "the hole takes room")


@case
def zero_range_zeroes_and_may_grow(m: Mounts) -> None:
    data = noise(20 * KIB)
    writer, fd = (open_rw(path) for path in m.file(data=data))
    with optional("FALLOC_FL_ZERO_RANGE"):
        fallocate(writer, FALLOC_ZERO_RANGE, 5000, 30 * KIB)
    check(contents(fd) == data[:5000] + bytes(30 * KIB), "the wrong bytes were zeroed")
