"""The values of `volume set --snapshot-every` and `--snapshot-keep`."""

import re

from fom.base.errors import UserError
from fom.base.units import parse_duration
from goldrush.protocol.settings import Retention
from goldrush.protocol.snapshots.snapshot_rows import MAX_SNAPSHOTS

_FIELDS = {
    "latest": ("", "last", "latest"),
    "hours": ("h", "hour", "hours", "hourly"),
    "days": ("d", "day", "days", "daily"),
    "weeks": ("w", "week", "weeks", "weekly"),
}
_PART = re.compile(r"([0-9]{1,9})([a-z]*)|([a-z]+)[=:]([0-9]{1,9})")


def parse_interval(text: str) -> float:
    if (seconds := parse_duration(text, may_be_months=True)) < 1:
        raise UserError(f"--snapshot-every {text.strip()} is under a second; give a time like 1h")
    return seconds


def parse_retention(text: str) -> Retention:
    """Such as 24h,7d,4w, or hourly=24,daily=7,weekly=4. A bare number counts the latest."""
    counts: dict[str, int] = {}
    for part in text.lower().replace(" ", "").split(","):
        match = _PART.fullmatch(part)
        unit = match and (match[3] or match[2])
        field = next((name for name, units in _FIELDS.items() if unit in units), None)
        if match is None or field is None or field in counts:
            raise UserError(
                f"--snapshot-keep {text[:100]!r} is not understood; give how many hours, days and "
                "weeks keep one each, like 24h,7d,4w, and a bare number to keep the latest too"
            )
        counts[field] = int(match[1] or match[4])
    if not 0 < sum(counts.values()) < MAX_SNAPSHOTS:
        raise UserError(f"--snapshot-keep must keep from 1 to {MAX_SNAPSHOTS - 1} snapshots")
    return Retention(**counts)
