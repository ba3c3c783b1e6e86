"""A mount's options, as `-o` and /etc/fstab spell them."""

import math
import os
import re
import shutil
import socket
from collections.abc import Iterable
from pathlib import Path

import msgspec

from fom.base.errors import UserError
from fom.base.units import parse_duration, parse_size

BYTES_PER_INODE = 2048  # in the mount's own tables and the process manager's, with room to spare
MIN_CACHE_BYTES = 2 << 20
ALL_VOLUMES = "/"  # in place of a volume's name

# Flags for the kernel. The later of a pair wins.
_PAIRS = (("rw", "ro"), ("suid", "nosuid"), ("dev", "nodev"), ("exec", "noexec"), ("async", "sync"))
_OPPOSITE = {one: other for pair in _PAIRS for one, other in (pair, pair[::-1])}
# For mount(8) or systemd, or about access times, which reading never changes.
_IGNORED = frozenset(
    "defaults _netdev nofail auto noauto user users nouser owner group comment "  # noqa: SIM905
    "atime noatime relatime norelatime diratime nodiratime".split()
)
_KNOWN = (
    "ro, timeout=, wait=, cache=, config=, host=, snapshot=, idle=, allow_other, syncfs, "
    "inotify, writeback, nosuid, nodev, noexec, sync"
)


class MountOptions(msgspec.Struct):
    flags: set[str] = set()
    timeout: float | None = None  # after which a call gives EIO
    wait: float = 10.0  # for the servers, before mounting without them
    cache: int = 128 << 20  # bytes of names, attributes and data read ahead
    config: Path | None = None
    inotify: bool = False  # whether other mounts' changes make inotify events here
    writeback: bool = False  # whether changes may be answered from memory
    host: str = msgspec.field(default_factory=socket.gethostname)  # what the cluster calls us
    snapshot: str = ""  # the name of the one to mount in place of the volume
    idle: float = 60.0  # after which an unused volume below `/` is unmounted

    @property
    def cache_inodes(self) -> int:
        return (self.cache - self.cache_bytes) // BYTES_PER_INODE

    @property
    def cache_bytes(self) -> int:
        return self.cache // 8


def check_volume_name(name: str) -> None:
    """Refuse a bad name early: it goes into paths and mount options before a server sees it."""
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9._-]{0,62}", name):
        raise UserError(f"no volume can be called {name[:100]!r}; see goldrush volume list")


def check_name_space(options: MountOptions) -> None:
    """Refuse what cannot work for `goldrush mount /`."""
    if options.snapshot or "syncfs" in options.flags:
        name = "snapshot=" if options.snapshot else "syncfs"
        raise UserError(f"mount option {name} is for one volume; mount that volume by its name")
    if shutil.which("fusermount3") is None:
        raise UserError("mounting / needs fusermount3; install the fuse3 package")
    if os.geteuid() and "allow_other" not in options.flags:
        raise UserError(
            "mounting / needs root, or else -o allow_other and user_allow_other in /etc/fuse.conf, "
            "because fusermount3 must get into it"
        )


def parse_options(lists: Iterable[str], *, sloppy: bool = False) -> MountOptions:
    options = MountOptions()
    for option in filter(None, ",".join(lists).split(",")):
        name, equals, value = option.partition("=")
        if name in _IGNORED or name.lower().startswith("x-"):
            continue
        if not equals and (name in _OPPOSITE or name in ("allow_other", "syncfs")):
            options.flags = options.flags - {_OPPOSITE.get(name, "")} | {name}
        elif option == "writeback":
            options.writeback = True
        elif option == "inotify":
            options.inotify = True
        elif name in ("timeout", "wait", "cache", "config", "host", "snapshot", "idle"):
            try:
                _set(options, name, value)
            except UserError as error:
                raise UserError(f"mount option {name}: {error}") from None
        elif not sloppy:
            raise UserError(f"unknown mount option {option[:100]!r}; use {_KNOWN}")
    if options.snapshot:
        options.flags = options.flags - {"rw"} | {"ro"}
    if options.inotify:
        _check_inotify(options)
    return options


def _check_inotify(options: MountOptions) -> None:
    """The events come from system calls that seem to change files, whoever owns them."""
    if "ro" in options.flags:
        raise UserError(
            "the mount options inotify and ro do not go together; "
            "mount with inotify, and give programs a read-only bind mount of that"
        )
    if os.geteuid() != 0:
        raise UserError("the mount option inotify needs root; use goldrush watch, or sudo")


def _set(options: MountOptions, name: str, value: str) -> None:
    if not value:
        raise UserError(f"it needs a value; write {name}=VALUE")
    if name == "timeout":
        options.timeout = parse_duration(value)
        if not options.timeout:
            raise UserError("0 would fail every call; leave it out to wait for ever")
    elif name == "wait":
        options.wait = math.inf if value == "forever" else parse_duration(value)
    elif name == "idle":
        options.idle = math.inf if value == "forever" else parse_duration(value)
        if options.idle < 1:
            raise UserError(f"{value} is too short; give at least 1s")
    elif name == "cache":
        options.cache = parse_size(value)
        if options.cache < MIN_CACHE_BYTES:
            raise UserError(f"{value} is too small; give at least 2M")
    elif name == "config":
        options.config = Path(value).absolute()
    elif len(value) > 253 or not value.isprintable():
        raise UserError("give a printable name of at most 253 characters")
    elif name == "snapshot":
        options.snapshot = value
    else:
        options.host = value
