"""A changed file loses its privileges, even those that it got after it was opened."""

import mmap
import os
import struct
from collections.abc import Callable

from tools.lib.posix_tests.case import Mounts, User, acting_as, case, case_for, need_root
from tools.lib.posix_tests.checks import equal, optional
from tools.lib.posix_tests.files import mode_of, open_rw
from tools.lib.posix_tests.linux import fallocate

CAPABILITY, BIND_SERVICE = "security.capability", struct.pack("<5I", 0x02000001, 1 << 10, 0, 0, 0)
Change = tuple[int, Callable[[int], object]]
CHANGES: dict[str, Change] = {
    "write": (os.O_WRONLY, lambda fd: os.write(fd, b"x")),
    "append": (os.O_WRONLY | os.O_APPEND, lambda fd: os.write(fd, b"x")),
    "cached_write": (os.O_RDWR, lambda fd: os.write(fd, b"x")),
    "truncate": (os.O_RDWR, lambda fd: os.ftruncate(fd, 1)),
    "fallocate": (os.O_RDWR, lambda fd: fallocate(fd, 0, 0, 100)),
}


@case_for(CHANGES)
def capabilities_go_with(m: Mounts, change: Change) -> None:
    need_root()
    a, b = m.file(data=b"data", mode=0o755)
    fd = os.open(a, change[0])
    os.write(fd, b"first")
    os.setxattr(b, "user.kept", b"1")
    with optional("file capabilities"):
        os.setxattr(b, CAPABILITY, BIND_SERVICE)
    m.fault()
    change[1](fd)
    equal((os.listxattr(a), os.listxattr(b)), (["user.kept"], ["user.kept"]))


@case
def capabilities_outlive_a_change_through_a_mapping(m: Mounts) -> None:
    need_root()
    a, b = m.file(data=b"data", mode=0o755)
    with mmap.mmap(open_rw(a), 0) as mapped:
        mapped[0] = 1
        with optional("file capabilities"):
            os.setxattr(b, CAPABILITY, BIND_SERVICE)
        mapped.flush()
    equal(os.listxattr(b), [CAPABILITY])


@case_for(CHANGES)
def setgid_without_execute_stays_only_for_the_groups_members(m: Mounts, change: Change) -> None:
    need_root()
    expected = {User(1, 7): "2666", User(1, 1, (7,)): "2666", User(1, 1, (8,)): "0666"}
    opened = []
    for number, user in enumerate(expected):
        a, b = m.file(str(number), b"data", 0o666)
        os.chown(a, 0, 7)
        opened.append((user, os.open(a, change[0]), a, b))
        b.chmod(0o2666)
    m.fault()
    for user, fd, a, b in opened:
        with acting_as(user, m.a):
            change[1](fd)
        equal((mode_of(a), mode_of(b)), (expected[user], expected[user]))
