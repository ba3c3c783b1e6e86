"""`goldrush snapshot`: take, list, compare, restore and delete a volume's snapshots."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from fom.base.errors import UserError
from fom.base.units import in_units
from goldrush.cli.commands.snapshot.connecting import with_client
from goldrush.cli.commands.snapshot.streams import receive, send
from goldrush.cli.common.admin import confirm, yes_option
from goldrush.cli.common.options import config_option
from goldrush.cli.common.output import json_option, print_json, print_table, printable
from goldrush.reports.snapshots import path_report, snapshot_report

if TYPE_CHECKING:
    from goldrush.om.snapshots.client import SnapshotClient
    from goldrush.protocol.snapshots.snapshot_calls import PathChange

_SIGNS = {"added": "+", "changed": "M", "renamed": "R", "removed": "-"}


@click.group(commands=[send, receive])
def snapshot() -> None:
    """Take, list, compare, restore, send and receive snapshots.

    Each mount shows them, read-only, under .snapshots/NAME at its top.
    `goldrush volume set --snapshot-every` takes them on a schedule.
    """


@snapshot.command()
@click.argument("volume")
@click.argument("name", required=False)
@config_option
@json_option
def create(volume: str, name: str | None, config_path: Path | None, as_json: bool) -> None:
    """Freeze this instant of VOLUME, while it is in use. NAME defaults to the time.

    \b
    Example:
      goldrush snapshot create shared before-upgrade
    """
    if name == "":
        raise UserError("a snapshot's name cannot be empty; leave it out to get the time")
    made = with_client(config_path, volume, lambda client, _: client.create(name or ""))
    if as_json:
        print_json(snapshot_report(made, 0))
    else:
        click.echo(f"Created the snapshot {made.name} of {volume}.")


@snapshot.command("list")
@click.argument("volume")
@click.option("--names", is_flag=True, help="Print only the names, one a line, for scripts.")
@config_option
@json_option
def list_snapshots(volume: str, names: bool, config_path: Path | None, as_json: bool) -> None:
    """List the snapshots of VOLUME, oldest first, with the space that deleting each one frees.

    Data that several snapshots hold is freed only with the last of them, and counts for none.
    """
    listed = with_client(config_path, volume, lambda client, _: client.list(with_sizes=not names))
    reports = [snapshot_report(each.snapshot, each.own_bytes) for each in listed]
    if names and as_json:
        print_json([each.name for each in reports])
    elif names:
        click.echo("".join(f"{each.name}\n" for each in reports), nl=False)
    elif as_json:
        print_json(reports)
    elif reports:
        rows = [
            (
                each.name,
                each.time.astimezone().strftime("%Y-%m-%d %H:%M:%S %Z"),
                in_units(each.size_bytes),
                in_units(each.frees_bytes),
                ", ".join(["scheduled"] * each.scheduled + ["received"] * each.received),
            )
            for each in reports
        ]
        print_table(("Snapshot", "Taken", "Size", "Frees", "Notes"), rows, right=("Size", "Frees"))
    else:
        click.echo(f"{volume} has no snapshots; take one with `goldrush snapshot create {volume}`.")


@snapshot.command()
@click.argument("volume")
@click.argument("names", metavar="NAME...", nargs=-1, required=True)
@config_option
def delete(volume: str, names: tuple[str, ...], config_path: Path | None) -> None:
    """Delete snapshots, and return once their space is free. The others stay as they are."""

    async def work(client: "SnapshotClient", _: object) -> None:
        for found in await client.find_all(list(dict.fromkeys(names))):
            await client.delete(found)
            click.echo(f"Deleted the snapshot {found.name} of {volume}.")

    with_client(config_path, volume, work)


@snapshot.command()
@click.argument("volume")
@click.argument("name")
@click.argument("other", metavar="[NAME]", required=False)
@config_option
@json_option
def diff(
    volume: str, name: str, other: str | None, config_path: Path | None, as_json: bool
) -> None:
    """List what differs from one snapshot to another, or to the present.

    \b
      +  added        M  changed
      -  removed      R  renamed, as OLD -> NEW

    A directory ends with a slash. It counts as changed when a name in it has.
    """

    async def work(client: "SnapshotClient", _: object) -> list["PathChange"]:
        base, *target = await client.find_all([name] if other is None else [name, other])
        return [change async for change in client.diff(base, target[0] if target else None)]

    changes = sorted(with_client(config_path, volume, work), key=lambda change: change.path)
    reports = [path_report(change) for change in changes]
    if as_json:
        print_json(reports)
        return
    lines = []
    for each in reports:
        slash = "/" * (each.directory and each.path != "/")
        paths = (printable(path) + slash for path in (each.old_path, each.path) if path)
        lines.append(f"{_SIGNS[each.change]} {' -> '.join(paths)}\n")
    click.echo("".join(lines), nl=False)


@snapshot.command()
@click.argument("volume")
@click.argument("name")
@yes_option
@config_option
def restore(volume: str, name: str, yes: bool, config_path: Path | None) -> None:
    """Put VOLUME back as it was in a snapshot. Its present state is snapshotted first.

    Mounts go on: their calls wait until it is done. A raw volume must be detached.
    To get back only some files, copy them from .snapshots/NAME in any mount.
    """
    found = with_client(config_path, volume, lambda client, _: client.find(name))
    when = snapshot_report(found, 0).time.astimezone().strftime("%Y-%m-%d %H:%M:%S %Z")
    warning = (
        f"This puts all of {volume} back to {when}, on every mount.\n"
        "Its present state is kept as a new snapshot."
    )
    confirm(warning, volume, yes=yes)
    undo = with_client(config_path, volume, lambda client, _: client.restore(found))
    click.echo(f"Restored {volume} to the snapshot {found.name}.")
    click.echo(f"To undo that: goldrush snapshot restore {volume} {undo.name}")
