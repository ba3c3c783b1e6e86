"""Change on A, then look on B with no sleep. B has just looked, so its caches are warm."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from tools.lib.posix_tests.case import Hook, Mounts, case_for
from tools.lib.posix_tests.checks import check
from tools.lib.posix_tests.files import contents, listing, mode_of, open_rw

# Rounds take turns among several files, so that some have been quiet for long enough to be cached.
SUBJECTS = 8


@dataclass(frozen=True)
class CoherenceProbe:
    # Given 1, 2, 3..., it makes a change and says what `look` must give now.
    change: Callable[[int], object]
    look: Callable[[], object]
    # It runs before each round.
    reset: Callable[[], object] = lambda: None


PROBES: dict[str, Callable[[Path, Path], CoherenceProbe]] = {}


def probe(make: Callable[[Path, Path], CoherenceProbe]) -> None:
    """`make` is given an empty file, alone in its folder, by its path on each mount."""
    PROBES[make.__name__] = make


def presence(path: Path) -> tuple[bool, list[str]]:
    return os.path.lexists(path), listing(path.parent)


@probe
def overwrite(a: Path, b: Path) -> CoherenceProbe:
    writer, reader = open_rw(a), open_rw(b)
    os.write(writer, bytes(8))

    def change(turn: int) -> bytes:
        os.pwrite(writer, b"%08d" % turn, 0)
        return b"%08d" % turn

    return CoherenceProbe(change, lambda: os.pread(reader, 8, 0))


@probe
def overwrite_with_mtime_put_back(a: Path, b: Path) -> CoherenceProbe:
    writer, reader = open_rw(a), open_rw(b)

    def change(turn: int) -> bytes:
        os.pwrite(writer, b"%08d" % turn, 0)
        os.utime(writer, (1, 1))
        return b"%08d" % turn

    return CoherenceProbe(change, lambda: os.pread(reader, 8, 0))


@probe
def size_after_append(a: Path, b: Path) -> CoherenceProbe:
    writer, reader = os.open(a, os.O_WRONLY | os.O_APPEND), open_rw(b)

    def change(turn: int) -> tuple[int, int, int]:
        os.write(writer, b"x")
        return turn, turn, turn

    def look() -> tuple[int, int, int]:
        return os.lseek(reader, 0, os.SEEK_END), os.fstat(reader).st_size, b.stat().st_size

    return CoherenceProbe(change, look)


@probe
def data_after_append(a: Path, b: Path) -> CoherenceProbe:
    writer, reader = os.open(a, os.O_WRONLY | os.O_APPEND), open_rw(b)

    def change(turn: int) -> bytes:
        os.write(writer, b"%d\n" % turn)
        return b"%d\n" % turn

    return CoherenceProbe(change, lambda: os.read(reader, 100))


@probe
def truncate(a: Path, b: Path) -> CoherenceProbe:
    reader = open_rw(b)

    def change(turn: int) -> bytes:
        os.truncate(a, turn % 5)
        return b"data"[: turn % 5]

    return CoherenceProbe(change, lambda: contents(reader), lambda: a.write_bytes(b"data and more"))


@probe
def create(a: Path, b: Path) -> CoherenceProbe:
    def change(turn: int) -> tuple[bool, list[str]]:
        a.touch()
        return True, [a.name]

    return CoherenceProbe(change, lambda: presence(b), a.unlink)


@probe
def unlink(a: Path, b: Path) -> CoherenceProbe:
    def change(turn: int) -> tuple[bool, list[str]]:
        a.unlink()
        return False, []

    return CoherenceProbe(change, lambda: presence(b), a.touch)


@probe
def rename(a: Path, b: Path) -> CoherenceProbe:
    names = (a.name, "other")

    def change(turn: int) -> tuple[list[str], list[str]]:
        new = names[turn % 2]
        a.with_name(names[1 - turn % 2]).rename(a.with_name(new))
        return [new], [new]

    def look() -> tuple[list[str], list[str]]:
        return [name for name in names if b.with_name(name).exists()], listing(b.parent)

    return CoherenceProbe(change, look)


@probe
def replace(a: Path, b: Path) -> CoherenceProbe:
    def change(turn: int) -> bytes:
        a.with_name("new").write_bytes(b"%08d" % turn)
        a.with_name("new").rename(a)
        return b"%08d" % turn

    return CoherenceProbe(change, b.read_bytes)


@probe
def chmod(a: Path, b: Path) -> CoherenceProbe:
    def change(turn: int) -> str:
        a.chmod(0o700 | turn % 64)
        return f"{0o700 | turn % 64:04o}"

    return CoherenceProbe(change, lambda: mode_of(b))


@probe
def setxattr(a: Path, b: Path) -> CoherenceProbe:
    os.setxattr(a, "user.key", b"")

    def change(turn: int) -> bytes:
        os.setxattr(a, "user.key", b"%d" % turn)
        return b"%d" % turn

    return CoherenceProbe(change, lambda: os.getxattr(b, "user.key"))


@case_for(PROBES)
def never_stale(m: Mounts, make: Callable[[Path, Path], CoherenceProbe]) -> None:
    for number in range(min(SUBJECTS, m.rounds)):
        m.folder(str(number))
    probes = [make(*m.file(f"{folder}/file")) for folder in listing(m.a)]
    stale, first = 0, ""
    for number in range(m.rounds):
        turn, index = divmod(number, len(probes))
        current = probes[index]
        m.hook(Hook.PROGRESS)
        current.reset()
        current.look()
        current.look()
        m.hook(Hook.FREEZE)
        expected = current.change(turn + 1)
        if number == m.rounds // 2:
            m.fault()
        m.hook(Hook.THAW)
        if (seen := current.look()) != expected:
            stale += 1
            first = first or f"round {number} gave {seen!r}, not {expected!r}"
    check(stale == 0, f"{stale} stale answers in {m.rounds}; {first}")
