"""Prints measured availability for people."""

from collections.abc import Mapping

import click

from goldrush.cli.common.figures import duration
from goldrush.cli.common.output import print_table
from goldrush.reliability.estimates import Estimate, nines
from goldrush.reliability.fleet import Fleet, Group
from goldrush.reliability.reports import CAUSES, Drop
from goldrush.reports.ledger import LedgerReport, OutageReport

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


def show_ledger(report: LedgerReport) -> None:
    if not (volumes := report.volumes):
        click.echo("There are no volumes; make one with `goldrush volume create NAME`.")
        return
    columns = {
        "Volume": [each.name for each in volumes],
        "In service": [duration(each.total_seconds) for each in volumes],
        "Availability": [f"{each.availability:.8f}" for each in volumes],
        "Nines": [spell_nines(each.availability) for each in volumes],
        "No power, operator": [f"{each.without_power_and_operator:.8f}" for each in volumes],
    }
    if any(each.discretionary for each in volumes):
        columns["Discretionary"] = [
            spell(each.discretionary or Estimate(each.without_power_and_operator, None), 8)
            for each in volumes
        ]
    _print_columns(columns)
    click.echo()
    seconds = {
        **{_words(cause): [each.downtime_seconds[cause] for each in volumes] for cause in CAUSES},
        "Of it waiting": [each.waiting_seconds for each in volumes],
        "Of it deferred": [each.deferred_seconds for each in volumes],
        "Planned, apart": [each.planned_seconds for each in volumes],
    }
    if spent := {name: [*map(duration, each)] for name, each in seconds.items() if any(each)}:
        _print_columns({"Downtime of": columns["Volume"], **spent})
        click.echo()
    if report.outages:
        headings = ["Volume", "Outage", "Began (UTC)", "Length", "Cause", "Evidence"]
        print_table(headings, map(_outage_row, report.outages), right=["Outage", "Length"])
    elif not any(each.outages for each in volumes):
        click.echo("There has been no outage.")


def _outage_row(outage: OutageReport) -> list[object]:
    marks = {"waiting": outage.waiting_seconds, "deferred": outage.deferred_seconds}
    remarks = [f"{duration(seconds)} {name}" for name, seconds in marks.items() if seconds]
    return [
        outage.volume,
        outage.number,
        f"{outage.began:%Y-%m-%d %H:%M:%S}",
        duration(outage.seconds) + " so far" * outage.ongoing,
        outage.cause.value.replace("_", " ") + " (corrected)" * outage.corrected,
        "; ".join(filter(None, [outage.evidence, *remarks, outage.note])),
    ]


def _print_columns(columns: Mapping[str, list[str]]) -> None:
    print_table(list(columns), zip(*columns.values(), strict=True), right=list(columns)[1:])


def _words(cause: str) -> str:
    return cause.replace("_", " ").capitalize()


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
