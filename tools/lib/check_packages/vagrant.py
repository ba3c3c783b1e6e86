"""Runs the scripts of vagrant/ as its Vagrantfile does, on containers in place of VMs."""

import shutil
from pathlib import Path

from tools.lib.check_packages.cluster import MOUNT, check_health, check_locks, healthy, survives
from tools.lib.check_packages.hosts import fresh_hosts
from tools.lib.check_packages.shell import TOP, passed, run


def check_vagrant(package: Path, image: Path, work: Path) -> None:
    folder = work / "vagrant"
    shutil.copytree(TOP / "vagrant", folder, ignore=shutil.ignore_patterns("cluster", ".vagrant"))
    run("env", f"PATH={TOP}/.venv/bin:/usr/bin:/bin", folder / "prepare", package)
    if shutil.which("vagrant"):
        run("env", "VAGRANT_CHECKPOINT_DISABLE=1", "vagrant", "validate", "-p", cwd=folder)
        passed("vagrant validate")
    listed = [line.split() for line in (folder / "hosts").read_text().splitlines()]
    servers = [name for name, _, role in listed if role == "server"]
    with fresh_hosts(image, work, {name: address for name, address, _ in listed}) as hosts:
        for name, _, role in 2 * listed:
            bundle = f"node-{name}" if role == "server" else f"mount-{name}"
            hosts[name].put(folder / "cluster/goldrush.deb", "/tmp/goldrush.deb")
            hosts[name].put(folder / f"cluster/{bundle}.tar", "/home/vagrant/bundle.tar")
            hosts[name].put(folder / "provision", "/tmp/provision")
            hosts[name].run(f"/tmp/provision {role} {'volume' if name == servers[-1] else ''}")
        one, other = (host for name, host in hosts.items() if name not in servers)
        one.run(f"runuser -u vagrant touch {MOUNT}/file")
        other.run(f"runuser -u vagrant rm {MOUNT}/file")
        passed("provisioning twice gives mounts that the user vagrant can write to")
        primary = hosts[healthy(hosts[servers[0]])]
        survives(one, "a pulled cable", lambda: primary.cable(plugged=False))
        check_locks(one, other)
        primary.cable(plugged=True)
        healthy(primary)
        check_health(list(hosts.values()))
