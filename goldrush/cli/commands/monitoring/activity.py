"""`goldrush clients`, `locks` and `top`: who is doing what."""

import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import click
import msgspec

from fom.base.errors import UserError
from goldrush.cli.common.admin import administer
from goldrush.cli.common.options import config_option
from goldrush.cli.common.output import (
    json_option,
    print_json,
    print_table,
    printable,
    table_of,
    terminal,
)
from goldrush.cli.common.suggestions import no_such_volume
from goldrush.protocol.activity import MAX_FILES_LISTED, MAX_WINDOW_SECONDS, Observe

if TYPE_CHECKING:
    from rich.console import RenderableType

    from fom.client.admin import Admin
    from fom.model.status import ServiceStatus, Status
    from goldrush.reports.activity import Activities
    from goldrush.reports.tables import Table

RATE_SECONDS = 1.0
SHORTEST_INTERVAL = 0.1
NARROW_COLUMNS = ("Path", "Credential", "Version", "State")  # `top` leaves these to `clients`


class _ListByDefault(click.Group):
    default_command = "list"

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        if not args or args[0] not in (*self.commands, *ctx.help_option_names):
            args = [self.default_command, *args]
        return super().parse_args(ctx, args)


@click.group(cls=_ListByDefault, subcommand_metavar="[VOLUME] | COMMAND [ARGS]...")
def clients() -> None:
    """List the mounts of VOLUME or of all volumes, or end one's session.

    \b
    Examples:
      goldrush clients
      goldrush clients shared --json
      goldrush clients evict shared 5f0c93aa
    """


@clients.command(name="list")
@click.argument("volume", required=False)
@config_option
@json_option
def list_(volume: str | None, config_path: Path | None, as_json: bool) -> None:
    """List mounts, with their locks and their rates over one second. This is the default."""
    from goldrush.reports.tables import clients_table

    activities = _observe(config_path, volume, Observe(RATE_SECONDS))
    if as_json:
        found = [
            {"volume": name, **msgspec.structs.asdict(client)}
            for name, activity in activities.found.items()
            for client in activity.clients
        ]
        print_json({"clients": found, "unanswered": activities.troubles})
    else:
        _print(clients_table(activities.found))
        for name, why in activities.troubles.items():
            click.echo(printable(f"Warning: the mounts of {name} are not known: {why}."), err=True)


@clients.command()
@click.argument("words", nargs=-1, required=True, metavar="[VOLUME] CLIENT")
@config_option
def evict(words: tuple[str, ...], config_path: Path | None) -> None:
    """End a mount's session now, as if it had expired. CLIENT is its id, or its host.

    Its locks go to whoever waits for them. If the mount still runs, its programs get errors on the
    files that they had locked, and it begins a new session. To keep it out, revoke its credential.
    """
    from goldrush.reports import activity

    if len(words) > 2:
        raise click.UsageError("give one CLIENT, and perhaps its VOLUME before it")

    async def work(admin: "Admin") -> None:
        activities = await activity.observe(
            admin, Observe(0), _only(words[0] if words[1:] else None)
        )
        volume, client = activity.find_client(activities, words[-1])
        (found,) = (each for each in activities.found[volume].clients if each.id == client)
        await activity.evict(admin, volume, client)
        text = f"The session of the mount of {volume} on {found.host} has ended."
        click.echo(printable(text))

    administer(config_path, work)


@click.command()
@click.argument("volume")
@config_option
@json_option
def locks(volume: str, config_path: Path | None, as_json: bool) -> None:
    """List who holds the locks on VOLUME's files and who waits, by path, host and process.

    Files with waiters come first, and each one's waiters are in their order of arrival.
    """
    from goldrush.reports.tables import locks_table

    activity = _observe(config_path, volume, Observe(0, locks=True)).found[volume]
    if as_json:
        print_json({"volume": volume, "locks": activity.locks, "more": activity.more_locks})
    else:
        _print(locks_table(activity))


