"""Runs the programs that act on paths below the top, whose requests the top must let through.

No thread of ours may do that. If it were waiting for us when we are killed, it would keep /dev/fuse
open, and so wait for ever.
"""

import os
import socket
import subprocess
from pathlib import Path

import trio

from fom.base.errors import UserError
from goldrush.pm.fuse.mount import device, mountpoint

MAX_AT_ONCE = 8


class Helpers:
    def __init__(self) -> None:
        self.pids: set[int] = set()
        self._limit = trio.CapacityLimiter(MAX_AT_ONCE)

    async def mount(
        self, volume: str, path: Path, flags: set[str]
    ) -> tuple[mountpoint.Mounted, int]:
        ours, theirs = socket.socketpair()
        with ours:
            with theirs:
                command, environment = device.helper_command(volume, path, flags, theirs)
                complaint = await self._run(command, environment, theirs.fileno())
            return device.received(ours, path, complaint or "")

    async def unmount(self, path: Path) -> bool:
        """Returns False if the kernel refuses, as it does while anything uses the mount."""
        return await self._run(["fusermount3", "-u", "--", str(path)]) is None

    async def list_directory(self, path: Path) -> None:
        await self._run(["ls", "-f", "--", str(path)])

    async def _run(
        self, command: list[str], environment: dict[str, str] | None = None, *fds: int
    ) -> str | None:
        """Returns its complaint if it fails. Its pid is noted before it can be heard from."""
        async with self._limit:
            try:
                process = subprocess.Popen(
                    command,
                    env=environment,
                    pass_fds=fds,
                    stdin=subprocess.DEVNULL,
                    stdout=subprocess.DEVNULL,
                    stderr=subprocess.PIPE,
                )
            except OSError as error:
                raise UserError(f"cannot run {command[0]}: {error.strerror}") from None
            assert process.stderr is not None
            self.pids.add(process.pid)
            said = b""
            try:
                while True:
                    await trio.lowlevel.wait_readable(process.stderr)
                    if not (more := os.read(process.stderr.fileno(), 4096)):
                        break
                    said += more
                while process.poll() is None:
                    await trio.sleep(0.001)
            finally:
                self.pids.remove(process.pid)
                process.stderr.close()
                process.kill()
            return said.decode(errors="replace") if process.returncode else None
