"""The command line of `tools/soak`."""

import random
import shutil
import sys
import tempfile
from pathlib import Path

import click
import trio

from fom.base.errors import UserError
from goldrush.cli.common.output import json_option, print_json
from goldrush.lab import create, lifecycle
from goldrush.lab.layout import MOUNT_HOSTS, Lab
from tools.lib.common.launch import Between, launch
from tools.lib.soak.faults import inject_fault
from tools.lib.soak.restarts import restart_server
from tools.lib.soak.run import SoakReport, soak

DISK_BYTES = 8 << 30


@click.command()
@click.option("--minutes", type=Between(0, 100_000), default=10.0, show_default=True)
@click.option("--faults", type=click.IntRange(1), help="End after this many, not after a time.")
@click.option("--storm", is_flag=True, help="No faults, but heavy load: nothing may fail over.")
@click.option(
    "--restarts", is_flag=True, help="Only kill and remount the mounts' serving processes."
)
@click.option(
    "--writeback", type=click.IntRange(0, 2), default=0, help="How many mounts have -o writeback."
)
@click.option("--seed", type=int, default=0, help="For the choice of faults.")
@json_option
def main(
    minutes: float,
    faults: int | None,
    storm: bool,
    restarts: bool,
    writeback: int,
    seed: int,
    as_json: bool,
) -> None:
    """Run checked work on a new lab with cables, while hosts, links and disks fail or limp.

    It needs root, and for --storm Debian's stress-ng. It exits with 1, and keeps the lab's folder,
    if a call failed, was lost or doubled, the copies differ, or memory or descriptors kept growing.
    """
    if storm and (faults or restarts):
        raise click.UsageError(
            "a storm has no faults; leave out --storm, or --faults and --restarts"
        )
    if storm and not shutil.which("stress-ng"):
        raise UserError("a storm needs stress-ng; install it with `apt-get install stress-ng`")
    folder = Path(tempfile.mkdtemp(prefix="goldrush-soak-"))
    click.echo(f"The lab is in {folder}", err=True)
    try:
        wishes = create.Wishes(cables=True, disks=None if storm or restarts else DISK_BYTES)
        wishes = wishes._replace(mount_options=dict.fromkeys(MOUNT_HOSTS[:writeback], "writeback"))
        lab = lifecycle.up(Lab.at(folder), wishes)
        inject = restart_server if restarts else inject_fault
        report = trio.run(soak, lab, random.Random(seed), 60 * minutes, faults, storm, inject)
    finally:
        lifecycle.down(Lab.at(folder))
    print_json(report) if as_json else _show(report)
    if report.problems:
        sys.exit(1)
    shutil.rmtree(folder)


def _show(report: SoakReport) -> None:
    click.echo(f"{report.seconds:.0f} s, {report.faults} faults, {report.calls} checked calls")
    for fault, (count, median, longest) in report.pauses.items():
        click.echo(
            f"  {fault}: {count} times; longest call {median:.2f} s, at worst {longest:.2f} s"
        )
    for host, use in report.use.items():
        memory, descriptors = (" ".join(f"{n:.0f}" for n in each) for each in use)
        click.echo(f"  {host}, by quarters: {memory} MiB; {descriptors} descriptors")
    click.echo("\n".join(report.problems) or "No error, and nothing lost or doubled.")


if __name__ == "__main__":
    launch(main, "tools/soak")
