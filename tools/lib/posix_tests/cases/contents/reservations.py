"""The space that `fallocate` sets aside. A file system may add a little for its own use."""

import os

from tools.lib.posix_tests.case import Mounts, case
from tools.lib.posix_tests.checks import check, equal, optional
from tools.lib.posix_tests.files import KIB, MIB, open_rw
from tools.lib.posix_tests.linux import (
    FALLOC_KEEP_SIZE,
    FALLOC_PUNCH_HOLE,
    FALLOC_ZERO_RANGE,
    fallocate,
)


def takes(fd: int, size: int) -> None:
    taken = os.fstat(fd).st_blocks * 512
    check(size <= taken <= size + 64 * KIB, f"it takes {taken} bytes, not {size}")


@case
def reserved_space_counts_until_it_is_given_back(m: Mounts) -> None:
    writer, fd = (open_rw(path) for path in m.file())
    fallocate(writer, 0, 0, 2 * MIB)
    fallocate(writer, FALLOC_KEEP_SIZE, MIB, 3 * MIB)
    m.fault()
    takes(fd, 4 * MIB)
    os.pwrite(writer, bytes(MIB), 512 * KIB)
    os.fsync(writer)
    takes(fd, 4 * MIB)
    equal(os.fstat(fd).st_size, 2 * MIB)
    fallocate(writer, FALLOC_PUNCH_HOLE | FALLOC_KEEP_SIZE, 0, MIB)
    takes(fd, 3 * MIB)
    os.ftruncate(writer, 2 * MIB)
    takes(fd, MIB)
    with optional("FALLOC_FL_ZERO_RANGE"):
        fallocate(writer, FALLOC_ZERO_RANGE, 0, 2 * MIB)
    takes(fd, 2 * MIB)
