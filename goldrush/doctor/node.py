"""Whether a node has its ports and its etcd on this machine."""

from collections.abc import Iterable, Iterator
from pathlib import Path

from fom.base.errors import UserError
from fom.config import Config, Member
from fom.machine.network import Address
from fom.store.etcd.member import check_port, listening
from fom.store.etcd.process import dotted, usable_etcd
from fom.store.etcd.versions import check_step
from goldrush.doctor.findings import Diagnosis, ok, refusal, warning

DEBIANS_ETCD = Path("/etc/systemd/system/multi-user.target.wants/etcd.service")


def runs_etcd(config: Config, node: Member) -> bool:
    return config.store is None and node.voter


def check_ports(config: Config, node: Member) -> Iterator[Diagnosis]:
    """Check that the ports of a node that is not running are free."""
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


def check_etcd(folders: Iterable[Path] = ()) -> Iterator[Diagnosis]:
    """Check the etcd program, and that it may open the members' data in these directories."""
    yield _check_program(folders)
    if DEBIANS_ETCD.is_symlink():
        yield warning(
            "etcd",
            "the system's own etcd service is enabled; as installed, it trusts every local user",
            "unless something else needs it, run `systemctl disable --now etcd`",
        )


def _check_program(folders: Iterable[Path]) -> Diagnosis:
    try:
        program, version = usable_etcd()
        for folder in folders:
            check_step(folder, program, version)
    except UserError as error:
        return refusal("etcd", error)
    return ok("etcd", f"{program} is {dotted(version)}")
