"""Runs commands and daemons on a lab's hosts."""

import os
import subprocess
import sys
import time
from collections.abc import Sequence
from ipaddress import IPv4Address
from pathlib import Path
from typing import NoReturn

from fom.base.errors import UserError
from fom.machine.network import Address
from goldrush.lab import mounts, network, processes
from goldrush.lab.layout import ADMIN_HOST, MOUNT_HOSTS, VOLUME, Lab

GOLDRUSH = (sys.executable, "-m", "goldrush")
START_TIMEOUT = 60.0
COMMAND_TIMEOUT = 120.0


def environment(lab: Lab, host: str) -> dict[str, str]:
    path = os.pathsep.join([os.path.dirname(sys.executable), *os.get_exec_path()])
    ours = {"GOLDRUSH_CONFIG": str(lab.config_path), "PATH": path}
    inherited = {key: value for key, value in os.environ.items() if key != "NOTIFY_SOCKET"}
    return inherited | ours | processes.mark(lab, host)


def become(lab: Lab, host: str, command: Sequence[str]) -> NoReturn:
    """Replace this process with a command on a host."""
    words = [*network.entering(lab, host), *command]
    try:
        os.execvpe(words[0], words, environment(lab, host))
    except OSError as error:
        raise UserError(f"cannot run {words[0]!r}: {error.strerror}; check the command") from None


def administer(lab: Lab, *arguments: str) -> subprocess.CompletedProcess[str]:
    """Run a goldrush command as the administrator."""
    try:
        return subprocess.run(
            [*network.entering(lab, ADMIN_HOST), *GOLDRUSH, *arguments],
            env=environment(lab, ADMIN_HOST),
            cwd="/",
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=COMMAND_TIMEOUT,
        )
    except subprocess.TimeoutExpired:
        raise UserError(
            f"`goldrush {arguments[0]}` hangs; see the logs in {lab.log(ADMIN_HOST).parent}"
        ) from None


def last_line(text: str) -> str:
    return text.strip().rpartition("\n")[2].removeprefix("goldrush: ")


def daemon(lab: Lab, host: str) -> processes.Process | None:
    """The host's node or mount, if it is running."""
    try:
        pid = int(lab.pid_file(host).read_text())
    except (OSError, ValueError):
        return None
    return next((each for each in processes.find(lab, [host]) if each.pid == pid), None)


def start(lab: Lab, hosts: Sequence[str]) -> None:
    """Start those that are not running, and wait until they listen or are mounted."""
    starting = {host: _spawn(lab, host) for host in hosts if daemon(lab, host) is None}
    deadline = time.monotonic() + START_TIMEOUT + len(starting)
    for host, process in starting.items():
        while not _is_ready(lab, host, process.pid):
            if process.poll() is not None:
                said = last_line(lab.log(host).read_text(errors="replace"))
                raise UserError(f"{host} did not start: {said} (its log is {lab.log(host)})")
            if time.monotonic() > deadline:
                raise UserError(f"{host} is not ready in time; see {lab.log(host)}")
            time.sleep(0.02)


def _spawn(lab: Lab, host: str) -> subprocess.Popen[bytes]:
    if host in MOUNT_HOSTS:
        mounts.abort(lab.folder / host)
        (lab.folder / host).mkdir(exist_ok=True)
        arguments = ["mount", VOLUME, str(lab.folder / host), "--foreground", "-o", f"host={host}"]
        arguments += ["-o", options] if (options := lab.mount_options(host)) else []
    else:
        arguments = ["node", host]
    lab.log(host).parent.mkdir(exist_ok=True)
    with lab.log(host).open("ab") as log:
        process = subprocess.Popen(
            [*network.entering(lab, host), *GOLDRUSH, *arguments],
            env=environment(lab, host),
            cwd="/",
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            start_new_session=True,
        )
    lab.pid_file(host).write_text(f"{process.pid}\n")
    return process


def _is_ready(lab: Lab, host: str, pid: int) -> bool:
    if host in MOUNT_HOSTS:
        return bool(mounts.under(lab.folder / host))
    return _listens(pid, lab.config.member(host).address)


def _listens(pid: int, address: Address) -> bool:
    host = int.from_bytes(IPv4Address(address.host).packed, sys.byteorder)
    wanted = [f"{host:08X}:{address.port:04X}", "00000000:0000", "0A"]
    try:
        sockets = [line.split() for line in Path(f"/proc/{pid}/net/tcp").read_text().splitlines()]
        held = {os.readlink(each) for each in Path(f"/proc/{pid}/fd").iterdir()}
    except OSError:
        return False
    return any(each[1:4] == wanted and f"socket:[{each[9]}]" in held for each in sockets)
