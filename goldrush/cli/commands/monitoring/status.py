"""`goldrush status`: the nodes and volumes, as they are now."""

import time
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import click

from fom.base.errors import UserError
from fom.base.units import in_units
from goldrush.cli.common.admin import administer
from goldrush.cli.common.options import config_option
from goldrush.cli.common.output import json_option, print_json, print_table, printable

if TYPE_CHECKING:
    from fom.model.status import CopyStatus
    from goldrush.reports.cluster import ClusterReport, NodeSummary, VolumeSummary

COLOURS = {"healthy": "green", "degraded": "yellow", "recovering": "cyan", "unavailable": "red"}
DISK_COLOURS = {"ok": "green", "draining": "cyan", "sick": "yellow"}
MAX_VOLUMES_NAMED = 6


@click.command()
@click.option("--wait", metavar="SECONDS", help="Exit 0 once volumes and etcd are healthy, or 1.")
@config_option
@json_option
def status(wait: str | None, config_path: Path | None, as_json: bool) -> None:
    """Show the nodes and volumes, and what any volume is waiting for.

    \b
    Examples:
      goldrush status
      goldrush status --wait 600
    """
    from fom.base.units import parse_duration
    from goldrush.reports.cluster import cluster_report

    seconds = None if wait is None else parse_duration(wait)
    found = administer(
        config_path,
        lambda admin: admin.status() if seconds is None else admin.wait_until_healthy(seconds),
    )
    report = cluster_report(found)
    if as_json:
        print_json(report)
    else:
        _print_cluster(report)
    if seconds is not None and not found.healthy:
        ill = [f"{v.name} is {v.state.value}: {v.reason}" for v in report.volumes if v.reason]
        raise UserError(f"not healthy after {seconds:g} s; {[*ill, *report.warnings][0]}")


def _print_cluster(report: "ClusterReport") -> None:
    from rich.text import Text

    rows = []
    for node in report.nodes:
        roles = {"master": node.name == report.master, "witness": node.witness}
        troubles = {"etcd down": bool(node.etcd_trouble), "nearly full": node.nearly_full}
        notes = [
            note for note, has in (roles | {"draining": node.draining} | troubles).items() if has
        ]
        state = Text("sick", "yellow") if node.sick else Text("up", "green")
        rows.append(
            (
                node.name,
                state if node.up else Text("down", "red"),
                node.address,
                node.zone,
                sum(volume.primary == node.name for volume in report.volumes),
                sum(c.node == node.name for volume in report.volumes for c in volume.copies),
                in_units(node.free_bytes) if node.up else "",
                ", ".join([*notes, node.detail] if node.detail else notes),
            )
        )
    columns = ("Node", "State", "Address", "Zone", "Primaries", "Copies", "Free", "Notes")
    print_table(columns, rows, right=("Primaries", "Copies", "Free"))
    click.echo()
    if any(len(node.disks) > 1 for node in report.nodes):
        print_disks(report.nodes)
        click.echo()
    print_volumes(report)


def print_disks(nodes: "Sequence[NodeSummary]") -> None:
    from rich.text import Text

    def named(volumes: tuple[str, ...]) -> str:
        more = len(volumes) - MAX_VOLUMES_NAMED
        return ", ".join(volumes[:MAX_VOLUMES_NAMED]) + (f" and {more} more" if more > 0 else "")

    rows = [
        (
            node.name,
            disk.path,
            Text(disk.state.value, DISK_COLOURS.get(disk.state.value, "red")),
            *(in_units(n) if disk.total_bytes else "" for n in (disk.total_bytes, disk.free_bytes)),
            named(disk.volumes),
            disk.detail or (disk.set_aside and f"set aside: {named(disk.set_aside)}") or "",
        )
        for node in nodes
        for disk in node.disks
    ]
    columns = ("Node", "Disk", "State", "Size", "Free", "Volumes", "Notes")
    print_table(columns, rows, right=("Size", "Free"))


def print_volumes(report: "ClusterReport") -> None:
    if report.volumes:
        _print_volumes(report.volumes)
    elif report.warnings:  # such as that the records are lost, or out of reach
        click.echo("No volume is known.")
    else:
        click.echo("There are no volumes; make one with `goldrush volume create NAME`.")
    for warning in report.warnings:
        click.echo(f"Warning: {printable(warning)}.")


def _print_volumes(volumes: "tuple[VolumeSummary, ...]") -> None:
    from rich.text import Text

    rows = [
        (
            volume.name,
            Text(volume.state.value, COLOURS[volume.state.value]),
            volume.primary,
            ", ".join(_mirror(copy) for copy in volume.copies if copy.node != volume.primary),
            volume.epoch,
            in_units(volume.used_bytes),
            ", ".join(_settings(volume)),
        )
        for volume in volumes
    ]
    columns = ("Volume", "State", "Primary", "Mirrors", "Epoch", "Used", "Settings")
    print_table(columns, rows, right=("Epoch", "Used"))
    for volume in volumes:
        if volume.snapshots:
            click.echo(_snapshots(volume))
    for volume in volumes:
        if volume.reason:
            needs = f" It needs {' or '.join(volume.needs)}." if volume.needs else ""
            click.echo(printable(f"{volume.name}: {volume.reason}.{needs}"))


def _mirror(copy: "CopyStatus") -> str:
    if (progress := copy.catch_up) is not None:
        left = "" if progress.seconds_left is None else f", {progress.seconds_left:.0f} s left"
        return f"{copy.node} ({progress.share:.0%}{left})"
    return copy.node if copy.in_sync else f"{copy.node} (out of sync)"


def _settings(volume: "VolumeSummary") -> list[str]:
    words = [f"{volume.wanted_copies} {'copy' if volume.wanted_copies == 1 else 'copies'}"]
    words.append(volume.durability.value)
    if volume.critical:
        words.append("critical")
    if volume.raw_size is not None:
        words.append(f"raw {in_units(volume.raw_size)}")
    if volume.size_limit is not None:
        words.append(f"at most {in_units(volume.size_limit)}")
    if volume.snapshot_every is not None:
        words.append(f"a snapshot every {_in_words(volume.snapshot_every)}")
    return words


def _snapshots(volume: "VolumeSummary") -> str:
    assert volume.newest_snapshot is not None
    age = max(time.time() - volume.newest_snapshot.timestamp(), 0)
    count = f"{volume.snapshots} snapshot{'s' * (volume.snapshots > 1)}"
    held = in_units(volume.snapshot_bytes)
    return f"{volume.name} has {count}, holding {held}; the newest is {_in_words(age)} old."


def _in_words(seconds: float) -> str:
    for unit, length in (("d", 86400), ("h", 3600), ("min", 60)):
        if seconds >= length:
            return f"{round(seconds / length, 1):g} {unit}"
    return f"{seconds:.0f} s"
