"""`goldrush cluster`: planned work on the nodes, and rebuilding the cluster's records."""

import dataclasses
import itertools
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import click
from msgspec.structs import replace as changed

from fom.base.errors import UserError
from goldrush.cli.common.admin import POLL, administer, asking, yes_option
from goldrush.cli.common.options import Command, config_option
from goldrush.cli.common.output import printable

if TYPE_CHECKING:
    from fom.client.admin import Admin
    from fom.config import Config, Member
    from fom.model.status import Status

_NO_VOLUME = "No node remembers any volume."
_FOLDER = click.Path(path_type=Path, readable=False)


def _out_option(command: Command) -> Command:
    text = "A new folder for the node's bundle. Default: node-NAME."
    return click.option("--out", type=_FOLDER, metavar="DIR", help=text)(command)


@click.group()
def cluster() -> None:
    """Drain, add, remove and replace nodes, and recover from a disaster."""


@cluster.command()
@click.argument("node", type=str.lower)
@click.option("--no-wait", is_flag=True, help="Return at once; the draining goes on.")
@config_option
def drain(node: str, no_wait: bool, config_path: Path | None) -> None:
    """Move NODE's primaries away, and its copies too where another node can take them."""
    import trio

    from fom.model.orders import Drain

    async def work(admin: "Admin") -> None:
        await admin.execute(Drain(node, True))
        if no_wait:
            click.echo(f"{node} is being drained.")
            return
        while _is_draining(status := await admin.status(), node):
            await trio.sleep(5 * POLL)
        if leading := [s.service.name for s in status.services if s.service.primary == node]:
            raise UserError(
                f"{node} still leads {', '.join(leading)}, as no other copy can take over; "
                "it goes on draining, so see what `goldrush status` says is needed"
            )
        held = [s.service.name for s in status.services if node in s.service.plexes]
        kept = f" No other node can take its copies of {', '.join(held)}." if held else ""
        click.echo(f"{node} is drained.{kept}")

    administer(config_path, work)


def _is_draining(status: "Status", node: str) -> bool:
    """Whether more of the node's work is still going to move."""
    from fom.model.status import ServiceState

    free = {n.member.name for n in status.nodes if n.up and not (n.draining or n.member.witness)}
    for each in status.services:
        service = each.service
        if (
            node not in (copy.node for copy in each.copies)
            or each.state is ServiceState.UNAVAILABLE
        ):
            continue
        usable = free - set(each.needs)
        if each.state is ServiceState.RECOVERING or usable - set(service.plexes):
            return True
        if service.primary == node and usable.intersection(service.in_sync):
            return True
    return False


@cluster.command()
@click.argument("node", type=str.lower)
@config_option
def undrain(node: str, config_path: Path | None) -> None:
    """Let NODE take work again."""
    from fom.model.orders import Drain

    administer(config_path, lambda admin: admin.execute(Drain(node, False)))
    click.echo(f"{node} takes work again.")


@cluster.command()
@click.argument("host")
@click.option("--zone", default="", help="Its rack, room or site.")
@click.option("--witness", is_flag=True, help="It votes, and stores nothing.")
@click.option("--voter/--no-voter", default=None, help="Run etcd on it. Default: up to five do.")
@_out_option
@config_option
def add(
    host: str,
    zone: str,
    witness: bool,
    voter: bool | None,
    out: Path | None,
    config_path: Path | None,
) -> None:
    """Add a node, and write its bundle. HOST is [NAME=]ADDRESS[:PORT].

    \b
    Example:
      goldrush cluster add n4=10.0.0.4 --zone west --config goldrush-cluster/admin
    """
    from fom.config.layout import MAX_VOTERS, parse_host

    if not zone.isprintable():
        raise UserError(f"--zone {zone!r} is not a name; write it like rack-a")
    if witness and voter is False:
        raise UserError("a witness that does not vote does nothing; leave out --no-voter")

    def newcomer(members: list["Member"]) -> "Member":
        names = {member.name for member in members}
        parsed = parse_host(host, next(n for n in itertools.count(1) if f"n{n}" not in names))
        voters = sum(member.voter for member in members if member.name != parsed.name)
        votes = (witness or voters < MAX_VOTERS) if voter is None else voter
        return changed(parsed, zone=zone.strip().lower(), witness=witness, voter=votes)

    _join(config_path, newcomer, out, replacing=False)


