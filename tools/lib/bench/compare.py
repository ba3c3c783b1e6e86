"""Runs the rows on several file systems in turn, and works out medians and ratios."""

import contextlib
import os
import pwd
import shutil
import sqlite3
import statistics
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import msgspec

from fom.base.errors import UserError
from tools.lib.bench.programs import PROGRAM_ROWS
from tools.lib.bench.work import ROWS, Bench, Wrong

ALL_ROWS = ROWS | PROGRAM_ROWS


class ComparedSystem(msgspec.Struct, frozen=True):
    name: str
    a: Path
    b: Path


class Figure(msgspec.Struct):
    rates: list[float] = []
    # A row that was wrong in any run has no median.
    wrong: str = ""
    median: float | None = None
    # The first system's median over this one's.
    ratio: float | None = None


class RowReport(msgspec.Struct):
    name: str
    unit: str
    figures: dict[str, Figure]


class Comparison(msgspec.Struct):
    rows: list[RowReport]
    # Per other system, the geometric mean of the ratios that there are.
    mean_ratios: dict[str, float]


def compare(
    systems: Sequence[ComparedSystem],
    names: Sequence[str],
    runs: int,
    scale: float,
    user: pwd.struct_passwd | None = None,
) -> Comparison:
    """The systems take turns at each row, so that the machine's moods hit them alike."""
    rows = [
        RowReport(name, ALL_ROWS[name].unit, {system.name: Figure() for system in systems})
        for name in names
    ]
    for run in range(runs):
        first = run % len(systems)
        for row in rows:
            for system in [*systems[first:], *systems[:first]]:
                _measure(system, row.name, scale, user, row.figures[system.name])
    return summarise(rows)


def summarise(rows: list[RowReport]) -> Comparison:
    ratios: dict[str, list[float]] = {}
    for row in rows:
        for figure in row.figures.values():
            figure.median = None if figure.wrong else statistics.median(figure.rates)
        (_, ours), *others = row.figures.items()
        for name, figure in others:
            if ours.median and figure.median:
                figure.ratio = ours.median / figure.median
                ratios.setdefault(name, []).append(figure.ratio)
    return Comparison(
        rows, {name: statistics.geometric_mean(all_) for name, all_ in ratios.items()}
    )


def _measure(
    system: ComparedSystem, name: str, scale: float, user: pwd.struct_passwd | None, figure: Figure
) -> None:
    try:
        folder = Path(tempfile.mkdtemp(prefix="bench-", dir=system.a))
    except OSError as error:
        raise UserError(f"{system.a}: {error.strerror}; give a writable folder") from None
    try:
        bench = Bench(folder, system.b / folder.name, scale)
        if not bench.b.is_dir():
            raise UserError(
                f"{system.b} does not show a folder made in {system.a}; "
                "give the same folder on two mounts"
            )
        with _acting_as(user, bench) if user else contextlib.nullcontext():
            ALL_ROWS[name].work(bench)
        figure.rates.append(bench.rate)
    except (Wrong, OSError, sqlite3.Error) as error:
        figure.wrong = str(error)
    finally:
        shutil.rmtree(folder, ignore_errors=True)


@contextlib.contextmanager
def _acting_as(user: pwd.struct_passwd, bench: Bench) -> Iterator[None]:
    """The user works in root's directory, as in /tmp, since the kernel checks more for others."""
    bench.a.chmod(0o1777)
    groups, gid = os.getgroups(), os.getegid()
    os.setgroups([])
    os.setegid(user.pw_gid)
    os.seteuid(user.pw_uid)
    try:
        if not all(os.access(path, os.W_OK, effective_ids=True) for path in (bench.a, bench.b)):
            raise UserError(f"{user.pw_name} cannot reach {bench.a}; give mounts that they can")
        yield
    finally:
        os.seteuid(0)
        os.setegid(gid)
        os.setgroups(groups)
