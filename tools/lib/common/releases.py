"""The released commits, and how to install any commit beside the working tree."""

import fcntl
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from fom.base.errors import UserError

# Oldest first. Add each release here, and its encodings to tests/stored.
RELEASES = ("b57f16e",)

ROOT = Path(__file__).parents[3]
COMMAND_TIMEOUT = 120.0
INSTALL_TIMEOUT = 900.0


@dataclass(frozen=True)
class Installation:
    """One version of Goldrush that can be run, with the Python that has it installed."""

    name: str
    python: Path

    def run(self, *arguments: object) -> str:
        """Run a goldrush command, and return what it printed. Raises UserError if it fails."""
        words = list(map(str, arguments))
        return _run([self.python, "-m", "goldrush", *words], COMMAND_TIMEOUT, self._environment())

    def has_module(self, name: str) -> bool:
        code = "import importlib.util, sys; print(bool(importlib.util.find_spec(sys.argv[1])))"
        return "True" in _run([self.python, "-c", code, name], COMMAND_TIMEOUT, self._environment())

    def _environment(self) -> dict[str, str]:
        # The tools' launchers put the working tree on PYTHONPATH, where it would hide a release.
        environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
        return environment | ({"PYTHONPATH": str(ROOT)} if self == WORKING_TREE else {})


WORKING_TREE = Installation("the working tree", Path(sys.executable))


def install(commit: str) -> Installation:
    """Install a commit in a virtual environment of its own, which is kept for the next time."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "goldrush"
    folder = cache / f"{_full_name(commit)}-{sys.implementation.cache_tag}"
    python, complete = folder / "bin" / "python", folder / "complete"
    cache.mkdir(parents=True, exist_ok=True)
    with open(f"{folder}.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (complete.exists() and python.exists()):
            print(f"Installing {commit} into {folder}", file=sys.stderr, flush=True)
            shutil.rmtree(folder, ignore_errors=True)
            _build(commit, folder)
            complete.touch()
    return Installation(commit, python)


def _full_name(commit: str) -> str:
    try:
        return _git("rev-parse", "--verify", "--end-of-options", f"{commit}^{{commit}}").strip()
    except UserError:
        raise UserError(
            f"{ROOT} has no commit {commit!r}; check the name, and in a shallow clone run "
            "`git fetch --unshallow`"
        ) from None


def _build(commit: str, folder: Path) -> None:
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
    with tempfile.TemporaryDirectory() as scratch:
        source = Path(scratch, "source.tar.gz")
        _git("archive", "--prefix=source/", f"--output={source}", _full_name(commit))
        _run([sys.executable, "-m", "venv", folder], INSTALL_TIMEOUT, environment)
        pip = [str(folder / "bin" / "pip"), "install", "--quiet", "--disable-pip-version-check"]
        _run([*pip, source], INSTALL_TIMEOUT, environment)


def _git(*arguments: str) -> str:
    return _run(["git", "-C", ROOT, *arguments], COMMAND_TIMEOUT, dict(os.environ))


def _run(command: Sequence[str | Path], timeout: float, environment: dict[str, str]) -> str:
    shown = " ".join(map(str, command))
    try:
        done = subprocess.run(
            command,
            env=environment,
            cwd="/",
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=timeout,
        )
    except subprocess.TimeoutExpired:
        raise UserError(f"`{shown}` did not end within {timeout:g} s") from None
    except OSError as error:
        raise UserError(f"cannot run {command[0]}: {error.strerror}") from None
    if done.returncode != 0:
        raise UserError(f"`{shown}` failed: {(done.stderr or done.stdout).strip()[-2000:]}")
    return done.stdout
