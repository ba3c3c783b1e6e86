"""Modes, owners, groups, umask and the setuid, setgid and sticky bits."""

import errno
import os
from collections.abc import Callable
from pathlib import Path

from tools.lib.posix_tests.case import Mounts, User, acting_as, case, case_for, need_root
from tools.lib.posix_tests.checks import equal, fails
from tools.lib.posix_tests.files import listing, mode_of, open_rw

TEAM = 60100
OWNER = User(60001, 60001)
# The group comes last of many, beyond any short list that a protocol might carry.
MEMBER = User(60002, 60002, (*range(60050, 60090), TEAM))
STRANGER = User(60003, 60003)


def owned_file(m: Mounts, mode: int, name: str = "file", gid: int = TEAM) -> Path:
    need_root()
    a, _ = m.file(name, b"data")
    os.chown(a, OWNER.uid, gid)
    a.chmod(mode)
    return a


def owner_of(path: Path) -> tuple[int, int]:
    seen = path.lstat()
    return seen.st_uid, seen.st_gid


def can_open(name: str, flags: int) -> bool:
    try:
        os.close(os.open(name, flags))
    except PermissionError:
        return False
    return True


@case
def chmod_sets_every_bit(m: Mounts) -> None:
    for a, b in (m.file(), m.folder()):
        os.chown(a, -1, os.getegid())
        for mode in (0, *(1 << bit for bit in range(12)), 0o7777, 0o700):
            a.chmod(mode)
            equal(mode_of(b), f"{mode:04o}")


@case
def umask_trims_new_modes_but_not_chmod(m: Mounts) -> None:
    for umask in (0, 0o027, 0o077):
        os.umask(umask)
        os.close(os.open(m.a / f"file{umask}", os.O_CREAT, 0o666))
        os.mkdir(m.a / f"folder{umask}", 0o777)
        os.mkfifo(m.a / f"fifo{umask}", 0o666)
        for name, mode in (("file", 0o666), ("folder", 0o777), ("fifo", 0o666)):
            equal(mode_of(m.b / f"{name}{umask}"), f"{mode & ~umask:04o}")
    os.chmod(m.a / "file0", 0o677)
    equal(mode_of(m.b / "file0"), "0677")


@case
def owner_group_and_other_each_get_only_their_own_bits(m: Mounts) -> None:
    a = owned_file(m, 0)
    for mode in (0o640, 0o064, 0o406, 0o222, 0o111):
        a.chmod(mode)
        for user, shift in ((OWNER, 6), (MEMBER, 3), (STRANGER, 0)):
            bits = mode >> shift
            with acting_as(user, m.b):
                equal(can_open("file", os.O_RDONLY), bool(bits & os.R_OK))
                equal(can_open("file", os.O_WRONLY), bool(bits & os.W_OK))
                equal(os.access("file", os.X_OK), bool(bits & os.X_OK))


@case
def root_needs_no_bits(m: Mounts) -> None:
    owned_file(m, 0)
    equal(os.read(open_rw(m.b / "file"), 10), b"data")
    equal(os.access(m.b / "file", os.X_OK), False)


@case
def a_withdrawn_right_ends_at_once_but_not_for_open_descriptors(m: Mounts) -> None:
    a = owned_file(m, 0o666)
    with acting_as(STRANGER, m.b):
        fd = open_rw("file")
    a.chmod(0o600)
    m.fault()
    with acting_as(STRANGER, m.b):
        equal(can_open("file", os.O_RDONLY), False)
        with fails(errno.EACCES):
            os.truncate("file", 0)
        os.pwrite(fd, b"D", 0)
        os.ftruncate(fd, 3)
    equal(a.read_bytes(), b"Dat")


@case
def the_creator_may_write_to_a_new_read_only_file(m: Mounts) -> None:
    need_root()
    m.a.chmod(0o777)
    with acting_as(OWNER, m.a):
        os.write(os.open("file", os.O_WRONLY | os.O_CREAT, 0o444), b"data")
    equal(((m.b / "file").read_bytes(), mode_of(m.b / "file")), (b"data", "0444"))


@case
def a_folder_needs_search_read_and_write_rights(m: Mounts) -> None:
    need_root()
    folder, _ = m.folder(mode=0o711)
    m.file("folder/file", mode=0o666)
    with acting_as(STRANGER, m.b):
        os.stat("folder/file")
        refused: list[Callable[[], object]] = [
            lambda: os.listdir("folder"),
            lambda: os.mkdir("folder/new"),
            lambda: os.symlink("target", "folder/new"),
            lambda: os.open("folder/new", os.O_CREAT),
            lambda: os.unlink("folder/file"),
            lambda: os.rename("folder/file", "folder/new"),
        ]
        for call in refused:
            with fails(errno.EACCES):
                call()
    folder.chmod(0o766)
    with acting_as(STRANGER, m.b):
        # The name is still cached from when it could be searched.
        with fails(errno.EACCES):
            os.stat("folder/file")
        equal(listing("folder"), ["file"])


@case
def new_names_belong_to_their_maker(m: Mounts) -> None:
    need_root()
    m.a.chmod(0o777)
    with acting_as(MEMBER, m.a):
        Path("file").touch()
        os.mkdir("folder")
        os.mkfifo("fifo")
        os.symlink("target", "symlink")
    equal([owner_of(path) for path in m.b.iterdir()], [(MEMBER.uid, MEMBER.gid)] * 4)


