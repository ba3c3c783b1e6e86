"""Works out the edits that make a damaged tree sound. None of them deletes an inode or its data.

A step surveys one inode's own rows, pausing now and then, while the caller keeps that inode from
changing. It returns a fix, which looks at all other inodes afresh, and is applied with no pause.
A step is repeated until its fix finds nothing to do.
"""

import stat
from collections.abc import Callable, Generator
from itertools import count

from goldrush.fs import names, tree
from goldrush.fs.edit import Edit
from goldrush.protocol import rows
from goldrush.protocol.calls import Create, Once
from goldrush.protocol.records import BLOCK, MAX_BLOCKS, blocks_in
from goldrush.protocol.rows import ROOT, Inode, Totals
from goldrush.protocol.view import View, reserved_holes, reserved_ranges, scan_all, totals_of
from goldrush.volume.repair.fsck import paged_keys
from goldrush.volume.repair.fsck_snapshots import count_kept
from goldrush.volume.repair.reconnect import LOST_AND_FOUND
from goldrush.volume.repair.scan_objects import ScannedName

_ROWS_PER_FIX = 256


class Repair(Edit):
    def __init__(self, view: View, now: int, spare_ino: int, number: int) -> None:
        super().__init__(view, now)
        self.spare_ino = spare_ino  # for lost+found, if that has to be made
        self.number = number  # of the newest record, which no inode's counter can exceed


Fix = Callable[[Repair], str]  # says what it did, if anything
Survey = Generator[None, None, Fix]
Step = Callable[[View, int], Survey]


def adopt_rows(view: View, ino: int) -> Survey:
    """Entries, blocks and extended attributes that have no inode get a new one."""
    entries = end = 0
    if tree.find_inode(view, ino) is None:
        entries, _ = yield from _count_entries(view, ino)
        end = yield from _end_of_data(view, ino, 0)

    def fix(edit: Repair) -> str:
        if (inode := tree.find_inode(view, ino)) is not None:
            stray = not _is_folder(inode) and _drop_rows(edit, rows.ENTRIES, ino)
            return "dropped its entries, as it is not a directory" if stray else ""
        start, stop = rows.span(rows.XATTRS, ino)
        xattrs = sum(len(k) - len(start) + len(v) for k, v in scan_all(view, start, stop))
        times = edit.now, edit.now, edit.now
        if entries or ino == ROOT:
            mode = stat.S_IFDIR | (0o755 if ino == ROOT else 0o700)
            new = Inode(ino, mode, 0, 0, 2, *times, parent=ROOT, entries=entries)
        elif end or xattrs:
            new = Inode(ino, stat.S_IFREG | 0o600, 0, 0, 1, *times, end * BLOCK)
        else:
            stray = _drop_rows(edit, rows.NAMES, ino) or _drop_rows(edit, rows.ORPHANS, ino)
            stray = stray or _drop_rows(edit, rows.RESERVED, ino)
            return "dropped the traces of an inode that is gone" if stray else ""
        edit.add(new)
        edit.change(new, xattrs=xattrs, counter=edit.number, data_version=edit.number)
        return "made its attributes anew, for root alone"

    return fix


def match_entries(view: View, ino: int) -> Survey:
    """Each of a directory's entries leads to an inode that has that name."""
    odd: list[bytes] = []
    for key in paged_keys(view, *rows.span(rows.ENTRIES, ino)):
        if key is None:
            yield
        elif len(odd) < _ROWS_PER_FIX and not _child_knows(view, key):
            odd.append(key)

    def fix(edit: Repair) -> str:
        for key in odd:
            name, child = rows.split_key(key)[1], tree.find_inode(view, _child(view, key))
            if child is None or child.ino == ROOT or _is_named_folder(view, child):
                edit.rows[key] = None
            else:
                edit.bind(ino, name, child.ino)
                edit.change(edit.inode(child.ino))
            edit.change(edit.inode(ino))
        return f"matched {len(odd)} entries with their inodes" if odd else ""

    return fix


