"""Extended attributes."""

import errno
import os

from tools.lib.posix_tests.case import Mounts, case
from tools.lib.posix_tests.checks import equal, fails
from tools.lib.posix_tests.files import noise
from tools.lib.posix_tests.linux import xattr_size


def user_names(names: list[str]) -> list[str]:
    """A security module may add attributes of its own."""
    return sorted(name for name in names if name.startswith("user."))


@case
def they_are_set_listed_replaced_and_removed(m: Mounts) -> None:
    for a, b in (m.file(), m.folder()):
        equal(user_names(os.listxattr(b)), [])
        for value in (b"one", b"", b"\0\xff", noise(2000)):
            os.setxattr(a, "user.key", value)
            equal(os.getxattr(b, "user.key"), value)
        os.setxattr(a, "user.\udcff odd", b"")
        equal(user_names(os.listxattr(b)), ["user.key", "user.\udcff odd"])
        os.removexattr(a, "user.key")
        equal(user_names(os.listxattr(b)), ["user.\udcff odd"])
        with fails(errno.ENODATA):
            os.getxattr(b, "user.key")


@case
def create_and_replace_flags_are_honoured(m: Mounts) -> None:
    a, b = m.file()
    with fails(errno.ENODATA):
        os.setxattr(b, "user.key", b"0", os.XATTR_REPLACE)
    with fails(errno.ENODATA):
        os.removexattr(b, "user.key")
    os.setxattr(a, "user.key", b"1", os.XATTR_CREATE)
    m.fault()
    with fails(errno.EEXIST):
        os.setxattr(b, "user.key", b"2", os.XATTR_CREATE)
    equal(os.getxattr(b, "user.key"), b"1")
    os.setxattr(b, "user.key", b"3", os.XATTR_REPLACE)
    equal(os.getxattr(a, "user.key"), b"3")


@case
def sizes_are_reported_and_limited(m: Mounts) -> None:
    a, b = m.file()
    os.setxattr(a, "user.key", bytes(300))
    equal((xattr_size(b, "user.key", 0), xattr_size(b, "user.key", 300)), (300, 300))
    with fails(errno.ERANGE):
        xattr_size(b, "user.key", 299)
    longest = "user." + "n" * 250
    os.setxattr(a, longest, b"")
    equal(user_names(os.listxattr(b)), ["user.key", longest])
    with fails(errno.ERANGE):
        os.setxattr(a, f"{longest}n", b"")
    with fails(errno.E2BIG):
        os.setxattr(a, "user.key", bytes(65537))


@case
def they_belong_to_the_inode_not_the_name(m: Mounts) -> None:
    a, b = m.file(data=b"data")
    os.setxattr(a, "user.key", b"value")
    os.truncate(a, 0)
    a.rename(m.a / "moved")
    a.touch()
    equal(os.getxattr(m.b / "moved", "user.key"), b"value")
    equal(user_names(os.listxattr(b)), [])


@case
def symlinks_take_no_user_attributes(m: Mounts) -> None:
    os.symlink("target", m.a / "link")
    with fails(errno.EPERM):
        os.setxattr(m.b / "link", "user.key", b"", follow_symlinks=False)
