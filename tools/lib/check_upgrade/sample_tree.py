"""Writes a tree with every kind of file, and describes a tree so that two can be compared."""

import hashlib
import os
import stat
from pathlib import Path
from random import Random

from fom.base.errors import UserError

SIZES = (0, 1, 511, 4096, 4097, 65_536, 300_000, (3 << 20) + 7)
SMALL_FILES = 150

# What is known of each path below the top.
Description = dict[str, dict[str, object]]


def write(top: Path) -> None:
    """Use only calls that every release has, so that no volume feature is turned on."""
    random = Random(top.name)
    deep = top / "one" / "two" / "three"
    deep.mkdir(parents=True)
    for size in SIZES:
        (top / f"size-{size}").write_bytes(random.randbytes(size))
    for number in range(SMALL_FILES):
        (deep / f"small-{number}").write_bytes(random.randbytes(random.randrange(3000)))
    for number in range(0, SMALL_FILES, 7):
        (deep / f"small-{number}").unlink()
    with open(top / "sparse", "wb") as file:
        file.seek(20 << 20)
        file.write(b"after a hole")
    with open(top / "size-300000", "r+b") as file:
        file.seek(70_001)
        file.write(b"overwritten")
        file.truncate(200_000)
    (top / os.fsdecode(b"not utf-8 \xff\n")).write_bytes(b"odd name")
    os.link(top / "size-4097", deep / "hard link")
    os.symlink("../size-1", top / "one" / "symbolic link")
    os.mkfifo(top / "fifo")
    os.mknod(top / "device", stat.S_IFCHR | 0o600, os.makedev(1, 3))
    os.setxattr(top / "size-511", "user.colour", b"gold")
    os.setxattr(deep, "user.large", random.randbytes(3000))
    os.chown(top / "size-4096", 1234, 5678)
    os.chmod(top / "size-4096", 0o2751)
    os.utime(top / "size-65536", ns=(1, 1_234_567_890_123_456_789))
    os.rename(top / "one" / "two", top / "moved")


def describe(top: Path) -> Description:
    found: Description = {}
    for path in top.rglob("*"):
        seen = path.lstat()
        facts: dict[str, object] = {
            name: getattr(seen, f"st_{name}")
            for name in ("ino", "mode", "nlink", "uid", "gid", "size", "rdev", "mtime_ns")
        }
        if stat.S_ISLNK(seen.st_mode):
            facts["target"] = os.readlink(path)
        else:
            facts["xattrs"] = {name: os.getxattr(path, name) for name in os.listxattr(path)}
        if stat.S_ISREG(seen.st_mode):
            facts["contents"] = hashlib.sha256(path.read_bytes()).hexdigest()
        found[str(path.relative_to(top))] = facts
    return found


def check(top: Path, expected: Description) -> None:
    found = describe(top)
    for name in sorted(expected.keys() | found.keys()):
        if found.get(name) != expected.get(name):
            raise UserError(f"{top / name} was {expected.get(name)}, and is now {found.get(name)}")
