"""Whether a node has its ports and its etcd on this machine."""

import re
import subprocess
from collections.abc import Iterator
from pathlib import Path

from fom.config import Config, Member
from fom.errors import UserError
from fom.machine.network import Address
from fom.store.etcd.member import check_port, listening
from fom.store.etcd.process import etcd_environment, find_etcd
from goldrush.doctor.findings import Finding, ok, problem, refusal, warning

OLDEST_ETCD = (3, 4)
DEBIANS_ETCD = Path("/etc/systemd/system/multi-user.target.wants/etcd.service")
INSTALL = "run `apt install etcd-server`, then `systemctl disable --now etcd`"


def runs_etcd(config: Config, node: Member) -> bool:
    return config.store is None and node.voter


def check_ports(config: Config, node: Member) -> Iterator[Finding]:
    """For a node that is not running."""
    addresses = [node.address]
    if runs_etcd(config, node):
        addresses += [node.etcd_client, node.etcd_peer]
    if node.metrics_port is not None:
        addresses.append(Address(node.address.host, node.metrics_port))
    faults = []
    for address in addresses:
        try:
            check_port(node.name, listening(address))
        except UserError as error:
            faults.append(refusal("ports", error))
    ports = ", ".join(str(address.port) for address in addresses)
    yield from faults or [ok("ports", f"{node.name} can listen on {ports}")]


def check_etcd() -> Iterator[Finding]:
    yield _check_program()
    if DEBIANS_ETCD.is_symlink():
        yield warning(
            "etcd",
            "the system's own etcd service is enabled; as installed, it trusts every local user",
            "unless something else needs it, run `systemctl disable --now etcd`",
        )


def _check_program() -> Finding:
    if (program := find_etcd()) is None:
        return problem("etcd", "etcd is not installed", INSTALL)
    try:
        said = subprocess.run(
            [program, "--version"], capture_output=True, timeout=10, env=etcd_environment()
        ).stdout.decode(errors="replace")
    except (OSError, subprocess.TimeoutExpired) as error:
        return problem("etcd", f"{program} does not run: {error}", INSTALL)
    if (version := re.search(r"(\d+)\.(\d+)\.\d+", said)) is None:
        return problem("etcd", f"{program} does not tell its version", INSTALL)
    if (int(version[1]), int(version[2])) < OLDEST_ETCD:
        oldest = ".".join(map(str, OLDEST_ETCD))
        return problem("etcd", f"{program} is {version[0]}", f"install etcd {oldest} or later")
    return ok("etcd", f"{program} is {version[0]}")
