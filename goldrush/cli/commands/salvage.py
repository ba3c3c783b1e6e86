"""`goldrush salvage`: export a tree of files from one plex's objects."""

import sys
from pathlib import Path

import click

from goldrush.cli.common.output import json_option, print_json, printable

PROBLEMS_SHOWN = 50
SNAPSHOTS_SHOWN = 10


@click.command()
@click.argument("plex_dir", type=click.Path(path_type=Path))
@click.argument("out_dir", type=click.Path(path_type=Path))
@json_option
def salvage(plex_dir: Path, out_dir: Path, as_json: bool) -> None:
    """Write the files of the plex in PLEX_DIR to OUT_DIR, which must be new or empty.

    It needs no cluster and no metadata, and changes nothing in the plex. Run it as root to
    restore owners. The exit status is 1 if anything could not be restored as it was.
    """
    from rich.console import Console
    from rich.progress import Progress

    from goldrush.volume.repair import salvage as salvaging

    quiet = as_json or not sys.stderr.isatty()
    with Progress(console=Console(stderr=True), transient=True, disable=quiet) as bar:
        task = bar.add_task("Salvaging", total=None)
        report = salvaging.salvage(
            plex_dir, out_dir, lambda done, total: bar.update(task, completed=done, total=total)
        )
    if as_json:
        print_json(report)
    else:
        click.echo(
            f"Salvaged {report.files:,} files and {report.folders:,} folders "
            f"({report.data_bytes:,} bytes) into {printable(str(out_dir))}, "
            f"with {report.journal_records:,} records from the journal."
        )
        if names := report.snapshots_left_out:
            listed = ", ".join(names[-SNAPSHOTS_SHOWN:]) + ", and older" * (
                len(names) > SNAPSHOTS_SHOWN
            )
            click.echo(f"These are the live files. The snapshots are left out: {listed}.")
        for problem in report.problems[:PROBLEMS_SHOWN]:
            click.echo(f"  {printable(problem)}")
        if (more := len(report.problems) - PROBLEMS_SHOWN) > 0:
            click.echo(f"  and {more:,} more problems, which --json lists")
    if report.problems:
        sys.exit(1)
