"""`goldrush plan`: predict the reliability of a layout."""

from pathlib import Path
from typing import TYPE_CHECKING

import click
import msgspec

from fom.base.errors import UserError
from goldrush.cli.common.admin import administer
from goldrush.cli.common.figures import amount, duration, plot_option, refusing
from goldrush.cli.common.options import config_option
from goldrush.cli.common.output import Command, json_option, print_json, print_table
from goldrush.reliability.copies import YEAR_HOURS
from goldrush.reliability.fuzzy import Fuzzy
from goldrush.reliability.metadata import Holders, hours_to_loss

if TYPE_CHECKING:
    from fom.client.admin import Admin
    from fom.ledger.statement import Statement
    from fom.model.status import Status
    from goldrush.cli.commands.plan.cluster_plan import ClusterPlan
    from goldrush.reliability.array import Forecast

PLOT_STEPS = 200
NAMES_SHOWN = 4
INPUTS = {
    "node_mttf": "Time between failures of a node",
    "node_mttr": "Time until a failed node is back",
    "pause": "Pause in a failover",
    "catch_up": "Time for a copy to catch up",
    "disk_mttf": "Life of a node's disk",
    "rebuild": "Time to rebuild a copy",
    "remirror": "Wait before rebuilding on a spare node",
    "new_disk": "Wait for a new disk, with no spare node",
}


class MetadataPlan(msgspec.Struct):
    copies: Holders
    pages: Holders
    mttml_hours: float
    mttml_years: float


@click.group()
def plan() -> None:
    """Predict the reliability of a layout."""


@plan.command()
@click.argument("file", type=click.Path(path_type=Path))
@click.option(
    "--profile",
    "own",
    multiple=True,
    metavar="NAME=IOPS",
    help="Also count users who each need this many IOPS: one number, or five with commas.",
)
@click.option(
    "--steps", default=5, show_default=True, metavar="N", help="Divide the life span into N parts."
)
@json_option
@plot_option
def array(file: Path, own: tuple[str, ...], steps: int, as_json: bool, plot: Path | None) -> None:
    """Reliability, IOPS and users served over the life of a disk array.

    FILE is TOML, with layout (raid1 or raid5), disks, group, life_hours, failures_per_hour,
    repairs_per_hour, read_share, rebuild_slowdown, seek_seconds, rotation_seconds, block_bytes and
    bytes_per_second. Each of the last eight is one number, or five for an uncertain one: its values
    at membership 0, 0.5, 1, 0.5 and 0.
    """
    from fom.base.text import read_text
    from goldrush.reliability.array import PROFILES, forecast
    from goldrush.reliability.array_file import parse_array

    with refusing(file):
        model, listed = parse_array(read_text(file))
    profiles = PROFILES | listed | dict(map(_profile, own))
    with refusing():
        result = forecast(model, profiles, steps)
    if plot:
        from goldrush.plots.models import plot_array

        plot_array(plot, forecast(model, profiles, PLOT_STEPS))
    if as_json:
        print_json(result)
    else:
        _show_array(result)
    for warning in result.warnings:
        click.echo(f"Warning: {warning}.", err=True)


@plan.command()
@click.option("--copies", type=int, required=True, metavar="P", help="Copies of the metadata.")
@click.option("--pages", type=int, required=True, metavar="Q", help="Copies of attributes pages.")
@click.option("--mttf", type=float, required=True, metavar="HOURS", help="Mean life of a copy.")
@click.option("--mttr", type=float, required=True, metavar="HOURS", help="Mean time to repair one.")
@click.option("--page-mttf", type=float, metavar="HOURS", help="For a page, if not as --mttf.")
@click.option("--page-mttr", type=float, metavar="HOURS", help="For a page, if not as --mttr.")
@json_option
@plot_option
def metadata(
    copies: int,
    pages: int,
    mttf: float,
    mttr: float,
    page_mttf: float | None,
    page_mttr: float | None,
    as_json: bool,
    plot: Path | None,
) -> None:
    """Mean time until every copy of a file's metadata, and every attributes page, is lost.

    \b
    Example:
      goldrush plan metadata --copies 3 --pages 2 --mttf 20000 --mttr 24
    """
    main = Holders(copies, mttf, mttr)
    spare = Holders(
        pages, mttf if page_mttf is None else page_mttf, mttr if page_mttr is None else page_mttr
    )
    with refusing():
        hours = float(hours_to_loss(main, spare))
    if plot:
        from goldrush.plots.models import plot_metadata

        plot_metadata(plot, main, spare)
    if as_json:
        print_json(MetadataPlan(main, spare, hours, hours / YEAR_HOURS))
        return
    columns = ["Held in", "Count", "MTTF, hours", "MTTR, hours"]
    rows = [
        [name, each.count, amount(each.mttf_hours), amount(each.mttr_hours)]
        for name, each in (("copies", main), ("attributes pages", spare))
    ]
    print_table(columns, rows, right=columns[1:])
    years = amount(hours / YEAR_HOURS)
    click.echo(f"\nMean time to metadata loss: {hours:,.10g} hours ({years} years)")


