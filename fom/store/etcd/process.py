"""One run of the etcd program, which cannot outlive the node that started it."""

import ctypes
import os
import platform
import re
import shutil
import signal
import subprocess
import sys
from collections.abc import Callable, Sequence

import trio

from fom.base.errors import UserError

_PR_SET_PDEATHSIG = 1
# Long enough to hand its leadership over. Killing it afterwards loses nothing.
STOP_TIMEOUT = 0.5
MAX_LINE = 4096
# In each series, earlier releases can lose a write that they have acknowledged.
_OLDEST = {(3, 4): (3, 4, 21), (3, 5): (3, 5, 5)}
INSTALL = "run `apt install etcd-server`, then `systemctl disable --now etcd`"


def find_etcd() -> str | None:
    """The Debian package keeps an etcd of its own beside its Python."""
    folders = [os.path.dirname(sys.executable), *os.get_exec_path()]
    return shutil.which("etcd", path=os.pathsep.join(folders))


def usable_etcd() -> tuple[str, tuple[int, ...]]:
    """The program and its version. Raises UserError if there is none that can be trusted."""
    if (program := find_etcd()) is None:
        raise UserError(f"etcd is not installed; {INSTALL}")
    try:
        said = subprocess.run(
            [program, "--version"], capture_output=True, timeout=10, env=_environment()
        ).stdout
    except (OSError, subprocess.TimeoutExpired) as error:
        raise UserError(f"{program} does not run: {error}; {INSTALL}") from None
    if (found := re.search(rb"etcd Version: (\d+)\.(\d+)\.(\d+)", said)) is None:
        raise UserError(f"{program} does not tell its version; {INSTALL}")
    major, minor, _ = version = tuple(map(int, found.groups()))
    if version < (oldest := _OLDEST.get((major, minor), _OLDEST[3, 4])):
        raise UserError(f"{program} is {dotted(version)}; install etcd {dotted(oldest)} or later")
    return program, version


def dotted(version: tuple[int, ...]) -> str:
    return ".".join(map(str, version))


async def run_etcd(command: Sequence[str], on_line: Callable[[str], None]) -> int:
    """Run it until it exits, and return its status. Cancelling stops it."""
    process = _spawn(command)
    assert process.stdout is not None
    with process:
        output = trio.lowlevel.FdStream(os.dup(process.stdout.fileno()))
        try:
            await _read_lines(output, on_line)
        finally:
            process.terminate()
            with trio.move_on_after(STOP_TIMEOUT, shield=True):
                await _read_lines(output, lambda line: None)
            process.kill()
            output.close()
    return process.returncode


def _spawn(command: Sequence[str]) -> subprocess.Popen[bytes]:
    prctl, parent = ctypes.CDLL(None).prctl, os.getpid()

    def die_with_parent() -> None:
        prctl(_PR_SET_PDEATHSIG, int(signal.SIGKILL))
        if os.getppid() != parent:
            os._exit(1)

    # The signal comes when the spawning *thread* ends, so this must not be left to trio's workers.
    return subprocess.Popen(
        command,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        env=_environment(),
        process_group=0,  # Ctrl-C is for the node, which needs etcd to hand its volumes over
        preexec_fn=die_with_parent,
    )


def _environment() -> dict[str, str]:
    """Ours, less what would configure etcd, send it to a proxy, or let it speak for us."""
    environment = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(("ETCD_", "NOTIFY_SOCKET")) and not name.lower().endswith("_proxy")
    }
    if platform.machine() == "aarch64":
        environment["ETCD_UNSUPPORTED_ARCH"] = "arm64"
    return environment


async def _read_lines(output: trio.lowlevel.FdStream, on_line: Callable[[str], None]) -> None:
    rest = b""
    async for data in output:
        *lines, rest = (rest[:MAX_LINE] + data).split(b"\n")
        for line in lines:
            on_line(line[:MAX_LINE].decode(errors="replace"))
