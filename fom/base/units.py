"""Sizes and durations as people type them."""

import re
from fractions import Fraction

from fom.base.errors import UserError

MAX_SIZE = (1 << 63) - 1
MAX_DURATION = 100 * 365 * 86400

_PREFIXES = "KMGTPE"
_BYTES = {"": 1, "b": 1, "byte": 1, "bytes": 1} | {
    prefix.lower() + suffix: 1024**power
    for power, prefix in enumerate(_PREFIXES, start=1)
    for suffix in ("", "b", "i", "ib")
}
_SECONDS = {
    name: Fraction(seconds)
    for seconds, names in (
        ("0.001", "ms msec millisecond milliseconds"),
        ("1", "s sec secs second seconds"),
        ("60", "m min mins minute minutes"),
        ("3600", "h hr hrs hour hours"),
        ("86400", "d day days"),
        ("604800", "w week weeks"),
        ("31536000", "y year years"),
    )
    for name in names.split()
}
_TERM = r"([0-9]{1,20}(?:\.[0-9]{0,20})?|\.[0-9]{1,20})\s*([a-z]*)\s*"
_MAX_LENGTH = 100


def parse_size(text: str) -> int:
    """Bytes, from `4096`, `10G` or `1.5 GiB`. Every unit is a power of 1024, `GB` too."""
    term = re.fullmatch(_TERM, text.strip().lower())
    if term is None or term[2] not in _BYTES or (_BYTES[term[2]] == 1 and "." in term[1]):
        raise UserError(f"{text[:_MAX_LENGTH]!r} is not a size; write it like 512M or 1.5 GiB")
    size = int(Fraction(term[1]) * _BYTES[term[2]])
    if size > MAX_SIZE:
        raise UserError(f"{text.strip()!r} is too large; give a size below 8 EiB")
    return size


def parse_duration(text: str, *, may_be_months: bool = False) -> float:
    """Seconds, from `20`, `500ms`, `10 min` or `1h 30m`.

    Where months would be a sensible value, `1M` is refused rather than read as a minute.
    """
    if may_be_months and re.search(r"(?<![A-Za-z])(M|(?i:mo|mon|months?))(?![A-Za-z])", text):
        raise UserError(
            f"{text[:_MAX_LENGTH]!r} is unclear; write minutes like 1min, and a month as 30d"
        )
    unreadable = UserError(
        f"{text[:_MAX_LENGTH]!r} is not a duration; write it like 500ms, 1.5s or 10m"
    )
    rest = text.strip().lower()
    if not 0 < len(rest) <= _MAX_LENGTH:
        raise unreadable
    if rest[-1] in "0123456789" and re.fullmatch(_TERM, rest):
        rest += "s"
    seconds = Fraction()
    while rest:
        term = re.match(_TERM, rest)
        if term is None or term[2] not in _SECONDS:
            raise unreadable
        seconds += Fraction(term[1]) * _SECONDS[term[2]]
        rest = rest[term.end() :]
    if seconds > MAX_DURATION:
        raise UserError(f"{text.strip()!r} is too long; give at most 100 years")
    return float(seconds)


def format_size(size: int) -> str:
    """The shortest spelling that `parse_size` reads back exactly."""
    for power in range(len(_PREFIXES), 0, -1):
        if size and size % 1024**power == 0:
            return f"{size // 1024**power} {_PREFIXES[power - 1]}iB"
    return f"{size} B"


def in_units(size: int) -> str:
    """A size for people to read, rounded to one decimal place."""
    power = max(0, size.bit_length() - 1) // 10
    return f"{size / 1024**power:.1f} {'KMGTPE'[power - 1]}iB" if power else f"{size} B"
