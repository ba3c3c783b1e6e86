"""Prints measured availability for people."""

from collections.abc import Mapping

import click

from goldrush.cli.figures import duration
from goldrush.cli.output import print_table
from goldrush.reliability.estimates import Estimate, nines
from goldrush.reliability.fleet import Fleet, Group
from goldrush.reliability.reports import CAUSES, Drop

_WHY = {
    Drop.SETTLING: "started in the system's first 28 days",
    Drop.NOT_POSITIVE: "had a length that was not positive",
    Drop.TOO_LONG: "spanned over 90 days",
    Drop.NEGATIVE_DOWNTIME: "had negative downtime",
    Drop.EXCESS_DOWNTIME: "had more downtime than time",
}


def show_fleet(fleet: Fleet) -> None:
    if groups := fleet.groups():
        _show_groups(groups)
        click.echo()
    else:
        click.echo("No delta is left to measure: a system needs two reports after its 28th day.")
    if fleet.product_share:
        click.echo(f"The product's share of downtime: {spell(fleet.product_share, 4)}")
    click.echo(f"Deltas: {fleet.deltas_kept} kept, {sum(fleet.deltas_dropped.values())} dropped")
    for reason, count in fleet.deltas_dropped.items():
        click.echo(f"{count:>7} {_WHY[reason]}")


def spell(estimate: Estimate, places: int = 10) -> str:
    error = "" if estimate.error is None else f" ± {estimate.error:.1e}"
    return f"{estimate.value:.{places}f}{error}"


def spell_nines(available: float) -> str:
    count = nines(available)
    return "no downtime" if count is None else f"{count:.2f}"


def _show_groups(groups: Mapping[str, Group]) -> None:
    each = groups.values()
    rows = [
        ["Systems", *(str(group.systems) for group in each)],
        ["Time in service", *(duration(group.total_seconds) for group in each)],
        ["Availability", *(spell(group.availability) for group in each)],
        ["  in nines", *(spell_nines(group.availability.value) for group in each)],
        ["Without power, operator", *(spell(group.without_power_and_operator) for group in each)],
    ]
    if known := [spell(group.discretionary) for group in each if group.discretionary]:
        rows.append(["Discretionary", *known])
    rows.append(["Downtime, seconds"])
    for cause in CAUSES:
        seconds = (f"{group.downtime_seconds[cause]:,.2f}".removesuffix(".00") for group in each)
        rows.append([f"  {cause.replace('_', ' ')}", *seconds])
    columns = [name.capitalize() for name in groups]
    print_table(["", *columns], rows, right=columns)
