"""Checks the rows in which snapshots are kept: their index, their blocks and their total."""

from collections.abc import Generator, Iterator

from goldrush.protocol import rows
from goldrush.protocol.snapshots import snapshot_rows as kept
from goldrush.protocol.snapshots.hidden import hidden_by
from goldrush.protocol.snapshots.snapshot_rows import CHANGES, CHUNKS, HIDDEN, KEPT, STORE
from goldrush.protocol.view import View, totals_of
from goldrush.volume.ondisk.checksums import CHECKSUMS, count_data

_ROWS_PER_STEP = 256
_SEGMENTS_PER_STEP = 32


def check_snapshots(stored: View) -> Iterator[str | None]:
    """Yield each problem, and None wherever the caller may pause and let the volume change."""
    for page in _pages(stored, *rows.span(KEPT)):
        for each, value in page:
            key, number = kept.split_kept_key(each)
            if problem := _problem_of(stored, key, number, value):
                yield f"{_name_of(stored, number)} {problem} of inode {rows.number_in(key)}"
        yield None
    for page in _pages(stored, *rows.span(CHANGES)):
        for each, _ in page:
            key, number = kept.key_at(each[9:]), rows.number_in(each)
            if stored.get(kept.kept_key(key, number)) is None:
                yield f"{_name_of(stored, number)} has lost a row of inode {rows.number_in(key)}"
        yield None
    counted = yield from count_kept(stored)
    if counted is not None and counted != (stated := totals_of(stored).kept):
        yield f"snapshots hold {counted} blocks, and the totals count {stated}"


def count_kept(stored: View) -> Generator[None, None, int | None]:
    """What `Totals.kept` should be, or None if the totals changed during a pause."""
    before, total = stored.get(rows.TOTALS), 0
    for page in _pages(stored, rows.key_of(CHECKSUMS, STORE), rows.span(CHECKSUMS)[1]):
        total += sum(count_data(row) for _, row in page)
        yield
        if stored.get(rows.TOTALS) != before:
            return None
    for page in _pages(stored, *rows.span(HIDDEN), limit=_SEGMENTS_PER_STEP):
        for key, row in page:
            ino = rows.number_in(key)
            total += sum(stored.allocated(ino, at, end - at) for at, end in hidden_by(key, row))
        yield
        if stored.get(rows.TOTALS) != before:
            return None
    return total


def _problem_of(stored: View, key: bytes, number: int, value: bytes) -> str:
    if stored.get(kept.catalog_key(number)) is None:
        return "is not in the catalog, but keeps a row"
    if stored.get(kept.changes_key(number, kept.position_of(key))) is None:
        return "does not list that it keeps a row"
    for _, count, address in kept.decode_chunk(value).runs if key[:1] == CHUNKS else ():
        if stored.allocated(*kept.place_in(STORE, address), count) != count:
            return "has lost blocks"
    return ""


def _name_of(stored: View, number: int) -> str:
    row = stored.get(kept.catalog_key(number))
    return f"snapshot {kept.decode_snapshot(row).name if row else number}"


def _pages(
    stored: View, start: bytes, end: bytes, limit: int = _ROWS_PER_STEP
) -> Iterator[list[tuple[bytes, bytes]]]:
    while page := stored.scan(start, end, limit):
        yield page
        start = page[-1][0] + b"\0"
