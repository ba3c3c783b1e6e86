"""Follows docs/deploying.md to the letter on fresh hosts, then breaks and reboots them."""

import json
import re
from collections.abc import Sequence
from pathlib import Path

from tools.lib.check_packages.cluster import (
    MOUNT,
    check_health,
    check_locks,
    healthy,
    mount_line,
    survives,
)
from tools.lib.check_packages.hosts import PackageHost, fresh_hosts
from tools.lib.check_packages.shell import TOP, expect, passed, wait_until

SERVERS = ("alpha", "beta", "gamma")
NAMES = (*SERVERS, "delta", "workstation")
REBOOTS = (("delta", "gamma", "alpha", "beta"), ("alpha", "beta", "delta", "gamma"))


def blocks_in(page: str, heading: str) -> list[str]:
    section = (TOP / "docs" / page).read_text().split(f"\n## {heading}\n")[1].split("\n## ")[0]
    return re.findall(r"```sh\n(.*?)```", section, re.DOTALL)


def commands_in(page: str, heading: str) -> str:
    return "".join(blocks_in(page, heading))


def check_manual(package: Path, image: Path, work: Path) -> None:
    addresses = {name: f"10.74.40.{number}" for number, name in enumerate(NAMES, 1)}
    with fresh_hosts(image, work, addresses) as hosts:
        workstation = hosts.pop("workstation")
        _allow_ssh(workstation, list(hosts.values()))
        workstation.put(package, f"/root/dist/{package.name}")
        workstation.run(commands_in("deploying.md", "Steps"), timeout=900)
        hosts["delta"].run(f"head -c 3M /dev/urandom | tee sample >{MOUNT}/sample")
        passed("the page's commands give a mount")
        check_locks(hosts["delta"], hosts["alpha"])
        _break_servers(hosts)
        upgrade = commands_in("upgrading.md", "Nodes")
        survives(hosts["delta"], "an upgrade of each node", lambda: workstation.run(upgrade))
        hosts["delta"].run(commands_in("upgrading.md", "Mounts"))
        workstation.power_off()
        for order in REBOOTS:
            _reboot([hosts[name] for name in order], hosts, hard=False)
        _reboot(list(hosts.values())[::-1], hosts, hard=True)
        check_health(list(hosts.values()))
        _purge(hosts["gamma"])


def _allow_ssh(workstation: PackageHost, others: Sequence[PackageHost]) -> None:
    key = workstation.run(
        "ssh-keygen -q -t ed25519 -N '' -f .ssh/id_ed25519; cat .ssh/id_ed25519.pub"
    )
    for host in others:
        host.run(f"mkdir -p .ssh; echo '{key}' >.ssh/authorized_keys")
        workstation.run(f"ssh -o StrictHostKeyChecking=accept-new root@{host.name} true")


def _break_servers(hosts: dict[str, PackageHost]) -> None:
    client = hosts["delta"]

    def primary() -> PackageHost:
        return hosts[healthy(hosts["alpha"])]

    victim = primary()
    survives(client, "a pulled cable", lambda: victim.cable(plugged=False))
    victim.cable(plugged=True)

    victim = primary()
    survives(client, "a power-off", victim.power_off)
    victim.start()
    victim.wait_booted()

    victim = primary()
    unit = f"goldrush@{victim.name}"
    survives(client, "systemctl stop", lambda: victim.run(f"systemctl stop {unit}"))
    expect(victim.run(f"systemctl show -P Result {unit}") == "success\n", "the node stops cleanly")
    events = json.loads(victim.run("goldrush events --json"))
    causes = [event["cause"] for event in events if event["kind"] == "failover"]
    expect(causes[-1] == "planned", f"the node hands over, but the causes are {causes}")
    victim.run(f"systemctl start {unit}")

    victim = primary()
    unit = f"goldrush@{victim.name}"
    survives(client, "a hang", lambda: victim.run(f"systemctl kill -s STOP {unit}"))
    restarted = f"[ $(systemctl show -P NRestarts {unit}) = 1 ]"
    wait_until(lambda: victim.succeeds(restarted), "the watchdog restarts the node", 180)
    primary()
    passed("the watchdog restarts a node that hangs")


def _reboot(order: Sequence[PackageHost], hosts: dict[str, PackageHost], *, hard: bool) -> None:
    """All are down together. Each has finished booting before the next one starts."""
    client = hosts["delta"]
    client.run(f"date +%N | tee note >{MOUNT}/note; sync {MOUNT}/note")
    for host in reversed(order):
        host.power_off() if hard else host.shut_down()
    for host in order:
        host.start()
        host.wait_booted()
    for host in (client, hosts["alpha"]):
        mount_line(host)
    client.run(f"cmp sample {MOUNT}/sample; cmp note {MOUNT}/note; touch {MOUNT}/sample")
    healthy(hosts["alpha"])
    passed(f"{'a power cut' if hard else 'a reboot'} of {', '.join(host.name for host in order)}")


def _purge(server: PackageHost) -> None:
    server.run("apt-get purge -y goldrush")
    expect(not server.succeeds("pgrep -x 'goldrush|etcd'"), "a purge stops the node")
    server.run("test -s /etc/goldrush/cluster.toml; test -s /var/lib/goldrush/*/records")
    server.run("test ! -e /usr/lib/goldrush")
    passed("a purge stops the node, and keeps its data and credentials")
