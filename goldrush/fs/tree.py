"""Reading inodes, names and bytes from a volume's state."""

import errno
import stat
from collections import deque
from collections.abc import Iterator

from fom.base.buffer import Buffer
from goldrush.protocol import rows
from goldrush.protocol.calls import CallError, Named
from goldrush.protocol.records import BLOCK, blocks_in
from goldrush.protocol.rows import Inode
from goldrush.protocol.view import View, scan_all


def find_inode(view: View, ino: int) -> Inode | None:
    stored = view.get(rows.key_of(rows.INODES, ino))
    return None if stored is None else rows.decode_inode(stored)


def inode_at(view: View, ino: int) -> Inode:
    inode = find_inode(view, ino)
    if inode is None:
        raise CallError(errno.ESTALE)
    return inode


def as_directory(inode: Inode) -> Inode:
    if not stat.S_ISDIR(inode.mode):
        raise CallError(errno.ENOTDIR)
    return inode


def as_file(inode: Inode) -> Inode:
    if not stat.S_ISREG(inode.mode):
        raise CallError(errno.EISDIR if stat.S_ISDIR(inode.mode) else errno.EINVAL)
    return inode


def is_legal_name(name: bytes) -> bool:
    unfit = name in (b"", b".", b"..") or b"/" in name or b"\0" in name
    return not unfit and len(name) <= rows.MAX_NAME


def ino_named(view: View, directory: int, name: bytes) -> int:
    """The inode that has this name, or 0."""
    if len(name) > rows.MAX_NAME:
        raise CallError(errno.ENAMETOOLONG)
    if not is_legal_name(name):
        raise CallError(errno.EINVAL)
    stored = view.get(rows.entry_key(directory, name))
    return 0 if stored is None else rows.decode_entry(stored).ino


def names_after(view: View, directory: int, cookie: int, limit: int) -> list[Named]:
    _, end = rows.span(rows.ENTRIES, directory)
    return [
        Named(directory, rows.split_key(key)[1], rows.decode_entry(value).ino)
        for key, value in view.scan(rows.cookie_key(directory, cookie + 1), end, limit)
    ]


def names_up_to(view: View, top: int, inos: list[int], limit: int) -> list[Named]:
    """The names of these directories, and of those between them and `top`: `limit` at most."""
    found: dict[int, Named] = {}
    wanted = deque(inos)
    while wanted and len(found) < limit:
        ino = wanted.popleft()
        if ino != top and ino not in found and (names := view.scan(*rows.span(rows.NAMES, ino), 1)):
            found[ino] = Named(*rows.split_key(names[0][0]), ino)
            wanted.append(found[ino].directory)
    return list(found.values())


def xattrs_of(view: View, inode: Inode) -> dict[bytes, bytes]:
    if not inode.xattrs:
        return {}
    start, end = rows.span(rows.XATTRS, inode.ino)
    return {key[len(start) :]: value for key, value in scan_all(view, start, end)}


def read(view: View, inode: Inode, offset: int, length: int) -> Buffer:
    end = min(offset + length, inode.size)
    if end <= offset:
        return b""
    first, skip = divmod(offset, BLOCK)
    blocks = view.read(inode.ino, first, blocks_in(end) - first)
    return memoryview(blocks)[skip : skip + end - offset]


def seek(view: View, inode: Inode, offset: int, *, data: bool) -> int:
    if offset >= inode.size:
        raise CallError(errno.ENXIO)
    block = view.seek(inode.ino, offset // BLOCK, data=data)
    found = inode.size if block is None else min(max(offset, block * BLOCK), inode.size)
    if data and found == inode.size:
        raise CallError(errno.ENXIO)
    return found


def ancestors(view: View, directory: Inode) -> Iterator[Inode]:
    """The directory itself, and then those above it."""
    seen: set[int] = set()  # which ends the walk at the root, and in a damaged tree
    found: Inode | None = directory
    while found is not None and found.ino not in seen:
        yield found
        seen.add(found.ino)
        found = find_inode(view, found.parent)


def lies_in(view: View, directory: Inode, outer: int) -> bool:
    return any(each.ino == outer for each in ancestors(view, directory))


def directories_of(view: View, file: Inode) -> Iterator[Inode]:
    """The directory of each of a file's names."""
    for key, _ in scan_all(view, *rows.span(rows.NAMES, file.ino)):
        if directory := find_inode(view, rows.split_key(key)[0]):
            yield directory


def directory_at(view: View, path: bytes) -> Inode:
    """The directory that a path from the top leads to. It follows no symlink."""
    directory = inode_at(view, rows.ROOT)
    for name in filter(None, path.split(b"/")):
        if not (ino := ino_named(view, directory.ino, name)):
            raise CallError(errno.ENOENT)
        directory = as_directory(inode_at(view, ino))
    return directory
