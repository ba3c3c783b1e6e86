"""`goldrush init`: write a new cluster's config and credentials."""

import os
import shlex
from pathlib import Path
from typing import TYPE_CHECKING

import click

from fom.base.errors import UserError
from goldrush.cli.common.output import json_option, print_json

if TYPE_CHECKING:
    from fom.config import Config, ExistingEtcd

_FILE = click.Path(path_type=Path, readable=False)


@click.command()
@click.argument("hosts", metavar="HOST...", nargs=-1, required=True)
@click.option("--witness", multiple=True, metavar="HOST", help="A node that votes, with no data.")
@click.option("--zone", multiple=True, metavar="NAME=ZONE", help="A node's rack, room or site.")
@click.option(
    "--out",
    type=_FILE,
    default="goldrush-cluster",
    show_default=True,
    metavar="DIR",
    help="A new folder for the bundles.",
)
@click.option(
    "--data",
    type=_FILE,
    multiple=True,
    metavar="DIR",
    help="On the nodes; repeat it for more disks. Default: /var/lib/goldrush.",
)
@click.option("--no-encrypt", is_flag=True, help="Authenticate peers, but send data in the clear.")
@click.option("--etcd", multiple=True, metavar="HOST:PORT", help="Use this existing etcd's member.")
@click.option(
    "--etcd-credential",
    type=(_FILE, _FILE, _FILE),
    metavar="CA CERT KEY",
    help="The PEM files with which nodes reach the existing etcd.",
)
@click.option(
    "--metrics-port",
    type=click.IntRange(1, 65535),
    metavar="N",
    help="Nodes serve Prometheus metrics on this port.",
)
@json_option
def init(
    hosts: tuple[str, ...],
    witness: tuple[str, ...],
    zone: tuple[str, ...],
    out: Path,
    data: tuple[Path, ...],
    no_encrypt: bool,
    etcd: tuple[str, ...],
    etcd_credential: tuple[Path, Path, Path] | None,
    metrics_port: int | None,
    as_json: bool,
) -> None:
    """Write a new cluster's config and credentials.

    It makes one bundle for each node, one for mounts and one for the administrator. A HOST is
    [NAME=]ADDRESS[:PORT]. A node listens on its port, 7440 by default, and the next two.

    \b
    Examples:
      goldrush init alpha beta gamma
      goldrush init n1=10.0.0.1 n2=10.0.0.2 --witness n3=10.0.0.3
    """
    import secrets

    from msgspec.structs import replace

    from fom.config import Config
    from fom.config.layout import lay_out, weaknesses
    from fom.config.model import DEFAULT_DATA
    from fom.config.rules import check_disks, check_members

    for path in data:
        if not path.is_absolute():
            raise UserError(f"--data {path} is a folder on the nodes; give it as an absolute path")
    check_disks(data)
    members = lay_out(_split(hosts), _split(witness), _zones(zone))
    config = Config(
        cluster_id=secrets.token_hex(8),
        members=tuple(replace(member, metrics_port=metrics_port) for member in members),
        encrypt=not no_encrypt,
        data=data[0] if data else DEFAULT_DATA,
        more_data=data[1:],
        store=_existing_etcd(_split(etcd), etcd_credential),
    )
    check_members(config.members, own_etcd=config.store is None)
    bundles = _write(config, out)
    warnings = weaknesses(config.members, own_etcd=config.store is None)
    if as_json:
        paths = {name: str((out / name).absolute()) for name in bundles}
        print_json({"cluster_id": config.cluster_id, "bundles": paths, "warnings": warnings})
        return
    click.echo(_next_steps(config, out))
    for warning in warnings:
        click.echo(f"Warning: {warning}.", err=True)


def _split(values: tuple[str, ...]) -> list[str]:
    return [part for value in values for part in value.split(",") if part.strip()]


def _zones(pairs: tuple[str, ...]) -> dict[str, str]:
    zones = {}
    for pair in _split(pairs):
        name, _, zone = (part.strip().lower() for part in pair.partition("="))
        if not zone or not zone.isprintable():
            raise UserError(f"--zone {pair!r} names no zone; write it like n1=rack-a")
        zones[name] = zone
    return zones


def _existing_etcd(
    endpoints: list[str], pem_files: tuple[Path, Path, Path] | None
) -> "ExistingEtcd | None":
    from fom.base.credential import Credential
    from fom.config import ExistingEtcd
    from fom.config.load import parse_endpoint
    from fom.store.etcd.http import Http

    if not endpoints and pem_files is None:
        return None
    if not endpoints or pem_files is None:
        raise UserError("an existing etcd needs both --etcd and --etcd-credential; give both")
    credential = Credential(*pem_files)
    Http(credential)  # loads the files, and so checks them
    return ExistingEtcd(tuple(parse_endpoint(each) for each in endpoints), credential)


def _write(config: "Config", out: Path) -> list[str]:
    from fom.base.files import new_folder
    from fom.base.identity import Role
    from fom.pki.bundles import Issuer, new_identity

    bundles = {f"node-{each.name}": new_identity(each.name, Role.NODE) for each in config.members}
    bundles |= {role.value: new_identity(role.value, role) for role in (Role.MOUNT, Role.ADMIN)}
    with new_folder(out):
        issuer = Issuer.create(out / Role.ADMIN.value, config.cluster_id)
        for name, identity in bundles.items():
            issuer.write_bundle(config, identity, out / name)
    return list(bundles)


def _next_steps(config: "Config", out: Path) -> str:
    from fom.config.model import CONFIG_FILE, DEFAULT_FOLDER

    def copy(bundle: str, host: str) -> str:
        unpack = f"mkdir -p {DEFAULT_FOLDER} && tar -C {DEFAULT_FOLDER} -xo"
        return f"  tar -C {shlex.quote(str(out / bundle))} -c . | ssh root@{host} '{unpack}'"

    lines = [f"Wrote the bundles to {out}.", "", "1. Give each node its bundle, and start it:"]
    for member in config.members:
        lines.append(copy(f"node-{member.name}", member.address.host))
        lines.append(
            f"  ssh root@{member.address.host} systemctl enable --now goldrush@{member.name}"
        )
    copies = " --copies 1" if sum(not member.witness for member in config.members) == 1 else ""
    return "\n".join(
        [
            *lines,
            "   Without systemd, run `goldrush node NAME` there.",
            "2. Make a volume, from here or on any node:",
            f"  export GOLDRUSH_CONFIG={shlex.quote(os.path.abspath(out / 'admin' / CONFIG_FILE))}",
            f"  goldrush volume create shared{copies}",
            "3. Mount it. A node can as it is; any other machine needs a credential of its own:",
            f"  goldrush credential issue CLIENT --out {shlex.quote(str(out / 'mount-CLIENT'))}",
            copy("mount-CLIENT", "CLIENT"),
            "  ssh root@CLIENT 'mkdir -p /mnt/shared && goldrush mount shared /mnt/shared'",
            "",
            f"Keep {out / 'admin'} private and backed up: only it can issue credentials.",
        ]
    )
