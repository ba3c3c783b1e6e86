"""A cluster of guests that was installed by the commands in the manual, and checked load on it."""

import itertools
import json
import re
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from tools.lib.check_packages.cluster import MOUNT, mount_line
from tools.lib.check_packages.manual import blocks_in
from tools.lib.check_packages.shell import expect, passed
from tools.lib.vm_tests import load
from tools.lib.vm_tests.machines import Guest, has_kvm

SERVERS = ("alpha", "beta", "gamma")
CLIENTS = ("delta", "epsilon")
# Emulation is some twenty times slower, and five guests share the processors. This script takes
# the directory of the bundles.
LENGTHEN_TIMINGS = r"""
for config in "$1"/*/cluster.toml; do
    sed -i '/^\[timings\]/,/^$/d' "$config"
    printf '%s\n' '' '[timings]' 'heartbeat = "4s"' 'failure = "30s"' 'lease = "15s"' \
        'session = "10m"' 'disk = "5m"' >>"$config"
done
"""
PATIENCE_SECONDS = 600
ROUNDS = 3  # that each client has to do before a fault, and again after it
# Seconds between two rounds. A brisk load has calls under way when a fault comes, and a gentle one
# leaves the processors to guests that boot or install.
BRISK, GENTLE = 0.05, 0.05 if has_kvm() else 4.0


def on_each(guests: Iterable[Guest], action: Callable[[Guest], object]) -> None:
    with ThreadPoolExecutor(len(SERVERS) + len(CLIENTS)) as pool:
        list(pool.map(action, guests))


class Deployment:
    def __init__(self, guests: dict[str, Guest]) -> None:
        self.guests = guests
        self.servers = [guests[name] for name in SERVERS]
        self.clients = [guests[name] for name in CLIENTS]
        self.workstation = self.clients[-1]  # It has the administrator's bundle too.
        self._loads = itertools.count()

    def install(self, package: Path) -> None:
        self.offer(package)
        first, *others = blocks_in("deploying.md", "Steps")
        self.workstation.run(first)
        if not has_kvm():
            self.workstation.run(f"set -- goldrush-cluster\n{LENGTHEN_TIMINGS}")
        for block in others:
            self._run_side_by_side(block.replace("in delta;", f"in {' '.join(CLIENTS)};"))
        for client in self.clients:
            client.put(Path(load.__file__), "load.py")
        passed(
            f"the manual's steps give mounts, on Linux {self.workstation.run('uname -r').strip()}"
        )

    def _run_side_by_side(self, block: str) -> None:
        """If the block is a loop over hosts, run its turns at the same time."""
        scripts = [block]
        if loop := re.match(r"for host in (.*);", block):
            scripts = [block.replace(loop[0], f"for host in {host};") for host in loop[1].split()]
        with ThreadPoolExecutor(len(scripts)) as pool:
            list(pool.map(partial(self.workstation.run, timeout=3600), scripts))

    def offer(self, package: Path) -> None:
        self.workstation.run("rm -rf dist; mkdir dist")
        self.workstation.put(package, "dist/")

    def primary(self) -> Guest:
        """Waits until the cluster is healthy."""
        command = (
            f"goldrush status --wait {PATIENCE_SECONDS} --json --config goldrush-cluster/admin"
        )
        (volume,) = json.loads(self.workstation.run(command))["volumes"]
        return self.guests[volume["primary"]]

    def crash_primary(self) -> None:
        """Kill its node, which systemd then starts again. This is the quickest failover."""
        victim = self.primary()
        victim.run(f"systemctl kill --signal=KILL goldrush@{victim.name}")

    def switch_on(self, *guests: Guest) -> None:
        for guest in guests:
            guest.start()
        on_each(guests, Guest.wait_booted)

    @contextmanager
    def under_load(
        self, what: str, *, synced: bool = False, pause: float = BRISK
    ) -> Iterator["Load"]:
        """Work flows on both clients before the block and after it, and is then audited."""
        name = f"{'synced' if synced else 'load'}-{next(self._loads)}"
        work = Load(self.clients, f"{MOUNT}/{name}", pause, synced=synced)
        work.start()
        yield work
        work.wait_flowing()
        passed(f"{what}: {work.finish()} rounds, with no error and nothing lost or doubled")


class Load:
    """`load.py`, as a service on each client. A client that is shut down stops its own."""

    def __init__(self, clients: list[Guest], directory: str, pause: float, *, synced: bool) -> None:
        self._clients = clients
        self._directory = directory
        self._mode = f"{pause} {'synced' if synced else ''}"
        self._runs = itertools.count()
        self._working: dict[Guest, str] = {}  # under which name
        self._rounds: dict[str, int] = {}

    def start(self) -> None:
        self._clients[0].run(f"mkdir {self._directory}; touch {self._directory}/log")
        self._clients[0].run(f"sync {self._directory}/log")
        self.resume(*self._clients)

    def resume(self, *clients: Guest) -> None:
        """Start again on clients that have rebooted."""
        on_each(clients, self._start_on)
        self.wait_flowing()

    def wait_flowing(self) -> None:
        on_each(self._working, self._wait_flowing_on)

    def finish(self) -> int:
        on_each(self._clients, self._collect)
        counts = " ".join(f"{name}={count}" for name, count in self._rounds.items())
        audit = f"python3 load.py audit {self._directory} {counts}"
        on_each(self._clients, lambda client: client.run(audit))
        return sum(self._rounds.values())

    def _start_on(self, client: Guest) -> None:
        self._collect(client)
        mount_line(client)
        name = self._working[client] = f"{client.name}.{next(self._runs)}"
        client.run(
            f"rm -f {load.PROGRESS} {load.RESULT}; systemd-run --unit=load --collect "
            f"-p RequiresMountsFor={MOUNT} -p TimeoutStopSec={PATIENCE_SECONDS} "
            f"python3 /root/load.py work {self._directory} {name} {self._mode}"
        )

    def _wait_flowing_on(self, client: Guest) -> None:
        client.run(f"python3 load.py wait {ROUNDS}", PATIENCE_SECONDS)

    def _collect(self, client: Guest) -> None:
        if (name := self._working.pop(client, None)) is not None:
            said = client.run(f"systemctl stop load || true; cat {load.RESULT}").strip()
            expect(said.isdigit(), f"no call fails on {client.name}, but {said}")
            self._rounds[name] = int(said)
