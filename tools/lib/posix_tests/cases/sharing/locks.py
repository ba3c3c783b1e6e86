"""What `fcntl`, OFD and `flock` locks have in common, across mounts."""

import os
import signal
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from tools.lib.posix_tests.case import Mounts, case, case_for
from tools.lib.posix_tests.checks import check, equal
from tools.lib.posix_tests.files import listing, open_rw
from tools.lib.posix_tests.linux import Flock, Mode
from tools.lib.posix_tests.processes import BLOCKED_AFTER, Actor, across, elsewhere

KINDS = {kind.value: kind for kind in Flock}
WAITERS = 500


def is_free(kind: Flock, path: Path, mode: Mode = Mode.EXCLUSIVE) -> bool:
    def attempt() -> bool:
        fd = open_rw(path)
        got = kind.attempt(fd, mode)
        kind.release(fd)
        return got

    return elsewhere(attempt)


def taker(kind: Flock, path: Path, mode: Mode = Mode.EXCLUSIVE) -> Actor:
    """A process that has begun to take the lock. Its next step releases it."""

    def script() -> Iterator[None]:
        fd = open_rw(path)
        yield
        kind.take(fd, mode)
        yield
        kind.release(fd)
        yield

    actor = Actor(script)
    actor.step()
    actor.begin()
    return actor


def held(kind: Flock, path: Path, mode: Mode = Mode.EXCLUSIVE) -> int:
    fd = open_rw(path)
    check(kind.attempt(fd, mode), "a free lock was refused")
    return fd


def increment(kind: Flock, fd: int) -> None:
    kind.take(fd)
    os.pwrite(fd, b"%08d" % (int(os.pread(fd, 8, 0)) + 1), 0)
    kind.release(fd)


@case_for(KINDS)
def an_exclusive_lock_excludes_until_released(m: Mounts, kind: Flock) -> None:
    a, b = m.file()
    fd = held(kind, a)
    equal(is_free(kind, b), False)
    m.fault()
    equal([is_free(kind, b), is_free(kind, b, Mode.SHARED), is_free(kind, a)], [False] * 3)
    kind.release(fd)
    equal(is_free(kind, b), True)


@case_for(KINDS)
def shared_locks_share_and_change_mode(m: Mounts, kind: Flock) -> None:
    a, b = m.file()
    fd = held(kind, a, Mode.SHARED)
    equal((is_free(kind, b, Mode.SHARED), is_free(kind, b)), (True, False))
    kind.take(fd, Mode.EXCLUSIVE)
    equal(is_free(kind, b, Mode.SHARED), False)
    readers = [taker(kind, b, Mode.SHARED) for _ in range(2)]
    readers[0].must_be_blocked()
    kind.take(fd, Mode.SHARED)
    for reader in readers:
        reader.result()
    equal(kind.attempt(fd, Mode.EXCLUSIVE), False)


@case_for(KINDS)
def a_waiter_waits_and_then_holds_the_lock(m: Mounts, kind: Flock) -> None:
    a, b = m.file()
    fd = held(kind, a)
    waiter = taker(kind, b)
    waiter.must_be_blocked()
    m.fault()
    waiter.must_be_blocked()
    kind.release(fd)
    waiter.result()
    equal(kind.attempt(fd), False)
    waiter.step()
    equal(kind.attempt(fd), True)


@case_for(KINDS)
def closing_frees_the_lock(m: Mounts, kind: Flock) -> None:
    a, b = m.file()
    os.close(held(kind, a))
    # It may wait a moment: the kernel reports a last close in the background.
    taker(kind, b).result()


@case_for(KINDS)
def the_holders_death_frees_the_lock(m: Mounts, kind: Flock) -> None:
    a, b = m.file()
    holder = taker(kind, a)
    holder.result()
    waiter = taker(kind, b)
    waiter.must_be_blocked()
    holder.kill()
    waiter.result()


@case_for(KINDS)
def a_killed_waiter_dies_and_wins_nothing(m: Mounts, kind: Flock) -> None:
    a, b = m.file()
    fd = held(kind, a)
    waiter = taker(kind, b)
    waiter.must_be_blocked()
    waiter.kill()
    kind.release(fd)
    taker(kind, a).result()


