"""Runs each case in a process of its own. The runner never touches a mount, so it cannot hang."""

import contextlib
import enum
import os
import secrets
import shutil
import signal
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path

from tools.lib.posix_tests.case import Body, Hook, Mounts
from tools.lib.posix_tests.checks import Failure, Skipped, check
from tools.lib.posix_tests.processes import explain, fork

# A process inside a call to a hung mount may outlive even SIGKILL.
EXIT_WAIT = 2.0


class CannotRun(Exception):
    """Nothing more can be learnt from these mounts."""


class CaseOutcome(enum.StrEnum):
    PASSED = "passed"
    FAILED = "failed"
    SKIPPED = "skipped"


@dataclass(frozen=True)
class CaseVerdict:
    outcome: CaseOutcome
    message: str = ""


@dataclass(frozen=True)
class Result:
    name: str
    outcome: CaseOutcome
    message: str
    seconds: float
    faulted: bool


@dataclass(frozen=True)
class SuiteSettings:
    mount_a: Path
    mount_b: Path
    rounds: int
    inotify: bool
    timeout: float
    commands: Mapping[Hook, str]


def _end_group(pid: int) -> None:
    # By its id as well: it may not lead its group yet.
    os.kill(pid, signal.SIGKILL)
    with contextlib.suppress(ProcessLookupError):
        os.killpg(pid, signal.SIGKILL)
    deadline = time.monotonic() + EXIT_WAIT
    while os.waitpid(pid, os.WNOHANG)[0] == 0 and time.monotonic() < deadline:
        time.sleep(0.001)


class Runner:
    def __init__(self, settings: SuiteSettings) -> None:
        self._settings = settings
        self._prefix = f"posix-tests-{secrets.token_hex(4)}"
        self._owed: list[Hook] = []

    def run(self, cases: Mapping[str, Body]) -> Iterator[Result]:
        first = self._run_case(self._prefix, lambda mounts: None)
        if first.outcome is not CaseOutcome.PASSED:
            raise CannotRun(f"{first.message}; give the same writable folder on two mounts")
        for name, body in cases.items():
            yield self._run_case(name, body)

    def _run_case(self, name: str, body: Body) -> Result:
        settings = self._settings
        # A new name each time: what an earlier case left must not fail this one.
        folder = f"{self._prefix}-{secrets.token_hex(4)}"
        a, b = settings.mount_a / folder, settings.mount_b / folder

        def in_new_folder(hook: Callable[[Hook], None]) -> None:
            os.umask(0o022)
            a.mkdir()
            a.chmod(0o755)
            check(b.is_dir(), f"{b.parent} does not show a folder made in {a.parent}")
            body(Mounts(a, b, settings.rounds, hook, settings.inotify))

        began = time.monotonic()
        try:
            verdict = self._supervise(in_new_folder)
        finally:
            seconds = time.monotonic() - began
            faulted = Hook.RESTORE in self._owed
            try:
                while self._owed:
                    self._run_hook(self._owed[-1])
            finally:
                removal = self._supervise(lambda hook: _remove(a))
        if removal.outcome is CaseOutcome.FAILED and verdict.outcome is not CaseOutcome.FAILED:
            verdict = CaseVerdict(CaseOutcome.FAILED, f"cannot remove {a}: {removal.message}")
        elif removal == self._timed_out():
            raise CannotRun(f"{settings.mount_a} does not answer; check the mount")
        return Result(name, verdict.outcome, verdict.message, seconds, faulted)

    def _timed_out(self) -> CaseVerdict:
        return CaseVerdict(CaseOutcome.FAILED, f"timed out after {self._settings.timeout:g} s")

    def _supervise(self, job: Callable[[Callable[[Hook], None]], None]) -> CaseVerdict:
        pid, line = fork(partial(_serve, job, {Hook.PROGRESS, *self._settings.commands}))
        try:
            while line.poll(self._settings.timeout):
                message = line.recv()
                if isinstance(message, CaseVerdict):
                    return message
                self._run_hook(message)
                line.send(None)
            return self._timed_out()
        except (EOFError, ConnectionError):
            return CaseVerdict(CaseOutcome.FAILED, "the case's process died")
        finally:
            line.close()
            _end_group(pid)

    def _run_hook(self, hook: Hook) -> None:
        """It runs here, where it has the user's folder and rights, and none of the case's files."""
        if hook in self._owed:
            self._owed.remove(hook)
        if undo := {Hook.FAULT: Hook.RESTORE, Hook.FREEZE: Hook.THAW}.get(hook):
            self._owed.append(undo)
        command = self._settings.commands.get(hook)
        if command is not None and (trouble := _run_command(command, self._settings.timeout)):
            raise CannotRun(f"the --{hook.value} command {trouble}")


def _run_command(command: str, timeout: float) -> str | None:
    """What went wrong, if anything."""
    # Not a pipe: a daemon that the command starts would hold that open.
    with tempfile.TemporaryFile() as output:
        process = subprocess.Popen(
            command,
            shell=True,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
        try:
            status = process.wait(timeout)
        except subprocess.TimeoutExpired:
            return f"ran for over {timeout:g} s; raise --timeout"
        finally:
            if process.returncode is None:
                _end_group(process.pid)
                process.poll()
        if status == 0:
            return None
        output.seek(max(0, output.seek(0, os.SEEK_END) - 300))
        said = " ".join(output.read().decode(errors="replace").split())
        return f"exited with status {status}" + (f": {said}" if said else "")


def _remove(folder: Path) -> None:
    with contextlib.suppress(FileNotFoundError):
        shutil.rmtree(folder)
    if os.path.lexists(folder):
        raise Failure("a listed name could not be found")


def _serve(
    job: Callable[[Callable[[Hook], None]], None], wanted: set[Hook], line: Connection
) -> None:
    def hook(which: Hook) -> None:
        # Without a command there is no detour, so that a look follows its change at once.
        if which in wanted:
            line.send(which)
            line.recv()

    os.setsid()
    try:
        job(hook)
    except Skipped as reason:
        line.send(CaseVerdict(CaseOutcome.SKIPPED, str(reason)))
    except Exception as error:
        line.send(CaseVerdict(CaseOutcome.FAILED, explain(error)))
    else:
        line.send(CaseVerdict(CaseOutcome.PASSED))
