"""Access control lists: what they allow, how they follow the mode, and what inherits them."""

import errno
import os
import stat

from tools.lib.common.acl_text import ACCESS, DEFAULT, acl_of, set_acl
from tools.lib.posix_tests.case import Mounts, User, acting_as, case, need_root
from tools.lib.posix_tests.cases.attributes.permissions import (
    MEMBER,
    OWNER,
    STRANGER,
    TEAM,
    can_open,
    owned_file,
)
from tools.lib.posix_tests.checks import equal, fails
from tools.lib.posix_tests.files import mode_of

SHARED = f"u::rw-,u:{STRANGER.uid}:rw-,g::---,m::rw-,o::---"
INHERITED = f"u::rwx,u:{STRANGER.uid}:rwx,g::r-x,m::rwx,o::r-x"


def rights(m: Mounts, user: User, name: str = "file") -> str:
    with acting_as(user, m.b):
        return "r" * can_open(name, os.O_RDONLY) + "w" * can_open(name, os.O_WRONLY)


@case
def they_grant_and_take_back_at_once(m: Mounts) -> None:
    a = owned_file(m, 0o660)
    equal((rights(m, STRANGER), rights(m, MEMBER)), ("", "rw"))
    set_acl(a, SHARED)
    equal((rights(m, STRANGER), rights(m, MEMBER)), ("rw", ""))
    m.fault()
    equal(rights(m, STRANGER), "rw")
    for _ in range(min(m.rounds, 10)):  # The mode stays the same throughout.
        set_acl(a, f"u::rw-,u:{STRANGER.uid}:---,g::---,g:{TEAM}:r--,m::rw-,o::---")
        equal((rights(m, STRANGER), rights(m, MEMBER)), ("", "r"))
        set_acl(a, SHARED)
        equal((rights(m, STRANGER), rights(m, MEMBER)), ("rw", ""))
    os.removexattr(a, ACCESS)
    equal((rights(m, STRANGER), rights(m, MEMBER), mode_of(a)), ("", "rw", "0660"))


@case
def a_new_name_does_not_renew_an_old_acl(m: Mounts) -> None:
    a = owned_file(m, 0o660)
    set_acl(a, SHARED)
    equal(rights(m, STRANGER), "rw")
    set_acl(a, SHARED.replace(str(STRANGER.uid), "1"))
    os.link(a, m.a / "other")
    equal(rights(m, STRANGER, "other"), "")


@case
def an_open_descriptor_shows_each_change(m: Mounts) -> None:
    a, b = m.folder()
    fd = os.open(b, os.O_RDONLY)
    equal((acl_of(fd), acl_of(fd, DEFAULT)), (None, None))
    for number in range(1, 7):
        if number == 4:
            m.fault()
        for name in (ACCESS, DEFAULT):
            text = f"u::rwx,u:{number}:r--,g::---,m::r--,o::---"
            set_acl(a, text, name)
            equal(acl_of(fd, name), text)
    equal({ACCESS, DEFAULT} <= set(os.listxattr(fd)), True)
    for name in (ACCESS, DEFAULT, ACCESS):
        os.removexattr(a, name)
        equal((acl_of(fd, name), name in os.listxattr(fd)), (None, False))


@case
def a_directorys_acl_decides_who_may_enter(m: Mounts) -> None:
    need_root()
    a, _ = m.folder(mode=0o750)
    m.file("folder/file")
    equal(rights(m, STRANGER, "folder/file"), "")
    set_acl(a, f"u::rwx,u:{STRANGER.uid}:--x,g::r-x,m::r-x,o::---")
    equal(rights(m, STRANGER, "folder/file"), "r")
    set_acl(a, f"u::rwx,u:{STRANGER.uid}:r--,g::r-x,m::r-x,o::---")
    equal(rights(m, STRANGER, "folder/file"), "")


@case
def the_mode_and_the_acl_follow_each_other(m: Mounts) -> None:
    a, b = m.file(mode=0o4600)
    set_acl(a, "u::rwx,u:7:rw-,g::--x,m::r--,o::-w-")
    equal(mode_of(b), "4742")
    b.chmod(0o534)
    equal((acl_of(a), acl_of(b)), ("u::r-x,u:7:rw-,g::--x,m::-wx,o::r--",) * 2)
    set_acl(a, "u::rw-,g::r--,o::---")  # This says no more than a mode.
    equal((mode_of(b), acl_of(b)), ("0640", None))
    set_acl(a, "u::rw-,g::r--,m::rw-,o::---")
    equal((mode_of(b), acl_of(b)), ("0660", "u::rw-,g::r--,m::rw-,o::---"))


@case
def a_default_acl_is_inherited_and_overrides_the_umask(m: Mounts) -> None:
    a, b = m.folder()
    set_acl(b, INHERITED, DEFAULT)
    m.fault()
    os.umask(0o077)
    (a / "file").touch(0o666)
    os.mkfifo(a / "fifo", 0o666)
    (a / "folder").mkdir(0o775)
    (a / "link").symlink_to("file")
    fd = os.open(a, os.O_TMPFILE | os.O_RDWR, 0o666)
    for made in (b / "file", b / "fifo", fd):
        equal(acl_of(made), f"u::rw-,u:{STRANGER.uid}:rwx,g::r-x,m::rw-,o::r--")
        equal(stat.S_IMODE(os.stat(made).st_mode), 0o664)
    equal((acl_of(b / "folder"), acl_of(b / "folder", DEFAULT)), (INHERITED, INHERITED))
    equal(mode_of(b / "link"), "0777")
    set_acl(b, "u::rw-,g::rw-,o::---", DEFAULT)
    (a / "plain").touch(0o777)
    equal((mode_of(b / "plain"), acl_of(b / "plain")), ("0660", None))
    os.removexattr(b, DEFAULT)
    (a / "masked").touch(0o666)
    equal(mode_of(b / "masked"), "0600")


@case
def setting_one_clears_setgid_outside_the_group(m: Mounts) -> None:
    for name, gid, left in (("own", OWNER.gid, "2660"), ("other", TEAM, "0660")):
        owned_file(m, 0o2660, name, gid)
        with acting_as(OWNER, m.a):
            set_acl(name, SHARED)
        equal(mode_of(m.b / name), left)
    set_acl(owned_file(m, 0o2660), SHARED)
    equal(mode_of(m.b / "file"), "2660")


@case
def bad_ones_are_refused(m: Mounts) -> None:
    a = owned_file(m, 0o644)
    with fails(errno.EINVAL):
        set_acl(a, "u::rw-,u:7:rw-,g::---,o::---")  # It has no mask.
    with fails(errno.EACCES):
        set_acl(a, SHARED, DEFAULT)
    with fails(errno.EPERM), acting_as(STRANGER, m.b):
        set_acl("file", SHARED)
    equal((acl_of(m.b / "file"), mode_of(m.b / "file")), (None, "0644"))


@case
def a_long_one_is_kept_whole(m: Mounts) -> None:
    a, b = m.file()
    text = f"u::rw-,{','.join(f'u:{uid}:r--' for uid in range(1, 400))},g::---,m::r--,o::---"
    set_acl(a, text)
    equal(acl_of(b), text)
