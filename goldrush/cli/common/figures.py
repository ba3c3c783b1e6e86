"""What `availability` and `plan` share: the plot option, refusals and the spelling of numbers."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import click

from fom.base.errors import UserError
from goldrush.cli.common.output import Command, printable
from goldrush.reliability.copies import YEAR_HOURS


def plot_option(command: Command) -> Command:
    return click.option(
        "--plot",
        type=click.Path(path_type=Path),
        metavar="FILE",
        help="Also draw it, in a .png, .svg or .pdf file.",
    )(command)


@contextmanager
def refusing(source: Path | None = None) -> Iterator[None]:
    """Show the reliability library's refusals as bad input, from `source` if it is a file."""
    try:
        yield
    except ValueError as error:
        joint = ", " if str(error).startswith("line ") else ": "
        raise UserError(printable(f"{source}{joint}{error}" if source else str(error))) from None


def amount(value: float) -> str:
    """Four or more significant digits, in the form that is easiest to read."""
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e10 else f"{value:.4g}"


def duration(seconds: float) -> str:
    for unit, size in (("years", YEAR_HOURS * 3600), ("days", 86400), ("h", 3600), ("min", 60)):
        if abs(seconds) >= 2 * size:
            return f"{amount(seconds / size)} {unit}"
    return f"{seconds:.2f} s"
