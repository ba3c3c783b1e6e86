"""Makes random calls on two mounts and on a local directory, and compares their results.

compare_with_local(mount_a, mount_b, tmp_path, examples=50)
"""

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
    rule,
    run_state_machine_as_test,
)

from tools.lib.posix_tests import linux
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
    names = [name for name in os.listxattr(path, follow_symlinks=False) if name.startswith("user.")]
    return {name: os.getxattr(path, name) for name in names}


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

    def by_path(self, side, call):
        assert outcome(call, self.mounts[side]) == outcome(call, self.local)

    def by_descriptor(self, file, call):
        ours, local = file
        assert outcome(call, ours) == outcome(call, local)

    @initialize(target=files)
    def begin_with_a_directory_and_a_file_that_both_mounts_have_open(self):
        self.mkdir(0, "d", 0o755)
        return multiple(*(self.open(side, "f", os.O_RDWR | os.O_CREAT, 0o644) for side in (0, 1)))

    @rule(target=files, side=sides, path=paths, flags=open_flags, mode=modes)
    def open(self, side, path, flags, mode):
        results = [
            outcome(os.open, root / path, flags, mode) for root in (self.mounts[side], self.local)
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
        flags=st.sampled_from([0, 0, linux.RENAME_NOREPLACE, linux.RENAME_EXCHANGE]),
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
        self.by_path(1 - side, lambda root: os.stat(root / path).st_mtime_ns)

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