@click.command()
@click.argument("volume", required=False)
@click.option("--interval", default="2s", show_default=True, metavar="SECONDS", help="Per update.")
@click.option("--count", type=click.IntRange(1), metavar="N", help="Stop after N updates.")
@click.option(
    "--rows", type=click.IntRange(1, MAX_FILES_LISTED), default=10, metavar="N", help="Per table."
)
@config_option
@json_option
def top(
    volume: str | None,
    interval: str,
    count: int | None,
    rows: int,
    config_path: Path | None,
    as_json: bool,
) -> None:
    """Show calls, bytes and latency by volume, client and file, live, until interrupted.

    Into a pipe it prints one update, unless --count says more. With --json each is one line.

    \b
    Examples:
      goldrush top
      goldrush top shared --interval 10s --count 6 --json
    """
    import itertools
    from contextlib import nullcontext

    import trio
    from rich.live import Live

    from fom.base.units import parse_duration
    from goldrush.reports.activity import PATIENCE_SECONDS, observe

    seconds = parse_duration(interval)
    if not SHORTEST_INTERVAL <= seconds <= MAX_WINDOW_SECONDS:
        raise UserError(f"--interval is out of range; give 100ms to {MAX_WINDOW_SECONDS:g}s")
    is_live = sys.stdout.isatty() and not as_json
    if count is None and not sys.stdout.isatty():
        count = 1
    chosen, patience = _only(volume, mounted=True), PATIENCE_SECONDS if count == 1 else 0

    async def work(admin: "Admin") -> None:
        with Live("Measuring…", auto_refresh=False) if is_live else nullcontext() as live:
            for _ in itertools.islice(itertools.count(), count):
                next_at = trio.current_time() + seconds
                activities = await observe(admin, Observe(seconds, rows), chosen, patience)
                if live is not None:
                    live.update(_screen(activities, rows), refresh=True)
                elif as_json:
                    click.echo(msgspec.json.encode(_top_report(activities)))
                else:
                    terminal().print(_screen(activities, rows))
                await trio.sleep_until(next_at)

    administer(config_path, work)


def _top_report(activities: "Activities") -> object:
    volumes = [
        {"name": name, "rates": each.rates, "clients": each.clients, "files": each.files}
        for name, each in activities.found.items()
    ]
    return {"volumes": volumes, "unanswered": activities.troubles}


def _screen(activities: "Activities", rows: int) -> "RenderableType":
    from rich.console import Group
    from rich.text import Text

    from goldrush.reports.tables import clients_table, files_table, volumes_table

    found = activities.found
    parts: list[RenderableType] = []
    narrow = clients_table(found).without(*NARROW_COLUMNS, "Locks")
    for table in (volumes_table(found), narrow, files_table(found)):
        shown = table_of(table.columns, table.rows[:rows], table.right)
        parts += [Text(table.title, "bold"), shown if table.rows else Text(table.nothing), Text()]
    parts += [
        Text(printable(f"{name}: {why}."), "red") for name, why in activities.troubles.items()
    ]
    return Group(*parts)


def _only(
    volume: str | None, *, mounted: bool = False
) -> Callable[["Status"], Sequence["ServiceStatus"]]:
    """Choose one volume, or else all of them, or all that a mount is following."""
    from goldrush.reports.activity import volumes_in

    def choose(status: "Status") -> list["ServiceStatus"]:
        volumes = {each.service.name: each for each in volumes_in(status)}
        if volume is None:
            return [each for each in volumes.values() if each.clients or not mounted]
        if volume not in volumes:
            if status.master is None or volume in status.unrecorded:
                raise UserError(f"{volume[:100]!r} cannot be found now; see `goldrush status`")
            raise UserError(no_such_volume(volume, volumes))
        return [volumes[volume]]

    return choose


def _observe(config_path: Path | None, volume: str | None, question: Observe) -> "Activities":
    from goldrush.reports.activity import observe

    activities = administer(config_path, lambda admin: observe(admin, question, _only(volume)))
    if volume is not None and volume in activities.troubles:
        why = printable(activities.troubles[volume])
        raise UserError(f"cannot ask {volume}: {why}")
    return activities


def _print(table: "Table") -> None:
    if table.rows:
        print_table(table.columns, table.rows, right=table.right)
    if text := table.note if table.rows else table.nothing:
        click.echo(text)
