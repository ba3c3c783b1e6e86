"""The space that `fallocate` sets aside for a file's holes.

A file's reserved ranges are one row, and may cover data as well as holes. The invariant is that
`Inode.reserved` counts the holes inside them. A write into such a hole turns a reserved block into
a data block, so it needs no free space and does not change the row.
"""

from goldrush.fs.edit import Edit
from goldrush.protocol import rows
from goldrush.protocol.features import RESERVATIONS
from goldrush.protocol.records import MAX_BLOCKS
from goldrush.protocol.rows import BlockRange, Inode
from goldrush.protocol.view import View, reserved_holes, reserved_ranges

MAX_RANGES = 1024  # for one file; past this, more is kept reserved than was asked for
NOTHING = (0, 0)


def consume(edit: Edit, inode: Inode, written: BlockRange) -> Inode:
    """Pay for a write's new blocks from the reservation, as far as it covers them."""
    if not inode.reserved:
        return inode
    ranges = reserved_ranges(edit.view, inode)
    used = reserved_holes(edit.view, inode.ino, _within(ranges, written))
    return _store(edit, inode, ranges, ranges, -used) if used else inode


def reserve(
    edit: Edit, inode: Inode, wanted: BlockRange, punched: BlockRange, *, must_fit: bool
) -> Inode:
    """Set space aside for the holes of a range. `punched` are the holes that this edit makes.

    While a node is too old for reservations, the space need only be free, and that only if
    `must_fit`.
    """
    view, old = edit.view, reserved_ranges(edit.view, inode)
    new = _joined(old, wanted)
    if len(new) > MAX_RANGES:
        gaps = [(new[index][1], new[index + 1][0]) for index in range(len(new) - 1)]
        new = _joined(new, min(gaps, key=lambda gap: gap[1] - gap[0]))
    gained = _gain(view, inode.ino, old, new, punched)
    if gained and not edit.use(RESERVATIONS):
        edit.new_blocks += gained if must_fit else 0
        return inode
    return _store(edit, inode, old, new, gained) if gained else inode


def release(edit: Edit, inode: Inode, unwanted: BlockRange, punched: BlockRange) -> Inode:
    """Give back what is reserved in a range. `punched` are the holes that this edit makes."""
    if not inode.reserved:
        return inode
    old = reserved_ranges(edit.view, inode)
    new = _without(old, unwanted)
    if len(new) > MAX_RANGES:
        new = old
    return _store(edit, inode, old, new, _gain(edit.view, inode.ino, old, new, punched))


def _gain(
    view: View, ino: int, old: list[BlockRange], new: list[BlockRange], punched: BlockRange
) -> int:
    """How many more holes lie in `new` after this edit than lay in `old` before it."""
    added = reserved_holes(view, ino, _difference(new, old))
    removed = reserved_holes(view, ino, _difference(old, new))
    emptied = sum(view.allocated(ino, first, end - first) for first, end in _within(new, punched))
    return added - removed + emptied


def _store(
    edit: Edit, inode: Inode, old: list[BlockRange], new: list[BlockRange], gained: int
) -> Inode:
    reserved = inode.reserved + gained
    if not reserved:
        edit.rows[rows.key_of(rows.RESERVED, inode.ino)] = None
    elif new != old:
        edit.rows[rows.key_of(rows.RESERVED, inode.ino)] = rows.encode(new)
    edit.new_blocks += gained
    return edit.change(inode, reserved=reserved)


# Arithmetic on lists of ranges that are in order and do not touch


def _within(ranges: list[BlockRange], limits: BlockRange) -> list[BlockRange]:
    low, high = limits
    cut = ((max(first, low), min(end, high)) for first, end in ranges)
    return [(first, end) for first, end in cut if first < end]


def _without(ranges: list[BlockRange], gap: BlockRange) -> list[BlockRange]:
    if gap[0] >= gap[1]:
        return ranges
    return _within(ranges, (0, gap[0])) + _within(ranges, (gap[1], MAX_BLOCKS))


def _joined(ranges: list[BlockRange], more: BlockRange) -> list[BlockRange]:
    touching = [each for each in ranges if each[0] <= more[1] and more[0] <= each[1]] + [more]
    joined = min(first for first, _ in touching), max(end for _, end in touching)
    return sorted([*_without(ranges, joined), joined])


def _difference(ranges: list[BlockRange], others: list[BlockRange]) -> list[BlockRange]:
    result = sorted(set(ranges) - set(others))
    for other in set(others) - set(ranges):
        result = _without(result, other)
    return result
