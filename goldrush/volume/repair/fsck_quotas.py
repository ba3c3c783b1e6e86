"""Checks that each boundary's count is the sum over its inodes, and that the labels are right."""

import stat
from collections.abc import Iterator

from goldrush.protocol import rows
from goldrush.protocol.quotas.boundaries import BOUNDARIES, BoundaryTable, Count, labelling_of
from goldrush.protocol.rows import Inode
from goldrush.protocol.view import View, scan_all

_INODES_PER_STEP = 256


def check_boundaries(view: View) -> Iterator[tuple[int, str] | None]:
    """Yield an inode and its problem, and None wherever the caller may let the volume change."""
    table = BoundaryTable(view)
    if not table.by_label:
        return
    counts: dict[int, Count] = {}
    for page in count_labels(view, counts):
        if not table.labelling.pending and labelling_of(view) == table.labelling:
            wrong = [each for each in page if _is_mislabelled(view, table, each)]
            yield from ((each.ino, "it counts against the wrong quota") for each in wrong)
        yield None
    stated = BoundaryTable(view).by_label
    for label, count in counts.items():
        if (own := stated[label].own) != count:
            yield (
                rows.ROOT,
                (
                    f"the quota of inode {stated[label].directory} counts {own.inodes} inodes and "
                    f"{own.blocks} blocks, and has {count.inodes} and {count.blocks}"
                ),
            )


def count_labels(view: View, counts: dict[int, Count]) -> Iterator[list[Inode]]:
    """Yield all inodes a page at a time. The volume may change between two pages.

    In the end `counts` has the true count of each label whose row has stood still.
    """
    steady = dict(scan_all(view, rows.key_of(BOUNDARIES, 1), rows.span(BOUNDARIES)[1]))
    sums: dict[int, Count] = {}
    start, end = rows.span(rows.INODES)
    while found := view.scan(start, end, _INODES_PER_STEP):
        page = [rows.decode_inode(value) for _, value in found]
        for inode in page:
            sums[inode.boundary] = sums.get(inode.boundary, Count()).plus(Count.of(inode))
        start = found[-1][0] + b"\0"
        yield page
    for key, row in steady.items():
        if view.get(key) == row:
            counts[rows.number_in(key)] = sums.get(rows.number_in(key), Count())


def _is_mislabelled(view: View, table: BoundaryTable, inode: Inode) -> bool:
    has = table.nearest(inode.boundary)
    if stat.S_ISDIR(inode.mode) and inode.ino in table.labels:
        return bool(inode.nlink) and has != table.labels[inode.ino]
    homes = (rows.split_key(key)[0] for key, _ in scan_all(view, *rows.span(rows.NAMES, inode.ino)))
    stored = filter(None, (view.get(rows.key_of(rows.INODES, home)) for home in homes))
    wanted = {table.nearest(rows.decode_inode(each).boundary) for each in stored}
    return bool(wanted) and has not in wanted
