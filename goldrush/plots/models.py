"""Figures of the planning models."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from msgspec.structs import replace

from goldrush.plots.canvas import colour, panels, plain
from goldrush.reliability.array import Forecast
from goldrush.reliability.copies import YEAR_HOURS, Times, predict
from goldrush.reliability.fuzzy import Fuzzy
from goldrush.reliability.metadata import MIN_HOURS, Holders, estimate_hours_to_loss

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_array(path: Path, forecast: Forecast) -> None:
    array, line = forecast.array, forecast.timeline
    hours = [moment.hours for moment in line]
    title = f"{array.layout.upper()}: {array.disks:,} disks in groups of {array.group}"
    with panels(path, title, 2, 2) as (reliability, iops, cumulative, users):
        _family(reliability, hours, [moment.reliability for moment in line])
        _family(iops, hours, [moment.iops for moment in line])
        _family(cumulative, hours, [moment.cumulative_iops_hours for moment in line])
        for index, name in enumerate(line[0].users):
            served = [moment.users[name] for moment in line]
            central = [each.central for each in served]
            users.plot(hours, central, color=colour(index), label=plain(f" {name[:24]}"))
            _band(users, hours, [(each.low, each.high) for each in served], colour(index))
        reliability.set(title="Reliability", ylabel="Probability of no loss", ylim=(0, 1.02))
        iops.set(title="Expected throughput", ylabel="IOPS")
        cumulative.set(title="Cumulative throughput", ylabel="IOPS-hours")
        users.set(title="Users served (shaded: membership 0.5)", ylabel="Users")
        cumulative.legend(loc="upper left")
        users.legend(ncols=2)
        for panel in (reliability, iops, cumulative, users):
            panel.set(xlabel="Hours", xlim=(0, hours[-1]))
            panel.set_ylim(bottom=0)


def plot_metadata(path: Path, copies: Holders, pages: Holders) -> None:
    """The layout and its neighbours, against MTTF and against the pages' time to repair."""
    asked = (copies.count, pages.count)
    layouts = sorted({(1, 0), (2, 0), (1, 1), (2, 1), (max(1, copies.count), 0), asked})
    scales = [10 ** (step / 10) for step in range(-10, 11)]
    with panels(path, "Mean time to metadata loss", 1, 2) as (by_mttf, by_mttr):
        for index, (p, q) in enumerate(layouts):
            some, more = replace(copies, count=p), replace(pages, count=q)
            longer = [
                estimate_hours_to_loss(
                    replace(some, mttf_hours=some.mttf_hours * scale),
                    replace(more, mttf_hours=more.mttf_hours * scale),
                )
                for scale in scales
            ]
            slower = [
                estimate_hours_to_loss(some, replace(more, mttr_hours=some.mttr_hours * scale))
                for scale in scales
            ]
            for panel, unit, hours in ((by_mttf, copies.mttf_hours, longer), (by_mttr, 1, slower)):
                panel.loglog(
                    [unit * scale for scale in scales],
                    hours,
                    "-" if q == 0 else "--",
                    color=colour(index),
                    linewidth=3 if (p, q) == asked else 1.5,
                    zorder=3 if q else 2,
                    label=f"P = {p}, Q = {q}",
                )
        by_mttf.set(title="By time to failure", xlabel="MTTF of a copy, hours", ylabel="Hours")
        by_mttr.set(title="By time to repair", xlabel="MTTR of a page / MTTR of a copy")
        by_mttr.legend(loc="center left", bbox_to_anchor=(1, 0.5))


def plot_copies(path: Path, options: Mapping[int, Times], voters: int) -> None:
    """Each number of copies, against the time between failures. A dot marks the cluster."""
    scales = [10 ** (step / 10) for step in range(-10, 11)]
    with panels(path, "What copies buy on this cluster", 1, 2) as (downtime, loss):
        for index, (copies, times) in enumerate(options.items()):
            nodes = [max(MIN_HOURS, times.node_mttf * scale) for scale in scales]
            disks = [max(MIN_HOURS, times.disk_mttf * scale) for scale in scales]
            curve = [
                predict(copies, replace(times, node_mttf=node, disk_mttf=disk), voters)
                for node, disk in zip(nodes, disks, strict=True)
            ]
            style: dict[str, Any] = {"color": colour(index), "markevery": [len(scales) // 2]}
            style["label"] = "1 copy" if copies == 1 else f"{copies} copies"
            downtime.loglog(nodes, [each.downtime_seconds_a_year for each in curve], "o-", **style)
            loss.loglog(disks, [each.mttdl_hours / YEAR_HOURS for each in curve], "o-", **style)
        downtime.set(title="Downtime", xlabel="MTTF of a node, hours", ylabel="Seconds a year")
        loss.set(title="Mean time to data loss", xlabel="MTTF of a disk, hours", ylabel="Years")
        loss.legend(loc="center left", bbox_to_anchor=(1, 0.5))


def _family(panel: "Axes", hours: Sequence[float], values: Sequence[Fuzzy]) -> None:
    styles = ("--", ":", "-", ":", "--")
    labels = ("Membership 0", "Membership 0.5", "Central", None, None)
    for curve, style, label in zip(zip(*values, strict=True), styles, labels, strict=True):
        panel.plot(hours, curve, style, color=colour(0), lw=2 if style == "-" else 1, label=label)
    _band(panel, hours, [(each.lowest, each.highest) for each in values], colour(0))
    _band(panel, hours, [(each.low, each.high) for each in values], colour(0))


def _band(
    panel: "Axes", hours: Sequence[float], bounds: Sequence[tuple[float, float]], shade: str
) -> None:
    low, high = zip(*bounds, strict=True)
    panel.fill_between(hours, low, high, color=shade, alpha=0.1, linewidth=0)
