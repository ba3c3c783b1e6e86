"""The serving process's side of its link to the supervisor, whose file lists the messages."""

import contextlib
import os
import socket
import subprocess
import sys

import trio

from goldrush.pm.fuse.mount import daemon, supervisor
from goldrush.pm.restart.notes import FORMAT, READABLE_FORMATS


class Supervision:
    """Its invariant is that the supervisor holds the same `files` as this process does."""

    def __init__(self) -> None:
        self.files: dict[str, list[int]] = {}
        self.died_at = 0.0  # when the last serving process ended, on the monotonic clock
        self.cause = ""  # why it did; empty if there was none
        self._remount: list[int] = []  # the connection of a `goldrush remount` that waits for us
        self._link = socket.socket(fileno=supervisor.SERVER_FD)
        self._link.set_inheritable(False)

    def wait_for_turn(self) -> None:
        """Say that this process is prepared, and take the files once the last one has ended."""
        self.say(f"prepared {FORMAT} {' '.join(map(str, READABLE_FORMATS))}")
        while (message := supervisor.receive(self._link))[0] == "file":
            self.files[message[1]] = message[2]
        if message[0] != "go":
            sys.exit(1)
        died_at, _, self.cause = message[1].partition(" ")
        self.died_at = float(died_at)
        self._remount = self.files.pop("remount", [])

    async def next_order(self) -> str:
        """`yield` or `end`, or nothing if the supervisor has died."""
        await trio.lowlevel.wait_readable(self._link)
        return supervisor.receive(self._link)[0]

    def say(self, text: str) -> None:
        supervisor.send(self._link, text)

    def keep(self, name: str, *fds: int) -> None:
        self.files[name] = list(fds)
        supervisor.send(self._link, f"keep {name}", fds)

    def drop(self, name: str) -> None:
        """Close these descriptors, here and in the supervisor."""
        self.say(f"drop {name}")
        for fd in self.files.pop(name):
            os.close(fd)

    def report(self, kind: bytes, text: str) -> bool:
        """Tell the command that waits for this mount how it went. Returns whether one waited."""
        waiting = [*self.files.get("report", ()), *self._remount]
        for fd in waiting:
            with contextlib.suppress(OSError):  # the command was interrupted
                os.write(fd, kind + os.fsencode(text))
        if "report" in self.files:
            self.drop("report")
        while self._remount:
            os.close(self._remount.pop())
        return bool(waiting)

    def start_new_supervisor(self, spec: daemon.MountSpec) -> None:
        """It starts a serving process of its own, as soon as this one has ended."""
        words, environment = daemon.supervisor_command(spec, self.files, os.getpid())
        inherited = [fd for fds in self.files.values() for fd in fds]
        subprocess.Popen(words, env=environment, pass_fds=inherited)
