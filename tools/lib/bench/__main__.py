"""The command line of `tools/bench`."""

import os
import pwd
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import click
import trio

from fom.base.errors import UserError
from fom.base.units import parse_duration
from goldrush.cli.common.output import json_option, print_json, print_table
from goldrush.lab import links
from goldrush.lab.layout import MOUNT_HOSTS, Lab
from tools.lib.bench.compare import ALL_ROWS, ComparedSystem, Comparison, Figure, compare
from tools.lib.bench.crowd import measure_crowd
from tools.lib.bench.growth import growths
from tools.lib.bench.idle import idle_costs
from tools.lib.bench.labs import start_lab
from tools.lib.bench.overhead import overheads
from tools.lib.bench.pause import UNDO, time_pauses
from tools.lib.bench.programs import PROGRAM_ROWS
from tools.lib.bench.salvage import costs
from tools.lib.bench.sick import FAULTS, ROLES, applies, time_recovery
from tools.lib.bench.snapshots import PARTS, Sizes, snapshot_costs
from tools.lib.bench.volumes import name_space_costs
from tools.lib.bench.work import ROWS
from tools.lib.common import postgres
from tools.lib.common.launch import Between, launch
from tools.lib.common.releases import WORKING_TREE, Installation, install

FOLDER = click.Path(exists=True, file_okay=False, path_type=Path)


@click.group()
def bench() -> None:
    """Measure speed, the failover pause and the cost of idling. Run nothing else meanwhile."""


