"""Runs the commands of a check."""

import shlex
import subprocess
import time
from collections.abc import Callable
from pathlib import Path

TOP = Path(__file__).parents[3]


class Failed(Exception):
    pass


def run(*command: object, cwd: Path | None = None, timeout: float = 600) -> str:
    words = [str(word) for word in command]
    try:
        done = subprocess.run(
            words,
            cwd=cwd,
            timeout=timeout,
            text=True,
            stdin=subprocess.DEVNULL,
            capture_output=True,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise Failed(f"{shlex.join(words)}: {error}") from None
    if done.returncode:
        said = f"{done.stdout[-3000:]}{done.stderr[-3000:]}"
        raise Failed(f"{shlex.join(words)} exited with {done.returncode}:\n{said}")
    return done.stdout


def expect(condition: object, what: str) -> None:
    if not condition:
        raise Failed(f"expected that {what}")


def wait_until(condition: Callable[[], object], what: str, seconds: float = 120) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        expect(time.monotonic() < deadline, f"{what} within {seconds:g} s")
        time.sleep(0.2)


def passed(what: str) -> None:
    print(f"ok: {what}", flush=True)
