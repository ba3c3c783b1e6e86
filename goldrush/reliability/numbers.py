"""Reads counts of seconds as spreadsheets in different countries write them."""

import re
from collections.abc import Iterable

# Thirty million years.
MAX_SECONDS = 1e15

_SPACES = str.maketrans(dict.fromkeys("\u00a0\u202f\u2009'\u2019_", " "))
_FORMS = {
    mark: re.compile(
        rf"\+?(?:\d+|[1-9]\d{{0,2}}(?:[{group} ]\d{{2,3}})*[{group} ]\d{{3}}|(?=[{mark}]\d))"
        rf"(?:[{mark}](?P<fraction>\d*))?(?:[eE](?P<exponent>[+-]?\d{{1,3}}))?",
        re.ASCII,
    )
    for mark, group in (".,", ",.")
}


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark, as shown by the first cell that can be read in only one way."""
    for cell in cells:
        if not cell.isdigit() and len(marks := _readings(cell)) == 1:
            return next(iter(marks))
    return None


def parse_seconds(cell: str, mark: str | None) -> float:
    """`mark` settles a cell such as 1,234. The message of a ValueError follows the cell's text."""
    if cell.isascii() and cell.isdigit() and len(cell) < 16:
        return float(cell)
    if not cell:
        raise ValueError("is empty; write 0 for no time")
    readings = _readings(cell)
    if not readings:
        raise ValueError("is not a count of seconds; give a number, 0 or more")
    if mark is None and len({value for value, _ in readings.values()}) > 1:
        raise ValueError("could have a decimal mark or a thousands separator; save plain numbers")
    if mark is not None and mark not in readings:
        raise ValueError(f"does not have the file's decimal mark, {mark!r}; save plain numbers")
    value, rounded = readings[mark] if mark else next(iter(readings.values()))
    if value > MAX_SECONDS:
        raise ValueError(f"is over the limit of {MAX_SECONDS:g} seconds; correct it")
    if rounded and value:
        raise ValueError("has lost its last digits; format the column as a number and save again")
    return value


def _readings(cell: str) -> dict[str, tuple[float, bool]]:
    """For each decimal mark that fits: the value, and whether an exponent hides whole seconds."""
    readings = {}
    cell = cell.translate(_SPACES)
    for mark, form in _FORMS.items():
        if len(cell) < 40 and (match := form.fullmatch(cell)):
            plain = re.sub(rf"[^\deE+{mark}-]", "", cell).replace(mark, ".")
            hidden = int(match["exponent"] or 0) > len(match["fraction"] or "")
            readings[mark] = float(plain), hidden
    return readings
