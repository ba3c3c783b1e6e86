"""`goldrush availability`: show measured availability."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import click

from fom.errors import UserError
from goldrush.cli.availability_tables import show_fleet
from goldrush.cli.figures import plot_option, refusing
from goldrush.cli.output import json_option, print_json
from goldrush.reliability.checks import within
from goldrush.reliability.estimates import Estimate
from goldrush.reliability.fleet import analyse
from goldrush.reliability.reports import Report

MAX_REPORT_BYTES = 256 << 20


@click.command()
@click.argument("files", metavar="[FILE]...", nargs=-1, type=click.Path(path_type=Path))
@click.option("--reports", is_flag=True, help="Analyse the report FILEs of a fleet.")
@click.option("--product-share", type=float, metavar="P", help="The product's share of downtime.")
@click.option("--product-share-error", type=float, metavar="E", help="Its standard error.")
@click.option("--seed", type=click.IntRange(0), default=0, metavar="N", help="For the bootstrap.")
@json_option
@plot_option
def availability(
    files: tuple[Path, ...],
    reports: bool,
    product_share: float | None,
    product_share_error: float | None,
    seed: int,
    as_json: bool,
    plot: Path | None,
) -> None:
    """Show measured availability."""
    if not (reports and files):
        raise UserError("--reports and its files go together; write --reports FILE...")
    fleet = analyse(_read(files), _share(product_share, product_share_error), seed)
    if plot:
        from goldrush.plots.measured import plot_availability

        plot_availability(plot, fleet.groups())
    if as_json:
        print_json(fleet)
    else:
        show_fleet(fleet)


def _share(value: float | None, error: float | None) -> Estimate | None:
    if value is None:
        if error is not None:
            raise UserError("--product-share-error needs the share itself; add --product-share")
        return None
    with refusing():
        within("--product-share", value, 0, 1)
        within("--product-share-error", error or 0, 0, 1)
    return Estimate(value, error or 0.0)


def _read(files: Sequence[Path]) -> Iterator[Report]:
    from fom.text import read_text
    from goldrush.reliability.report_file import parse_reports

    seen: set[Path] = set()
    for file in files:
        text = read_text(file, limit=MAX_REPORT_BYTES)
        if file.resolve() in seen:
            raise UserError(f"{file} is named twice, so it would count twice; name it once")
        seen.add(file.resolve())
        with refusing(file):
            yield from parse_reports(text)
