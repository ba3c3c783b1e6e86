"""`goldrush drill`: run checked work while a fault happens."""

import sys
from typing import TYPE_CHECKING

import click

from fom.base.errors import UserError

if TYPE_CHECKING:
    from goldrush.drill.run import DrillReport

MAX_SECONDS = 7 * 24 * 3600
SECONDS_WITH_FAULT = 3.0
SECONDS_BY_HAND = 10.0


@click.command()
@click.argument("paths", metavar="PATH...", nargs=-1, required=True)
@click.option("--fault", metavar="COMMAND", help="A shell command to run once the work flows.")
@click.option(
    "--seconds",
    type=float,
    metavar="N",
    help=f"Work at least this long: {SECONDS_WITH_FAULT:g} with --fault, else {SECONDS_BY_HAND:g}.",
)
@click.option(
    "--timeout",
    type=float,
    default=60.0,
    show_default=True,
    metavar="N",
    help="Give up on a call, or on the fault command, after this many seconds.",
)
@click.option("--json", "as_json", is_flag=True, help="Print the report as JSON.")
def drill(
    paths: tuple[str, ...], fault: str | None, seconds: float | None, timeout: float, as_json: bool
) -> None:
    """Run checked work while a fault happens, and report the pause.

    Each PATH is the same folder on another mount. A process on each appends numbered lines to one
    file, and creates, links, renames and removes names in one folder. Meanwhile the fault command
    runs, or you pull a cable. Ctrl-C ends the work early.

    It exits with 1 if a call failed, was lost or happened twice, or if the fault command failed.

    \b
    Examples:
      goldrush drill /mnt/shared --seconds 30
      goldrush drill lab/a lab/b --fault 'goldrush lab kill lab primary'
    """
    import msgspec
    import trio

    if seconds is None:
        seconds = SECONDS_BY_HAND if fault is None else SECONDS_WITH_FAULT
    if not 0 <= seconds <= MAX_SECONDS:
        raise UserError(f"--seconds {seconds:g} is out of range; give 0 to {MAX_SECONDS}")
    if not 1 <= timeout <= MAX_SECONDS:
        raise UserError(f"--timeout {timeout:g} is out of range; give 1 to {MAX_SECONDS}")
    if fault is None and not as_json:
        click.echo(f"Working for {seconds:g} s. Pull a cable now.", err=True)
    report = trio.run(_run, paths, fault, seconds, timeout)
    if report is None:
        raise UserError("the drill was interrupted twice, so nothing was checked; run it again")
    if as_json:
        click.echo(msgspec.json.format(msgspec.json.encode(report)))
    else:
        _show(report)
    if not report.ok:
        sys.exit(1)


async def _run(
    paths: tuple[str, ...], fault: str | None, seconds: float, timeout: float
) -> "DrillReport | None":
    """The first signal ends the work early. The second gives up on the report."""
    import signal

    import trio

    from goldrush.drill.run import run_drill

    enough = trio.Event()
    report = None
    with trio.open_signal_receiver(signal.SIGINT, signal.SIGTERM) as signals:
        async with trio.open_nursery() as nursery:

            async def watch() -> None:
                async for _ in signals:
                    if enough.is_set():
                        nursery.cancel_scope.cancel()
                    enough.set()

            nursery.start_soon(watch)
            report = await run_drill(
                paths, fault=fault, seconds=seconds, timeout=timeout, enough=enough
            )
            nursery.cancel_scope.cancel()
    return report


def _show(report: "DrillReport") -> None:
    from rich.console import Console
    from rich.table import Column, Table

    numbers = (Column(title, justify="right") for title in ("Calls", "Errors", "Longest call"))
    table = Table(Column("Path", overflow="fold"), *numbers, box=None, pad_edge=False)
    for each in report.detail.paths:
        longest = f"{each.longest_call:.3f} s ({each.longest_call_name})"
        table.add_row(each.path, str(each.calls), str(each.errors), longest)
    Console(markup=False, emoji=False, highlight=False).print(table)
    if report.detail.fault is not None:
        click.echo(f"The fault command {report.detail.fault.describe()}")
    for finding in report.detail.findings:
        click.echo(finding)
    click.echo(
        f"{'Passed' if report.ok else 'FAILED'}: {report.calls} calls, {report.errors} errors, "
        f"{report.lost} lost, {report.doubled} doubled, longest call {report.longest_call:.3f} s"
    )
