"""`goldrush lab`: run a whole cluster on this machine, and break it."""

import shlex
from pathlib import Path

import click

from fom.base.units import parse_size
from goldrush.cli.commands.lab import partial_faults
from goldrush.cli.commands.lab.partial_faults import folder_argument
from goldrush.cli.common.output import json_option, print_json

_FAULTS = {
    "cut": "Pull a host's cable. A plain lab has none, and freezes the host instead.",
    "plug": "Plug a host's cable back in.",
    "kill": "Kill all of a host's processes at once.",
    "start": "Start a host's node or mount again.",
    "freeze": "Stop all of a host's processes where they are.",
    "thaw": "Let a frozen host run on.",
    "hang-disk": "Make a node's disk stop answering, until `heal`. Needs a lab with --disks.",
}


@click.group()
def lab() -> None:
    """Run a whole cluster on this machine, and break it.

    HOST is a node (n1, n2...), a mount's host (a, b), or whichever node is now the volume's
    `primary` or `mirror`, the failover `master`, or etcd's `leader`. A fault prints its name.

    \b
    Example:
      goldrush lab up /tmp/lab
      goldrush drill /tmp/lab/a /tmp/lab/b --fault 'goldrush lab kill /tmp/lab primary'
      goldrush lab down /tmp/lab
    """


@lab.command()
@folder_argument
@click.option("--nodes", type=int, metavar="N", help="How many nodes. Default: 3.")
@click.option("--cables", is_flag=True, help="A network for each host, and real etcd. Needs root.")
@click.option("--disks", metavar="SIZE", help="A disk for each node, which can hang. Needs root.")
@click.option("--no-encrypt", is_flag=True, help="Authenticate peers, but send data in the clear.")
@click.option(
    "--set",
    "settings",
    multiple=True,
    metavar="KEY=VALUE",
    help="A timing or a limit of the config, such as session=5s.",
)
@click.option(
    "-o", "options", multiple=True, metavar="OPTIONS", help="For both mounts, such as writeback."
)
@json_option
def up(
    folder: Path,
    nodes: int | None,
    cables: bool,
    disks: str | None,
    no_encrypt: bool,
    settings: tuple[str, ...],
    options: tuple[str, ...],
    as_json: bool,
) -> None:
    """Start a lab, with the volume `shared` mounted at DIR/a and DIR/b.

    On a used DIR it keeps the data and the settings, and undoes every fault.
    """
    from goldrush.lab import create, lifecycle
    from goldrush.lab.layout import MOUNT_HOSTS, VOLUME, Lab

    size = None if disks is None else parse_size(disks)
    mount_options = dict.fromkeys(MOUNT_HOSTS if options else (), ",".join(options))
    wishes = create.Wishes(nodes, cables, no_encrypt, settings, size, mount_options)
    made = lifecycle.up(Lab.at(folder), wishes)
    mounts = [str(made.folder / host) for host in MOUNT_HOSTS]
    if as_json:
        config = str(made.config_path)
        print_json({"nodes": made.nodes, "mounts": mounts, "config": config, "cables": made.cables})
        return
    click.echo(f"The volume {VOLUME} is mounted at {' and '.join(mounts)}.")
    click.echo(
        f"To see the nodes: goldrush lab exec {shlex.quote(str(folder))} a -- goldrush status"
    )


@lab.command()
@folder_argument
def down(folder: Path) -> None:
    """Stop a lab, whatever state it is in. Its data stays in DIR."""
    from goldrush.lab import lifecycle
    from goldrush.lab.layout import Lab

    lifecycle.down(Lab.at(folder))


@lab.command(name="exec", context_settings={"ignore_unknown_options": True})
@folder_argument
@click.argument("host")
@click.argument("command", nargs=-1, required=True, type=click.UNPROCESSED)
def exec_(folder: Path, host: str, command: tuple[str, ...]) -> None:
    """Run a command as one of a host's processes, with the administrator's config set.

    Put -- before the command. What it mounts is visible to all.
    """
    from goldrush.lab import hosts, roles
    from goldrush.lab.layout import Lab

    place = Lab.at(folder)
    hosts.become(place, roles.resolve(place, host), command)


@lab.command()
@folder_argument
@click.argument("host")
def which(folder: Path, host: str) -> None:
    """Print the name of the host that has a role just now."""
    from goldrush.lab import roles
    from goldrush.lab.layout import Lab

    click.echo(roles.resolve(Lab.at(folder), host))


@lab.command()
@folder_argument
@click.argument("host")
def lead(folder: Path, host: str) -> None:
    """Make a node etcd's leader, in a lab with cables."""
    from goldrush.lab import roles
    from goldrush.lab.layout import Lab

    place = Lab.at(folder)
    name = roles.resolve(place, host)
    roles.move_leader(place, name)
    click.echo(name)


def _add_fault(fault: str, summary: str) -> None:
    @lab.command(name=fault, help=summary)
    @folder_argument
    @click.argument("host")
    def command(folder: Path, host: str) -> None:
        from goldrush.lab import faults, roles
        from goldrush.lab.layout import Lab

        place = Lab.at(folder)
        name = roles.resolve(place, host)
        getattr(faults, fault.replace("-", "_"))(place, name)
        click.echo(name)


for _fault, _summary in _FAULTS.items():
    _add_fault(_fault, _summary)
for _command in partial_faults.COMMANDS:
    lab.add_command(_command)
