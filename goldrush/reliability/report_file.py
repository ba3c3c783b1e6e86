"""Reads and writes availability reports as CSV text."""

import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime
from typing import NamedTuple

from goldrush.reliability.numbers import decimal_mark, parse_seconds
from goldrush.reliability.reports import CAUSES, Report, System

KEYS = ("system_id", "version", "domain", "hostname")
COUNTERS = ("total", *CAUSES)
# Reports are taken in file order, so `time` is never read and any spelling of it will do.
NEEDED = (*KEYS, "clustered", *COUNTERS)
HEADER = ",".join(("time", *NEEDED))
DELIMITERS = ",;\t|"
MAX_TITLE_LINES = 50

_TRUTH = {
    **dict.fromkeys(["true", "t", "yes", "y", "1", "wahr", "vrai", "verdadero", "vero"], True),
    **dict.fromkeys(["false", "f", "no", "n", "0", "falsch", "faux", "falso"], False),
}
_PADDING = " \t\n\u00a0\u200b\ufeff"
# A spreadsheet runs a cell that starts like this, and some split cells at the others too.
_FORMULA = re.compile(r"(?:^|(?<=[;|\t\r\n]))(?=\s*[=+@-])")


class _Row(NamedTuple):
    line: int
    cells: list[str]  # in the order of NEEDED


def parse_reports(text: str) -> Iterator[Report]:
    """Yield each report. A ValueError names the line."""
    delimiter = _delimiter(text)
    counters = (cell for row in _rows(text, delimiter) for cell in row.cells[-len(COUNTERS) :])
    # Where the comma is the decimal mark, spreadsheets do not also put it between cells.
    mark = decimal_mark(counters) or ("." if delimiter == "," else None)
    empty = True
    for row in _rows(text, delimiter):
        empty = False
        yield _report(row, mark)
    if empty:
        raise ValueError("there are no reports under the header; check that it is the right file")


def format_reports(reports: Iterable[Report], time: datetime) -> str:
    """Rows to go under HEADER. No text in them can run as a formula."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    stamp = time.astimezone(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
    for report in reports:
        keys = [_FORMULA.sub("'", getattr(report.system, key)) for key in KEYS]
        # Never three decimals, which would look like a thousands separator in another country.
        counters = [f"{n:.2f}".removesuffix(".00") for n in (report.total, *report.downtime)]
        writer.writerow([stamp, *keys, str(report.system.clustered).lower(), *counters])
    return text.getvalue()


def _heading(cell: str) -> str:
    return re.sub(r"[\W_]+", "", cell.lower())


def _missing(cells: list[str]) -> list[str]:
    headings = {_heading(cell) for cell in cells}
    return [name for name in NEEDED if _heading(name) not in headings]


def _delimiter(text: str) -> str:
    """Find the header among the first lines, and what separates its cells."""
    lines = (line[:65536] for line in io.StringIO(text) if line.strip(_PADDING + DELIMITERS))
    candidates = [
        (_missing(line.split(delimiter)), line, delimiter)
        for line in itertools.islice(lines, MAX_TITLE_LINES)
        for delimiter in DELIMITERS
    ]
    if not candidates:
        raise ValueError("the file is empty; check that it is the right file")
    missing, line, delimiter = min(candidates, key=lambda each: len(each[0]))
    number = text.count("\n", 0, text.index(line)) + 1
    if len(missing) > len(NEEDED) // 2:
        raise ValueError(f"line {number}: no header was found; start the file with {HEADER}")
    if missing:
        raise ValueError(f"line {number}: the header lacks {', '.join(missing)}; add the columns")
    return delimiter


def _records(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for record in reader:
            cells = [cell.strip(_PADDING) for cell in record]
            if any(cells):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {line}: {error}; look for a quote that is not closed") from None


def _rows(text: str, delimiter: str) -> Iterator[_Row]:
    places: list[int] = []
    width = 0
    for line, cells in _records(text, delimiter):
        # Files that were joined have their headers in between, perhaps in another order.
        if not any(map(str.isdigit, cells)) and not _missing(cells):
            headings = [_heading(cell) for cell in cells]
            if twice := [name for name in NEEDED if headings.count(_heading(name)) > 1]:
                raise ValueError(f"line {line}: two columns are named {twice[0]}; remove one")
            places, width = [headings.index(_heading(name)) for name in NEEDED], len(cells)
        elif places and not (cells[0].startswith("#") and len(cells) < len(NEEDED)):
            if len(cells) <= max(places) or any(cells[width:]):
                raise ValueError(
                    f"line {line}: it has {len(cells)} cells and the header has {width}; correct "
                    "or remove the line"
                )
            yield _Row(line, [cells[place] for place in places])
    if not places:
        raise ValueError(f"line 1: no header was found; start the file with {HEADER}")


def _report(row: _Row, mark: str | None) -> Report:
    system_id, (clustered, *cells) = row.cells[0], row.cells[len(KEYS) :]
    if clustered.lower() not in _TRUTH:
        raise ValueError(f"line {row.line}: clustered is {clustered[:40]!r}; give true or false")
    if not system_id:
        raise ValueError(f"line {row.line}: system_id is empty; name the system in every row")
    seconds = []
    for name, cell in zip(COUNTERS, cells, strict=True):
        try:
            seconds.append(parse_seconds(cell, mark))
        except ValueError as error:
            raise ValueError(f"line {row.line}: {name} {cell[:40]!r} {error}") from None
    # A spreadsheet may or may not keep the quote that marks a cell as text.
    key = {name: cell.removeprefix("'") for name, cell in zip(KEYS, row.cells, strict=False)}
    system = System(**key, clustered=_TRUTH[clustered.lower()])
    return Report(system, seconds[0], tuple(seconds[1:]))
