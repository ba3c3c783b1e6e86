"""Checks that a volume's rows make one tree: link counts, lost inodes and cycles."""

import stat
from collections.abc import Iterator
from typing import NamedTuple

from goldrush.protocol import rows
from goldrush.protocol.records import MAX_BLOCKS, blocks_in
from goldrush.protocol.rows import Inode
from goldrush.protocol.snapshots.hidden import VisibleBlocks
from goldrush.protocol.view import View, reserved_holes, reserved_ranges
from goldrush.volume.ondisk.checksums import CHECKSUMS
from goldrush.volume.repair.fsck_quotas import check_boundaries
from goldrush.volume.repair.fsck_snapshots import check_snapshots

_ROWS_PER_STEP = 64


class Problem(NamedTuple):
    ino: int
    text: str


Findings = Iterator[Problem | None]


def check_tree(stored_view: View) -> Findings:
    """Yield each problem, and None wherever the caller may pause and let the volume change.

    Each finding was true at one moment. A count that changed during a pause is not compared.
    """
    view = VisibleBlocks(stored_view)
    totals = view.get(rows.TOTALS)
    if totals is not None and _inode(view, rows.ROOT) is None:
        yield Problem(rows.ROOT, "the top folder is missing")
    rooted = {rows.ROOT}
    count = highest = blocks = reserved = 0
    steady = totals is not None  # no inode or block has come or gone in a pause
    for key in paged_keys(view, *rows.span(rows.INODES)):
        if key is None:
            yield None
        elif inode := _inode(view, rows.number_in(key)):
            count, highest, blocks = count + 1, inode.ino, blocks + inode.blocks
            reserved += inode.reserved
            yield from _check_inode(view, inode, rooted)
        steady = steady and totals == view.get(rows.TOTALS)
    if stored := view.get(rows.TOTALS):
        stated = rows.decode_totals(stored)
        counts = stated.inodes, stated.blocks, stated.reserved
        miscounted = steady and counts != (count, blocks, reserved)
        if miscounted or stated.next_ino <= highest:
            what = f"{count} inodes up to {highest}, with {blocks} blocks"
            yield Problem(rows.ROOT, f"the totals do not fit {what}")
    for table in (rows.ENTRIES, rows.NAMES, rows.XATTRS, rows.ORPHANS, rows.RESERVED, CHECKSUMS):
        yield from _check_owners(view, table)
    yield from (found and Problem(*found) for found in check_boundaries(view))
    for text in check_snapshots(stored_view):
        yield Problem(rows.ROOT, text) if text else None


def problems_in(view: View) -> list[Problem]:
    return [problem for problem in check_tree(view) if problem]


def _check_inode(view: View, inode: Inode, rooted: set[int]) -> Findings:
    ino, is_directory = inode.ino, stat.S_ISDIR(inode.mode)
    if (view.get(rows.key_of(rows.ORPHANS, ino)) is None) != (inode.nlink > 0):
        yield Problem(ino, f"it has {inode.nlink} links, and the list of orphans disagrees")
    if (allocated := view.allocated(ino, 0, MAX_BLOCKS)) != inode.blocks:
        yield Problem(ino, f"it has {allocated} blocks, and counts {inode.blocks}")
    if (holes := reserved_holes(view, ino, reserved_ranges(view, inode))) != inode.reserved:
        yield Problem(ino, f"it has {holes} reserved blocks, and counts {inode.reserved}")
    if allocated and view.seek(ino, blocks_in(inode.size), data=True) is not None:
        yield Problem(ino, "it has blocks beyond its size")
    if is_directory and inode.nlink and (trouble := _check_ancestors(view, inode, rooted)):
        yield Problem(ino, trouble)
    names = 0
    for key in paged_keys(view, *rows.span(rows.NAMES, ino)):
        if key is None:
            yield None
            continue
        names += 1
        folder, name = rows.split_key(key)
        entry = view.get(rows.entry_key(folder, name))
        if entry is None or rows.decode_entry(entry).ino != ino:
            yield Problem(ino, f"folder {folder} does not list it as {name!r}")
    expected = int(inode.nlink > 0 and ino != rows.ROOT) if is_directory else inode.nlink
    if names != expected and _inode(view, ino) == inode:
        lost = "it is lost: " if not names else ""
        yield Problem(ino, f"{lost}it has {names} names, and {inode.nlink} links")
    if is_directory:
        yield from _check_listing(view, inode)


def _check_listing(view: View, folder: Inode) -> Findings:
    entries = subfolders = 0
    for key in paged_keys(view, *rows.span(rows.ENTRIES, folder.ino)):
        if key is None:
            yield None
            continue
        name = rows.split_key(key)[1]
        ino = rows.decode_entry(view.get(key) or b"").ino
        child = _inode(view, ino)
        entries += 1
        subfolders += child is not None and stat.S_ISDIR(child.mode)
        if child is None or view.get(rows.name_key(ino, folder.ino, name)) is None:
            yield Problem(folder.ino, f"its entry {name!r} leads to no inode of that name")
    links = 2 + subfolders if folder.nlink or entries else 0
    if (entries, links) != (folder.entries, folder.nlink) and _inode(view, folder.ino) == folder:
        yield Problem(
            folder.ino,
            f"it has {entries} entries and {links} links, "
            f"and counts {folder.entries} and {folder.nlink}",
        )


def _check_ancestors(view: View, folder: Inode, rooted: set[int]) -> str:
    """Return why a directory does not lead up to the root, or "" if it does."""
    path: set[int] = set()
    while folder.ino not in rooted:
        if folder.ino in path:
            return "it is in or under a cycle of folders"
        path.add(folder.ino)
        names = view.scan(*rows.span(rows.NAMES, folder.ino), 1)
        parent = _inode(view, folder.parent)
        if not names or rows.split_key(names[0][0])[0] != folder.parent or parent is None:
            return f"folder {folder.ino} is not in its parent, {folder.parent}"
        folder = parent
    rooted |= path
    return ""


def _check_owners(view: View, table: bytes) -> Findings:
    """Check that every row of a table belongs to an inode that exists."""
    start, end = rows.span(table)
    steps = 0
    while found := view.scan(start, end, 1):
        ino = rows.number_in(found[0][0])
        inode = _inode(view, ino)
        if table == CHECKSUMS and inode is None:
            is_stray = ino < rows.NO_INODES_FROM and view.seek(ino, 0, data=True) is not None
        else:
            is_stray = inode is None or (table == rows.ENTRIES and not stat.S_ISDIR(inode.mode))
        if is_stray:
            yield Problem(ino, f"table {table.decode()} has rows for it that no inode owns")
        start, steps = rows.span(table, ino)[1], steps + 1
        if steps % _ROWS_PER_STEP == 0:
            yield None


def paged_keys(view: View, start: bytes, end: bytes) -> Iterator[bytes | None]:
    """Yield the keys in a range, and None between two scans, where the caller may pause."""
    while True:
        found = view.scan(start, end, _ROWS_PER_STEP)
        yield from (key for key, _ in found)
        if len(found) < _ROWS_PER_STEP:
            return
        start = found[-1][0] + b"\0"
        yield None


def _inode(view: View, ino: int) -> Inode | None:
    stored = view.get(rows.key_of(rows.INODES, ino))
    return None if stored is None else rows.decode_inode(stored)
