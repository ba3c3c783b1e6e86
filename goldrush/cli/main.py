"""The entry point. It loads only the command that was asked for, so that it starts fast."""

import importlib
import sys
from typing import NamedTuple

import click
from click.shell_completion import CompletionItem

from fom.errors import UserError


class Listed(NamedTuple):
    """A command, defined under its own name in a module of this package."""

    module: str
    summary: str


COMMANDS = {
    "init": Listed("init", "Write a new cluster's config and credentials."),
    "credential": Listed("credential", "Issue, list, renew and revoke credentials."),
    "node": Listed("node", "Run one node of the cluster."),
    "mount": Listed("mount", "Mount a file volume."),
    "attach": Listed("attach", "Show a raw volume as a block device."),
    "detach": Listed("attach", "Remove a raw volume's block device."),
    "volume": Listed("volume", "Create, list, change, move and delete volumes."),
    "cluster": Listed("cluster", "Drain, add, remove and replace nodes."),
    "status": Listed("status", "Show the nodes and volumes."),
    "doctor": Listed("doctor", "Check this machine, and say how to fix what is wrong."),
    "events": Listed("events", "Show the cluster's decisions, with their reasons."),
    "drill": Listed("drill", "Run checked work while a fault happens, and report the pause."),
    "scrub": Listed("scrub", "Verify a volume's copies, and repair them."),
    "salvage": Listed("salvage", "Rebuild a tree of files from one copy's objects alone."),
    "lab": Listed("lab", "Run a whole cluster on this machine, and break it."),
    "availability": Listed("availability", "Show measured availability."),
    "console": Listed("console", "Serve a web page that shows the cluster live."),
    "plan": Listed("plan", "Predict the reliability of a layout."),
}


class LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        module = importlib.import_module(f"goldrush.cli.{COMMANDS[cmd_name].module}")
        command: click.Command = getattr(module, cmd_name)
        return command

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
    try:
        goldrush(prog_name="goldrush")
    except* UserError as group:
        error: BaseException = group
        while isinstance(error, BaseExceptionGroup):
            error = error.exceptions[0]
        print(f"goldrush: {error}", file=sys.stderr)
        status = 1
    else:
        status = 0
    sys.exit(status)
