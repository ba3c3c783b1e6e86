"""`goldrush scrub`: verify a volume's copies while it serves, and repair them."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import click

from fom.base.errors import UserError
from fom.base.units import format_size, in_units, parse_size
from goldrush.cli.common.admin import administer
from goldrush.cli.common.options import config_option
from goldrush.cli.common.output import json_option, print_json, print_table, printable
from goldrush.protocol.scrub import DEFAULT_RATE, MIN_RATE, ScrubReport

if TYPE_CHECKING:
    from fom.client.admin import Admin

MAX_RATE = 1 << 40


@click.command()
@click.argument("volume")
@click.option(
    "--rate",
    metavar="SIZE",
    help=f"The most to read from each copy in a second. Default: {format_size(DEFAULT_RATE)}.",
)
@config_option
@json_option
def scrub(volume: str, rate: str | None, config_path: Path | None, as_json: bool) -> None:
    """Read and compare all copies of VOLUME, check its tree, and repair what can be repaired.

    The volume serves meanwhile. Exits 1 if damage remains, or a copy could not be checked.
    """
    per_second = DEFAULT_RATE if rate is None else parse_size(rate)
    if not MIN_RATE <= per_second <= MAX_RATE:
        raise UserError(
            f"--rate {printable(rate or '')} is out of range; "
            f"give a size from {format_size(MIN_RATE)} to {format_size(MAX_RATE)}"
        )
    report = _scrub(volume, per_second, config_path)
    if as_json:
        _print_json(volume, report)
    else:
        _print_text(volume, report)
    sys.exit(0 if report.is_clean else 1)


def _scrub(volume: str, rate: int, config_path: Path | None) -> ScrubReport:
    import trio

    from fom.base.identity import Role
    from fom.config import load_config
    from fom.machine.linux.machine import real_machine
    from fom.rpc.dialer import Dialer
    from goldrush.om.scrub.client import scrub_volume

    config = load_config(config_path)
    machine = real_machine(config.credential(Role.ADMIN), encrypt=config.encrypt)

    async def work(admin: "Admin") -> ScrubReport:
        async with trio.open_nursery() as nursery:
            with _progress_bar() as show:
                report = await scrub_volume(admin, Dialer(machine, nursery), volume, rate, show)
            nursery.cancel_scope.cancel()
        return report

    return administer(config_path, work)


@contextmanager
def _progress_bar() -> Iterator[Callable[[ScrubReport], None]]:
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("connecting", total=1.0)
        yield lambda report: bar.update(task, description=report.stage, completed=report.share)


def _print_json(volume: str, report: ScrubReport) -> None:
    from msgspec.structs import asdict

    results = {k: v for k, v in asdict(report).items() if k not in ("finished", "stage", "share")}
    print_json({"volume": volume, "clean": report.is_clean, **results})


def _print_text(volume: str, report: ScrubReport) -> None:
    lines = [f"{volume}: read {in_units(report.read_bytes)} on {', '.join(report.checked)}."]
    if report.restarts:
        lines.append("The primary changed, so the scrub began again; `goldrush events` says why.")
    if report.repaired_blocks:
        lines.append(f"Blocks repaired from another copy: {report.repaired_blocks}.")
    if report.repaired_other:
        lines.append(f"Attributes pages and journals repaired: {report.repaired_other}.")
    lines += [f"The copy on {node} was made afresh." for node in report.recopied]
    lines += [f"The copy on {n} was not checked: {why}." for n, why in report.unchecked.items()]
    if not report.damage_count:
        lines.append("No damage remains." if report.is_clean else "The others have no damage.")
    for line in lines:
        click.echo(printable(line))
    if report.repaired_tree:
        repairs = [(f.path, f.what) for f in report.tree_repairs]
        print_table(["Path", "What"], repairs, title=f"Repairs to the tree: {report.repaired_tree}")
    if report.damage_count:
        title = f"Damage that remains: {report.damage_count}"
        print_table(["Path", "What"], [(f.path, f.what) for f in report.damage], title=title)
        if report.unchecked:
            click.echo(
                "A copy that was not checked may still have this data. Leave these files as they "
                f"are, bring back {', '.join(report.unchecked)}, and scrub again."
            )
        else:
            click.echo("Restore these files from a backup, or delete them.")