class _FilesCommand(click.Command):
    """Lets `--against` take either a commit or three words, which click cannot express."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        words = list(args)
        for index, word in enumerate(args):
            if word.startswith("--against="):
                values = [word, *args[index + 1 : index + 3]]
            elif word == "--against":
                values = args[index + 1 : index + 4]
            else:
                continue
            if len(values) < 3 or any(value.startswith("--") for value in values[1:]):
                words[index] = word.replace("--against", "--against-commit", 1)
        return super().parse_args(ctx, words)


@bench.command(cls=_FilesCommand)
@click.argument("mounts", type=FOLDER, nargs=-1, metavar="[MOUNT_A MOUNT_B]")
@click.option(
    "--against",
    type=(str, FOLDER, FOLDER),
    multiple=True,
    metavar="COMMIT | NAME MOUNT_A MOUNT_B",
    help="An older commit, in a lab of its own, or another mounted file system, to measure in "
    "the same run; may be repeated.",
)
@click.option("--against-commit", "commits", multiple=True, hidden=True)
@click.option("--no-encrypt", is_flag=True, help="The labs that it starts do not encrypt.")
@click.option("--cables", is_flag=True, help="The labs that it starts have cables. Needs root.")
@click.option("--folder", type=FOLDER, help="Where labs go. Default: the temporary folder.")
@click.option("-o", "options", metavar="OPTION,...", help="Mount options for our own new lab.")
@click.option("--delay", metavar="TIME", help="Delay each link of its labs, one way. Needs root.")
@click.option("--programs", is_flag=True, help="Time git, venv, make and pgbench. Needs root.")
@click.option("--only", type=click.Choice(list(ALL_ROWS)), multiple=True, metavar="ROW")
@click.option("--runs", type=click.IntRange(1, 100), default=3, show_default=True)
@click.option("--scale", type=Between(0.001, 100), default=1.0, help="Times the usual work.")
@click.option("--user", metavar="NAME", help="Do the work as this user. Needs root.")
@json_option
def files(
    mounts: tuple[Path, ...],
    against: tuple[tuple[str, Path, Path], ...],
    commits: tuple[str, ...],
    no_encrypt: bool,
    cables: bool,
    folder: Path | None,
    options: str | None,
    delay: str | None,
    programs: bool,
    only: tuple[str, ...],
    runs: int,
    scale: float,
    user: str | None,
    as_json: bool,
) -> None:
    """Time everyday file work on two mounts of one file system. Higher is better.

    With no mounts, it starts a lab with the default settings: two copies, and encryption.
    The first mount does the work. A "cold" row reads through the second what that has not seen.
    """
    flags = ["--no-encrypt"] * no_encrypt + ["--cables"] * (cables or delay is not None)
    if len(mounts) not in (0, 2):
        raise click.UsageError("give two mounts, or none to measure a new lab")
    if mounts and flags and not commits:
        raise click.UsageError(f"{flags[0]} is for a new lab; leave it or the mounts out")
    if programs or "pgbench" in only:
        postgres.check_possible()
    names = ["ours", *commits, *(name for name, _, _ in against)]
    if len(set(names)) < len(names):
        raise UserError("a name is used twice; give each --against its own, other than `ours`")
    worker = None if user is None else _account_of(user)
    older = [install(commit) for commit in commits]
    with ExitStack() as stack:

        def new_mounts(version: Installation) -> list[Path]:
            own = ["-o", options] if options and version is WORKING_TREE else []
            lab = start_lab(stack, folder, version, *flags, *own)
            lab.folder.chmod(0o711)
            for host in (*lab.nodes, *MOUNT_HOSTS) if delay else ():
                links.delay(lab, host, parse_duration(delay or ""), links.Direction.OUT)
            return [lab.folder / host for host in MOUNT_HOSTS]

        systems = [
            ComparedSystem("ours", *(mounts or new_mounts(WORKING_TREE))),
            *(ComparedSystem(version.name, *new_mounts(version)) for version in older),
            *(ComparedSystem(*each) for each in against),
        ]
        chosen = list(dict.fromkeys(only) or (PROGRAM_ROWS if programs else ROWS))
        report = compare(systems, chosen, runs, scale, worker)
    if as_json:
        print_json(report)
    else:
        _show(report, names)
    if any(row.figures["ours"].wrong for row in report.rows):
        sys.exit(1)


def _account_of(user: str) -> pwd.struct_passwd:
    if os.geteuid() != 0:
        raise UserError("--user needs root; leave it out to work as yourself")
    try:
        return pwd.getpwnam(user)
    except KeyError:
        raise UserError(f"there is no user {user!r}; try --user nobody") from None


def _show(report: Comparison, names: list[str]) -> None:
    def median(figure: Figure) -> str:
        return "wrong" if figure.median is None else f"{figure.median:,.0f}"

    def ratio(value: float | None) -> str:
        return "" if value is None else f"{value:.2f}"

    others = names[1:]
    numbers = [*names, *(f"ours / {name}" for name in others)]
    lines = [
        [row.name, row.unit, *map(median, row.figures.values())]
        + [ratio(row.figures[name].ratio) for name in others]
        for row in report.rows
    ]
    if others:
        means = [ratio(report.mean_ratios.get(name)) for name in others]
        lines.append(["geometric mean", "", *[""] * len(names), *means])
    print_table(["Row", "Unit", *numbers], lines, right=numbers)
    for row in report.rows:
        for name, figure in row.figures.items():
            if figure.wrong:
                click.echo(f"{row.name} on {name}: {figure.wrong}")


@bench.command()
@click.argument("lab", type=FOLDER)
@click.option("--fault", "faults", type=click.Choice(list(UNDO)), multiple=True)
@click.option("--count", type=click.IntRange(1, 1000), default=10, show_default=True)
@json_option
def pause(lab: Path, faults: tuple[str, ...], count: int, as_json: bool) -> None:
    """Fail a running lab's primary again and again, and time the longest call of each drill.

    With no --fault, it cuts and it kills.
    """
    report = [time_pauses(Lab.at(lab), fault, count) for fault in faults or ("cut", "kill")]
    if as_json:
        print_json(report)
        return
    numbers = ["Shortest, s", "Median, s", "Longest, s"]
    lines = [
        [each.fault, *(f"{s:.3f}" for s in (min(all_), each.median, max(all_)))]
        for each in report
        for all_ in [each.longest_calls]
    ]
    print_table(["Fault", *numbers], lines, right=numbers)


@bench.command()
@click.option("--mounts", type=click.IntRange(2, 256), default=32, show_default=True)
@click.option("--seconds", type=Between(0.1, 600), default=10.0, help="Before and after the fault.")
@click.option("--fault", type=click.Choice(list(UNDO)), default="freeze", show_default=True)
@click.option("--folder", type=FOLDER, help="Where the lab goes. Default: the temporary folder.")
@json_option
def crowd(mounts: int, seconds: float, fault: str, folder: Path | None, as_json: bool) -> None:
    """Let many mounts make files in one directory of a new lab, and fail the primary meanwhile."""
    report = measure_crowd(folder, mounts, seconds, fault)
    if as_json:
        print_json(report)
        return
    click.echo(
        f"{mounts} mounts made {report.rounds_per_second:,.0f} files a second. Each had between "
        f"{report.least_share:.0%} and {report.most_share:.0%} of an equal share.\n"
        f"The longest call took {report.longest_call_before:.2f} s before the fault, and "
        f"{report.longest_call:.2f} s from it on."
    )


@bench.command()
@click.option("--fault", "faults", type=click.Choice(list(FAULTS)), multiple=True)
@click.option("--role", "roles", type=click.Choice(ROLES), multiple=True)
@click.option("--direction", type=click.Choice(["in", "out", "both"]), default="both")
@click.option("--folder", type=FOLDER, help="Where labs go. Default: the temporary folder.")
@json_option
def sick(
    faults: tuple[str, ...],
    roles: tuple[str, ...],
    direction: str,
    folder: Path | None,
    as_json: bool,
) -> None:
    """Make a host sick under checked work, and time the recovery. Needs root.

    Each row takes a new lab, and about half a minute. With the role `everyone`, all nodes' links
    get the fault alike, and nobody should be evicted.
    """
    rows = [
        time_recovery(fault, role, direction, folder)
        for fault in faults or FAULTS
        for role in roles or ROLES
        if applies(fault, role)
    ]
    if as_json:
        print_json(rows)
        return
    numbers = ["Before, rounds/s", "Half speed after, s", "Speed after 10 s"]
    lines = [
        [
            *(row.fault, row.role, f"{row.before:,.0f}"),
            "never" if row.back_after is None else f"{row.back_after:.1f}",
            *(f"{row.share_after:.0%}", " ".join(row.evicted), " ".join(row.copies)),
        ]
        for row in rows
    ]
    print_table(["Fault", "On", *numbers, "Evicted", "In sync"], lines, right=numbers)


@bench.command()
@click.argument("lab", type=FOLDER)
@click.option("--seconds", type=Between(1, 3600), default=20.0, show_default=True)
@json_option
def idle(lab: Path, seconds: float, as_json: bool) -> None:
    """Measure the memory and the CPU time of each host of a running lab that has no work."""
    costs = idle_costs(Lab.at(lab), seconds)
    if as_json:
        print_json(costs)
        return
    numbers = ["Processes", "Resident, MiB", "Proportional, MiB", "% of a core"]
    lines = [
        [each.name, each.processes]
        + [f"{n:.1f}" for n in (each.resident_mib, each.proportional_mib, each.percent_of_a_core)]
        for each in costs
    ]
    print_table(["Host", *numbers], lines, right=numbers)


@bench.command()
@click.option("--count", type=click.IntRange(1, 4000), default=500, show_default=True)
@json_option
def volumes(count: int, as_json: bool) -> None:
    """Measure the memory of one mount of / over many volumes, in a new lab. Needs root."""
    with ExitStack() as stack:
        costs = list(name_space_costs(start_lab(stack, None), count))
    if as_json:
        print_json(costs)
        return
    numbers = ["Mounted", "Resident, MiB", "Proportional, MiB"]
    lines = [
        [each.state, each.mounted, f"{each.resident_mib:.0f}", f"{each.proportional_mib:.0f}"]
        for each in costs
    ]
    print_table(["Volumes", *numbers], lines, right=numbers)


@bench.command()
@click.argument("lab", type=FOLDER)
@click.option("--rounds", type=click.IntRange(2, 1000), default=20, show_default=True)
@click.option("--calls", type=click.IntRange(1, 100_000), default=300, show_default=True)
@json_option
def overhead(lab: Path, rounds: int, calls: int, as_json: bool) -> None:
    """Time 512-byte calls in a running plain lab, with and without each mechanism."""
    rows = trio.run(overheads, Lab.at(lab).config, rounds, calls)
    if as_json:
        print_json(rows)
        return
    numbers = ["With, µs", "Without, µs", "Overhead, %", "±"]
    lines = [
        [row.name, *(f"{n:.1f}" for n in (row.with_us, row.without_us, row.percent, row.error))]
        for row in rows
    ]
    print_table(["Call", *numbers], lines, right=numbers)


@bench.command()
@click.option("--files", type=click.IntRange(10_000), default=200_000, show_default=True)
@click.option("--mebibytes", type=click.IntRange(10), default=10_240, show_default=True)
@click.option("--folder", type=FOLDER, help="Where to work. Default: the temporary folder.")
@json_option
def growth(files: int, mebibytes: int, folder: Path | None, as_json: bool) -> None:
    """Time calls and weigh processes in two new labs, of these sizes and of a tenth of them.

    It needs about 30 GiB of disk, and removes all that it makes.
    """
    rows = list(growths(folder, files, mebibytes))
    if as_json:
        print_json(rows)
        return
    numbers = ["At a tenth", "At full size"]
    lines = [[row.name, row.unit, f"{row.small:,.0f}", f"{row.large:,.0f}"] for row in rows]
    print_table(["What", "Unit", *numbers], lines, right=numbers)


@bench.command()
@click.option("--files", type=click.IntRange(1, 1_000_000), default=20_000, show_default=True)
@click.option("--folder", type=FOLDER, help="Where to work. Default: the temporary folder.")
@json_option
def salvage(files: int, folder: Path | None, as_json: bool) -> None:
    """Time salvage and the rebuild in place, with this many files and with ten times as many.

    It needs about 150 KiB of disk for each of --files, and removes all that it makes.
    """
    rows = sorted(costs(folder, files), key=lambda row: row.step, reverse=True)
    if as_json:
        print_json(rows)
    else:
        numbers = ["Files", "Wall, s", "User, s", "System, s", "Peak, MiB"]
        lines = [
            [row.step, f"{row.files:,}", *times, f"{row.peak_mib:.0f}", row.wrong or "the same"]
            for row in rows
            for times in [[f"{s:.2f}" for s in (row.seconds, row.user_seconds, row.system_seconds)]]
        ]
        print_table(["Step", *numbers, "Tree"], lines, right=numbers)
    if any(row.wrong for row in rows):
        sys.exit(1)


@bench.command()
@click.option("--only", type=click.Choice(PARTS), multiple=True, help="Default: all.")
@click.option("--files", type=click.IntRange(1000), default=200_000, show_default=True)
@click.option("--snapshots", type=click.IntRange(1, 4000), default=100, show_default=True)
@click.option("--many", type=click.IntRange(2, 4000), default=1000, show_default=True)
@click.option("--deleted-mebibytes", type=click.IntRange(1), default=10_240, show_default=True)
@click.option("--sent-mebibytes", type=click.IntRange(2), default=2048, show_default=True)
@click.option("--scale", type=Between(0.001, 100), default=0.3, help="Of `files`. Default: 0.3.")
@click.option("--runs", type=click.IntRange(1, 100), default=3, show_default=True)
@click.option("--folder", type=FOLDER, help="Where labs go. Default: the temporary folder.")
@json_option
def snapshots(only: tuple[str, ...], folder: Path | None, as_json: bool, **sizes: Any) -> None:
    """Time taking, having, comparing and sending snapshots, in new labs. It needs 12 GiB of disk.

    It compares a volume of --files files with one of a tenth, and live work beside --snapshots
    snapshots with none. Each figure is printed as it is measured.
    """
    rows = snapshot_costs(folder, Sizes(**sizes), only or PARTS)
    if as_json:
        print_json(list(rows))
    for row in rows:
        click.echo(f"{row.value:10,.2f} {row.unit:5} {row.name}")


if __name__ == "__main__":
    launch(bench, "tools/bench")
