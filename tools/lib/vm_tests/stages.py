"""The faults, in the order in which they are tried. Each stage leaves a working cluster."""

import random
import time
from pathlib import Path

from tools.lib.check_packages.cluster import MOUNT, check_health, check_locks
from tools.lib.check_packages.manual import commands_in
from tools.lib.check_packages.shell import expect, passed
from tools.lib.vm_tests.deployment import GENTLE, Deployment, on_each
from tools.lib.vm_tests.machines import Guest

# systemd gives a unit 90 s to stop, so a shutdown that takes less has waited for none in vain.
UNHINDERED_SHUTDOWN_SECONDS = 85
_SERVING_PROCESS = "pgrep -f '[ ]goldrush.pm.fuse.mount'"
STAGGER_SECONDS = 15  # between two machines that are switched on in a given order


def upgrade(cluster: Deployment, package: Path) -> None:
    cluster.offer(package)
    with cluster.under_load("the package upgrade, node by node", pause=GENTLE):
        cluster.workstation.run(commands_in("upgrading.md", "Nodes"), 3600)

    def upgrade_mount(client: Guest) -> None:
        client.put(package, "goldrush.deb")
        client.run("apt-get install -y --reinstall ./goldrush.deb")

    on_each(cluster.clients, upgrade_mount)
    for host in (*cluster.clients, cluster.servers[0]):
        host.run(f"umount {MOUNT} && mount {MOUNT}")  # The first release cannot be remounted.
    passed("the mounts are upgraded")


def remount(cluster: Deployment) -> None:
    one, other = cluster.clients
    lock = f"{MOUNT}/held-through-remounts"
    one.run(
        f"mkfifo /run/locked; systemd-run --unit=holder --collect flock {lock} "
        "sh -c 'echo >/run/locked; sleep infinity'; read </run/locked"
    )
    with cluster.under_load("remounts and kills of the serving process") as load:
        on_each(cluster.clients, lambda client: client.run(commands_in("upgrading.md", "Mounts")))
        load.wait_flowing()
        on_each(cluster.clients, lambda client: client.run(f"kill -KILL $({_SERVING_PROCESS})"))
    status = other.run(f"flock --nonblock --conflict-exit-code 77 {lock} echo 0 || echo $?")
    expect(status == "77\n", "a lock outlives the serving process")
    one.run("systemctl stop holder")


def logins(cluster: Deployment) -> None:
    """The mounts so far were made from logins, whose processes systemd may end at any time."""
    for client in cluster.clients:
        pids = "pgrep -f '[/]mount.goldrush|[/]supervisor.py'"
        groups = client.run(f"for pid in $({pids}); do cat /proc/$pid/cgroup; done")
        expect(
            groups and "user.slice" not in groups, f"a mount leaves its login, but is in {groups}"
        )
    check_locks(*cluster.clients)
    passed("a mount that was made from a login is not part of it")


def cable(cluster: Deployment) -> None:
    victim = cluster.primary()
    with cluster.under_load("the primary's cable, pulled at the hypervisor"):
        victim.cable(plugged=False)
    victim.cable(plugged=True)


def pause(cluster: Deployment) -> None:
    victim = cluster.primary()
    with cluster.under_load("the primary, paused and resumed") as load:
        victim.pause()
        load.wait_flowing()
        victim.resume()
        cluster.primary()


def power_cut(cluster: Deployment) -> None:
    victim = cluster.primary()
    with cluster.under_load("a power cut of the primary") as load:
        victim.power_off()
        load.wait_flowing()
        cluster.switch_on(victim)
        cluster.primary()


def blackout(cluster: Deployment) -> None:
    cluster.primary()
    with cluster.under_load("a power cut of all servers, under synced appends", synced=True):
        for server in cluster.servers:
            server.power_off()
        cluster.switch_on(*cluster.servers)


def reboot_in_turn(cluster: Deployment) -> None:
    with cluster.under_load("a reboot of each machine in turn", pause=GENTLE) as load:
        for guest in cluster.guests.values():
            cluster.primary()
            guest.shut_down()
            cluster.switch_on(guest)
            load.resume(*{guest} & set(cluster.clients))


def reboot_all(cluster: Deployment) -> None:
    """The clients stop first, as their work has to end. They all start in a random order."""
    order = random.sample(list(cluster.guests.values()), len(cluster.guests))
    names = ", ".join(guest.name for guest in order)
    cluster.primary()
    with cluster.under_load(f"a reboot of all machines at once, starting {names}") as load:
        on_each(cluster.clients, Guest.shut_down)
        on_each(cluster.servers, Guest.shut_down)
        for guest in order:
            guest.start()
            time.sleep(STAGGER_SECONDS)
        on_each(order, Guest.wait_booted)
        load.resume(*cluster.clients)


def health(cluster: Deployment) -> None:
    cluster.primary()
    check_health(list(cluster.guests.values()))


def lone_shutdown(cluster: Deployment) -> None:
    """This comes last, and leaves the servers off."""
    busy, idle = cluster.clients
    for server in cluster.servers:
        server.power_off()
    waiting = f"sh -c 'echo waits >{MOUNT}/waits'"
    busy.run(f"systemd-run --no-block -p RequiresMountsFor={MOUNT} {waiting}")
    began = time.monotonic()
    on_each((busy, idle), lambda client: client.shut_down(UNHINDERED_SHUTDOWN_SECONDS))
    passed(f"with the servers gone, the clients shut down in {time.monotonic() - began:.0f} s")
