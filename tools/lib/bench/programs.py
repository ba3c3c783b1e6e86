"""The rows of whole programs. Each checks its result through the other mount where it can."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from tools.lib.bench.work import Bench, Row, Wrong
from tools.lib.common import postgres

TIMEOUT_SECONDS = 900
TREE_FILES = 3000
C_FILES = 60
TRANSACTIONS = 300  # for each of pgbench's clients
CLIENTS = 2

_GIT = ("git", "-c", "user.name=bench", "-c", "user.email=bench@localhost", "-c", "gc.auto=0")


def _run(*command: object, cwd: Path) -> str:
    words = [str(word) for word in command]
    done = subprocess.run(words, cwd=cwd, capture_output=True, text=True, timeout=TIMEOUT_SECONDS)
    if done.returncode:
        raise Wrong(f"{words[0]} failed: {done.stderr[-300:]}")
    return done.stdout


@contextmanager
def _repository(files: int) -> Iterator[Path]:
    """A repository on the local disk."""
    with tempfile.TemporaryDirectory(prefix="goldrush-bench-") as name:
        top = Path(name)
        for number in range(files):
            path = top / f"d{number % 10}/e{number % 150}/f{number}.txt"
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(f"line {number}\n" * (number % 500 + 1))
        for step in (("init", "-q"), ("add", "."), ("commit", "-qm", "all"), ("repack", "-qad")):
            _run(*_GIT, *step, cwd=top)
        yield top


def _clone(bench: Bench, source: Path) -> None:
    _run(*_GIT, "clone", "-q", "--no-hardlinks", source, "clone", cwd=bench.a)


def git_clone(bench: Bench) -> None:
    files = bench.amount(TREE_FILES)
    with _repository(files) as source, bench.timing(files):
        _clone(bench, source)
    if changed := _run(*_GIT, "status", "--porcelain", cwd=bench.b / "clone"):
        raise Wrong(f"the other mount sees changes: {changed[:200]}")


def git_status_cold(bench: Bench) -> None:
    files = bench.amount(TREE_FILES)
    with _repository(files) as source:
        _clone(bench, source)
    (bench.a / "clone/d0/e0/f0.txt").write_text("changed")
    with bench.timing(files):
        changed = _run(*_GIT, "status", "--porcelain", cwd=bench.b / "clone")
    if changed != " M d0/e0/f0.txt\n":
        raise Wrong(f"git status says {changed[:200]!r}")


def python_venv(bench: Bench) -> None:
    with bench.timing(3600):
        _run(sys.executable, "-m", "venv", "venv", cwd=bench.a)
    _run(bench.b / "venv/bin/python", "-m", "pip", "--version", cwd=bench.b)


def c_build(bench: Bench) -> None:
    numbers = range(bench.amount(C_FILES))
    (bench.a / "all.h").write_text("".join(f"int f{n}(void);\n" for n in numbers))
    for n in numbers:
        (bench.a / f"f{n}.c").write_text(f'#include "all.h"\nint f{n}(void) {{ return {n}; }}\n')
    total = " + ".join(f"f{n}()" for n in numbers)
    main = f'#include <stdio.h>\n#include "all.h"\nint main(void) {{ printf("%d", {total}); }}\n'
    (bench.a / "main.c").write_text(main)
    (bench.a / "Makefile").write_text(f"main: main.o {' '.join(f'f{n}.o' for n in numbers)}\n")
    with bench.timing(60 * len(numbers)):
        _run("make", f"-j{2 * (os.cpu_count() or 1)}", cwd=bench.a)
    if _run(bench.b / "main", cwd=bench.b) != str(sum(numbers)):
        raise Wrong("the program prints another sum")


def pgbench(bench: Bench) -> None:
    """Its own figure is used, which leaves the connections' start out."""
    data, each = bench.a / "data", bench.amount(TRANSACTIONS)
    bench.a.chmod(0o755)
    data.mkdir()
    shutil.chown(data, postgres.USER)
    postgres.finish(postgres.start("initdb", "--no-sync", "-D", data))
    with postgres.running(data) as server:
        postgres.finish(server.client("pgbench", "-iq"))
        said = postgres.finish(server.client("pgbench", "-c", CLIENTS, "-t", each))
        if server.query("select count(*) from pgbench_history") != str(CLIENTS * each):
            raise Wrong("transactions are missing")
    bench.rate = float(re.findall(r"tps = ([\d.]+)", said)[-1])


PROGRAM_ROWS = {
    "git-clone": Row("files/s", git_clone),
    "git-status-cold": Row("files/s", git_status_cold),
    "python-venv": Row("venvs/hour", python_venv),
    "c-build": Row("files/min", c_build),
    "pgbench": Row("commits/s", pgbench),
}
