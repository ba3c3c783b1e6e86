"""Hosts that boot systemd in containers, on a bridge that leads nowhere else."""

import os
import shutil
import signal
import subprocess
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from tools.lib.check_packages.shell import Failed, run, wait_until

CLEAN = ("env", "-i", "HOME=/root", "PATH=/usr/sbin:/usr/bin", "LANG=C.UTF-8")


class PackageHost:
    def __init__(self, name: str, folder: Path, switch: str) -> None:
        self.name = name
        self.root = folder / "root"
        self._console = folder / "console"
        self._switch = switch
        self._label = f"{switch}-{name}"
        self._container: subprocess.Popen[bytes] | None = None

    def start(self) -> None:
        """Switch it on. `wait_booted` waits."""
        run("ip", "netns", "add", self._label)
        self._link("add", "name", self.name, "type", "veth", "peer", "eth0", "netns", self._label)
        self._link("set", self.name, "master", "bridge0", "up")
        for group in self._groups():
            group.mkdir()
        enter = "".join(f"echo $$ >{group}/cgroup.procs; " for group in self._groups())
        with self._console.open("ab") as console:
            self._container = subprocess.Popen(
                [
                    *("sh", "-ec", f'{enter} exec "$@"', "sh", "systemd-nspawn", "--boot"),
                    *("--keep-unit", "--register=no", "--console=read-only", "--link-journal=no"),
                    *("--resolv-conf=off", "--timezone=off", f"--hostname={self.name}"),
                    "--capability=CAP_NET_ADMIN",
                    f"--machine={self._label}",
                    f"--directory={self.root}",
                    f"--network-namespace-path=/run/netns/{self._label}",
                ],
                stdin=subprocess.DEVNULL,
                stdout=console,
                stderr=console,
            )

    def wait_booted(self) -> None:
        booted = "[[ $(systemctl is-system-running) =~ running|degraded ]]; ip route | grep eth0"
        wait_until(lambda: self.succeeds(booted), f"{self.name} boots")

    def run(self, script: str, timeout: float = 300) -> str:
        """As root. A script that fails anywhere raises Failed."""
        shell = ("bash", "-eo", "pipefail", "-c", f"cd; {script}")
        return run("nsenter", "-a", "-t", self._init(), *CLEAN, *shell, timeout=timeout)

    def succeeds(self, script: str) -> bool:
        with suppress(Failed):
            self.run(script)
            return True
        return False

    def put(self, source: Path, path: str) -> None:
        """Through the host's own mounts, since its /tmp is not in its root folder."""
        target = Path(f"/proc/{self._init()}/root{path}")
        target.parent.mkdir(parents=True, exist_ok=True)
        (shutil.copytree if source.is_dir() else shutil.copy)(source, target)

    def cable(self, *, plugged: bool) -> None:
        self._link("set", self.name, "up" if plugged else "down")

    def shut_down(self) -> None:
        container = self._container
        assert container is not None
        os.kill(self._init(), signal.SIGRTMIN + 4)  # systemd's "power off"
        wait_until(lambda: container.poll() is not None, f"{self.name} shuts down", 60)
        self.power_off()

    def power_off(self) -> None:
        """The link goes first, so that no peer hears its sockets close."""
        if self._container is None:
            return
        with suppress(Failed):
            self._link("delete", self.name)
        with suppress(Failed, ProcessLookupError):
            os.kill(self._init(), signal.SIGKILL)
        self._container.wait(60)
        self._container = None
        run("ip", "netns", "delete", self._label)
        for group in self._groups():
            for folder, _, _ in os.walk(group, topdown=False):
                os.rmdir(folder)

    def _init(self) -> int:
        if self._container is not None and self._container.poll() is None:
            pid = self._container.pid
            with suppress(OSError):
                for child in Path(f"/proc/{pid}/task/{pid}/children").read_text().split():
                    if Path(f"/proc/{child}/comm").read_text() == "systemd\n":
                        return int(child)
        raise Failed(f"{self.name} is not running")

    def _link(self, *words: str) -> None:
        run("ip", "-n", self._switch, "link", *words)

    def _groups(self) -> list[Path]:
        """A control group of its own below ours, in each hierarchy that systemd manages."""
        top = Path("/sys/fs/cgroup")
        unified = top if (top / "cgroup.controllers").exists() else top / "unified"
        hierarchies = {"": unified, "name=systemd": top / "systemd"}
        lines = (line.split(":", 2) for line in Path("/proc/self/cgroup").read_text().splitlines())
        return [
            hierarchies[kind] / path.lstrip("/") / self._label
            for _, kind, path in lines
            if kind in hierarchies
        ]


@contextmanager
def fresh_hosts(
    image: Path, work: Path, addresses: Mapping[str, str]
) -> Iterator[dict[str, PackageHost]]:
    """Booted, with each other's names known, and gone afterwards whatever happens."""
    switch = f"grcheck{os.getpid()}"
    hosts = {name: PackageHost(name, work / name, switch) for name in addresses}
    with ExitStack() as stack:
        run("ip", "netns", "add", switch)
        stack.callback(run, "ip", "netns", "delete", switch)
        run("ip", "-n", switch, "link", "add", "bridge0", "up", "type", "bridge")
        for host in hosts.values():
            upper, scratch = host.root.with_name("upper"), host.root.with_name("scratch")
            for folder in (host.root, upper, scratch):
                folder.mkdir(parents=True)
            layers = f"lowerdir={image},upperdir={upper},workdir={scratch}"
            run("mount", "-t", "overlay", "overlay", "-o", layers, host.root)
            stack.callback(run, "umount", "--lazy", host.root)
            _configure(host, addresses)
            stack.callback(host.power_off)
            host.start()
        for host in hosts.values():
            host.wait_booted()
        yield hosts


def _configure(host: PackageHost, addresses: Mapping[str, str]) -> None:
    # As Debian's installer leaves it: a machine's own name stands for a loopback address.
    known = {"localhost": "127.0.0.1", **addresses, host.name: "127.0.1.1"}
    etc = host.root / "etc"
    (etc / "hostname").write_text(f"{host.name}\n")
    (etc / "hosts").write_text("".join(f"{address} {name}\n" for name, address in known.items()))
    (etc / "systemd/network/eth0.network").write_text(
        f"[Match]\nName=eth0\n[Network]\nAddress={addresses[host.name]}/24\nLinkLocalAddressing=no\n"
    )
