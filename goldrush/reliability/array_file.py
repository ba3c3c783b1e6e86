"""Reads the TOML text that describes a disk array and its users."""

import difflib
import re
import tomllib
from typing import Any

from goldrush.reliability.array import RANGES, Array
from goldrush.reliability.fuzzy import Fuzzy

# tomllib's memory grows with the square of a dotted key's length. No line of this file needs more
# dots than a list of five numbers and a comment, so a limit on dots is a limit on keys.
MAX_DOTS = 32


def parse_array(text: str) -> tuple[Array, dict[str, Fuzzy]]:
    """Return the array, and the profiles of the file's own `[profiles]` table."""
    for number, line in enumerate(text.split("\n"), 1):
        if not line.lstrip().startswith("#") and len(re.findall(r"[^.]\.(?!\.)", line)) > MAX_DOTS:
            raise ValueError(f"line {number}: a key is nested too deeply; correct the file")
    try:
        table = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        cause = "nested too deeply" if isinstance(error, RecursionError) else str(error)[:200]
        raise ValueError(f"not valid TOML: {cause}; correct the file") from None
    profiles = table.pop("profiles", {})
    if not isinstance(profiles, dict):
        raise ValueError("profiles is not a table; write [profiles], then NAME = IOPS on each line")
    keys = Array.__struct_fields__
    for key in table:
        if key not in keys:
            close = difflib.get_close_matches(key[:60].lower(), keys, 1)
            advice = f"did you mean {close[0]}?" if close else f"use {', '.join(keys)}"
            raise ValueError(f"there is no setting {key[:60]!r}; {advice}")
    if missing := [key for key in keys if key not in table]:
        raise ValueError(f"no value for {', '.join(missing)}; add a line for each")
    array = Array(
        layout=str(table["layout"]).lower().replace(" ", "").replace("-", ""),
        disks=_whole("disks", table["disks"]),
        group=_whole("group", table["group"]),
        life_hours=_number("life_hours", table["life_hours"]),
        **{name: _fuzzy(name, table[name]) for name in RANGES},
    )
    return array, {name: _fuzzy(f"profile {name!r}", each) for name, each in profiles.items()}


def _number(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise ValueError(f"{name} cannot be {repr(value)[:60]}; give a number, with no quotes")
    try:
        return float(value)
    except OverflowError:
        raise ValueError(f"{name} is too large; give a smaller number") from None


def _whole(name: str, value: Any) -> int:
    number = _number(name, value)
    if not number.is_integer():
        raise ValueError(f"{name} cannot be {number:g}; give a whole number")
    return int(number)


def _fuzzy(name: str, value: Any) -> Fuzzy:
    if not isinstance(value, list):
        return Fuzzy.crisp(_number(name, value))
    if len(value) != len(Fuzzy._fields):
        raise ValueError(f"{name} has {len(value)} values; give one number, or a list of five")
    return Fuzzy(*(_number(name, each) for each in value))
