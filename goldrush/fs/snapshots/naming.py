"""Names snapshots, and chooses which scheduled ones are no longer wanted."""

import re
from collections.abc import Container, Sequence
from datetime import UTC, datetime

from goldrush.protocol.settings import Retention
from goldrush.protocol.snapshots.snapshot_rows import Snapshot

MAX_NAME = 128
NAME_RULE = (
    f"use up to {MAX_NAME} letters, digits and the characters . _ - : + and begin with a letter "
    "or a digit"
)
HOUR = 3600 * 10**9
DAY = 24 * HOUR
_MONDAY = 4 * DAY  # the first one after the start of 1970


def is_snapshot_name(name: str) -> bool:
    return len(name) <= MAX_NAME and bool(re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9._:+-]*", name))


def name_by_time(prefix: str, wall_ns: int, taken: Container[str]) -> str:
    """Such names sort by time. The time is in UTC, so that no name comes twice in a year."""
    name = stem = prefix + datetime.fromtimestamp(wall_ns // 10**9, UTC).strftime(
        "%Y-%m-%d_%H%M%SZ"
    )
    number = 1
    while name in taken:
        number += 1
        name = f"{stem}.{number}"
    return name


def surplus(snapshots: Sequence[Snapshot], keep: Retention) -> list[Snapshot]:
    """The scheduled snapshots that no rule keeps. `snapshots` has the oldest first.

    Hours, days and weeks count only if they have a snapshot. So a long stop or a wrong clock never
    empties the list. Each is represented by its first snapshot, which a later one cannot displace.
    """
    scheduled = [each for each in snapshots if each.scheduled]
    wanted = scheduled[-max(keep.latest, 1) :]
    wanted += [each for each in snapshots if each.received][-1:]  # the base of the next stream
    for count, length in ((keep.hours, HOUR), (keep.days, DAY), (keep.weeks, 7 * DAY)):
        firsts: dict[int, Snapshot] = {}
        for each in scheduled:
            firsts.setdefault((each.taken - _MONDAY) // length, each)
        wanted += list(firsts.values())[-count:] if count else []
    numbers = {each.number for each in wanted}
    return [each for each in scheduled if each.number not in numbers]