@cluster.command()
@click.argument("node", type=str.lower)
@yes_option
@config_option
def remove(node: str, yes: bool, config_path: Path | None) -> None:
    """Take a drained or dead node out of the cluster, and revoke its credentials."""
    from fom.config import load_config

    config = load_config(config_path)

    async def work(admin: "Admin") -> None:
        revoked = await _remove(admin, config, node, yes=yes, replacing=False)
        click.echo(f"{node} has left the cluster; stop it, and wipe its data folder.")
        if not revoked:
            click.echo(
                f"Its credentials still work; run `goldrush credential revoke {node}` with the "
                "administrator's bundle."
            )
        left = [each.member for each in (await admin.status()).nodes if each.member.name != node]
        _list_nodes(config_path, config, _with_metrics(config, left))

    administer(config_path, work)


@cluster.command()
@click.argument("node", type=str.lower)
@click.option("--address", metavar="ADDRESS[:PORT]", help="The new machine's. Default: the same.")
@_out_option
@yes_option
@config_option
def replace(
    node: str, address: str | None, out: Path | None, yes: bool, config_path: Path | None
) -> None:
    """Give NODE's name and place to a new, empty machine, and write its bundle.

    \b
    Example:
      goldrush cluster replace n2 --address 10.0.0.9 --config goldrush-cluster/admin
    """
    from fom.config.values import parse_address

    def successor(members: list["Member"]) -> "Member":
        old = next((member for member in members if member.name == node), None)
        if old is None:
            raise UserError(f"there is no node {node!r}; use `goldrush cluster add`")
        if address is None:
            return old
        return changed(old, address=parse_address(address, old.address.port))

    _join(config_path, successor, out, replacing=True, yes=yes)


@cluster.command()
@click.option("--force", is_flag=True, help="Go on although some nodes do not answer.")
@yes_option
@config_option
def rebuild(force: bool, yes: bool, config_path: Path | None) -> None:
    """Put back the volumes' records from the nodes' disks, after etcd has lost its data."""
    from fom.config import load_config
    from fom.operations.rebuild import rebuild as put_back
    from fom.pki.bundles import Issuer

    issuer = Issuer.load_if_there(load_config(config_path).folder)
    revoked = issuer.revoked() if issuer else None
    results = administer(
        config_path,
        lambda admin: put_back(admin, asking(yes), revoked=revoked, without_absent=force),
    )
    for name, text in results.items():
        click.echo(printable(f"{name}: {text}."))
    click.echo("The store has every record that the nodes remember." if results else _NO_VOLUME)


@cluster.command()
@yes_option
@config_option
def recover(yes: bool, config_path: Path | None) -> None:
    """Go on with the surviving nodes, when most voters are lost for good.

    Start every node that has survived first. The command examines their disks, shows what may be
    lost of each volume, and asks before it changes anything.

    \b
    Example:
      goldrush cluster recover --config goldrush-cluster/admin
    """
    from fom.config import load_config
    from fom.operations.recover import RecoveryPlan
    from fom.operations.recover import recover as go_on
    from fom.pki.bundles import Issuer

    config = load_config(config_path)
    issuer = Issuer.load_if_there(config.folder)
    serials = issuer.node_serials() if issuer else {}

    def update_bundle(plan: RecoveryPlan) -> None:
        for serial in (serial for name in plan.lost for serial in serials.get(name, ())):
            assert issuer is not None
            issuer.record_revoked(serial)
        if not all(member.witness for member in plan.survivors):  # such a config is not valid
            _list_nodes(config_path, config, _with_metrics(config, list(plan.survivors)))

    plan = administer(
        config_path,
        lambda admin: go_on(
            admin,
            asking(yes),
            revoked=issuer.revoked() if issuer else None,
            node_serials=serials,
            on_founded=update_bundle,
        ),
    )
    click.echo(f"The cluster works again, on {', '.join(each.name for each in plan.survivors)}.")
    if plan.lost:
        click.echo(
            f"Keep {', '.join(plan.lost)} off until wiped. Grow the cluster again with "
            "`goldrush cluster add`, one node at a time."
        )


