"""The list of cases, and what each is given: one empty folder, seen through two mounts."""

import contextlib
import enum
import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from tools.lib.posix_tests.checks import Skipped

T = TypeVar("T")


class Hook(enum.Enum):
    """Moments at which the runner runs the user's command, if one was given."""

    FAULT = "fault"
    RESTORE = "restore"
    FREEZE = "freeze"
    THAW = "thaw"
    # It has no command. Like every hook, it starts the case's timeout afresh.
    PROGRESS = "progress"


@dataclass(frozen=True)
class User:
    uid: int
    gid: int
    groups: tuple[int, ...] = ()


@dataclass(frozen=True)
class Mounts:
    """A case runs in a process of its own, with umask 022. It need not close what it opens."""

    a: Path
    b: Path
    rounds: int
    hook: Callable[[Hook], None]
    inotify: bool = False  # whether B is meant to give inotify events for the changes of A

    def fault(self) -> None:
        """The case's interesting moment. A case has at most one."""
        self.hook(Hook.FAULT)

    def file(self, name: str = "file", data: bytes = b"", mode: int = 0o644) -> tuple[Path, Path]:
        """Make a file through A, and give its path on each mount."""
        with open(os.open(self.a / name, os.O_WRONLY | os.O_CREAT | os.O_EXCL), "wb") as file:
            file.write(data)
        os.chmod(self.a / name, mode)
        return self.a / name, self.b / name

    def folder(self, name: str = "folder", mode: int = 0o755) -> tuple[Path, Path]:
        os.mkdir(self.a / name)
        os.chmod(self.a / name, mode)
        return self.a / name, self.b / name


def need_root() -> None:
    if os.geteuid() != 0:
        raise Skipped("needs root")


@contextlib.contextmanager
def acting_as(user: User, folder: Path) -> Iterator[None]:
    """Use relative paths inside: the user may have no right to the folders above the mount."""
    os.chdir(folder)
    os.setgroups(user.groups)
    os.setresgid(user.gid, user.gid, 0)
    os.setresuid(user.uid, user.uid, 0)
    try:
        yield
    finally:
        os.setresuid(0, 0, 0)
        os.setresgid(0, 0, 0)
        os.setgroups([])


Body = Callable[[Mounts], None]
CASES: dict[str, Body] = {}


def _name(function: Callable[..., None]) -> str:
    return f"{function.__module__.rpartition('.')[2]}.{function.__name__}"


def case(body: Body) -> None:
    CASES[_name(body)] = body


def case_for(variants: Mapping[str, T]) -> Callable[[Callable[[Mounts, T], None]], None]:
    """One case for each variant, named TOPIC.CASE.VARIANT."""

    def register(body: Callable[[Mounts, T], None]) -> None:
        def bound(variant: T) -> Body:
            return lambda mounts: body(mounts, variant)

        for label, variant in variants.items():
            CASES[f"{_name(body)}.{label}"] = bound(variant)

    return register
