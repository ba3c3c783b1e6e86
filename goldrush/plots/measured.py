"""The figure of measured availability: downtime by cause, and availability with its errors."""

from collections.abc import Mapping
from pathlib import Path

from goldrush.plots.canvas import colour, panels, plain
from goldrush.reliability.copies import YEAR_HOURS
from goldrush.reliability.fleet import Group
from goldrush.reliability.reports import CAUSES

YEAR_MINUTES = YEAR_HOURS * 60


def plot_availability(path: Path, groups: Mapping[str, Group]) -> None:
    names = [plain(name[:24]) for name in groups]
    places = range(len(groups))
    with panels(path, "Measured availability", 1, 2) as (causes, levels):
        stacked = [0.0] * len(groups)
        for index, cause in enumerate(CAUSES):
            minutes = [
                YEAR_MINUTES * max(0, group.downtime_seconds[cause]) / group.total_seconds
                for group in groups.values()
            ]
            label = cause.replace("_", " ")
            causes.bar(places, minutes, 0.55, bottom=stacked, color=colour(index), label=label)
            stacked = [below + more for below, more in zip(stacked, minutes, strict=True)]
        causes.set(title="Downtime by cause", ylabel="Minutes a year")
        causes.set_ylim(0, 1.05 * max(stacked, default=0) or 1)
        causes.legend(loc="center left", bbox_to_anchor=(1, 0.5), reverse=True)
        series = {
            "all causes": [group.availability for group in groups.values()],
            "without power and operator": [g.without_power_and_operator for g in groups.values()],
            "discretionary": [g.discretionary for g in groups.values() if g.discretionary],
        }
        for index, (label, estimates) in enumerate(series.items()):
            if estimates:
                levels.errorbar(
                    [place + 0.15 * (index - 1) for place in places],
                    [100 * each.value for each in estimates],
                    [100 * (each.error or 0) for each in estimates],
                    fmt="os^"[index],
                    color=colour(index),
                    capsize=4,
                    label=label,
                )
        levels.set(title="Availability, with standard errors", ylabel="Per cent")
        levels.ticklabel_format(axis="y", useOffset=False, style="plain")
        if groups:
            levels.legend()
        for panel in (causes, levels):
            panel.set_xticks(places, names, rotation=0 if len(names) < 5 else 60)
            panel.set_xlim(-0.6, max(1, len(names)) - 0.4)
            panel.grid(visible=False, axis="x")
