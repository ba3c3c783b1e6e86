"""`goldrush disk`: the disks of each node, and planned work on them."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

import click

from fom.base.errors import UserError
from goldrush.cli.commands.monitoring.status import print_disks
from goldrush.cli.common.admin import administer, asking, yes_option
from goldrush.cli.common.options import Command, config_option
from goldrush.cli.common.output import json_option, print_json, printable

if TYPE_CHECKING:
    from fom.client.admin import Admin


def _on_node(_context: click.Context, _parameter: click.Parameter, path: str | None) -> str | None:
    if path is not None and not (path.startswith("/") and path.isprintable()):
        raise UserError(f"{path[:300]!r} is a directory on the node; give it as an absolute path")
    return path and os.path.normpath("/" + path.lstrip("/"))


def _disk_arguments(command: Command) -> Command:
    path, node = click.argument("path", callback=_on_node), click.argument("node", type=str.lower)
    return node(path(config_option(command)))


@click.group()
def disk() -> None:
    """List, add, drain, remove and replace the disks of a node, while it serves.

    A disk is named by PATH, a directory on that node, as `data` is in the config.

    \b
    Examples:
      goldrush disk add alpha /srv/disk2
      goldrush disk replace alpha /srv/disk2 /srv/disk3
    """


@disk.command(name="list")
@click.argument("node", type=str.lower, required=False)
@config_option
@json_option
def list_(node: str | None, config_path: Path | None, as_json: bool) -> None:
    """Show the disks of NODE, or of every node, and the volumes on each."""
    from goldrush.reports.cluster import cluster_report

    everyone = cluster_report(administer(config_path, lambda admin: admin.status())).nodes
    if not (nodes := [each for each in everyone if node in (None, each.name)]):
        names = ", ".join(each.name for each in everyone)
        raise UserError(f"there is no node {node!r}; use one of {names}")
    if as_json:
        print_json({"nodes": [{"name": n.name, "up": n.up, "disks": n.disks} for n in nodes]})
        return
    print_disks(nodes)
    for each in nodes:
        if not each.disks:
            click.echo(f"{each.name} {'runs a release with one disk' if each.up else 'is down'}.")


@disk.command()
@_disk_arguments
def add(node: str, path: str, config_path: Path | None) -> None:
    """Let NODE keep copies on the file system that is mounted at PATH too."""
    from fom.operations.disks import add_disk

    async def work(admin: "Admin") -> None:
        await add_disk(admin, node, path)
        await _report_new(admin, node, path)

    administer(config_path, work)


@disk.command()
@_disk_arguments
@click.option("--no-wait", is_flag=True, help="Return at once; the draining goes on.")
def drain(node: str, path: str, no_wait: bool, config_path: Path | None) -> None:
    """Move the copies on a disk to NODE's other disks, and put no new ones there."""
    from fom.operations.disks import set_draining, wait_until_drained

    async def work(admin: "Admin") -> None:
        await set_draining(admin, node, path, draining=True)
        if not no_wait:
            await wait_until_drained(admin, node, path)

    administer(config_path, work)
    click.echo(f"{path} on {node} is {'being drained' if no_wait else 'drained'}.")


@disk.command()
@_disk_arguments
def undrain(node: str, path: str, config_path: Path | None) -> None:
    """Let a disk take copies again."""
    from fom.operations.disks import set_draining

    administer(config_path, lambda admin: set_draining(admin, node, path, draining=False))
    click.echo(f"{path} on {node} takes copies again.")


@disk.command()
@_disk_arguments
@yes_option
def remove(node: str, path: str, yes: bool, config_path: Path | None) -> None:
    """Stop using a drained or failed disk. Its copies are made anew on the other disks."""
    from fom.operations.disks import remove_disk

    administer(config_path, lambda admin: remove_disk(admin, asking(yes), node, path))
    click.echo(f"{node} no longer uses {path}, which can be unmounted.")


@disk.command()
@_disk_arguments
@click.argument("new_path", required=False, callback=_on_node)
@yes_option
def replace(
    node: str, path: str, new_path: str | None, yes: bool, config_path: Path | None
) -> None:
    """Give the place of the disk at PATH to a new one.

    With NEW_PATH, this adds that disk, drains the old one if it works, and removes it. Without,
    the new disk is already mounted at PATH, and the old one's copies are made anew.
    """
    from fom.operations.disks import remove_disk, replace_disk

    async def work(admin: "Admin") -> None:
        if new_path is None or new_path == path:
            await remove_disk(admin, asking(yes), node, path, replacing=True)
        else:
            await replace_disk(admin, asking(yes), node, path, new_path)
            click.echo(f"{node} no longer uses {path}, which can be unmounted.")
        await _report_new(admin, node, new_path or path)

    administer(config_path, work)


async def _report_new(admin: "Admin", node: str, path: str) -> None:
    from fom.operations.disks import find_disk

    found = find_disk(await admin.status(), node, path)
    if not found.state.works:
        raise UserError(printable(f"{path} is {found.state.value}: {found.detail}; replace it"))
    click.echo(f"{node} keeps copies on {path}.")
    if found.shares_with:
        text = f"Warning: it is on the same file system as {found.shares_with}; is it mounted?"
        click.echo(printable(text), err=True)
