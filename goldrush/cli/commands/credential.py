"""`goldrush credential`: issue, list, renew and revoke credentials."""

from collections.abc import Iterable
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING

import click
import msgspec

from fom.base.errors import UserError
from fom.base.identity import Identity, Role
from goldrush.cli.common.options import Command, config_option
from goldrush.cli.common.output import json_option, print_json, print_table

if TYPE_CHECKING:
    from fom.pki.bundles import Issuer

_FOLDER = click.Path(path_type=Path, readable=False)


class CredentialRow(msgspec.Struct):
    name: str
    role: Role
    serial: str
    volumes: list[str] | None
    read_only: bool
    expires: datetime
    revoked: bool
    root_squash: bool


def _days_option(command: Command) -> Command:
    text = "How long it is valid. Default: five years."
    return click.option("--days", type=float, metavar="N", help=text)(command)


@click.group()
def credential() -> None:
    """Issue, list, renew and revoke credentials. These need the administrator's bundle.

    \b
    Examples:
      export GOLDRUSH_CONFIG=goldrush-cluster/admin
      goldrush credential issue backup --volume shared --read-only
      goldrush credential issue web1 --volume shared/teams/web --root-squash
      goldrush credential renew goldrush-cluster/*
      goldrush credential revoke backup
    """


@credential.command()
@click.argument("name")
@click.option(
    "--role",
    type=click.Choice([role.value for role in Role], case_sensitive=False),
    default=Role.MOUNT.value,
    show_default=True,
    help="What it may do. For `node`, NAME is a node of the config.",
)
@click.option(
    "--volume",
    multiple=True,
    metavar="NAME[/DIR]",
    help="A mount may use only these volumes, or only these directories of them.",
)
@click.option("--root-squash", is_flag=True, help="A mount's root has the rights of nobody.")
@click.option("--read-only", is_flag=True, help="A mount may change nothing.")
@_days_option
@click.option("--out", type=_FOLDER, metavar="DIR", help="A new folder. Default: ROLE-NAME.")
@config_option
@json_option
def issue(
    name: str,
    role: str,
    volume: tuple[str, ...],
    root_squash: bool,
    read_only: bool,
    days: float | None,
    out: Path | None,
    config_path: Path | None,
    as_json: bool,
) -> None:
    """Write a bundle with a new credential, to be copied to /etc/goldrush on its machine."""
    from fom.base.files import new_folder
    from fom.config import load_config
    from fom.config.values import parse_name
    from fom.pki.bundles import Issuer, new_identity
    from goldrush.protocol.paths import split_volume

    config, name = load_config(config_path), parse_name(name)
    if Role(role) is not Role.MOUNT and (volume or read_only or root_squash):
        raise UserError(f"only a mount can be limited; leave out --role {role}, or the limits")
    # A comma may be part of a directory's name, and the rest must not then grant another volume.
    volumes = [part.strip() for each in volume if "/" not in each for part in each.split(",")]
    volumes += [each for each in volume if "/" in each]
    if "" in volumes:
        raise UserError("--volume is empty; give a volume's name")
    places = [_place(*split_volume(each)) for each in volumes]
    identity = new_identity(
        name,
        Role(role),
        days=days,
        services=places or None,
        read_only=read_only,
        squashes_root=root_squash,
    )
    issuer, folder = Issuer.load(config.folder), out or Path(f"{role}-{name}")
    with new_folder(folder):
        issuer.write_bundle(config, identity, folder)
    _show(issuer, [identity], as_json)
    if not as_json:
        click.echo(f"Copy the files in {folder} to /etc/goldrush, or use `--config {folder}`.")
    if volumes:
        _warn_of_unknown([each.partition("/")[0] for each in places], config_path)


def _place(volume: str, path: bytes) -> str:
    try:
        return f"{volume}/{path.decode()}" if path else volume
    except UnicodeDecodeError:
        raise UserError("a credential can name only a directory whose path is UTF-8") from None


def _warn_of_unknown(volumes: list[str], config_path: Path | None) -> None:
    """Only warn: a credential may be issued before its volume exists, or the cluster runs."""
    from goldrush.cli.common.admin import administer
    from goldrush.cli.common.suggestions import no_such_volume

    try:
        status = administer(config_path, lambda admin: admin.status())
    except UserError:
        click.echo("Warning: the cluster does not answer, so --volume was not checked.", err=True)
        return
    known = [each.service.name for each in status.services]
    for name in volumes:
        if name not in known:
            click.echo(f"Warning: {no_such_volume(name, known)}", err=True)