@case
def only_the_owner_changes_mode_and_group(m: Mounts) -> None:
    a = owned_file(m, 0o666, gid=OWNER.gid)
    with acting_as(MEMBER, m.b):
        with fails(errno.EPERM):
            os.chmod("file", 0o600)
        with fails(errno.EPERM):
            os.chown("file", -1, TEAM)
    with acting_as(User(OWNER.uid, OWNER.gid, (TEAM,)), m.b):
        with fails(errno.EPERM):
            os.chown("file", STRANGER.uid, -1)
        with fails(errno.EPERM):
            os.chown("file", -1, STRANGER.gid)
        os.chown("file", -1, TEAM)
    equal(owner_of(a), (OWNER.uid, TEAM))


@case
def chown_takes_large_ids_and_may_leave_one_alone(m: Mounts) -> None:
    a = owned_file(m, 0o644)
    os.chown(a, 2**32 - 2, -1)
    equal(owner_of(m.b / "file"), (2**32 - 2, TEAM))
    os.symlink("file", m.a / "link")
    os.lchown(m.a / "link", 5, 2**31)
    equal((owner_of(m.b / "link"), owner_of(m.b / "file")), ((5, 2**31), (2**32 - 2, TEAM)))


@case
def anyone_who_may_write_may_touch_but_not_set_a_time(m: Mounts) -> None:
    owned_file(m, 0o664)
    with acting_as(MEMBER, m.b):
        os.utime("file")
        with fails(errno.EPERM):
            os.utime("file", (1, 1))
    with acting_as(STRANGER, m.b), fails(errno.EACCES):
        os.utime("file")


@case
def a_setgid_folder_passes_on_its_group(m: Mounts) -> None:
    need_root()
    a, b = m.folder()
    os.chown(a, 0, TEAM)
    a.chmod(0o2777)
    with acting_as(STRANGER, a):
        os.close(os.open("file", os.O_CREAT, 0o2755))
        os.mkdir("folder")
        os.symlink("target", "symlink")
        os.mkfifo("fifo")
    equal([owner_of(path) for path in b.iterdir()], [(STRANGER.uid, TEAM)] * 4)
    equal((mode_of(b / "folder"), mode_of(b / "file")), ("2755", "0755"))


@case
def chmod_drops_setgid_for_an_owner_outside_the_group(m: Mounts) -> None:
    a = owned_file(m, 0o755)
    with acting_as(OWNER, m.b):
        os.chmod("file", 0o6755)
    equal(mode_of(a), "4755")


CHANGES: dict[str, Callable[[], object]] = {
    "write": lambda: os.write(open_rw("file"), b"x"),
    "append": lambda: os.write(os.open("file", os.O_WRONLY | os.O_APPEND), b"x"),
    "truncate": lambda: os.truncate("file", 1),
    "open_trunc": lambda: os.open("file", os.O_WRONLY | os.O_TRUNC),
    "fallocate": lambda: os.posix_fallocate(open_rw("file"), 0, 100),
}


@case_for(CHANGES)
def a_change_drops_setuid_and_setgid_unless_root_makes_it(
    m: Mounts, change: Callable[[], object]
) -> None:
    a = owned_file(m, 0o6777)
    os.chdir(m.b)
    change()
    equal(mode_of(a), "6777")
    with acting_as(STRANGER, m.b):
        change()
    equal((mode_of(a), mode_of(m.b / "file")), ("0777", "0777"))


@case
def chown_drops_setuid_and_setgid_of_programs_only(m: Mounts) -> None:
    program = owned_file(m, 0o6755)
    folder, seen_folder = m.folder(mode=0o6755)
    for path in (program, folder):
        os.chown(path, STRANGER.uid, STRANGER.gid)
    equal((mode_of(m.b / "file"), mode_of(seen_folder)), ("0755", "6755"))


@case
def a_sticky_folder_protects_each_owners_names(m: Mounts) -> None:
    owned_file(m, 0o666, "one")
    owned_file(m, 0o666, "two")
    os.chown(m.a, MEMBER.uid, MEMBER.gid)
    m.a.chmod(0o1777)
    with acting_as(STRANGER, m.b):
        Path("mine").touch()
        with fails(errno.EPERM):
            os.unlink("one")
        with fails(errno.EPERM):
            os.rename("one", "new")
        with fails(errno.EPERM):
            os.rename("mine", "one")
    with acting_as(OWNER, m.b):
        os.unlink("one")
    with acting_as(MEMBER, m.b):
        os.unlink("two")
    equal(listing(m.a), ["mine"])


@case
def user_xattrs_follow_the_mode_and_trusted_ones_need_root(m: Mounts) -> None:
    a = owned_file(m, 0o640)
    os.setxattr(a, "user.key", b"value")
    with acting_as(MEMBER, m.b):
        equal(os.getxattr("file", "user.key"), b"value")
        with fails(errno.EACCES):
            os.removexattr("file", "user.key")
    with acting_as(STRANGER, m.b), fails(errno.EACCES):
        os.getxattr("file", "user.key")
    with acting_as(OWNER, m.b), fails(errno.EPERM):
        os.setxattr("file", "trusted.key", b"value")
