"""The byte ranges of `fcntl` and OFD locks."""

import errno
import os
from collections.abc import Iterator
from pathlib import Path

from tools.lib.posix_tests.case import Mounts, case_for
from tools.lib.posix_tests.checks import equal, fails
from tools.lib.posix_tests.files import GIB, open_rw
from tools.lib.posix_tests.linux import Flock, Held, Mode
from tools.lib.posix_tests.processes import Actor, elsewhere

KINDS = {"fcntl": Flock.FCNTL, "ofd": Flock.OFD}


def picture(kind: Flock, path: Path) -> str:
    """The first ten bytes as another process finds them: eXclusive, Shared or free."""

    def probe() -> str:
        fd, marks = open_rw(path), ""
        for offset in range(10):
            if kind.attempt(fd, Mode.EXCLUSIVE, offset, 1):
                marks += "."
            else:
                marks += "S" if kind.attempt(fd, Mode.SHARED, offset, 1) else "X"
        kind.release(fd)
        return marks

    return elsewhere(probe)


def obstacle(kind: Flock, path: Path, start: int = 0, length: int = 0) -> Held | None:
    return elsewhere(lambda: kind.obstacle(open_rw(path), start, length))


@case_for(KINDS)
def ranges_split_and_change_mode_to_the_byte(m: Mounts, kind: Flock) -> None:
    a, b = m.file()
    fd = open_rw(a)
    kind.take(fd, Mode.EXCLUSIVE, 1, 8)
    equal(picture(kind, b), ".XXXXXXXX.")
    kind.release(fd, 3, 2)
    kind.take(fd, Mode.SHARED, 6, 2)
    m.fault()
    equal(picture(kind, b), ".XX..XSSX.")
    kind.release(fd, 2, 0)
    equal(picture(kind, b), ".X........")


@case_for(KINDS)
def asking_names_the_obstacle_with_neighbours_merged(m: Mounts, kind: Flock) -> None:
    a, b = m.file()
    fd = open_rw(a)
    kind.take(fd, Mode.SHARED, 10, 10)
    kind.take(fd, Mode.SHARED, 20, 5)
    equal(obstacle(kind, b), Held(Mode.SHARED, 10, 15))
    equal((obstacle(kind, b, 0, 10), obstacle(kind, b, 25), kind.obstacle(fd)), (None, None, None))


@case_for(KINDS)
def an_open_range_reaches_any_offset(m: Mounts, kind: Flock) -> None:
    a, b = m.file()
    kind.take(open_rw(a), Mode.EXCLUSIVE, 5 * GIB, 0)
    equal(obstacle(kind, b, 2**63 - 2, 1), Held(Mode.EXCLUSIVE, 5 * GIB, 0))
    equal(obstacle(kind, b, 0, 5 * GIB), None)


@case_for(KINDS)
def a_waiter_needs_its_whole_range_and_holds_none_meanwhile(m: Mounts, kind: Flock) -> None:
    a, b = m.file()
    fd = open_rw(a)
    kind.take(fd, Mode.EXCLUSIVE, 2, 6)

    def script() -> Iterator[None]:
        kind.take(open_rw(b), Mode.EXCLUSIVE, 0, 5)
        yield

    waiter = Actor(script)
    waiter.begin()
    kind.release(fd, 2, 2)
    waiter.must_be_blocked()
    equal(picture(kind, b), "....XXXX..")
    kind.release(fd, 4, 2)
    waiter.result()
    equal(picture(kind, a), "XXXXX.XX..")


@case_for(KINDS)
def the_mode_must_suit_the_descriptor(m: Mounts, kind: Flock) -> None:
    _, b = m.file()
    with fails(errno.EBADF):
        kind.take(os.open(b, os.O_RDONLY), Mode.EXCLUSIVE)
    with fails(errno.EBADF):
        kind.take(os.open(b, os.O_WRONLY), Mode.SHARED)