def _input_options(command: Command) -> Command:
    for name, meaning in reversed(INPUTS.items()):
        flag = f"--{name.replace('_', '-')}"
        command = click.option(flag, type=float, metavar="HOURS", help=f"{meaning}.")(command)
    return command


@plan.command()
@_input_options
@config_option
@json_option
@plot_option
def cluster(
    config_path: Path | None, as_json: bool, plot: Path | None, **hours: float | None
) -> None:
    """Compare 1, 2 and 3 copies on the running cluster.

    Each input is measured, once the cluster has seen it happen, and assumed until then. The options
    replace either.
    """
    from fom.config import load_config
    from goldrush.cli.commands.plan.cluster_plan import cluster_plan
    from goldrush.reliability.checks import within

    async def look(admin: "Admin") -> "tuple[Status, Statement]":
        return await admin.status(), await admin.ledger()

    given = {name: value for name, value in hours.items() if value is not None}
    with refusing():
        for name, value in given.items():
            within(f"--{name.replace('_', '-')}", value, 1e-6, 1e10)
    status, statement = administer(config_path, look)
    with refusing():
        result = cluster_plan(load_config(config_path), status, statement, given)
    if plot:
        from goldrush.plots.models import plot_copies

        plot_copies(plot, {o.copies: result.times(o.copies) for o in result.options}, result.voters)
    (print_json if as_json else _show_cluster)(result)


def _show_cluster(result: "ClusterPlan") -> None:
    rows = [
        [INPUTS[name], duration(each.hours * 3600), each.source.value, each.basis]
        for name, each in result.inputs.items()
    ]
    print_table(["Input", "Mean", "Source", "Basis"], rows, right=["Mean"])
    click.echo()
    columns = ["Copies", "Availability", "Down a year", "Time to data loss", "Loss in 5 years"]
    rows = []
    for option in result.options:
        names, more = option.volumes[:NAMES_SHOWN], len(option.volumes) - NAMES_SHOWN
        listed = ", ".join(names) + f" and {more} more" * (more > 0)
        rows.append(
            [
                str(option.copies),
                f"{option.availability:.9f}",
                duration(option.downtime_seconds_a_year),
                duration(option.mttdl_hours * 3600),
                f"{option.loss_in_five_years:.2g}",
                listed if option.fits else f"needs {option.copies} nodes that store data",
            ]
        )
    print_table([*columns, "Volumes"], rows, right=columns)
    click.echo("\nFailures are taken to be independent: shared power or switches make it worse.")


def _profile(text: str) -> tuple[str, Fuzzy]:
    name, _, numbers = text.rpartition("=")
    try:
        values = [float(each) for each in numbers.split(",")]
    except ValueError:
        values = []
    if len(values) not in (1, len(Fuzzy._fields)):
        raise UserError(f"--profile {text!r} is not NAME=IOPS; write it like --profile mine=0.8")
    return name or "own", Fuzzy(*values) if len(values) > 1 else Fuzzy.crisp(values[0])


def _show_array(result: "Forecast") -> None:
    model, line = result.array, result.timeline
    measures = {
        "Reliability": [moment.reliability for moment in line],
        "IOPS": [moment.iops for moment in line],
        "Cumulative IOPS-hours": [moment.cumulative_iops_hours for moment in line],
        **{f"Users, {name}": [moment.users[name] for moment in line] for name in line[0].users},
    }
    rows = [["MTTF, hours", "", *map(amount, result.mttf_hours)]]
    for name, values in measures.items():
        spell = "{:.5g}".format if name == "Reliability" else amount
        for moment, value in zip(line, values, strict=True):
            rows.append(
                [name if moment is line[0] else "", amount(moment.hours), *map(spell, value)]
            )
    columns = ["Measure", "At hour", "Lowest", "Low", "Central", "High", "Highest"]
    title = f"{model.layout.upper()}: {model.disks:,} disks in groups of {model.group}"
    print_table(columns, rows, title=title, right=columns[1:])
