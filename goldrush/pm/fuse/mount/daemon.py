"""Starts a mount's supervisor, in this process or in the background."""

import os
import resource
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NoReturn
from urllib.parse import quote, unquote_to_bytes

import msgspec
from msgspec.structs import replace

from fom.base.errors import UserError
from goldrush.pm.fuse.mount import supervisor
from goldrush.pm.fuse.mount.options import MountOptions
from goldrush.pm.fuse.mount.scope import enter_own_scope

READY, FAILED = b"+", b"-"
_SPEC = "GOLDRUSH_MOUNT"


class MountSpec(msgspec.Struct):
    """What each serving process of a mount is to do. A later release must be able to read it."""

    module: str  # the one that runs as the serving process
    volume: str
    path: Path
    options: MountOptions  # its `config` is always set
    claim: int = 0  # a `Claim`, for a raw volume
    foreground: bool = False

    @property
    def title(self) -> str:
        return f"the {'device' if self.claim else 'mount'} of {self.volume}"

    def encode(self) -> str:
        spec = replace(self, volume=as_word(self.volume))
        return msgspec.msgpack.encode(spec, enc_hook=os.fsencode).hex()

    @classmethod
    def of_this_process(cls) -> "MountSpec":
        encoded = bytes.fromhex(os.environ[_SPEC])
        spec = msgspec.msgpack.decode(
            encoded, type=cls, dec_hook=lambda _, path: Path(os.fsdecode(path))
        )
        return replace(spec, volume=from_word(spec.volume))


def as_word(volume: str) -> str:
    """VOLUME/DIR as one word of ASCII. A directory's name may hold any bytes."""
    return quote(os.fsencode(volume))


def from_word(word: str) -> str:
    return os.fsdecode(unquote_to_bytes(word))


def own_python() -> list[str]:
    """The words that run this installation's Python, and take no module from the present folder."""
    return [sys.executable, "-I" if sys.flags.isolated else "-P"]


def supervisor_command(
    spec: MountSpec, files: Mapping[str, Sequence[int]], predecessor: int = 0
) -> tuple[list[str], dict[str, str]]:
    """The words and the environment that run a supervisor which inherits these files."""
    held = (f"{','.join(map(str, fds))} {name}" for name, fds in files.items())
    settings = "\n".join([str(predecessor), spec.module, "\t".join(own_python()), *held])
    environment = os.environ | {supervisor.SETTINGS: settings, _SPEC: spec.encode()}
    return [sys.executable, "-IS", supervisor.__file__, spec.volume, str(spec.path)], environment


def become_supervisor(spec: MountSpec, files: Mapping[str, Sequence[int]]) -> NoReturn:
    for fds in files.values():
        for fd in fds:
            os.set_inheritable(fd, True)
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)  # it holds a few for each volume
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    words, environment = supervisor_command(spec, files)
    os.chdir("/")
    os.execve(words[0], words, environment)


def in_background(spec: MountSpec) -> str:
    """Start the mount in processes of its own, and return what it reports once it is ready."""
    reader, writer = os.pipe()
    sys.stdout.flush()
    if os.fork() == 0:
        try:
            _leave_the_terminal(writer)
            enter_own_scope(spec.title)
            become_supervisor(spec, {"report": [writer]})
        finally:
            os._exit(1)
    os.close(writer)
    with open(reader, "rb") as pipe:
        report = pipe.read()
    if not report.startswith(READY):
        raise UserError(os.fsdecode(report[1:]) or f"{spec.title} stopped early; try --foreground")
    return os.fsdecode(report[1:])


def _leave_the_terminal(keep: int) -> None:
    os.setsid()
    nowhere = os.open(os.devnull, os.O_RDWR)
    for fd in range(3):
        os.dup2(nowhere, fd)
    os.closerange(3, keep)
    os.closerange(keep + 1, os.sysconf("SC_OPEN_MAX"))