def match_names(view: View, ino: int) -> Survey:
    """A name that its directory lacks is put back if the inode is short of names, else dropped."""
    listed, unlisted = yield from _names_of(view, ino)

    def fix(edit: Repair) -> str:
        if not unlisted or (inode := tree.find_inode(view, ino)) is None:
            return ""
        wanted = int(inode.nlink > 0 and ino != ROOT) if _is_folder(inode) else inode.nlink
        name, directory = unlisted[0], tree.find_inode(view, unlisted[0].folder)
        edit.change(inode)
        is_free = view.get(rows.entry_key(name.folder, name.name)) is None
        if (
            len(listed) < wanted
            and is_free
            and directory
            and _is_folder(directory)
            and directory.nlink
        ):
            _enter(edit, name, inode)
            return f"listed it again as {name.name!r}"
        edit.rows[rows.name_key(ino, name.folder, name.name)] = None
        return f"dropped the name {name.name!r}, which no directory listed"

    return fix


def place(view: View, ino: int) -> Survey:
    """An inode is an orphan with nothing in it, or else can be reached from the top."""
    listed, unlisted = yield from _names_of(view, ino)

    def fix(edit: Repair) -> str:
        if unlisted or (inode := tree.find_inode(view, ino)) is None:
            return ""
        orphan_key, is_folder = rows.key_of(rows.ORPHANS, ino), _is_folder(inode)
        is_orphan = view.get(orphan_key) is not None
        is_empty = not view.scan(*rows.span(rows.ENTRIES, ino), 1)
        if is_orphan and not inode.nlink and not listed and is_empty and ino != ROOT:
            return ""
        kept = listed
        if is_folder:
            kept = sorted(listed, key=lambda name: name.folder != inode.parent)[: ino != ROOT]
            if len(listed) == len(kept) == 1 and _is_above(view, ino, kept[0].folder):
                kept = []
            for name in listed:
                if name not in kept:
                    edit.unbind(name.folder, name.name, ino)
                    edit.change(edit.inode(name.folder))
        done = "made its links agree with its names"
        if not kept and ino != ROOT:
            kept, done = [_rescue(edit, inode)], "moved it here, as nothing led to it"
        nlink = max(inode.nlink, 2) if is_folder else len(kept)
        parent = (kept[0].folder if kept else ROOT) if is_folder else inode.parent
        if not (edit.rows or is_orphan or (nlink, parent) != (inode.nlink, inode.parent)):
            return ""
        edit.rows[orphan_key] = None
        edit.change(edit.inode(ino), nlink=nlink, parent=parent)
        return done

    return fix


def recount(view: View, ino: int) -> Survey:
    """A file with blocks beyond its size grows to hold them."""
    if (inode := tree.find_inode(view, ino)) is None:
        return lambda edit: ""
    right = {
        "blocks": view.allocated(ino, 0, MAX_BLOCKS),
        "reserved": reserved_holes(view, ino, reserved_ranges(view, inode)),
    }
    if _is_folder(inode):
        entries, subfolders = yield from _count_entries(view, ino)
        right |= {"entries": entries, "nlink": 2 + subfolders if inode.nlink or entries else 0}
    elif stat.S_ISREG(inode.mode):
        end = yield from _end_of_data(view, ino, blocks_in(inode.size))
        right |= {"size": end * BLOCK} if end > blocks_in(inode.size) else {}
    wrong = {field: value for field, value in right.items() if getattr(inode, field) != value}

    def fix(edit: Repair) -> str:
        if not wrong:
            return ""
        version = inode.counter + 1 if "size" in wrong else inode.data_version
        edit.change(inode, data_version=version, **wrong)
        return "corrected " + ", ".join(f"{field} to {value}" for field, value in wrong.items())

    return fix


def retotal(view: View, _: int) -> Survey:
    """The counts are left as they are if they moved meanwhile. The next number can always rise."""
    before, steady = totals_of(view), True
    highest = inodes = blocks = reserved = 0
    for key in paged_keys(view, *rows.span(rows.INODES)):
        if key is None:
            yield
            steady = steady and totals_of(view) == before
        else:
            inode = tree.inode_at(view, rows.number_in(key))
            highest, inodes, blocks = inode.ino, inodes + 1, blocks + inode.blocks
            reserved += inode.reserved

    def fix(edit: Repair) -> str:
        now = totals_of(view)
        counts = (
            (inodes, blocks, reserved)
            if steady and now == before
            else (now.inodes, now.blocks, now.reserved)
        )
        right = Totals(max(now.next_ino, highest + 1), *counts, now.kept)
        if right == now:
            return ""
        edit.rows[rows.TOTALS] = rows.encode(right)
        return "corrected the volume's totals"

    return fix


def recount_kept(stored: View, _: int) -> Survey:
    """Its view is the plex's own, in which hidden blocks show."""
    before = totals_of(stored)
    kept = yield from count_kept(stored)

    def fix(edit: Repair) -> str:
        if kept is None or kept == before.kept or totals_of(stored) != before:
            return ""
        edit.new_kept = kept - before.kept
        return "corrected the count of the blocks that snapshots hold"

    return fix


