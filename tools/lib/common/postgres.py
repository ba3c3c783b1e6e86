"""A PostgreSQL server of our own, which listens only on a socket in a private directory."""

import os
import pwd
import shutil
import signal
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from fom.base.errors import UserError

USER = "postgres"
TIMEOUT_SECONDS = 180


def check_possible() -> None:
    if os.geteuid() != 0:
        raise UserError(f"this runs PostgreSQL as the user {USER}, so it needs root")
    program("postgres")


def program(name: str) -> Path:
    found = sorted(Path("/usr/lib/postgresql").glob(f"*/bin/{name}"))
    if not found:
        raise UserError("PostgreSQL is missing; install Debian's postgresql, and stop its service")
    return found[-1]


def start(name: str, *arguments: object, output: int = subprocess.PIPE) -> subprocess.Popen[str]:
    return subprocess.Popen(
        [program(name), *map(str, arguments)],
        user=USER,
        group=pwd.getpwnam(USER).pw_gid,
        extra_groups=[],
        cwd="/",
        env={"LC_ALL": "C"},
        text=True,
        stdin=subprocess.DEVNULL,
        stdout=output,
        stderr=subprocess.STDOUT,
    )


def finish(process: subprocess.Popen[str]) -> str:
    try:
        output, _ = process.communicate(timeout=TIMEOUT_SECONDS)
    except subprocess.TimeoutExpired:
        process.kill()
        raise UserError(f"{process.args!r} hangs") from None
    if process.returncode:
        raise UserError(f"{process.args!r} failed: {output[-1000:]}")
    return output.strip()


class Postgres:
    def __init__(self, sockets: Path) -> None:
        self._sockets = sockets

    def client(self, name: str, *arguments: object) -> subprocess.Popen[str]:
        return start(name, "--host", self._sockets, *arguments)

    def query(self, sql: str) -> str:
        return finish(self.client("psql", "-XAtc", sql))

    def log(self) -> str:
        return (self._sockets / "log").read_text(errors="replace")


@contextmanager
def running(data: Path) -> Iterator[Postgres]:
    sockets = Path(tempfile.mkdtemp(prefix="goldrush-postgres-"))
    shutil.chown(sockets, USER)
    with open(sockets / "log", "wb") as log:
        settings = "-c", "listen_addresses=", "-c", "autovacuum=off", "-c", "checkpoint_timeout=30"
        process = start("postgres", "-D", data, "-k", sockets, *settings, output=log.fileno())
    try:
        server, deadline = Postgres(sockets), time.monotonic() + TIMEOUT_SECONDS
        while "ready to accept connections" not in server.log():
            if process.poll() is not None or time.monotonic() > deadline:
                raise UserError(f"PostgreSQL does not start:\n{server.log()[-2000:]}")
            time.sleep(0.1)
        yield server
    finally:
        process.send_signal(signal.SIGINT)
        try:
            process.wait(TIMEOUT_SECONDS)
        except subprocess.TimeoutExpired:
            process.kill()
        shutil.rmtree(sockets)
