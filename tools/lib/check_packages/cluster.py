"""What is asked of a deployed cluster that has the volume `shared`."""

import json
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Protocol

from tools.lib.check_packages.shell import expect, passed, wait_until

MOUNT = "/mnt/shared"


class DeployedHost(Protocol):
    """A container or a virtual machine, on which scripts are run as root."""

    name: str

    def run(self, script: str) -> str: ...

    def succeeds(self, script: str) -> bool: ...


def healthy(server: DeployedHost) -> str:
    """Waits until it is, and returns the primary's name."""
    (volume,) = json.loads(server.run("goldrush status --wait 120 --json"))["volumes"]
    return str(volume["primary"])


def mount_line(client: DeployedHost) -> str:
    return client.run(f"grep '^shared {MOUNT} fuse.goldrush ' /proc/mounts")


def survives(client: DeployedHost, what: str, fault: Callable[[], object]) -> None:
    """A drill runs from before the fault until after it, and must find nothing lost or failed."""
    line = mount_line(client)
    client.run("rm -f /run/flowing /run/done")
    signals = "touch /run/flowing; until [ -e /run/done ]; do sleep 0.1; done"
    with ThreadPoolExecutor() as pool:
        command = f"goldrush drill {MOUNT} --timeout 280 --fault '{signals}'"
        drill = pool.submit(client.run, command)
        try:
            flowing = "test -e /run/flowing"
            wait_until(lambda: drill.done() or client.succeeds(flowing), "the drill starts")
            fault()
        finally:
            client.run("touch /run/done")
        report = drill.result()
    expect(mount_line(client) == line, "the line in /proc/mounts stays the same")
    passed(f"{what}. {report.splitlines()[-1]}")


def check_locks(holder: DeployedHost, other: DeployedHost) -> None:
    lock = f"{MOUNT}/lock"
    holder.run(f"systemd-run --unit=holder flock {lock} sh -c 'touch /run/held; sleep infinity'")
    wait_until(lambda: holder.succeeds("rm /run/held"), "the lock is taken")
    status = other.run(f"flock --nonblock --conflict-exit-code 77 {lock} echo 0 || echo $?")
    expect(status == "77\n", f"{other.name} is refused the lock that {holder.name} holds")
    holder.run("systemctl stop holder")
    other.run(f"flock --timeout 20 {lock} true")
    passed(f"a lock on {holder.name} holds on {other.name}")


def check_health(hosts: Sequence[DeployedHost]) -> None:
    for host in hosts:
        host.run("goldrush doctor")
        log = host.run("journalctl --no-pager -t goldrush")
        expect("Traceback" not in log, f"the log of {host.name} has no traceback:\n{log[-4000:]}")
        expect(":2379 " not in host.run("ss -Hltn"), f"{host.name} runs no open etcd")
    passed("doctor finds no problem, no log has a traceback, and no open etcd runs")