def _join(
    config_path: Path | None,
    choose: Callable[[list["Member"]], "Member"],
    out: Path | None,
    *,
    replacing: bool,
    yes: bool = False,
) -> None:
    """Whatever can be refused here is, before the cluster is changed."""
    from fom.base.files import new_folder
    from fom.base.identity import Role
    from fom.config import load_config
    from fom.config.model import DEFAULT_FOLDER
    from fom.config.rules import check_members
    from fom.pki.bundles import Issuer, new_identity

    config = load_config(config_path)
    issuer = Issuer.load(config.folder)

    async def work(admin: "Admin") -> None:
        nodes = (await admin.status()).nodes
        member = choose([node.member for node in nodes])
        # An add that was cut short can be run again, while that node has yet to start.
        again = any(node.member == member and not node.up for node in nodes)
        others = [
            n.member for n in nodes if n.member.name != member.name or not (replacing or again)
        ]
        members = _with_metrics(config, [*others, member])
        places = {each.name: place for place, each in enumerate(config.members)}
        members.sort(key=lambda each: places.get(each.name, len(places)))
        check_members(members, own_etcd=config.store is None)
        folder = out or Path(f"node-{member.name}")
        with new_folder(folder):
            if replacing:
                await _remove(admin, config, member.name, yes=yes, replacing=True)
            await admin.add_node(member)
            grown = dataclasses.replace(config, members=tuple(members))
            issuer.write_bundle(grown, new_identity(member.name, Role.NODE), folder)
        click.echo(
            f"{member.name} is a member. Copy the files in {folder} to {DEFAULT_FOLDER} on "
            f"{member.address.host}, and run `systemctl enable --now goldrush@{member.name}` "
            f"there, or `goldrush node {member.name}`.\nRunning nodes and mounts know already."
        )
        _list_nodes(config_path, config, members)

    administer(config_path, work)


async def _remove(
    admin: "Admin", config: "Config", node: str, *, yes: bool, replacing: bool
) -> bool:
    """Returns whether its credentials were found, and so revoked."""
    from fom.model.orders import Revoke
    from fom.operations import questions
    from fom.pki.bundles import Issuer

    issuer = Issuer.load_if_there(config.folder)
    serials = tuple(issuer.node_serials().get(node, ())) if issuer else ()
    deleted = await questions.remove(admin, asking(yes), node, replacing=replacing)
    for name in deleted:
        click.echo(f"{node} had the last copy of the deleted volume {name}.", err=True)
    if issuer and serials:
        await admin.execute(Revoke(serials, node))
        for serial in serials:
            issuer.record_revoked(serial)
    return bool(serials)


def _with_metrics(config: "Config", members: list["Member"]) -> list["Member"]:
    """The config knows the ports better than the cluster.

    A new node gets the one that all use, unless another node has that on the same machine.
    """
    ports = {each.name: each.metrics_port for each in config.members}
    usual = config.members[0].metrics_port if len(set(ports.values())) == 1 else None
    hosts = {each.address.host for each in members if each.name in ports}
    ports = {each.name: None if each.address.host in hosts else usual for each in members} | ports
    return [changed(each, metrics_port=ports[each.name]) for each in members]


def _list_nodes(config_path: Path | None, config: "Config", members: list["Member"]) -> None:
    """New bundles copy the administrator's config, so it must follow the cluster."""
    from fom.base.files import replace_file
    from fom.base.text import read_text
    from fom.config.layout import weaknesses
    from fom.config.load import find_config
    from fom.config.write import with_members

    path = find_config(config_path).resolve()
    # Nodes that run from this folder, as a lab's do, are stopped and started by its list.
    if not config.own_nodes():
        try:
            text = with_members(read_text(path), config.folder, members)
            replace_file(path, text.encode(), path.stat().st_mode & 0o777)
        except OSError as error:
            click.echo(f"Warning: cannot list the nodes in {path}: {error.strerror}.", err=True)
        else:
            click.echo(f"{path} lists the present nodes.")
    for warning in weaknesses(members, own_etcd=config.store is None):
        click.echo(f"Warning: {warning}.", err=True)
