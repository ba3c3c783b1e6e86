"""A lab whose hosts run different versions."""

import signal
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import msgspec

from fom.base.errors import UserError
from goldrush.lab import faults, hosts, processes
from goldrush.lab.layout import MOUNT_HOSTS, Lab
from tools.lib.common.releases import Installation

STOP_TIMEOUT = 30.0
HEALTHY_WITHIN = 40
# What a log holds after a crash of the program, or a message that the peer could not decode.
BAD_SIGNS = ("Traceback", "broke the protocol", "is damaged")


class MixedLab:
    """`goldrush lab start` runs a host with the version that was asked to start it."""

    def __init__(self, folder: Path, first: Installation) -> None:
        first.run("lab", "up", folder, "--cables")
        self.lab = Lab.at(folder)
        self.versions = dict.fromkeys(self.lab.hosts, first)

    def mount(self, host: str) -> Path:
        return self.lab.folder / host

    def command(self, version: Installation, *arguments: object) -> str:
        """Run one version's command as the administrator."""
        return version.run("lab", "exec", self.lab.folder, "a", "--", "goldrush", *arguments)

    def report(self, version: Installation, *arguments: object) -> Any:
        return msgspec.json.decode(self.command(version, *arguments, "--json"))

    def wait_until_healthy(self, version: Installation) -> None:
        self.command(version, "status", "--wait", HEALTHY_WITHIN)

    def restart(self, host: str, version: Installation) -> None:
        """Stop a host as systemd would, and start it with this version."""
        self.stop(host)
        self.start({host: version})

    def stop(self, host: str) -> None:
        daemon = hosts.daemon(self.lab, host)
        if daemon is None:
            raise UserError(f"{host} has ended by itself: {self.last_words(host)}")
        everything = processes.find(self.lab, [host])
        processes.signal_each([daemon], signal.SIGTERM)
        if not processes.wait_ended(everything, STOP_TIMEOUT):
            raise UserError(f"{host} did not stop within {STOP_TIMEOUT:g} s")

    def crash(self) -> None:
        """Kill every process. All are frozen first, so that none sees another die."""
        processes.wait_stopped(processes.send(self.lab, None, signal.SIGSTOP), 1.0)
        for host in self.lab.hosts:
            faults.kill(self.lab, host)

    def start(self, versions: Mapping[str, Installation]) -> None:
        """Start the nodes among these hosts together, and then the mounts."""
        self.versions |= versions
        for group in (self.lab.nodes, MOUNT_HOSTS):
            with ThreadPoolExecutor() as pool:
                start = partial(self._start_one, versions)
                list(pool.map(start, [host for host in group if host in versions]))

    def _start_one(self, versions: Mapping[str, Installation], host: str) -> None:
        version = versions[host]
        version.run("lab", "start", self.lab.folder, host)
        daemon = hosts.daemon(self.lab, host)
        words = Path(f"/proc/{daemon.pid}/cmdline").read_text().split("\0") if daemon else []
        if str(version.python) not in words:
            raise UserError(f"{host} does not run {version.name}: {self.last_words(host)}")

    def last_words(self, host: str) -> str:
        return hosts.last_line(self.lab.log(host).read_text(errors="replace"))

    def check_logs(self) -> None:
        for host in self.lab.hosts:
            for line in self.lab.log(host).read_text(errors="replace").splitlines():
                if any(sign in line for sign in BAD_SIGNS):
                    raise UserError(f"the log of {host} says: {line}")
