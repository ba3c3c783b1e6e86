"""The entry point. It loads only the command that was asked for, so that it starts fast."""

import gc
import importlib
import sys
from typing import NamedTuple

import click
from click.shell_completion import CompletionItem

from fom.base.errors import UserError, first_error


class ListedCommand(NamedTuple):
    """A command, defined under its own name in a module of `goldrush.cli.commands`."""

    module: str
    summary: str


COMMANDS = {
    "init": ListedCommand("init", "Write a new cluster's config and credentials."),
    "credential": ListedCommand("credential", "Issue, list, renew and revoke credentials."),
    "node": ListedCommand("node", "Run one node of the cluster."),
    "mount": ListedCommand("client.mount", "Mount a file volume."),
    "remount": ListedCommand("client.mount", "Hand a live mount to the installed version."),
    "watch": ListedCommand(
        "client.watch", "Print the changes under a directory, made on any mount."
    ),
    "attach": ListedCommand("client.attach", "Show a raw volume as a block device."),
    "detach": ListedCommand("client.attach", "Remove a raw volume's block device."),
    "volume": ListedCommand("volume", "Create, list, change, move and delete volumes."),
    "snapshot": ListedCommand("snapshot.command", "Take, restore, send and receive snapshots."),
    "quota": ListedCommand("quota", "Limit what a directory may hold."),
    "cluster": ListedCommand("cluster", "Drain, add, remove and replace nodes."),
    "disk": ListedCommand("disk", "List, add, drain, remove and replace the disks of a node."),
    "status": ListedCommand("monitoring.status", "Show the nodes and volumes."),
    "clients": ListedCommand("monitoring.activity", "List the mounts, or end one's session."),
    "locks": ListedCommand(
        "monitoring.activity", "List who holds a volume's locks, and who waits."
    ),
    "top": ListedCommand("monitoring.activity", "Show calls, bytes and latency live."),
    "doctor": ListedCommand("doctor", "Check this machine, and say how to fix what is wrong."),
    "events": ListedCommand(
        "monitoring.events", "Show the cluster's decisions, with their reasons."
    ),
    "drill": ListedCommand(
        "drill", "Run checked work while a fault happens, and report the pause."
    ),
    "scrub": ListedCommand("scrub", "Verify a volume's copies, and repair them."),
    "salvage": ListedCommand("salvage", "Rebuild a tree of files from one copy's objects alone."),
    "lab": ListedCommand("lab.command", "Run a whole cluster on this machine, and break it."),
    "availability": ListedCommand("availability.command", "Show measured availability."),
    "console": ListedCommand("monitoring.console", "Serve a web page that shows the cluster live."),
    "plan": ListedCommand("plan.command", "Predict the reliability of a layout."),
}


class LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        module = importlib.import_module(f"goldrush.cli.commands.{COMMANDS[cmd_name].module}")
        command: click.Command = getattr(module, cmd_name)
        return command

    def invoke(self, ctx: click.Context) -> object:
        try:
            return super().invoke(ctx)
        except click.UsageError as error:
            from goldrush.cli.common.suggestions import with_our_guess

            raise with_our_guess(error) from None

    def shell_complete(self, ctx: click.Context, incomplete: str) -> list[CompletionItem]:
        names = (name for name in COMMANDS if name.startswith(incomplete))
        commands = [CompletionItem(name, help=COMMANDS[name].summary) for name in names]
        return commands + click.Command.shell_complete(self, ctx, incomplete)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl([(name, listed.summary) for name, listed in COMMANDS.items()])


@click.group(cls=LazyGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="goldrush", message="goldrush %(version)s")
def goldrush() -> None:
    """A shared POSIX file system that survives the loss of any one machine.

    \b
    Examples:
      goldrush lab up /tmp/lab          # try it on this machine
      goldrush init alpha beta gamma    # set up three servers
    """


def main() -> None:
    # Most commands spend their short lives on imports, which leave no garbage to look for.
    gc.set_threshold(20_000)
    try:
        goldrush(prog_name="goldrush")
    except* UserError as group:
        print(f"goldrush: {first_error(group)}", file=sys.stderr)
        status = 1
    else:
        status = 0
    finally:
        gc.freeze()  # or the interpreter would go through every object as it ends
    sys.exit(status)


def mount_helper() -> None:
    """The entry point that `mount -t goldrush` runs: mount.goldrush VOLUME PATH [-o OPTIONS]"""
    sys.argv.insert(1, "mount")
    main()
