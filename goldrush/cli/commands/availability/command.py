"""`goldrush availability`: show measured availability, of this cluster or of a fleet."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from fom.base.errors import UserError
from fom.base.units import parse_duration
from fom.ledger.records import Blame
from goldrush.cli.common.admin import administer
from goldrush.cli.common.figures import plot_option, refusing
from goldrush.cli.common.options import config_option
from goldrush.cli.common.output import json_option, print_json, printable
from goldrush.reliability.checks import within
from goldrush.reliability.estimates import Estimate

if TYPE_CHECKING:
    from fom.client.admin import Admin
    from fom.ledger.statement import Correction, Statement

MAX_PLOTTED = 16
_FILE = click.Path(path_type=Path)
_CAUSE = click.Choice([blame.value for blame in Blame], case_sensitive=False)


@click.command()
@click.argument("files", metavar="[FILE]...", nargs=-1, type=_FILE)
@click.option("--reports", is_flag=True, help="Analyse a fleet's report FILEs, with no cluster.")
@click.option("--volume", metavar="NAME", help="Only this volume.")
@click.option(
    "--last", type=click.IntRange(0), default=20, metavar="N", help="Outages to list: 20."
)
@click.option("--export", type=_FILE, metavar="FILE", help="Append a report for each volume.")
@click.option("--outage", type=click.IntRange(1, 2**62), metavar="N", help="Change this outage:")
@click.option("--cause", type=_CAUSE, help="its true cause;")
@click.option("--waiting", metavar="TIME", help="how much of it was spent waiting for parts;")
@click.option("--deferred", metavar="TIME", help="for how much of it the repair was put off;")
@click.option("--note", metavar="TEXT", help="and why.")
@click.option("--product-share", type=float, metavar="P", help="The product's share of downtime.")
@click.option("--product-share-error", type=float, metavar="E", help="Its standard error.")
@click.option("--marks", is_flag=True, help="With --reports: take that share from this cluster.")
@click.option("--seed", type=click.IntRange(0), default=0, metavar="N", help="For the bootstrap.")
@config_option
@json_option
@plot_option
def availability(
    files: tuple[Path, ...],
    reports: bool,
    volume: str | None,
    last: int,
    export: Path | None,
    product_share: float | None,
    product_share_error: float | None,
    marks: bool,
    seed: int,
    config_path: Path | None,
    as_json: bool,
    plot: Path | None,
    **change: Any,
) -> None:
    """Show each volume's availability, its downtime by cause, and its outages.

    Planned downtime is shown apart, and does not lower availability.

    \b
    Examples:
      goldrush availability --volume shared
      goldrush availability --volume shared --outage 3 --cause power
      goldrush availability --reports site1.csv site2.csv
    """
    if reports != bool(files):
        raise UserError("--reports and its files go together; write --reports FILE...")
    share = _share(product_share, product_share_error)
    correction = _correction(volume, **change)
    if marks and (share or not reports):
        raise UserError("--marks goes with --reports, in place of --product-share; leave it out")
    if not reports:
        statement = _fetch(config_path, volume, correction)
        _ledger(statement, share, seed, last, as_json, plot)
        if export is not None:
            _export(statement, export, config_path)
    elif volume or export:
        raise UserError("--volume and --export are for a cluster; leave them out with --reports")
    else:
        _fleet(files, _marked(config_path, seed) if marks else share, seed, as_json, plot)


def _share(value: float | None, error: float | None) -> Estimate | None:
    if value is None:
        if error is not None:
            raise UserError("--product-share-error needs the share itself; add --product-share")
        return None
    with refusing():
        within("--product-share", value, 0, 1)
        within("--product-share-error", error or 0, 0, 1)
    return Estimate(value, error or 0.0)


def _correction(
    volume: str | None,
    outage: int | None,
    cause: str | None,
    waiting: str | None,
    deferred: str | None,
    note: str | None,
) -> "Correction | None":
    changes = any(each is not None for each in (cause, waiting, deferred, note))
    if outage is None and not changes:
        return None
    if volume is None or outage is None or not changes:
        raise UserError(
            "changing an outage takes --volume NAME, --outage N, and one of --cause, --waiting, "
            "--deferred and --note; add what is missing"
        )
    from fom.ledger.statement import Correction

    times = [
        None if each is None else parse_duration(each, may_be_months=True)
        for each in (waiting, deferred)
    ]
    blame = None if cause is None else Blame(cause)
    return Correction(
        printable(volume), outage, blame, times[0], times[1], note and printable(note)
    )


def _fetch(
    config_path: Path | None, volume: str | None, correction: "Correction | None"
) -> "Statement":
    from fom.ledger.statement import MAX_LINES

    async def work(admin: "Admin") -> "Statement":
        if correction is not None:
            await admin.correct(correction)
        return await admin.ledger(volume and printable(volume), MAX_LINES)

    return administer(config_path, work)


def _marked(config_path: Path | None, seed: int) -> Estimate:
    from goldrush.reports.ledger import marked_share

    statement = _fetch(config_path, None, None)
    share = marked_share((line.outage for line in statement.lines), statement.now, seed)
    if share is None:
        raise UserError(
            "no outage that the product may have caused has waiting or deferred time; mark one "
            "with --outage whose cause is not power, operator or planned, or give --product-share"
        )
    return share


def _ledger(
    statement: "Statement",
    share: Estimate | None,
    seed: int,
    last: int,
    as_json: bool,
    plot: Path | None,
) -> None:
    from goldrush.cli.commands.availability.tables import show_ledger
    from goldrush.plots.measured import plot_availability
    from goldrush.reports.ledger import ledger_report

    report = ledger_report(statement, share, seed)
    del report.outages[: max(0, len(report.outages) - last)]
    if plot:
        worst = sorted(report.volumes, key=lambda each: each.availability)[:MAX_PLOTTED]
        plot_availability(plot, {each.name: each.as_group() for each in worst})
    (print_json if as_json else show_ledger)(report)


def _export(statement: "Statement", path: Path, config_path: Path | None) -> None:
    from importlib.metadata import version

    from fom.config import load_config
    from goldrush.cli.commands.availability.report_files import append_reports
    from goldrush.reports.ledger import ledger_report

    key = version("goldrush"), load_config(config_path).cluster_id
    append_reports(path, [each.as_report(*key) for each in ledger_report(statement).volumes])


def _fleet(
    files: tuple[Path, ...], share: Estimate | None, seed: int, as_json: bool, plot: Path | None
) -> None:
    from goldrush.cli.commands.availability.report_files import read_reports
    from goldrush.cli.commands.availability.tables import show_fleet
    from goldrush.plots.measured import plot_availability
    from goldrush.reliability.fleet import analyse

    fleet = analyse(read_reports(files), share, seed)
    if plot:
        plot_availability(plot, fleet.groups())
    (print_json if as_json else show_fleet)(fleet)
