"""The cables: a network namespace for each host, joined by a bridge, with no way out."""

import ctypes
import os
import shutil
import subprocess
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

from fom.base.errors import UserError
from goldrush.lab.layout import ADMIN_HOST, MOUNT_HOSTS, Lab

T = TypeVar("T")

SUBNET = "10.77.0"
_OTHER_ADDRESSES = {
    host: f"{SUBNET}.{n}" for n, host in enumerate((*MOUNT_HOSTS, ADMIN_HOST), start=201)
}
_NAMESPACES = Path("/run/netns")
SWITCH = "switch"  # the namespace that holds the bridge
BRIDGE = "bridge0"
_CLONE_NEWNET = 0x40000000


def check_possible() -> None:
    from fom.store.etcd.process import find_etcd  # Importing it would slow every lab command.

    if os.geteuid() != 0:
        raise UserError("a lab with cables needs root; use sudo, or a plain lab with no --cables")
    for program, path, package in (
        ("ip", shutil.which("ip"), "iproute2"),
        ("nsenter", shutil.which("nsenter"), "util-linux"),
        ("etcd", find_etcd(), "etcd-server"),
    ):
        if path is None:
            raise UserError(f"a lab with cables needs {program}; run `apt install {package}`")


def build(lab: Lab) -> None:
    """Make whatever is missing, and plug every cable in."""
    missing = [host for host in (SWITCH, *addresses(lab)) if not _path(lab, host).exists()]
    _ip(None, (f"netns add {_name(lab, host)}" for host in missing))
    made = devices(lab)
    commands = [] if BRIDGE in made else [f"link add name {BRIDGE} type bridge"]
    commands.append(f"link set dev {BRIDGE} up")
    for host in addresses(lab):
        if port(host) not in made:
            commands.append(
                f"link add name {port(host)} type veth peer name eth0 netns {_name(lab, host)}"
            )
        commands.append(f"link set dev {port(host)} master {BRIDGE} up")
    ip(lab, SWITCH, commands)
    for host, address in addresses(lab).items():
        commands = [f"address replace {address}/24 dev eth0", "link set lo up", "link set eth0 up"]
        ip(lab, host, commands)


def addresses(lab: Lab) -> dict[str, str]:
    return {member.name: member.address.host for member in lab.config.members} | _OTHER_ADDRESSES


def devices(lab: Lab) -> dict[str, str]:
    """Return the switch's devices, each with its line from `ip link show`."""
    lines = ip(lab, SWITCH, ["link show"]).splitlines()
    return {line.split()[0].partition("@")[0]: line for line in lines}


def ip(lab: Lab, host: str, commands: Iterable[str]) -> str:
    """Run commands of `ip` on a host, or on the switch."""
    _require(lab, host)
    return _ip(_name(lab, host), commands)


def remove(lab: Lab) -> None:
    _ip(None, (f"netns delete {path.name}" for path in _NAMESPACES.glob(_name(lab, "*"))))


def set_cable(lab: Lab, host: str, *, plugged: bool) -> None:
    """At the switch's end, so that the host keeps its address and only loses its carrier."""
    ip(lab, SWITCH, [f"link set dev {port(host)} {'up' if plugged else 'down'}"])


def entering(lab: Lab, host: str) -> list[str]:
    """The words that put a command on a host's network. `ip netns exec` would hide its mounts."""
    return ["nsenter", f"--net={_require(lab, host)}", "--"] if lab.cables else []


def call_on(lab: Lab, host: str, work: Callable[[], T]) -> T:
    """Run a function on a host's network, in a thread that is then thrown away."""

    def in_thread() -> T:
        with _require(lab, host).open("rb") as namespace:
            if ctypes.CDLL(None, use_errno=True).setns(namespace.fileno(), _CLONE_NEWNET) != 0:
                cause = os.strerror(ctypes.get_errno())
                raise UserError(f"cannot enter the network of {host}: {cause}; run this as root")
        return work()

    with ThreadPoolExecutor(1) as pool:
        return pool.submit(in_thread).result()


def _name(lab: Lab, host: str) -> str:
    return f"goldrush-{lab.id}-{host}"


def _path(lab: Lab, host: str) -> Path:
    return _NAMESPACES / _name(lab, host)


def port(host: str) -> str:
    """The switch's port. An interface's name is too short for every host's."""
    return f"to-{host}"[:15]


def _require(lab: Lab, host: str) -> Path:
    check_possible()
    if not _path(lab, host).exists():
        raise UserError(f"the lab in {lab.folder} is down; start it with `goldrush lab up`")
    return _path(lab, host)


def _ip(namespace: str | None, commands: Iterable[str]) -> str:
    script = "".join(f"{command}\n" for command in commands)
    if not script:
        return ""
    where = [] if namespace is None else ["-netns", namespace]
    command = ["ip", *where, "-brief", "-force", "-batch", "-"]
    done = subprocess.run(command, input=script, capture_output=True, text=True)
    if done.returncode != 0:
        cause = done.stderr.strip().partition("\n")[0]
        raise UserError(
            f"cannot set up the lab's network: {cause}; it needs root, and a kernel with "
            "network namespaces, veth and bridges"
        )
    return done.stdout