@case_for(KINDS)
def a_signal_ends_the_wait_and_the_claim(m: Mounts, kind: Flock) -> None:
    a, b = m.file()
    fd = held(kind, a)

    def script() -> Iterator[str]:
        signal.signal(signal.SIGUSR1, signal.default_int_handler)
        own = open_rw(b)
        try:
            yield "ready"
            kind.take(own)
        except KeyboardInterrupt:
            yield "interrupted"
        yield "locked"

    waiter = Actor(script)
    waiter.step()
    waiter.begin()
    waiter.must_be_blocked()
    waiter.signal(signal.SIGUSR1)
    equal(waiter.result(), "interrupted")
    kind.release(fd)
    equal((is_free(kind, b), is_free(kind, a)), (True, True))


@case_for(KINDS)
def a_lock_belongs_to_the_inode(m: Mounts, kind: Flock) -> None:
    a, b = m.file()
    os.link(a, m.a / "link")
    held(kind, a)
    a.unlink()
    a.touch()
    equal((is_free(kind, m.b / "link"), is_free(kind, b)), (False, True))


@case_for(KINDS)
def a_locked_counter_loses_no_increment(m: Mounts, kind: Flock) -> None:
    a, b = m.file(data=b"%08d" % 0)

    def count(path: Path, number: int) -> None:
        fd = open_rw(path)
        increment(kind, fd)
        os.close(fd)

    counts = across([partial(count, path) for path in (a, b, a, b)], m.fault)
    equal(int(b.read_bytes()), sum(counts))


@case_for({"ofd": Flock.OFD, "flock": Flock.FLOCK})
def hundreds_of_waiters_do_not_stall_their_mount(m: Mounts, kind: Flock) -> None:
    a, b = m.file(data=b"%08d" % 0)
    fd = held(kind, a)
    ready = threading.Semaphore(0)

    def wait_and_count(own: int) -> None:
        ready.release()
        increment(kind, own)
        os.close(own)

    pool = ThreadPoolExecutor(WAITERS)
    waiters = [pool.submit(wait_and_count, open_rw(b)) for _ in range(WAITERS)]
    for _ in waiters:
        ready.acquire()
    time.sleep(BLOCKED_AFTER)
    m.fault()
    (m.b / "other").write_bytes(b"data")
    equal(listing(m.b), ["file", "other"])
    os.close(held(kind, m.b / "other"))
    equal(sum(waiter.done() for waiter in waiters), 0)
    kind.release(fd)
    for waiter in waiters:
        waiter.result()
    equal(int(a.read_bytes()), WAITERS)


@case
def fcntl_and_ofd_locks_conflict_and_flock_stands_apart(m: Mounts) -> None:
    a, b = m.file()
    held(Flock.FCNTL, a)
    equal((is_free(Flock.OFD, b), is_free(Flock.FLOCK, b)), (False, True))


@case
def locks_are_advisory(m: Mounts) -> None:
    a, b = m.file()
    fd = held(Flock.OFD, a)
    b.write_bytes(b"data")
    equal(os.read(fd, 10), b"data")


@case
def closing_any_descriptor_frees_fcntl_locks(m: Mounts) -> None:
    a, b = m.file()
    held(Flock.FCNTL, a)
    equal(Flock.FCNTL.attempt(open_rw(a)), True)
    equal(is_free(Flock.FCNTL, b), False)
    os.close(open_rw(a))
    equal(is_free(Flock.FCNTL, b), True)


@case_for({"ofd": Flock.OFD, "flock": Flock.FLOCK})
def a_lock_lasts_as_long_as_any_copy_of_its_descriptor(m: Mounts, kind: Flock) -> None:
    a, b = m.file()
    fd, other = held(kind, a), open_rw(a)
    equal(kind.attempt(other), False)
    os.close(other)
    heir = Actor(lambda: iter(()), keep=[fd])
    os.close(fd)
    equal(is_free(kind, b), False)
    heir.kill()
    taker(kind, b).result()