@credential.command(name="list")
@config_option
@json_option
def list_(config_path: Path | None, as_json: bool) -> None:
    """Show every credential that this bundle has issued, revoked ones too."""
    from fom.config import load_config
    from fom.pki.bundles import Issuer

    issuer = Issuer.load(load_config(config_path).folder)
    _show(issuer, issuer.issued(), as_json)


@credential.command()
@click.argument("bundles", metavar="BUNDLE...", nargs=-1, required=True, type=_FOLDER)
@_days_option
@config_option
@json_option
def renew(
    bundles: tuple[Path, ...], days: float | None, config_path: Path | None, as_json: bool
) -> None:
    """Replace the .pem files in each bundle with ones that have a new key and a new date.

    Copy them over the old ones on the bundle's machine. Nothing needs a restart.

    \b
    Example:
      goldrush credential renew goldrush-cluster/* --config goldrush-cluster/admin
    """
    from fom.config import load_config
    from fom.pki.bundles import Issuer

    issuer = Issuer.load(load_config(config_path).folder)
    serials = {each.serial for folder in bundles for each in issuer.renew(folder, days).values()}
    issued = issuer.issued()
    _show(issuer, (each for each in issued if each.serial in serials), as_json)
    if as_json:
        return
    click.echo("Copy each bundle's .pem files over those on its machine.")
    if revoked := [e.name for e in issued if e.serial in serials and issuer.is_revoked(e.serial)]:
        click.echo(f"Still revoked: {', '.join(revoked)}; issue a new credential instead.")
    if rest := [e.name for e in issued if not (e.serial in serials or issuer.is_revoked(e.serial))]:
        click.echo(f"Not renewed, as their bundles were not given: {', '.join(rest)}.")


@credential.command()
@click.argument("name", metavar="NAME|SERIAL")
@config_option
def revoke(name: str, config_path: Path | None) -> None:
    """Shut a credential out for good, and close its connections."""
    from fom.config import load_config
    from fom.model.orders import Revoke
    from fom.pki.authority import read_certificate
    from fom.pki.bundles import Issuer
    from goldrush.cli.common.admin import administer

    config, wanted = load_config(config_path), name.strip().lower()
    issuer = Issuer.load(config.folder)
    named = [each for each in issuer.issued() if wanted in (each.name, f"{each.serial:x}")]
    found = [each for each in named if not issuer.is_revoked(each.serial)] or named
    if not found:
        raise UserError(f"no credential is called {name!r}; see `goldrush credential list`")
    if len(found) > 1:
        serials = ", ".join(f"{each.serial:x}" for each in found)
        raise UserError(f"several credentials are called {wanted}; give one of {serials}")
    (chosen,) = found
    if chosen.serial == read_certificate(config.credential(Role.ADMIN).certificate).serial_number:
        raise UserError(
            f"{chosen.name} is the credential that this command uses; issue another with "
            "--role admin, and copy its .pem files over this bundle's first"
        )
    administer(config_path, lambda admin: admin.execute(Revoke((chosen.serial,), chosen.name)))
    issuer.record_revoked(chosen.serial)
    click.echo(f"The {chosen.role.value} credential {chosen.name} is revoked.")


def _access(row: CredentialRow) -> str:
    access = ("read" if row.read_only else "read, write") + ", root squashed" * row.root_squash
    return "revoked" if row.revoked else access


def _show(issuer: "Issuer", identities: Iterable[Identity], as_json: bool) -> None:
    rows = [
        CredentialRow(
            each.name,
            each.role,
            f"{each.serial:x}",
            None if each.services is None else sorted(each.services),
            each.read_only,
            datetime.fromtimestamp(each.expires, UTC),
            issuer.is_revoked(each.serial),
            each.squashes_root,
        )
        for each in identities
    ]
    if as_json:
        print_json(rows)
        return
    print_table(
        ("Name", "Role", "Serial", "Volumes", "Access", "Expires"),
        (
            (
                row.name,
                row.role.value,
                row.serial,
                "all" if row.volumes is None else ", ".join(row.volumes),
                _access(row),
                row.expires.date(),
            )
            for row in rows
        ),
    )
