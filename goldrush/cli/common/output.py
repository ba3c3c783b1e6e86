"""How commands print a report: as JSON for scripts, or as tables for people."""

import sys
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import TYPE_CHECKING, TypeVar

import click
import msgspec

if TYPE_CHECKING:
    from rich.console import Console
    from rich.table import Table

Command = TypeVar("Command", bound=Callable[..., object])

# A pipe has no width, and whoever greps it wants each row whole on one line.
PIPE_WIDTH = 10_000


def json_option(command: Command) -> Command:
    """Give a command `--json`, which reaches it as the parameter `as_json`."""
    return click.option("--json", "as_json", is_flag=True, help="Print JSON, for scripts.")(command)


def print_json(report: object) -> None:
    """Print structs, or anything else that msgspec encodes."""
    click.echo(msgspec.json.format(msgspec.json.encode(report), indent=2))


def print_table(
    columns: Sequence[str],
    rows: Iterable[Sequence[object]],
    *,
    title: str | None = None,
    right: Collection[str] = (),
) -> None:
    """Print rows under their headings, aligning the columns named in `right` to the right.

    A cell is shown as plain text, never as markup. To colour one, pass a `rich.text.Text`.
    """
    from rich.text import Text

    console = terminal()
    if title is not None:
        console.print(Text(printable(title), style="bold"))
    console.print(table_of(columns, rows, right))


def table_of(
    columns: Sequence[str], rows: Iterable[Sequence[object]], right: Collection[str]
) -> "Table":
    from rich import box
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for column in columns:
        heading = Text(printable(column))
        table.add_column(heading, justify="right" if column in right else "left", overflow="fold")
    for row in rows:
        table.add_row(*(c if isinstance(c, Text) else Text(printable(str(c))) for c in row))
    return table


def printable(text: str) -> str:
    """Spell out control characters, so that a user's text cannot steer the terminal."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def terminal() -> "Console":
    from rich.console import Console

    return Console(highlight=False, width=None if sys.stdout.isatty() else PIPE_WIDTH)
