"""Makes random calls on two mounts and on a local directory, and compares their results.

compare_with_local(mount_a, mount_b, tmp_path, examples=50)
"""

import contextlib
import errno
import os
import shutil
import stat
import tempfile
from pathlib import Path

from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    Bundle,
    RuleBasedStateMachine,
    consumes,
    initialize,
    multiple,
    precondition,
    rule,
    run_state_machine_as_test,
)

from tools.lib.common.acl_text import ACCESS, DEFAULT, acl_of, set_acl
from tools.lib.posix_tests import linux
from tools.lib.posix_tests.case import User, acting_as
from tools.lib.posix_tests.files import contents, noise

# Few names, so that calls collide. None leads out of the directory, not even as a symlink's target.
NAMES = ["f", "d", "g", os.fsdecode(b"\xff \n"), "n" * 255]
LIKELY = ["f", "d", "g", "d/f", "d/d", "d/g"]

sides = st.sampled_from([0, 1])
paths = st.one_of(
    st.sampled_from(LIKELY),
    st.sampled_from(LIKELY),
    st.lists(st.sampled_from([*NAMES, "n" * 256]), min_size=1, max_size=3).map("/".join),
)
offsets = st.one_of(st.integers(0, 20), st.sampled_from([4095, 4096, 4097, 8192, 70_000, 1 << 20]))
lengths = st.one_of(st.integers(0, 20), st.sampled_from([4095, 4096, 4097, 140_000]))
payloads = st.builds(noise, lengths, st.integers(0, 3))
modes = st.integers(0, 0o7777).map(lambda mode: mode | stat.S_IRWXU)
keys = st.sampled_from(["user.a", "user.b"])
open_flags = st.builds(
    lambda access, extras: access | sum(extras),
    st.sampled_from([os.O_RDWR, os.O_RDWR, os.O_WRONLY, os.O_RDONLY]),
    st.sets(st.sampled_from([os.O_CREAT, os.O_EXCL, os.O_TRUNC, os.O_APPEND, os.O_NOFOLLOW])),
)
ROOT_USER = User(0, 0)
users = st.sampled_from([ROOT_USER, ROOT_USER, User(7, 9), User(8, 8, (9,)), User(6, 6)])
rights = st.sampled_from(["rwx", "rwx", "r-x", "rw-", "r--", "--x", "---"])
acl_names = st.sampled_from([ACCESS, DEFAULT])


@st.composite
def acls(draw):
    named = draw(st.sets(st.sampled_from(["u:6", "u:8", "g:6", "g:9"])))
    mask = ["m:"] if named or draw(st.booleans()) else []
    classes = sorted(["u:", "g:", "o:", *named, *mask], key=lambda who: ("ugmo".index(who[0]), who))
    return ",".join(f"{who}:{draw(rights)}" for who in classes)


RENAMES = [0, 0, linux.RENAME_NOREPLACE, linux.RENAME_EXCHANGE, linux.RENAME_WHITEOUT]
ALLOCATIONS = [0, linux.FALLOC_KEEP_SIZE, linux.FALLOC_KEEP_SIZE | linux.FALLOC_PUNCH_HOLE]


def outcome(call, *arguments):
    try:
        return "returned", call(*arguments)
    except OSError as error:
        return "failed", errno.errorcode[error.errno]


def facts(status):
    """What every file system must agree on. A directory's size is not among it."""
    size = None if stat.S_ISDIR(status.st_mode) else status.st_size
    return stat.filemode(status.st_mode), status.st_nlink, status.st_uid, status.st_gid, size


def attributes(path):
    names = os.listxattr(path, follow_symlinks=False)
    return {
        name: os.getxattr(path, name) for name in names if name.startswith(("user.", "system."))
    }


def snapshot(root):
    """Everything under a directory. An inode is known by the first path that leads to it."""
    found, first_paths = {}, {}

    def visit(path):
        status = path.lstat()
        name = str(path.relative_to(root))
        body = None
        if stat.S_ISREG(status.st_mode):
            body = path.read_bytes()
        elif stat.S_ISLNK(status.st_mode):
            body = os.readlink(path)
        found[name] = (
            facts(status),
            first_paths.setdefault(status.st_ino, name),
            attributes(path),
            body,
        )
        if stat.S_ISDIR(status.st_mode):
            for child in sorted(os.listdir(path)):
                visit(path / child)

    visit(root)
    return found


