"""Objects: one sparse file per inode, with its attributes page and then its blocks."""

import contextlib
from collections.abc import Iterator

import msgspec

from fom.base.buffer import Buffer
from fom.machine.disk import File, Folder
from goldrush.protocol.records import BLOCK
from goldrush.protocol.rows import INODES, NAMES, XATTRS, key_of, span
from goldrush.protocol.snapshots.snapshot_rows import CATALOG, CATALOG_OBJECT, HIDDEN
from goldrush.volume.ondisk.envelope import Damaged, decode_envelope, encode_envelope
from goldrush.volume.ondisk.layout import OBJECTS
from goldrush.volume.ondisk.leaves import LeafStore

PAGE = BLOCK
# The tables whose rows an attributes page repeats.
PAGE_TABLES = frozenset(INODES + NAMES + XATTRS + HIDDEN + CATALOG)

_MORE = ".more"


class Page(msgspec.Struct, array_like=True, gc=False):
    """An attributes page: an inode's attributes, names and extended attributes, as rows."""

    ino: int
    rows: dict[bytes, bytes] | None  # None: they did not fit, and are in a file beside the object


def object_name(ino: int) -> str:
    return f"{OBJECTS}/{ino >> 12:x}/{ino:x}"


def offset_of(block: int) -> int:
    return PAGE + block * BLOCK


def stored_inodes(folder: Folder) -> Iterator[int]:
    """The inodes that have objects, in order."""
    for group in _numbers(folder.names(OBJECTS)):
        yield from (i for i in _numbers(folder.names(f"{OBJECTS}/{group:x}")) if i >> 12 == group)


def page_rows(leaves: LeafStore, ino: int) -> dict[bytes, bytes]:
    """What an inode's page should hold: nothing, if there is no such inode."""
    key = key_of(INODES, ino)
    inode = leaves.get(key)
    if inode is None:
        return dict(leaves.scan(*span(CATALOG, ino))) if ino == CATALOG_OBJECT else {}
    rows = {key: inode}
    rows.update(leaves.scan(*span(NAMES, ino)))
    rows.update(leaves.scan(*span(XATTRS, ino)))
    rows.update(leaves.scan(*span(HIDDEN, ino)))
    return rows


def prepare_page(folder: Folder, ino: int, rows: dict[bytes, bytes], changed: list[str]) -> bytes:
    """The bytes that begin an object. Files that it writes are added to `changed`."""
    envelope = encode_envelope(Page(ino, rows))
    if len(envelope) > PAGE:
        changed.append(object_name(ino) + _MORE)
        with contextlib.closing(folder.open(changed[-1], create=True)) as file:
            file.write(0, envelope)
        envelope = encode_envelope(Page(ino, None))
    return envelope.ljust(PAGE, b"\0")


def write_page(folder: Folder, ino: int, rows: dict[bytes, bytes], changed: list[str]) -> None:
    page = prepare_page(folder, ino, rows, changed)
    changed.append(object_name(ino))
    with contextlib.closing(folder.open(changed[-1], create=True)) as file:
        file.write(0, page)


def read_page(folder: Folder, ino: int) -> dict[bytes, bytes] | None:
    """Return the rows of an inode's attributes page, or None if it is damaged or missing."""
    try:
        page = decode_envelope(_read(folder, object_name(ino), 0, PAGE), Page, "a page")
        if page.rows is None:
            page = decode_envelope(_read(folder, object_name(ino) + _MORE, 0, None), Page, "a page")
    except Damaged:
        return None
    return page.rows if page.ino == ino else None


def read_blocks(folder: Folder, ino: int, first: int, count: int) -> bytes:
    """Read blocks without verifying them. The result is short if the object is."""
    return _read(folder, object_name(ino), offset_of(first), count * BLOCK)


def write_blocks(folder: Folder, ino: int, first: int, data: Buffer) -> None:
    with contextlib.closing(folder.open(object_name(ino), create=True)) as file:
        file.write(offset_of(first), data)


def stored_runs(file: File) -> list[tuple[int, int]]:
    """The first block and the count of each run that is not a hole on the host."""
    ranges = [
        (max(start - PAGE, 0) // BLOCK, -(-(end - PAGE) // BLOCK)) for start, end in file.extents()
    ]
    return [(first, end - first) for first, end in ranges if end > first]


def remove_object(folder: Folder, ino: int, changed: list[str]) -> None:
    for name in (object_name(ino), object_name(ino) + _MORE):
        folder.remove(name)
        changed.append(name)


def _read(folder: Folder, name: str, offset: int, length: int | None) -> bytes:
    try:
        file = folder.open(name)
    except FileNotFoundError:
        return b""
    try:
        return file.read(offset, file.size() if length is None else length)
    finally:
        file.close()


def _numbers(names: list[str]) -> list[int]:
    found = []
    for name in names:
        with contextlib.suppress(ValueError):
            if f"{(number := int(name, 16)):x}" == name and 0 <= number < 1 << 63:
                found.append(number)
    return sorted(found)
