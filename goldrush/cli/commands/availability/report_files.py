"""Reads report files, and appends to one."""

import fcntl
import os
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from pathlib import Path

from fom.base.errors import UserError
from fom.base.text import read_text
from goldrush.cli.common.figures import refusing
from goldrush.reliability.report_file import HEADER, format_reports, parse_reports
from goldrush.reliability.reports import Report

MAX_BYTES = 256 << 20


def read_reports(files: Sequence[Path]) -> Iterator[Report]:
    seen: set[Path] = set()
    for file in files:
        text = read_text(file, limit=MAX_BYTES)
        if file.resolve() in seen:
            raise UserError(f"{file} is named twice, so it would count twice; name it once")
        seen.add(file.resolve())
        with refusing(file):
            yield from parse_reports(text)


def append_reports(path: Path, reports: Sequence[Report]) -> None:
    """Append all the rows or none. A file with other columns is refused."""
    rows = format_reports(reports, datetime.now(UTC))
    try:
        with path.open("a+b", buffering=0) as file:
            fcntl.flock(file, fcntl.LOCK_EX)
            size = file.seek(0, os.SEEK_END)
            first = (
                os.pread(file.fileno(), 1024, 0).decode("utf-8-sig", "replace").partition("\n")[0]
            )
            if not size:
                rows = f"{HEADER}\n{rows}"
            elif first.strip().lower() != HEADER:
                raise UserError(
                    f"{path} does not begin with the header that --export writes, in UTF-8, so "
                    "new rows would not fit it; export to a new file, and give --reports both"
                )
            elif os.pread(file.fileno(), 1, size - 1) != b"\n":
                rows = f"\n{rows}"
            try:
                data = rows.encode()
                while data:
                    data = data[file.write(data) :]
            except OSError:
                file.truncate(size)
                raise
    except OSError as error:
        cause = error.strerror or "it is not an ordinary file"
        raise UserError(f"cannot append to {path}: {cause}; check the path") from None