class RandomCalls(RuleBasedStateMachine):
    files = Bundle("files")

    def __init__(self, mount_a, mount_b, local):
        super().__init__()
        self.local = Path(tempfile.mkdtemp(dir=local))
        made = Path(tempfile.mkdtemp(dir=mount_a))
        self.mounts = made, Path(mount_b) / made.name
        self.descriptors = set()
        self.user, self.umask = ROOT_USER, 0o022
        for root in (self.local, made):
            root.chmod(0o777)

    def teardown(self):
        try:
            expected = snapshot(self.local)
            for mount in self.mounts:
                assert snapshot(mount) == expected
        finally:
            for fd in self.descriptors:
                os.close(fd)
            shutil.rmtree(self.local)
            shutil.rmtree(self.mounts[0])

    def outcome_in(self, root, call, argument=Path()):
        """Make a call as the present user. A path is relative, as others may not reach `root`."""
        with contextlib.ExitStack() as stack:
            stack.enter_context(contextlib.chdir(root))
            stack.callback(os.umask, os.umask(self.umask))
            if self.user != ROOT_USER:
                stack.enter_context(acting_as(self.user, root))
            return outcome(call, argument)

    def by_path(self, side, call):
        assert self.outcome_in(self.mounts[side], call) == self.outcome_in(self.local, call)

    def by_descriptor(self, file, call):
        ours, local = (self.outcome_in("/", call, fd) for fd in file)
        assert ours == local

    @precondition(lambda _: os.geteuid() == 0)
    @rule(user=users, umask=st.sampled_from([0, 0o022, 0o077]))
    def become(self, user, umask):
        self.user, self.umask = user, umask

    @rule(side=sides, path=paths | st.just("."), acl=acls(), name=acl_names)
    def set_acl_and_try_it_from_the_other_mount(self, side, path, acl, name):
        self.by_path(side, lambda root: set_acl(root / path, acl, name))
        self.try_access(1 - side, path)

    @rule(side=sides, path=paths, name=acl_names, call=st.sampled_from([acl_of, os.removexattr]))
    def get_or_remove_acl(self, side, path, name, call):
        self.by_path(side, lambda root: call(root / path, name))

    @rule(side=sides, path=paths)
    def try_access(self, side, path):
        def allowed(root):
            return [os.access(root / path, wanted) for wanted in (os.R_OK, os.W_OK, os.X_OK)]

        present = self.user
        for self.user in (User(7, 9), User(8, 8, (9,)), User(6, 6)) if os.geteuid() == 0 else ():
            self.by_path(side, allowed)
        self.user = present

    @rule(side=sides, folder=st.sampled_from([".", "d"]), path=paths, mode=modes, data=payloads)
    def link_a_tmpfile(self, side, folder, path, mode, data):
        def publish(root):
            with open(os.open(root / folder, os.O_TMPFILE | os.O_WRONLY, mode), "wb", 0) as file:
                file.write(data)
                linux.link_descriptor(file.fileno(), root / path)

        self.by_path(side, publish)

    @initialize(target=files, default=st.none() | acls())
    def begin_with_a_directory_and_a_file_that_both_mounts_have_open(self, default):
        if default and os.geteuid() == 0:
            self.by_path(1, lambda root: set_acl(root, default, DEFAULT))
        self.mkdir(0, "d", 0o755)
        return multiple(*(self.open(side, "f", os.O_RDWR | os.O_CREAT, 0o644) for side in (0, 1)))

    @rule(target=files, side=sides, path=paths, flags=open_flags, mode=modes)
    def open(self, side, path, flags, mode):
        results = [
            self.outcome_in(root, lambda here: os.open(here / path, flags, mode))
            for root in (self.mounts[side], self.local)
        ]
        opened = tuple(fd for how, fd in results if how == "returned")
        self.descriptors.update(opened)
        if len(opened) == 2:
            return opened
        assert results[0] == results[1]
        return multiple()

    @rule(file=consumes(files))
    def close(self, file):
        self.descriptors.difference_update(file)
        self.by_descriptor(file, os.close)

    @rule(file=files, offset=offsets, data=payloads)
    def write(self, file, offset, data):
        self.by_descriptor(file, lambda fd: os.pwrite(fd, data, offset))

    @rule(file=files, offset=offsets, length=lengths)
    def read(self, file, offset, length):
        self.by_descriptor(file, lambda fd: os.pread(fd, length, offset))

    @rule(file=files)
    def read_all(self, file):
        self.by_descriptor(file, contents)

    @rule(file=files, size=offsets)
    def ftruncate(self, file, size):
        self.by_descriptor(file, lambda fd: os.ftruncate(fd, size))

    @rule(file=files, mode=st.sampled_from(ALLOCATIONS), offset=offsets, length=lengths)
    def fallocate(self, file, mode, offset, length):
        self.by_descriptor(file, lambda fd: linux.fallocate(fd, mode, offset, length))

    @rule(file=files)
    def fstat(self, file):
        self.by_descriptor(file, lambda fd: facts(os.fstat(fd)))

    @rule(file=files)
    def fsync(self, file):
        self.by_descriptor(file, os.fsync)

    @rule(side=sides, path=paths, mode=modes)
    def mkdir(self, side, path, mode):
        self.by_path(side, lambda root: os.mkdir(root / path, mode))

    @rule(side=sides, path=paths, remove=st.sampled_from([os.unlink, os.rmdir]))
    def remove(self, side, path, remove):
        self.by_path(side, lambda root: remove(root / path))

    @rule(side=sides, path=paths, to=paths)
    def symlink(self, side, path, to):
        self.by_path(side, lambda root: os.symlink(to, root / path))

    @rule(side=sides, path=paths)
    def make_socket(self, side, path):
        self.by_path(side, lambda root: os.mknod(root / path, stat.S_IFSOCK | 0o644))

    @rule(side=sides, old=paths, new=paths)
    def link(self, side, old, new):
        self.by_path(side, lambda root: os.link(root / old, root / new, follow_symlinks=False))

    @rule(
        side=sides,
        old=paths,
        new=paths,
        flags=st.sampled_from(RENAMES),
    )
    def rename(self, side, old, new, flags):
        self.by_path(side, lambda root: linux.renameat2(root / old, root / new, flags))

    @rule(side=sides, path=paths, size=offsets)
    def truncate(self, side, path, size):
        self.by_path(side, lambda root: os.truncate(root / path, size))

    @rule(side=sides, path=paths, mode=modes)
    def chmod(self, side, path, mode):
        self.by_path(side, lambda root: os.chmod(root / path, mode))

    @rule(side=sides, path=paths, uid=st.sampled_from([-1, 0, 7]), gid=st.sampled_from([-1, 0, 9]))
    def chown(self, side, path, uid, gid):
        self.by_path(side, lambda root: os.lchown(root / path, uid, gid))

    @rule(side=sides, path=paths, nanoseconds=st.integers(-(10**18), 4 * 10**18))
    def set_mtime_and_look_from_the_other_mount(self, side, path, nanoseconds):
        self.by_path(side, lambda root: os.utime(root / path, ns=(0, nanoseconds)))
        self.by_path(1 - side, lambda root: os.stat(root / path).st_mtime_ns == nanoseconds)

    @rule(
        side=sides,
        path=paths,
        key=keys,
        value=st.binary(max_size=40),
        flags=st.sampled_from([0, os.XATTR_CREATE, os.XATTR_REPLACE]),
    )
    def setxattr(self, side, path, key, value, flags):
        self.by_path(side, lambda root: os.setxattr(root / path, key, value, flags))

    @rule(side=sides, path=paths, key=keys, call=st.sampled_from([os.getxattr, os.removexattr]))
    def get_or_remove_xattr(self, side, path, key, call):
        self.by_path(side, lambda root: call(root / path, key))

    @rule(side=sides, path=paths, call=st.sampled_from([os.stat, os.lstat]))
    def stat(self, side, path, call):
        self.by_path(side, lambda root: facts(call(root / path)))

    @rule(side=sides, path=paths)
    def listdir(self, side, path):
        self.by_path(side, lambda root: sorted(os.listdir(root / path)))

    @rule(side=sides)
    def look_at_everything(self, side):
        self.by_path(side, snapshot)


def compare_with_local(mount_a, mount_b, local, *, examples=50, steps=50, **overrides):
    """Raises AssertionError, with the shortest sequence of calls found that tells them apart."""
    run_state_machine_as_test(
        lambda: RandomCalls(mount_a, mount_b, local),
        settings=settings(
            max_examples=examples,
            stateful_step_count=steps,
            deadline=None,
            database=None,
            derandomize=True,
            report_multiple_bugs=False,
            suppress_health_check=list(HealthCheck),
            **overrides,
        ),
    )
