"""Makes one tree from the attributes pages, even if they are incomplete or of different ages."""

import stat

from msgspec.structs import replace

from goldrush.protocol.rows import MAX_NAME, ROOT, Inode
from goldrush.volume.ondisk.disk_io import Steps
from goldrush.volume.repair.scan_objects import ObjectScan, ScannedInode, ScannedName

LOST_AND_FOUND = b"lost+found"

Listings = dict[int, dict[bytes, int]]  # for each directory, the inode of each name

_NODES_PER_STEP = 4096


def reconnect(scan: ObjectScan, now: int) -> Steps[Listings]:
    """Put every linked inode under the root, by way of lost+found if it has no valid name."""
    nodes = scan.nodes
    for ino in sorted({ROOT, *(name.folder for node in nodes.values() for name in node.names)}):
        if ino not in nodes or (ino == ROOT and not _is_directory(nodes[ino])):
            nodes[ino] = _new_directory(ino, now)
            scan.next_ino = max(scan.next_ino, ino + 1)
            scan.problems.append(f"folder {ino}: its attributes are lost")
    listings = yield from _list_names(scan)
    reached: set[int] = set()
    _reach(ROOT, listings, reached)
    home = 0
    for ino in sorted(nodes):
        if ino in reached or not (nodes[ino].names or nodes[ino].inode.nlink):
            continue
        if not home:
            home = _lost_and_found(scan, listings, now)
            reached.add(home)
        top = _top_above(ino, nodes)
        for name in nodes[top].names:  # it has one only if it is part of a cycle
            del listings[name.folder][name.name]
        name = ScannedName(home, _unused(b"#%d" % top, listings[home]))
        nodes[top].names, listings[home][name.name] = [name], top
        _reach(top, listings, reached)
        scan.problems.append(f"inode {top}: it has no parent, and is in lost+found")
    for count, (ino, node) in enumerate(nodes.items(), 1):
        if ino in listings:
            node.inode = replace(
                node.inode,
                nlink=2 + sum(child in listings for child in listings[ino].values()),
                entries=len(listings[ino]),
                parent=node.names[0].folder if node.names else ROOT,
            )
        elif node.inode.nlink != len(node.names):
            node.inode = replace(node.inode, nlink=len(node.names))
        if count % _NODES_PER_STEP == 0:
            yield None
    return listings


def _list_names(scan: ObjectScan) -> Steps[Listings]:
    """Drop invalid and duplicate names. Of two inodes with one name, the newer keeps it."""
    nodes = scan.nodes
    listings: Listings = {
        ino: {}
        for ino, node in nodes.items()
        if _is_directory(node) and (node.inode.nlink or node.names or ino == ROOT)
    }
    nodes[ROOT].names = []
    for count, node in enumerate(sorted(nodes.values(), key=lambda n: -n.inode.ctime), 1):
        claimed, node.names = node.names, []
        for name in claimed:
            listing = listings.get(name.folder)
            spare = _is_directory(node) and node.names
            if listing is None or name.name in listing or spare or not _is_legal(name.name):
                scan.problems.append(f"inode {node.inode.ino}: it cannot be {name.name!r}")
                node.inode = replace(node.inode, nlink=max(node.inode.nlink, 1))
            else:
                listing[name.name] = node.inode.ino
                node.names.append(name)
        if count % _NODES_PER_STEP == 0:
            yield None
    return listings


def _reach(top: int, listings: Listings, reached: set[int]) -> None:
    stack = [top]
    while stack:
        reached.add(ino := stack.pop())
        stack.extend(listings.get(ino, {}).values())


def _top_above(ino: int, nodes: dict[int, ScannedInode]) -> int:
    seen = set()
    while nodes[ino].names and ino not in seen:
        seen.add(ino)
        ino = nodes[ino].names[0].folder
    return ino


def _lost_and_found(scan: ObjectScan, listings: Listings, now: int) -> int:
    ino = listings[ROOT].get(LOST_AND_FOUND, 0)
    if ino not in listings:
        ino, name = scan.next_ino, _unused(LOST_AND_FOUND, listings[ROOT])
        scan.next_ino += 1
        scan.nodes[ino] = _new_directory(ino, now)
        scan.nodes[ino].names.append(ScannedName(ROOT, name))
        listings[ROOT][name], listings[ino] = ino, {}
    return ino


def _unused(name: bytes, listing: dict[bytes, int]) -> bytes:
    candidate, number = name, 0
    while candidate in listing:
        number += 1
        candidate = b"%s.%d" % (name, number)
    return candidate


def _new_directory(ino: int, now: int) -> ScannedInode:
    mode = stat.S_IFDIR | (0o755 if ino == ROOT else 0o700)
    return ScannedInode(Inode(ino, mode, 0, 0, 2, now, now, now), [], {})


def _is_directory(node: ScannedInode) -> bool:
    return node.inode.mode & 0o170000 == stat.S_IFDIR


def _is_legal(name: bytes) -> bool:
    unfit = name in (b"", b".", b"..") or b"/" in name or b"\0" in name
    return not unfit and len(name) <= MAX_NAME