# Each relies on those before it having been taken for every inode. They may leave a directory's
# counts too high until `recount`, but never too low, which would let it be removed while in use.
STEPS: tuple[Step, ...] = (adopt_rows, match_entries, match_names, place, recount)


def _rescue(edit: Repair, inode: Inode) -> ScannedName:
    view = edit.view
    for name in _variants(LOST_AND_FOUND):
        home = tree.find_inode(view, ino := tree.ino_named(view, ROOT, name))
        if not ino:
            ino = edit.spare_ino
            names.create(edit, Create(Once(), ROOT, name, stat.S_IFDIR | 0o700, 0, 0), ino)
            break
        if home is not None and _is_folder(home) and ino != inode.ino:
            break
    name = next(
        each for each in _variants(b"#%d" % inode.ino) if not tree.ino_named(view, ino, each)
    )
    _enter(edit, ScannedName(ino, name), inode)
    return ScannedName(ino, name)


def _variants(name: bytes) -> Generator[bytes, None, None]:
    yield name
    yield from (b"%s.%d" % (name, number) for number in count(1))


def _enter(edit: Edit, name: ScannedName, inode: Inode) -> None:
    directory = edit.inode(name.folder)
    edit.bind(directory.ino, name.name, inode.ino)
    nlink = directory.nlink + _is_folder(inode)
    edit.change(directory, mtime=edit.now, entries=directory.entries + 1, nlink=nlink)


def _drop_rows(edit: Edit, table: bytes, ino: int) -> bool:
    found = edit.view.scan(*rows.span(table, ino), _ROWS_PER_FIX)
    edit.rows.update((key, None) for key, _ in found)
    return bool(found)


def _names_of(
    view: View, ino: int
) -> Generator[None, None, tuple[list[ScannedName], list[ScannedName]]]:
    """Those that their directories list, and the others."""
    listed: list[ScannedName] = []
    unlisted: list[ScannedName] = []
    for key in paged_keys(view, *rows.span(rows.NAMES, ino)):
        if key is None:
            yield
        else:
            name = ScannedName(*rows.split_key(key))
            (listed if _is_listed(view, name, ino) else unlisted).append(name)
    return listed, unlisted


def _count_entries(view: View, ino: int) -> Generator[None, None, tuple[int, int]]:
    """All of them, and those that are directories."""
    entries = subfolders = 0
    for key in paged_keys(view, *rows.span(rows.ENTRIES, ino)):
        if key is None:
            yield
        else:
            child = tree.find_inode(view, _child(view, key))
            entries, subfolders = entries + 1, subfolders + bool(child and _is_folder(child))
    return entries, subfolders


def _end_of_data(view: View, ino: int, end: int) -> Generator[None, None, int]:
    """The block after the last that holds data, or `end` if that is later."""
    while (first := view.seek(ino, end, data=True)) is not None:
        end = view.seek(ino, first, data=False) or MAX_BLOCKS
        yield
    return end


def _is_above(view: View, ino: int, directory: int) -> bool:
    seen = {ROOT}
    while directory != ino and directory not in seen:
        seen.add(directory)
        found = view.scan(*rows.span(rows.NAMES, directory), 1)
        directory = rows.split_key(found[0][0])[0] if found else ROOT
    return directory == ino


def _child(view: View, entry_key: bytes) -> int:
    stored = view.get(entry_key)
    return 0 if stored is None else rows.decode_entry(stored).ino


def _child_knows(view: View, entry_key: bytes) -> bool:
    child, name = _child(view, entry_key), rows.split_key(entry_key)[1]
    known = view.get(rows.name_key(child, rows.number_in(entry_key), name)) is not None
    return known and tree.find_inode(view, child) is not None


def _is_listed(view: View, name: ScannedName, ino: int) -> bool:
    return _child(view, rows.entry_key(name.folder, name.name)) == ino


def _is_named_folder(view: View, inode: Inode) -> bool:
    found = view.scan(*rows.span(rows.NAMES, inode.ino), _ROWS_PER_FIX) if _is_folder(inode) else []
    return any(_is_listed(view, ScannedName(*rows.split_key(key)), inode.ino) for key, _ in found)


def _is_folder(inode: Inode) -> bool:
    return stat.S_ISDIR(inode.mode)
