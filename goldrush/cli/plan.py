"""`goldrush plan`: predict the reliability of a layout."""

from pathlib import Path
from typing import TYPE_CHECKING

import click
import msgspec

from fom.errors import UserError
from goldrush.cli.figures import YEAR_HOURS, amount, plot_option, refusing
from goldrush.cli.output import json_option, print_json, print_table
from goldrush.reliability.fuzzy import Fuzzy
from goldrush.reliability.metadata import Holders, hours_to_loss

if TYPE_CHECKING:
    from goldrush.reliability.array import Forecast

PLOT_STEPS = 200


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
    from fom.text import read_text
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
    """Mean time until every copy of a file's metadata, and every attributes page, is lost."""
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
